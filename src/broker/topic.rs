//! A topic with its last value, and how long each of them lives.

use bytes::Bytes;

use crate::{identity::TenantId, path::TopicPath, time::Timestamp};

/// The content format that marks a topic as a parent of others.
pub const PARENT_FORMAT: u16 = 40;
/// The format of a new topic whose publisher names none.
pub const DEFAULT_FORMAT: u16 = 42;

/// Names a topic among those of all tenants.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key {
    pub tenant: TenantId,
    pub path: TopicPath,
}

impl Key {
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
    pub lifetime: Option<u32>,
    pub expires: Option<Timestamp>,
    /// How many values it has had.
    pub version: i64,
    pub value: Option<Value>,
}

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
        Self { format, attributes: Box::default(), lifetime: None, expires: None, version: 0, value: None }
    }

    pub fn is_parent(&self) -> bool {
        self.format == PARENT_FORMAT
    }

    /// A parent does not count, since only the store knows whether it has children.
    pub fn has_expired(&self, now: Timestamp) -> bool {
        !self.is_parent() && self.expires.is_some_and(|expires| expires <= now)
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
        self.lifetime.is_none_or(|lifetime| seconds < lifetime)
    }

    pub fn refresh(&mut self, now: Timestamp) {
        self.expires = self.lifetime.map(|seconds| now.after_seconds(seconds));
    }
}
