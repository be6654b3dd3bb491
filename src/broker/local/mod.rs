//! The state that a node keeps in memory, whether it runs alone or in a cluster.
//!
//! Each file holds one part with its methods. [`LocalState`] gathers the parts, and has the few operations that span
//! several of them.

mod cache;
mod event_queue;
mod feeds;
mod inbox;
mod notifier;
mod pending_commands;
mod repairs;
mod requests;
mod state;
mod subscriptions;
mod tenants;

pub use self::{
    cache::Cache,
    feeds::Feed,
    inbox::{ForcedRelease, InboxEntry},
    state::LocalState,
    subscriptions::SubscriberId,
    tenants::TenantActivity,
};
