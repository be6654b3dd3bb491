//! The group coordinator, which runs Kafka's classic rebalance protocol for consumer groups.
//!
//! `coordinator` holds all tenants' groups, `by_name` the groups that share one name, `consumer_group` the
//! state machine of one group, and `member` one member of it. All of this is in memory. Only the committed
//! offsets are stored, so after a restart the members join again.
//!
//! The policy gives the right to a group for each stream, as `replay` on the cursor topic `$streams/STREAM/GROUP`. A
//! member's subscription is therefore kept as a list of cursor topics.

pub mod by_name;
mod consumer_group;
pub mod coordinator;
pub mod member;

#[cfg(test)]
mod tests;
