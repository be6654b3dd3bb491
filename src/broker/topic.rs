//! A topic with its last value, and how long each of them lives.

use std::{
    num::{NonZeroU32, NonZeroU64},
    sync::Arc,
};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    model::{format::PARENT_FORMAT, identity::TenantId, path::TopicPath},
    util::time::Timestamp,
};

/// The resource type of a topic whose creator names none.
pub const DATA_TYPE: &str = "core.ps.data";

/// Names a topic among those of all tenants.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TopicKey {
    pub tenant: TenantId,
    pub path: TopicPath,
}

impl TopicKey {
    pub fn ancestors(&self) -> impl DoubleEndedIterator<Item = Self> {
        self.path.ancestors().map(|path| Self { tenant: self.tenant, path })
    }
}

#[derive(Clone, Debug)]
pub struct Topic {
    pub format: u16,
    /// What its creator said about it besides the format. The broker does not read it.
    pub attributes: Box<str>,
    /// How many seconds it lives after a create or a publish: the last Max-Age that was set on it.
    pub lifetime: Option<NonZeroU32>,
    pub expires: Option<Timestamp>,
    /// How many values it has had.
    pub version: i64,
    pub value: Option<Value>,
    /// `None` until it is configured.
    pub settings: Option<Arc<TopicSettings>>,
}

/// A topic's configuration. The field names are those of the stored JSON.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct TopicSettings {
    /// It is half created while it has no value. Its lifetime is then that of the value alone.
    pub staged: bool,
    /// Each first value decides the format.
    pub any_format: bool,
    pub resource_type: Option<Box<str>>,
    pub topic_type: Option<Box<str>>,
    /// When it is removed, whatever is published.
    pub ends: Option<Timestamp>,
    pub max_subscribers: Option<u64>,
    /// The most seconds between confirmable notifications.
    pub observer_check: Option<NonZeroU64>,
}

impl TopicSettings {
    pub fn resource_type(&self) -> &str {
        self.resource_type.as_deref().unwrap_or(DATA_TYPE)
    }
}

static UNSET: TopicSettings = TopicSettings {
    staged: false,
    any_format: false,
    resource_type: None,
    topic_type: None,
    ends: None,
    max_subscribers: None,
    observer_check: None,
};

#[derive(Clone, Debug)]
pub struct Value {
    pub payload: Bytes,
    pub tag: Tag,
    /// `None` if it lasts as long as its topic.
    pub expires: Option<Timestamp>,
}

/// Tells one value from every other. It is random, so it holds across a removal or a restored backup.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tag(pub i64);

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

    pub fn settings(&self) -> &TopicSettings {
        self.settings.as_deref().unwrap_or(&UNSET)
    }

    /// The format, if it is part of the configuration.
    pub fn fixed_format(&self) -> Option<u16> {
        (!self.settings().any_format).then_some(self.format)
    }

    /// Tells one configuration from another.
    pub fn settings_tag(&self) -> Tag {
        let text = serde_json::to_vec(&(self.fixed_format(), self.settings())).unwrap_or_default();
        let digest = ring::digest::digest(&ring::digest::SHA256, &text);
        Tag(i64::from_be_bytes(digest.as_ref().first_chunk().copied().unwrap_or_default()))
    }

    pub fn is_half_created(&self, now: Timestamp) -> bool {
        self.settings().staged && self.current(now).is_none()
    }

    /// Whether a value in any format would do.
    pub fn is_open(&self, now: Timestamp) -> bool {
        self.settings().any_format && self.is_half_created(now)
    }

    /// Whether it is there for subscribers.
    pub fn is_observable(&self, now: Timestamp) -> bool {
        !self.is_parent() && !self.is_half_created(now)
    }

    pub fn clear(&mut self) {
        self.value = None;
        if self.settings().staged {
            (self.lifetime, self.expires) = (None, None);
        }
    }

    pub fn is_parent(&self) -> bool {
        self.format == PARENT_FORMAT
    }

    /// A parent does not count, since only the store knows whether it has children.
    pub fn has_expired(&self, now: Timestamp) -> bool {
        !self.is_parent() && self.end().is_some_and(|end| end <= now)
    }

    /// When the topic itself goes, unless it is refreshed.
    pub fn end(&self) -> Option<Timestamp> {
        let TopicSettings { staged, ends, .. } = *self.settings();
        self.expires.filter(|_| !staged).into_iter().chain(ends).min()
    }

    /// The value, if it is still valid, with the seconds that it has left.
    pub fn current(&self, now: Timestamp) -> Option<(&Value, Option<u32>)> {
        let value = self.value.as_ref()?;
        match value.expires.into_iter().chain(self.expires).min() {
            None => Some((value, None)),
            Some(end) if end <= now => None,
            Some(end) => Some((
                value,
                Some(u32::try_from(end.since(now).as_millis().div_ceil(1000)).unwrap_or(u32::MAX)),
            )),
        }
    }

    /// Whether a lifetime of `seconds` is shorter than the one that it has.
    pub fn outlives(&self, seconds: u32) -> bool {
        self.lifetime.is_none_or(|lifetime| seconds < lifetime.get())
    }

    pub fn refresh(&mut self, now: Timestamp) {
        self.expires = self.lifetime.map(|seconds| now.after_seconds(seconds.get()));
    }
}
