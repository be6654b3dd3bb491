//! The state that a node keeps in memory, whether it runs alone or in a cluster.
//!
//! Each file holds one part with its methods. [`LocalState`] gathers the parts, and has the few operations that span
//! several of them.

mod cache;
mod event_queue;
mod feeds;
mod inbox;
mod inbox_entry;
mod notifier;
mod pending_commands;
mod repairs;
mod requests;
mod routing;
mod state;
mod subscriptions;
mod tenants;

pub use self::{
    cache::Cache,
    feeds::Feed,
    inbox_entry::{Comparison, ForcedRelease, InboxEntry, SHORT_LIST},
    routing::queue_reports,
    state::LocalState,
    subscriptions::SubscriberId,
    tenants::TenantActivity,
};
