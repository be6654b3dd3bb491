//! The state that the brokers on one database share: their locks, their status, their saved sessions and the list of
//! changes.
//!
//! Every broker, in a cluster or not, holds a [`BrokerLock`] and reports through a [`StatusWriter`]. The nodes of a
//! cluster also record each commit in the list of changes ([`changes`]), and a [`Reconciler`] on each node reads that
//! list to find the changes that NATS has not delivered.

mod activity;
mod broker_lock;
mod broker_report;
pub(super) mod changes;
mod commit_lock;
mod freshness;
mod locking;
mod membership;
mod node_number;
mod reconciler;
mod saved_sessions;
mod secret;
mod status_writer;

#[cfg(test)]
pub(super) use self::saved_sessions::SAVED_SESSIONS_PURPOSE;
pub use self::{
    broker_lock::{BrokerLock, NodeConfig},
    broker_report::{BrokerReport, Load},
    freshness::Freshness,
    membership::{ClusterNode, Membership, RunningBroker, running_brokers},
    saved_sessions::{save_sessions, take_saved_sessions},
    secret::cluster_secret,
    status_writer::StatusWriter,
};
pub(super) use self::{
    commit_lock::{COMMIT_CONNECTIONS, CommitConnector},
    locking::Displaced,
    reconciler::{OwnCommits, Reconciler},
};

super::postgres::statement::check_statements!(
    activity,
    broker_lock,
    changes,
    commit_lock,
    locking,
    membership,
    node_number,
    reconciler,
    saved_sessions,
    secret,
    status_writer,
);
