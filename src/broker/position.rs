//! The order of the changes to a topic across the nodes of a cluster.

use serde::{Deserialize, Serialize};

/// Where a change stands among all changes to its topic. Positions compare in commit order.
///
/// Commit sequence numbers start at 1, so the default position comes before every change. Nodes send positions to
/// each other, as a pair of numbers, and that form may not change.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "(i64, i32)", into = "(i64, i32)")]
pub struct Position {
    /// The commit sequence number. Each commit gets the next one of its tenant.
    pub commit_seq: i64,
    /// Orders the changes that one commit makes to one topic. The last has rank 0, the one before it -1, and so on.
    ///
    /// The ranks count back from the end so that a node knows when it has seen a commit's last change to a topic,
    /// without knowing how many there were.
    pub rank: i32,
}

impl Position {
    /// Returns the position of the last change that a commit makes to a topic.
    pub(super) fn end_of_commit(commit_seq: i64) -> Self {
        Self { commit_seq, rank: 0 }
    }
}

impl From<(i64, i32)> for Position {
    fn from((commit_seq, rank): (i64, i32)) -> Self {
        Self { commit_seq, rank }
    }
}

impl From<Position> for (i64, i32) {
    fn from(position: Position) -> Self {
        (position.commit_seq, position.rank)
    }
}
