//! The store's periodic report of what the other nodes have committed, from which a node finds the messages that it has
//! missed.

use crate::{
    model::{
        identity::{SessionId, TenantId},
        path::TopicPath,
    },
    util::time::Timestamp,
};

/// A tenant's changes since its previous reconciliation.
///
/// Messages between nodes can be lost. So the store reads the `changes` table, with a short delay after the commits,
/// and the replica compares each entry with what it has received.
pub struct Reconciliation {
    pub tenant: TenantId,
    /// The commit sequence number of the last commit that is covered.
    pub commit_seq: i64,
    /// The time up to which the previous reconciliation has covered the changes.
    pub since: Timestamp,
    pub missed: MissedChanges,
}

/// The changes that a node may have missed.
pub enum MissedChanges {
    /// Any missed change is in this complete list of what other nodes have committed. Most of the entries have normally
    /// arrived through NATS already.
    Listed(Vec<ListedChange>),
    /// The list is incomplete, so anything may have changed.
    Unknown { sessions_with_commands: Vec<SessionId> },
}

/// One entry in the list of changes, with the commit that made it.
pub struct ListedChange {
    pub commit_seq: i64,
    pub entry: ChangeEntry,
}

/// One thing that a commit has changed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ChangeEntry {
    Published(TopicPath),
    /// The topic was created, configured or removed.
    Changed(TopicPath),
    /// Commands were queued for the session's device.
    Queued(SessionId),
    Unregistered(SessionId),
}
