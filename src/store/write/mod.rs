//! The group commit, and the other work that changes topics, queues and streams.
//!
//! The [`Writer`] carries out the broker's jobs in *steps*. A step is one kind of work for one or more tenants: it
//! loads topics for the cache, commits publishes on the `fast_path`, commits other writes on the `slow_path`, or
//! removes what has expired. Several steps run at once, each on a connection of its own, but a tenant is in only one at
//! a time. So the broker hears of each tenant's changes in commit order, and a tenant with little work does not wait
//! for another tenant's large step.
//!
//! - `schedule` decides which work goes into the next step.
//! - `dispatcher` runs the steps on the `connections`, and deals with failures.
//! - `monitor` holds the broker lock, checks that the database answers, and looks for what has expired.
//! - [`RetentionTask`] deletes old stream records on a connection of its own.

mod batch;
mod connections;
mod dispatcher;
mod expiry;
mod fast_path;
mod health;
mod loads;
mod monitor;
mod operator;
mod retention;
mod rows;
mod schedule;
mod slow_path;
mod step;
mod tally;
mod writer;

pub(super) use self::operator::commit_for_operator;
pub use self::{
    retention::{RetentionTask, purge_removed_streams, purge_removed_tenant},
    writer::Writer,
};

super::postgres::statement::check_statements!(
    expiry,
    fast_path::statement,
    retention::streams,
    retention::task,
    retention::tenants
);
