//! What the subscribers of a single topic are told.

use std::num::NonZeroU64;

use super::topic::{Topic, TopicKey, Value};

/// A notification with its topic. All subscribers of the topic share one copy.
pub struct TopicNotification {
    pub key: TopicKey,
    pub content: Notification,
}

/// What has happened to a topic, as far as its subscribers are concerned.
pub enum Notification {
    /// The topic has a new value. The payload is charged to the tenant's outgoing budget until its last copy is
    /// dropped.
    Value {
        value: Value,
        format: u16,
        max_age: Option<u32>,
        /// Whether the subscriber is to acknowledge the notification.
        confirmable: bool,
        /// The topic's longest time between two confirmable notifications, in seconds.
        observer_check: Option<NonZeroU64>,
    },
    /// The topic has a new value, but the outgoing budget has no room for it. The subscriber has to read it later.
    MemoryExhausted,
    /// The topic has been removed or is half created again, which ends the subscription.
    Gone,
    /// The topic has more subscribers than its settings allow, and this subscription has to end.
    OverSubscriberLimit,
}

impl Notification {
    pub(super) fn of_value(topic: &Topic, value: &Value, max_age: Option<u32>, confirmable: bool) -> Self {
        Self::Value {
            value: value.clone(),
            format: topic.format,
            max_age,
            confirmable,
            observer_check: topic.settings().observer_check,
        }
    }
}
