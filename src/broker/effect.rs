//! What a commit has changed.

use std::sync::Arc;

use super::{Notification, PartitionId, Position, Record, Topic, TopicKey, Value};
use crate::{
    model::identity::{SessionId, TenantId},
    util::time::Timestamp,
};

pub enum Effect {
    Published(Published),
    /// The partition has new records.
    Appended(TenantId, PartitionId),
    /// It was created or set up anew.
    Configured(TopicKey),
    /// It is gone for its subscribers: the topic, or the value that made it fully created.
    Removed(TopicKey),
    /// It may have no more subscribers than this.
    Limited(TopicKey, u64),
    /// Commands were queued for the devices of these sessions.
    Queued(TenantId, Vec<SessionId>),
    /// Full queues have lost so many commands.
    Dropped(u64),
    /// The session now stands for a registration.
    Registered(TenantId, SessionId),
    /// It no longer does.
    Unregistered(TenantId, SessionId),
    /// In a cluster, any of the above with its place among the tenant's changes.
    Ordered(Position, Box<Effect>),
    /// The store cannot tell whether a change to it, or to a topic above it, was committed.
    CommitUnknown(TopicKey),
    TenantStale(TenantId),
}

/// The topic holds `value` unless `max_age` is 0.
pub struct Published {
    pub key: TopicKey,
    pub topic: Arc<Topic>,
    pub value: Value,
    pub max_age: Option<u32>,
    pub confirmable: bool,
    pub device: Arc<str>,
    pub time: Timestamp,
}

impl Published {
    pub(super) fn record(&self) -> Record {
        Record::of_value(
            &self.key,
            self.topic.format,
            &self.value,
            Some(self.device.clone()),
            Some(self.time),
        )
    }

    pub(super) fn news(&self) -> Notification {
        Notification::of(&self.topic, &self.value, self.max_age, self.confirmable)
    }
}

impl Effect {
    /// The topic that it has changed.
    pub fn key(&self) -> Option<&TopicKey> {
        match self {
            Self::Published(Published { key, .. })
            | Self::Configured(key)
            | Self::Removed(key)
            | Self::Limited(key, _) => Some(key),
            _ => None,
        }
    }

    /// Whose it is, if it concerns other nodes too.
    pub fn tenant(&self) -> Option<TenantId> {
        match self {
            Self::Appended(tenant, _)
            | Self::Queued(tenant, _)
            | Self::Registered(tenant, _)
            | Self::Unregistered(tenant, _) => Some(*tenant),
            _ => self.key().map(|key| key.tenant),
        }
    }
}
