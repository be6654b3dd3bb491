//! A topic with its last value, and how long each of the two lives.

use std::{
    num::{NonZeroU32, NonZeroU64},
    sync::Arc,
};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    model::{format::PARENT_FORMAT, identity::TenantId, path::TopicPath},
    policy::Permit,
    util::time::Timestamp,
};

/// The resource type of a topic whose creator names none.
pub const DATA_TYPE: &str = "core.ps.data";

/// One row of the `topics` table: either a parent of other topics, or a leaf that can hold a value.
///
/// The store deletes what has expired only from time to time. So a reader asks [`Self::has_expired`] before it uses
/// a topic, and gets the value from [`Self::current`].
#[derive(Clone, Debug)]
pub struct Topic {
    /// The content format of its values, or [`PARENT_FORMAT`] for a parent.
    pub format: u16,
    /// The link attributes other than `ct` that the topic's creator gave. Only the `api` layer parses them.
    pub attributes: Box<str>,
    /// How many seconds the topic lives after a create or a publish. This is the last Max-Age that was set on it.
    pub lifetime: Option<NonZeroU32>,
    /// When the lifetime runs out, unless a create or a publish comes first.
    pub expires: Option<Timestamp>,
    /// How many values the topic has had. A node of a cluster sees from a gap that it has missed a publish.
    pub version: i64,
    pub value: Option<Value>,
    /// `None` until the topic is configured.
    pub settings: Option<Arc<TopicSettings>>,
}

/// What is known about a path: its topic, or `None` if there is no topic.
pub type TopicState = Option<Arc<Topic>>;

impl Topic {
    pub fn new(format: u16) -> Self {
        Self {
            format,
            attributes: Box::default(),
            lifetime: None,
            expires: None,
            version: 0,
            value: None,
            settings: None,
        }
    }

    /// Returns the topic's settings, or the defaults if it was never configured.
    pub fn settings(&self) -> &TopicSettings {
        self.settings.as_deref().unwrap_or(&DEFAULT_SETTINGS)
    }

    /// Returns the content format if the configuration fixes it, and `None` if the topic takes the format of its next
    /// first value. See [`TopicSettings::any_format`].
    pub fn fixed_format(&self) -> Option<u16> {
        (!self.settings().any_format).then_some(self.format)
    }

    /// Returns the ETag of the topic's configuration, which is a hash of its JSON.
    pub fn settings_tag(&self) -> Tag {
        let json = serde_json::to_vec(&(self.fixed_format(), self.settings())).unwrap_or_default();
        let digest = ring::digest::digest(&ring::digest::SHA256, &json);
        Tag(i64::from_be_bytes(digest.as_ref().first_chunk().copied().unwrap_or_default()))
    }

    pub fn is_parent(&self) -> bool {
        self.format == PARENT_FORMAT
    }

    /// Whether the topic is *half created*, as draft-ietf-core-coap-pubsub calls a topic that has a configuration but
    /// no value. See [`TopicSettings::can_be_half_created`].
    pub fn is_half_created(&self, now: Timestamp) -> bool {
        self.settings().can_be_half_created && self.current(now).is_none()
    }

    /// Whether the next value may have any format, which then becomes the topic's format.
    pub fn accepts_any_format(&self, now: Timestamp) -> bool {
        self.settings().any_format && self.is_half_created(now)
    }

    /// Whether the topic can have subscribers.
    pub fn is_observable(&self, now: Timestamp) -> bool {
        !self.is_parent() && !self.is_half_created(now)
    }

    /// Whether the topic counts as removed because its time is up.
    ///
    /// This is never true of a parent. A parent stays while it has children, and only the store knows about those.
    pub fn has_expired(&self, now: Timestamp) -> bool {
        !self.is_parent() && self.end().is_some_and(|end| end <= now)
    }

    /// Returns when the topic itself expires, unless it is refreshed.
    pub fn end(&self) -> Option<Timestamp> {
        let settings = self.settings();
        // A topic that can be half created loses only its value when the lifetime runs out.
        if settings.can_be_half_created { settings.ends } else { earlier(self.expires, settings.ends) }
    }

    /// Returns the value if it is still valid, with the seconds that it has left if it expires.
    pub fn current(&self, now: Timestamp) -> Option<(&Value, Option<u32>)> {
        let value = self.value.as_ref()?;
        match earlier(value.expires, self.expires) {
            None => Some((value, None)),
            Some(end) if end <= now => None,
            Some(end) => {
                let seconds_left = end.since(now).as_millis().div_ceil(1000);
                Some((value, Some(u32::try_from(seconds_left).unwrap_or(u32::MAX))))
            }
        }
    }

    /// Whether the topic's lifetime is longer than `seconds`. A topic without a lifetime lives for ever.
    pub fn lives_longer_than(&self, seconds: u32) -> bool {
        self.lifetime.is_none_or(|lifetime| seconds < lifetime.get())
    }

    /// Starts the lifetime again.
    pub fn refresh(&mut self, now: Timestamp) {
        self.expires = self.lifetime.map(|seconds| now.after_seconds(seconds.get()));
    }

    /// Removes the value. If the topic can be half created, the lifetime belongs to the value and goes with it.
    pub fn clear_value(&mut self) {
        self.value = None;
        if self.settings().can_be_half_created {
            self.lifetime = None;
            self.expires = None;
        }
    }
}

/// Names a topic among those of all tenants.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TopicKey {
    pub tenant: TenantId,
    pub path: TopicPath,
}

impl TopicKey {
    /// Returns the key of the topic that `permit` was granted for.
    pub fn of(permit: &Permit) -> Self {
        Self { tenant: permit.tenant(), path: permit.topic().clone() }
    }

    /// Returns the keys of all topics above this one, from the top down.
    pub fn ancestors(&self) -> impl DoubleEndedIterator<Item = Self> {
        self.path.ancestors().map(|path| Self { tenant: self.tenant, path })
    }
}

/// The payload that was last published to a topic.
#[derive(Clone, Debug)]
pub struct Value {
    pub payload: Bytes,
    pub tag: Tag,
    /// `None` if the value lasts as long as its topic.
    pub expires: Option<Timestamp>,
}

/// An ETag. A value's tag is random, so that it stays unique after a topic is removed or a backup is restored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tag(pub i64);

/// A topic's configuration.
///
/// The store keeps it as JSON, and [`Topic::settings_tag`] hashes that JSON. So neither the serialized names nor
/// their order may change.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct TopicSettings {
    /// Whether the topic was created from a configuration, by a POST to the topic collection. Such a topic is half
    /// created while it has no value, and its lifetime applies to the value alone.
    #[serde(rename = "staged")]
    pub can_be_half_created: bool,
    /// Whether the first value that a half-created topic gets decides its format.
    pub any_format: bool,
    /// The topic's resource type. `None` stands for [`DATA_TYPE`].
    pub resource_type: Option<Box<str>>,
    pub topic_type: Option<Box<str>>,
    /// The topic's expiration-date. The topic is removed at this time, and no publish postpones that.
    pub ends: Option<Timestamp>,
    pub max_subscribers: Option<u64>,
    /// The longest time between two confirmable notifications, in seconds.
    pub observer_check: Option<NonZeroU64>,
}

impl TopicSettings {
    pub fn resource_type(&self) -> &str {
        self.resource_type.as_deref().unwrap_or(DATA_TYPE)
    }
}

static DEFAULT_SETTINGS: TopicSettings = TopicSettings {
    can_be_half_created: false,
    any_format: false,
    resource_type: None,
    topic_type: None,
    ends: None,
    max_subscribers: None,
    observer_check: None,
};

/// Returns the earlier of two expiry times, where `None` means never.
pub(super) fn earlier(first: Option<Timestamp>, second: Option<Timestamp>) -> Option<Timestamp> {
    match (first, second) {
        (Some(first), Some(second)) => Some(first.min(second)),
        _ => first.or(second),
    }
}
