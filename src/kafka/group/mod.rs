//! The group coordinator, which runs Kafka's classic rebalance protocol for consumer groups.
//!
//! `coordinator` holds all tenants' groups, `by_name` the groups that share one name, `consumer_group` the
//! state machine of one group, and `member` one member of it. All of this is in memory. Only the committed
//! offsets are stored, so after a restart the members join again.
//!
//! A cursor is a group's committed offset in one partition. The policy refers to a group's cursors in one stream by the
//! "cursor topic" `$streams/STREAM/GROUP`, and a device needs the `replay` action on that topic to use the group with
//! that stream. A member's subscription is therefore kept as a list of cursor topics.

pub mod by_name;
mod consumer_group;
pub mod coordinator;
pub mod member;

#[cfg(test)]
mod tests;
