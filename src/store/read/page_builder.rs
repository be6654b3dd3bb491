//! A page of records while it is being filled.

use std::ops::Range;

use crate::{
    broker::{BrokerError, Page, PageSize, Record},
    util::budget::Lease,
};

/// Collects records up to a [`PageSize`], and charges them to its budget.
pub struct PageBuilder {
    records: Vec<Record>,
    records_left: usize,
    bytes_left: usize,
    lease: Lease,
}

impl PageBuilder {
    pub fn new(size: &PageSize) -> Result<Self, BrokerError> {
        let lease = size.budget.lease(0).ok_or(BrokerError::MemoryExhausted)?;
        Ok(Self { records: vec![], records_left: size.records, bytes_left: size.bytes, lease })
    }

    pub fn records_left(&self) -> usize {
        self.records_left
    }

    pub fn bytes_left(&self) -> usize {
        self.bytes_left
    }

    pub fn is_full(&self) -> bool {
        self.records_left == 0 || self.bytes_left == 0
    }

    /// Adds a record, however large it is. The budget is charged for the record and for its copy in the response.
    pub fn push(&mut self, record: Record) -> Result<(), BrokerError> {
        if !self.lease.grow(2 * record.size()) {
            return Err(BrokerError::MemoryExhausted);
        }
        self.records_left = self.records_left.saturating_sub(1);
        self.bytes_left = self.bytes_left.saturating_sub(record.size());
        self.records.push(record);
        Ok(())
    }

    pub fn finish(self, span: Range<i64>, more: bool) -> Page {
        Page { records: self.records, more, span, lease: self.lease }
    }
}
