//! Memory budgets, which bound what peers can make the broker hold.
//!
//! Code that is about to keep memory on a peer's behalf first takes a [`Lease`] from a [`Budget`], and keeps the
//! lease beside that memory. Dropping the lease returns its bytes. A budget only counts, and allocates nothing.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use bytes::Bytes;

/// A number of bytes that can be leased. Clones draw on the same bytes, from any thread.
///
/// A budget can be a share of a larger one, and then each lease is charged to both. Nothing depends on the unit, so a
/// budget can also count other things than bytes, such as the members of consumer groups.
#[derive(Clone, Debug)]
pub struct Budget(Arc<Account>);

#[derive(Debug)]
struct Account {
    available: AtomicUsize,
    parent: Option<Budget>,
}

impl Budget {
    pub fn new(limit: usize) -> Self {
        Self(Arc::new(Account { available: limit.into(), parent: None }))
    }

    /// Makes a budget of at most `limit` bytes whose leases are also charged to this one. This budget reserves nothing
    /// for the new one, so its shares together may exceed it.
    pub fn share(&self, limit: usize) -> Self {
        Self(Arc::new(Account { available: limit.into(), parent: Some(self.clone()) }))
    }

    /// Charges `amount` bytes. Returns `None`, and charges nothing, if this budget or one above it has too few
    /// left.
    pub fn lease(&self, amount: usize) -> Option<Lease> {
        self.take(amount).then(|| Lease { budget: self.clone(), amount })
    }

    /// Returns a handle to the same bytes that is charged to this budget until its last clone is dropped, or `None`
    /// if the budget has too little left.
    pub fn hold(&self, bytes: &Bytes) -> Option<Bytes> {
        Some(self.lease(bytes.len())?.attach_to(bytes.clone()))
    }

    fn take(&self, amount: usize) -> bool {
        if self.0.available.fetch_update(Relaxed, Relaxed, |available| available.checked_sub(amount)).is_err()
        {
            return false;
        }
        let granted = self.0.parent.as_ref().is_none_or(|parent| parent.take(amount));
        if !granted {
            self.0.available.fetch_add(amount, Relaxed);
        }
        granted
    }

    fn release(&self, amount: usize) {
        self.0.available.fetch_add(amount, Relaxed);
        if let Some(parent) = &self.0.parent {
            parent.release(amount);
        }
    }
}

/// Bytes that are charged to a [`Budget`] until this value is dropped.
#[derive(Debug)]
pub struct Lease {
    budget: Budget,
    amount: usize,
}

impl Lease {
    /// Ties the lease to `bytes`, so that it is released when the last clone of the result is dropped.
    pub fn attach_to(self, bytes: Bytes) -> Bytes {
        Bytes::from_owner(LeasedBytes { _lease: self, bytes })
    }

    /// Charges `amount` more bytes. Returns false, and leaves the lease as it was, if the budget has too few left.
    #[must_use]
    pub fn grow(&mut self, amount: usize) -> bool {
        let granted = self.budget.take(amount);
        if granted {
            self.amount += amount;
        }
        granted
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.budget.release(self.amount);
    }
}

/// The owner behind the [`Bytes`] that [`Lease::attach_to`] returns.
struct LeasedBytes {
    bytes: Bytes,
    _lease: Lease,
}

impl AsRef<[u8]> for LeasedBytes {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_share_is_bound_by_its_own_limit_and_by_its_parent() {
        let all = Budget::new(10);
        let a = all.share(8);
        let b = all.share(8);
        assert!(a.lease(9).is_none());
        let mut held = a.lease(6).unwrap();
        assert!(b.lease(5).is_none());
        assert!(held.grow(2) && !held.grow(1));
        drop(held);
        assert!(b.lease(8).is_some() && all.lease(10).is_some());
    }
}
