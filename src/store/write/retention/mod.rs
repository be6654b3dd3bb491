//! Deletes what nobody reads any more: the streams' old records, removed streams and removed tenants.
//!
//! Each deletion is a [`job`], whose steps are bounded in rows and bytes ([`step`]) and commit one by one. A broker's
//! [`RetentionTask`] runs all jobs on a connection other than the writer's. An operator's command that removes a stream
//! or a tenant also runs the jobs for that deletion itself, so that it works without a broker.

mod job;
mod step;
pub(super) mod streams;
pub(super) mod task;
pub(super) mod tenants;

pub use self::{
    job::{purge_removed_streams, purge_removed_tenant},
    task::RetentionTask,
};
