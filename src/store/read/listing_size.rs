//! The limits on a listing of topics or registrations.

use crate::{
    broker::BrokerError,
    util::budget::{Budget, Lease},
};

/// The largest listing. A larger one fails with [`BrokerError::ListingTooLarge`].
const MAX_BYTES: usize = 4 << 20;

/// The size of a listing while it is being built. Its entries are charged to the memory budget until this is dropped.
pub struct ListingSize {
    bytes: usize,
    lease: Lease,
}

impl ListingSize {
    pub fn new(budget: &Budget) -> Result<Self, BrokerError> {
        Ok(Self { bytes: 0, lease: budget.lease(0).ok_or(BrokerError::Busy)? })
    }

    /// Counts an entry and its separator. Fails if the listing gets too large, or memory is exhausted.
    pub fn add(&mut self, entry: &str) -> Result<(), BrokerError> {
        self.bytes += entry.len() + 1;
        if self.bytes > MAX_BYTES {
            return Err(BrokerError::ListingTooLarge(MAX_BYTES));
        }
        if !self.lease.grow(entry.len()) {
            return Err(BrokerError::Busy);
        }
        Ok(())
    }
}
