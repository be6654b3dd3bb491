//! What a commit has changed.

use std::sync::Arc;

use super::{
    notification::Notification,
    position::Position,
    record::Record,
    stream::PartitionId,
    topic::{Topic, TopicKey, Value},
};
use crate::{
    model::identity::{SessionId, TenantId},
    util::time::Timestamp,
};

/// One change to the store that the cache, a subscriber or another node has to learn of.
///
/// The store reports effects after their commit, in commit order. In a cluster, it also sends them to the nodes that
/// have an interest in them.
pub enum Effect {
    /// A topic has a new value.
    Published(Published),
    /// The partition has new records.
    RecordsAppended(TenantId, PartitionId),
    /// The topic was created, or its attributes, lifetime or settings were changed.
    Configured(TopicKey),
    /// The topic is gone for its subscribers. Either it was removed, or it lost its value and is half created or has
    /// another format.
    Removed(TopicKey),
    /// The topic's settings limit its subscribers. The commit's `Configured` or `Published` comes before this.
    SubscriberLimitSet { key: TopicKey, max_subscribers: u64 },
    /// Commands were queued for the devices of these sessions.
    CommandsQueued { tenant: TenantId, sessions: Vec<SessionId> },
    /// Full queues have dropped their oldest commands.
    CommandsDropped { count: u64 },
    /// A device has registered through this session, so the broker's requests to that device now use it.
    Registered(TenantId, SessionId),
    /// The session no longer carries a registration, because that registration has ended or moved to another session.
    Unregistered(TenantId, SessionId),
    /// In a cluster, the store wraps each effect that has a [`tenant`](Self::tenant) in this variant, which adds the
    /// effect's position in the commit order.
    Ordered { position: Position, effect: Box<Effect> },
    /// The store cannot tell whether a change to the topic, or to a topic above it, was committed.
    CommitUnknown(TopicKey),
    /// An operator has changed the topic. `has_new_value` is true for a publish, and false for any other change.
    TopicStale { key: TopicKey, has_new_value: bool },
    /// Any of the tenant's topics may have changed without an effect being reported for it.
    TenantStale(TenantId),
}

impl Effect {
    /// Returns the topic that was changed, if the effect is a committed change to one topic.
    pub fn key(&self) -> Option<&TopicKey> {
        match self {
            Self::Published(Published { key, .. })
            | Self::Configured(key)
            | Self::Removed(key)
            | Self::SubscriberLimitSet { key, .. } => Some(key),
            _ => None,
        }
    }

    /// Returns the tenant if the effect concerns other nodes too, and `None` if it concerns only this node.
    pub fn tenant(&self) -> Option<TenantId> {
        match self {
            Self::RecordsAppended(tenant, _)
            | Self::CommandsQueued { tenant, .. }
            | Self::Registered(tenant, _)
            | Self::Unregistered(tenant, _) => Some(*tenant),
            _ => self.key().map(|key| key.tenant),
        }
    }

    /// Returns the tenant that the effect belongs to. Unlike [`Self::tenant`], it also does so for an effect that
    /// concerns only this node. Only [`Self::CommandsDropped`] has no tenant.
    pub(super) fn owner(&self) -> Option<TenantId> {
        match self {
            Self::Published(Published { key, .. })
            | Self::Configured(key)
            | Self::Removed(key)
            | Self::SubscriberLimitSet { key, .. }
            | Self::CommitUnknown(key)
            | Self::TopicStale { key, .. } => Some(key.tenant),
            Self::RecordsAppended(tenant, _)
            | Self::CommandsQueued { tenant, .. }
            | Self::Registered(tenant, _)
            | Self::Unregistered(tenant, _)
            | Self::TenantStale(tenant) => Some(*tenant),
            Self::Ordered { effect, .. } => effect.owner(),
            Self::CommandsDropped { .. } => None,
        }
    }

    /// Returns the effect inside an [`Self::Ordered`], and any other effect as it is.
    pub(super) fn unordered(&self) -> &Self {
        match self {
            Self::Ordered { effect, .. } => effect,
            _ => self,
        }
    }
}

/// A committed publish.
pub struct Published {
    pub key: TopicKey,
    /// The topic after the publish. It holds `value` unless `max_age` is 0, since such a value is never stored.
    pub topic: Arc<Topic>,
    pub value: Value,
    /// The publish's own Max-Age, or else the topic's lifetime.
    pub max_age: Option<u32>,
    /// Whether subscribers are to acknowledge the notification.
    pub confirmable: bool,
    /// The publisher's name.
    pub device: Arc<str>,
    pub time: Timestamp,
}

impl Published {
    /// Describes the publish for the subscribers of the filters that match the topic.
    pub(super) fn record(&self) -> Record {
        let device = Some(self.device.clone());
        Record::of_value(&self.key, self.topic.format, &self.value, device, Some(self.time))
    }

    /// Describes the publish for the subscribers of the topic.
    pub(super) fn notification(&self) -> Notification {
        Notification::of_value(&self.topic, &self.value, self.max_age, self.confirmable)
    }
}
