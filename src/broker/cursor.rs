//! A consumer group's cursor in a partition, and the right to use it.
//!
//! A cursor is the group's committed offset, as in Kafka. A policy can grant rights only on topics, so the right to a
//! group's cursors in a stream is written as `replay` on the pseudo-topic `$streams/STREAM/GROUP`.

use super::{
    error::BrokerError,
    stream::{PartitionId, Streams},
};
use crate::{
    model::{
        filter::{SINGLE_LEVEL, TopicFilter},
        path::{PathError, TopicPath, check_segment},
    },
    policy::{Action, Permit},
};

/// The first segment of the topics that stand for cursors.
const CURSOR_ROOT: &str = "$streams";
/// The most groups that have a cursor in one partition. A further group gets [`BrokerError::TooManyCursors`].
pub const MAX_CURSORS: i64 = 1000;

/// Names one group's cursor in one partition, and proves that the device may read and move it.
#[derive(Clone)]
pub struct Cursor {
    permit: Permit,
    pub partition: PartitionId,
}

impl Cursor {
    /// Takes the stream and the group from `permit`, which has to allow `replay` on a [`cursor_topic`].
    pub fn new(permit: Permit, streams: &Streams, partition: i64) -> Result<Self, BrokerError> {
        let segments: Vec<&str> = permit.topic().segments().collect();
        let stream_name = match segments[..] {
            [CURSOR_ROOT, stream_name, _group] if permit.action() == Action::Replay => stream_name,
            _ => return Err(BrokerError::Denied(Action::Replay)),
        };
        let stream = streams.named(stream_name).ok_or(BrokerError::NoStream)?;
        Ok(Self { partition: stream.partition(partition)?, permit })
    }

    pub fn permit(&self) -> &Permit {
        &self.permit
    }

    pub fn group(&self) -> &str {
        self.permit.topic().segments().last().unwrap_or_default()
    }
}

/// Returns the topic that stands for a group's cursors in one stream.
pub fn cursor_topic(stream: &str, group: &str) -> Result<TopicPath, PathError> {
    TopicPath::parse(CURSOR_ROOT)?.child(stream)?.child(group)
}

/// Returns a filter for the topics that stand for a group's cursors in all streams.
pub fn cursor_filter(group: &str) -> Result<TopicFilter, PathError> {
    check_segment(group)?;
    TopicFilter::from_segments([CURSOR_ROOT, SINGLE_LEVEL, group].map(str::as_bytes))
}
