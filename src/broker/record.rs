//! One publish with its topic, publisher and time, as streams keep it and feeds deliver it.

use std::sync::Arc;

use bytes::Bytes;

use super::topic::{TopicKey, Value};
use crate::{model::path::TopicPath, util::time::Timestamp};

/// The bytes that [`Record::size`] adds to the lengths of a record's topic, device name and payload.
pub const RECORD_OVERHEAD: usize = 64;

/// One publish. It comes from a stream's partition, from a topic's last value, or straight from a commit.
#[derive(Clone, Debug)]
pub struct Record {
    pub topic: TopicPath,
    pub format: u16,
    pub payload: Bytes,
    /// The publisher's name. This and `time` are `None` for a last value that was stored before the schema had columns
    /// for them.
    pub device: Option<Arc<str>>,
    pub time: Option<Timestamp>,
    /// The offset if the record comes from a stream, and otherwise the tag of its value.
    pub number: i64,
    /// The tenant's commit sequence number when the store read this last value for a page, and `None` for any other
    /// record. The replica uses it so that the page's reader is sent no older publish afterwards.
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

    /// Returns the size in bytes that quotas and memory budgets charge for the record.
    pub fn size(&self) -> usize {
        RECORD_OVERHEAD
            + self.topic.as_str().len()
            + self.device.as_deref().map_or(0, str::len)
            + self.payload.len()
    }
}
