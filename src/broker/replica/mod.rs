//! Keeps one node's view of the topics in order while other nodes change them too.
//!
//! Each commit gets its tenant's next commit sequence number. A node learns of commits in three ways, which can
//! overtake each other: from its own store writer, from the other nodes' NATS messages, and by loading a topic. Those
//! messages can be reordered, duplicated or lost. The replica makes sure that no subscriber gets an older value after a
//! newer one, and that each subscriber ends up with the newest:
//!
//! 1. It keeps watermarks for how far it has come with each topic, and drops any change that is behind them
//!    (`watermarks.rs`, `apply.rs`).
//! 2. It holds a publish back for a moment if the one before it is missing, so that mere reordering loses no value
//!    (`held.rs`, `ordering.rs`).
//! 3. A moment after each commit, it compares the store's list of changes with its watermarks, and loads what it has
//!    missed. Then it can forget the watermarks up to that commit (`reconcile.rs`).
//!
//! The replica also works out which topics and feeds the node needs messages about (`interests.rs`). Start reading at
//! [`Replica`] in `ordering.rs`.

mod apply;
mod held;
mod interests;
mod ordering;
mod reconcile;
#[cfg(test)]
mod tests;
mod watermarks;

pub use self::{
    interests::{Interest, InterestChange},
    ordering::{Replica, ReplicationCounters},
};
