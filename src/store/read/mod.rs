//! Reads that run beside the group commit: listings, last values, stream records and cursors.

pub mod cursors;
pub mod limiter;
pub mod listing;
pub mod logs;
pub mod lookup;
pub mod runner;
pub mod streams;
pub mod topics;
pub mod values;

super::postgres::statement::check_statements!(streams, topics);
