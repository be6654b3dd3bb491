//! A shared allowance of memory, taken in leases that give themselves back.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use bytes::Bytes;

/// An allowance, which may be a share of a larger one.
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

    /// An allowance of at most `limit` that also draws on this one.
    pub fn share(&self, limit: usize) -> Self {
        Self(Arc::new(Account { available: limit.into(), parent: Some(self.clone()) }))
    }

    pub fn lease(&self, amount: usize) -> Option<Lease> {
        self.take(amount).then(|| Lease { budget: self.clone(), amount })
    }

    /// The same bytes, paid for until their last copy is dropped.
    pub fn hold(&self, bytes: &Bytes) -> Option<Bytes> {
        Some(self.lease(bytes.len())?.cover(bytes.clone()))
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

/// Part of a [`Budget`], held until dropped.
#[derive(Debug)]
pub struct Lease {
    budget: Budget,
    amount: usize,
}

impl Lease {
    /// The same bytes, which keep the lease until their last copy is dropped.
    pub fn cover(self, bytes: Bytes) -> Bytes {
        Bytes::from_owner(LeasedBytes { _lease: self, bytes })
    }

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
