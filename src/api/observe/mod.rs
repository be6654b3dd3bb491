//! Observations (RFC 7641), from the GET that starts one until it ends.
//!
//! Each observation exists twice: in the session's endpoint, which sends the notifications, and as a subscription in
//! the broker, which reports the changes. These modules keep the two in step.
//!
//! An observer of a single `topic` may skip values, as long as it ends up with the latest. An observer of a `feed`,
//! which is a filter or a stream's partition, gets acknowledged batches of records.

pub mod cancel;
pub mod feed;
pub mod topic;
