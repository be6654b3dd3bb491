//! The group commit, and the other work that changes topics, queues and streams.
//!
//! The [`Writer`] takes the broker's jobs from a queue that is round-robin over tenants, and commits them as a batch. A
//! batch first goes through `fast_path`, one statement for plain publishes. What is left goes through `slow_path`, one
//! transaction in which [`crate::broker::WriteSet`] checks and applies each write. Between batches the writer removes
//! what has expired. [`RetentionTask`] deletes old stream records on a connection of its own.

mod batch;
mod bindings;
mod commands;
mod directory;
mod expiry;
mod fair_queue;
mod fast_path;
mod health;
mod loads;
mod producers;
mod records;
mod removal;
mod retention;
pub(super) mod slow_path;
mod topics;
mod usage;
mod writer;

pub use self::{
    retention::{RetentionTask, purge_removed_streams, purge_removed_tenant},
    writer::Writer,
};

super::postgres::statement::check_statements!(
    bindings,
    commands,
    directory,
    expiry,
    fast_path::statement,
    producers,
    records,
    removal,
    retention::streams,
    retention::task,
    retention::tenants,
    topics,
    usage,
);
