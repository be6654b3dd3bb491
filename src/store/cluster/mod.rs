//! What brokers on one database share: their locks, their status, and the list of changes.

pub mod activity;
pub mod changes;
pub mod freshness;
pub mod lock;
pub mod membership;
pub mod reconciler;
pub mod report;
