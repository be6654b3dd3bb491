//! The messages that nodes send each other, in CBOR.
//!
//! Nodes of two versions meet during an upgrade, so the encoding is fixed: a message is a map from the
//! variant's name to an array of its fields. A node drops a variant that it does not know, and later finds that
//! change in the store.

use std::{io, num::NonZeroU32, sync::Arc};

use bytes::Bytes;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{
    broker::{
        Effect, PartitionId, Position, Published, StoreReport, Tag, Topic, TopicKey, TopicSettings, Value,
    },
    model::{
        identity::{SessionId, TenantId},
        path::TopicPath,
        route::Route,
    },
    util::time::Timestamp,
};

/// A committed change, or a relayed datagram.
///
/// Each variant for a change corresponds to one kind of [`Effect`], and [`Self::into_report`] shows which. Its
/// [`Position`] orders it among the changes to the same thing, which lets the receiver recognise a change that comes
/// late.
#[derive(Serialize, Deserialize)]
pub enum BusMessage {
    /// A topic has a new value.
    Published(Position, TenantId, TopicPath, WireTopic, PublishedValue),
    /// A topic has changed in some other way, so the receiver has to read it from the store.
    Configured(Position, TenantId, TopicPath),
    /// A topic is gone for its subscribers. Either it was removed, or it has lost its value and now has another format
    /// or is half created, as CoAP publish-subscribe calls a topic without a value.
    Removed(Position, TenantId, TopicPath),
    /// A topic has a new limit on its subscribers, which is the last field.
    Limited(Position, TenantId, TopicPath, u64),
    /// A partition has new records.
    Appended(Position, TenantId, PartitionId),
    /// Commands have been queued for these sessions of the receiver.
    Queued(Position, TenantId, Vec<SessionId>),
    /// A session of the receiver has lost its registration at the resource directory.
    #[serde(rename = "Dismissed")]
    Unregistered(Position, TenantId, SessionId),
    /// A DTLS record has reached the sender, but belongs to a session of the receiver.
    FromDevice(Route, Bytes),
    /// The receiver is to send this datagram to a device.
    ToDevice(Route, Bytes),
}

impl BusMessage {
    /// Makes the message for a change to a topic. Returns `None` if the effect is not about a topic.
    pub fn of_topic(position: Position, effect: &Effect) -> Option<Self> {
        let TopicKey { tenant, path } = effect.key()?.clone();
        Some(match effect {
            Effect::Published(published) => Self::Published(
                position,
                tenant,
                path,
                WireTopic::of(&published.topic),
                PublishedValue::of(published),
            ),
            Effect::Removed(_) => Self::Removed(position, tenant, path),
            Effect::SubscriberLimitSet { max_subscribers, .. } => {
                Self::Limited(position, tenant, path, *max_subscribers)
            }
            _ => Self::Configured(position, tenant, path),
        })
    }

    /// Appends the message's CBOR to `out`.
    pub fn encode(&self, out: &mut Vec<u8>) -> Result<(), ciborium::ser::Error<io::Error>> {
        ciborium::into_writer(self, out)
    }

    /// Returns `None` for anything that is not a message which this version knows.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        ciborium::from_reader(bytes).ok()
    }

    /// Turns a change into the report that the receiver's broker takes. Returns `None` for a datagram.
    pub fn into_report(self) -> Option<StoreReport> {
        let (position, effect) = match self {
            Self::Published(position, tenant, path, state, value) => {
                (position, Effect::Published(rebuild_publish(TopicKey { tenant, path }, state, value)))
            }
            Self::Configured(position, tenant, path) => {
                (position, Effect::Configured(TopicKey { tenant, path }))
            }
            Self::Removed(position, tenant, path) => (position, Effect::Removed(TopicKey { tenant, path })),
            Self::Limited(position, tenant, path, max_subscribers) => {
                (position, Effect::SubscriberLimitSet { key: TopicKey { tenant, path }, max_subscribers })
            }
            Self::Appended(position, tenant, partition) => {
                (position, Effect::RecordsAppended(tenant, partition))
            }
            Self::Queued(position, tenant, sessions) => {
                (position, Effect::CommandsQueued { tenant, sessions })
            }
            Self::Unregistered(position, tenant, session) => {
                (position, Effect::Unregistered(tenant, session))
            }
            Self::FromDevice(..) | Self::ToDevice(..) => return None,
        };
        Some(StoreReport::RemoteChange { position, effect: Box::new(effect) })
    }
}

/// A [`Topic`] after a publish, without its value. It is encoded as an array of these fields, in this order.
pub struct WireTopic {
    format: u16,
    attributes: Box<str>,
    lifetime: Option<NonZeroU32>,
    expires: Option<Timestamp>,
    version: i64,
    settings: Option<Arc<TopicSettings>>,
}

impl WireTopic {
    fn of(topic: &Topic) -> Self {
        Self {
            format: topic.format,
            attributes: topic.attributes.clone(),
            lifetime: topic.lifetime,
            expires: topic.expires,
            version: topic.version,
            settings: topic.settings.clone(),
        }
    }
}

impl Serialize for WireTopic {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Self { format, attributes, lifetime, expires, version, settings } = self;
        (format, attributes, lifetime, expires, version, settings).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for WireTopic {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (format, attributes, lifetime, expires, version, settings) =
            Deserialize::deserialize(deserializer)?;
        Ok(Self { format, attributes, lifetime, expires, version, settings })
    }
}

/// The value of a publish, and who made it when. It is encoded as an array of these fields, in this order.
pub struct PublishedValue {
    payload: Bytes,
    tag: i64,
    expires: Option<Timestamp>,
    max_age: Option<u32>,
    confirmable: bool,
    device: Arc<str>,
    time: Timestamp,
}

impl PublishedValue {
    fn of(published: &Published) -> Self {
        Self {
            payload: published.value.payload.clone(),
            tag: published.value.tag.0,
            expires: published.value.expires,
            max_age: published.max_age,
            confirmable: published.confirmable,
            device: published.device.clone(),
            time: published.time,
        }
    }
}

impl Serialize for PublishedValue {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Self { payload, tag, expires, max_age, confirmable, device, time } = self;
        (payload, tag, expires, max_age, confirmable, device, time).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for PublishedValue {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (payload, tag, expires, max_age, confirmable, device, time) =
            Deserialize::deserialize(deserializer)?;
        Ok(Self { payload, tag, expires, max_age, confirmable, device, time })
    }
}

fn rebuild_publish(key: TopicKey, state: WireTopic, published: PublishedValue) -> Published {
    let PublishedValue { payload, tag, expires, max_age, confirmable, device, time } = published;
    let value = Value { payload, tag: Tag(tag), expires };
    // A value with a Max-Age of 0 goes to the subscribers, but the topic does not keep it.
    let kept_value = (max_age != Some(0)).then(|| value.clone());
    let topic = Arc::new(Topic {
        format: state.format,
        attributes: state.attributes,
        lifetime: state.lifetime,
        expires: state.expires,
        version: state.version,
        value: kept_value,
        settings: state.settings,
    });
    Published { key, topic, value, max_age, confirmable, device, time }
}
