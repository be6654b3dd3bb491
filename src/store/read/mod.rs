//! Reads topics, registrations, queues and stream records, and reads and writes cursors.
//!
//! [`QueryRunner`] and [`StreamStore`] serve devices and Kafka clients from connection pools, concurrently with the
//! writer's group commit. The modules [`topics`], [`registrations`], [`queues`] and [`streams`] read on the caller's
//! connection, so the writer and operators' commands use them inside their transactions.

mod cursors;
mod directory_lookup;
mod errors;
mod last_values;
mod limiter;
mod listing_size;
mod query_runner;
pub(super) mod queues;
mod records;
pub(super) mod registrations;
mod stream_store;
pub(super) mod streams;
mod topic_listing;
pub(super) mod topics;

pub use self::{
    cursors::CommittedOffset, limiter::ConcurrencyLimiter, query_runner::QueryRunner, queues::Queue,
    stream_store::StreamStore,
};

super::postgres::statement::check_statements!(
    cursors,
    directory_lookup,
    last_values,
    queues,
    records,
    registrations,
    streams,
    topic_listing,
    topics,
);
