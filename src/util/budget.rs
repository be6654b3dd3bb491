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
    limit: usize,
    available: AtomicUsize,
    parent: Option<Budget>,
    /// Whether this is a [fair share](Budget::fair_share) of its parent.
    is_fair: bool,
}

/// Whether a party that holds `held` units of something may keep them while only `free` units are left for all.
///
/// A party may hold no more than is still free. So one party gets at most half, `n` parties that grow together get
/// `1 / (n + 1)` each, and a party that needs little still finds room beside them. Network switches divide their
/// buffers by this rule, and call it a dynamic threshold.
pub fn is_within_fair_share(held: usize, free: usize) -> bool {
    held <= free
}

impl Budget {
    pub fn new(limit: usize) -> Self {
        Self(Arc::new(Account { limit, available: limit.into(), parent: None, is_fair: false }))
    }

    /// Makes a budget of at most `limit` bytes whose leases are also charged to this one. This budget reserves nothing
    /// for the new one, so its shares together may exceed it.
    pub fn share(&self, limit: usize) -> Self {
        Self(Arc::new(Account { limit, available: limit.into(), parent: Some(self.clone()), is_fair: false }))
    }

    /// Makes a [share](Self::share) that also has to stay [within its fair share](is_within_fair_share) of this budget,
    /// so that a few full shares do not leave the others with nothing.
    pub fn fair_share(&self, limit: usize) -> Self {
        Self(Arc::new(Account { limit, available: limit.into(), parent: Some(self.clone()), is_fair: true }))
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
        self.take_for_share(amount, 0)
    }

    /// Takes `amount` bytes from this budget and those above it. If the bytes are for a fair share of this budget,
    /// `held` is what that share holds with them. Otherwise `held` is 0.
    fn take_for_share(&self, amount: usize, held: usize) -> bool {
        let subtract =
            |available: usize| available.checked_sub(amount).filter(|free| is_within_fair_share(held, *free));
        let Ok(before) = self.0.available.fetch_update(Relaxed, Relaxed, subtract) else { return false };
        let own = if self.0.is_fair { self.0.limit - (before - amount) } else { 0 };
        let granted = self.0.parent.as_ref().is_none_or(|parent| parent.take_for_share(amount, own));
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

    #[test]
    fn fair_shares_that_take_all_they_can_leave_room_for_one_more() {
        let all = Budget::new(1100);
        let shares: Vec<Budget> = (0..10).map(|_| all.fair_share(250)).collect();
        let mut leases = vec![];
        for _ in 0..250 {
            leases.extend(shares.iter().filter_map(|share| share.lease(1)));
        }
        assert_eq!(leases.len(), 1000);
        assert!(all.fair_share(250).lease(50).is_some());

        leases.clear();
        assert!(shares[0].lease(250).is_some());
    }
}
