//! What the store's list of changes tells a node about the commits of the other nodes.

use crate::{
    model::{
        identity::{SessionId, TenantId},
        path::TopicPath,
    },
    util::time::Timestamp,
};

/// A tenant's changes since its previous reconciliation.
///
/// Messages between nodes can be lost. So the store reads the `changes` table a moment behind the commits, and the
/// replica compares each entry with what it has received.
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
    /// The complete list of what other nodes have committed. Most of it has normally arrived by message.
    Among(Vec<ListedChange>),
    /// The list is incomplete, so anything may have changed.
    Anything { sessions_with_commands: Vec<SessionId> },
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
