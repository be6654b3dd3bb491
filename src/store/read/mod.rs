//! Reads topics, registrations, queues and stream records, and reads and writes cursors.
//!
//! [`QueryRunner`] and [`StreamStore`] serve devices and Kafka clients from the connections of `pool`, concurrently
//! with the writer's group commit. `limiter` divides those connections among tenants, and `shares` limits what one
//! device reads. The modules [`topics`], [`registrations`], [`queues`] and [`streams`] read on the caller's connection,
//! for the writer and for operators' commands.

mod cursors;
mod directory_lookup;
mod errors;
mod filter_scan;
mod last_values;
mod limiter;
mod listing_size;
mod pacer;
mod page_builder;
mod pool;
mod query_runner;
pub(super) mod queues;
mod range_scan;
mod records;
pub(super) mod registrations;
mod shared_scans;
mod shares;
mod stream_pages;
mod stream_store;
pub(super) mod streams;
mod topic_listing;
pub(super) mod topics;

pub use self::{
    cursors::CommittedOffset,
    limiter::{FairLimiter, Requester},
    pacer::Pacer,
    query_runner::QueryRunner,
    queues::Queue,
    records::{TimeSearch, TimedOffset},
    shares::FREE_ROWS,
    stream_pages::{PartitionRead, Visibility},
    stream_store::StreamStore,
};

super::postgres::statement::check_statements!(
    cursors,
    directory_lookup,
    last_values,
    pool,
    queues,
    records,
    registrations,
    streams,
    topic_listing,
    topics,
);
