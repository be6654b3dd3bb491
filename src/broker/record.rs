//! One publish with its topic, publisher and time, as streams keep it and feeds deliver it.

use std::sync::Arc;

use bytes::Bytes;

use super::topic::{TopicKey, Value};
use crate::{model::path::TopicPath, util::time::Timestamp};

/// The bytes that a record counts as besides its topic, device and payload.
const RECORD_OVERHEAD: usize = 64;

/// One publish. It comes from a stream's partition, from a topic's last value, or straight from a commit.
#[derive(Clone, Debug)]
pub struct Record {
    pub topic: TopicPath,
    pub format: u16,
    pub payload: Bytes,
    /// The publisher's name. A last value lacks this and `time` if the schema had no columns for them when the
    /// value was stored.
    pub device: Option<Arc<str>>,
    pub time: Option<Timestamp>,
    /// The offset if the record comes from a stream, and otherwise the tag of its value.
    pub number: i64,
    /// For a last value that the store has read for a page: the tenant's commit sequence number at that moment. The
    /// replica uses it to keep older publishes from the page's reader.
    pub commit_seq: Option<i64>,
}

impl Record {
    /// Describes a topic's value as a record.
    pub(super) fn of_value(
        key: &TopicKey,
        format: u16,
        value: &Value,
        device: Option<Arc<str>>,
        time: Option<Timestamp>,
    ) -> Self {
        Self {
            topic: key.path.clone(),
            format,
            payload: value.payload.clone(),
            device,
            time,
            number: value.tag.0,
            commit_seq: None,
        }
    }

    /// Returns the bytes that the record counts as, both in a quota and in a memory budget.
    pub fn size(&self) -> usize {
        RECORD_OVERHEAD
            + self.topic.as_str().len()
            + self.device.as_deref().map_or(0, str::len)
            + self.payload.len()
    }
}
