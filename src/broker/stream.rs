//! Streams: logs of the publishes that match a filter, in partitions.

use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{BrokerError, TopicKey, Value};
use crate::{
    model::{
        filter::{ONE, TopicFilter},
        path::{PathError, TopicPath, check_segment},
    },
    policy::{Access, Action, Permit, Scope},
    util::time::Timestamp,
};

/// The right to a group's place in a stream is `replay` on `$streams/STREAM/GROUP`.
const CURSORS: &str = "$streams";
pub const MAX_STREAMS: usize = 100;
/// The most groups that keep a place in one partition.
pub const MAX_CURSORS: i64 = 1000;
/// The most that one request adds to streams. More would hold up every tenant's commits.
pub const MAX_LOGGED_BYTES: usize = 64 << 20;
pub const MAX_LOGGED_RECORDS: usize = 50_000;
/// What a record counts as besides its topic, device and payload.
const RECORD_OVERHEAD: usize = 64;

/// A tenant's streams.
#[derive(Debug, Default)]
pub struct Streams {
    /// Rises with each change.
    pub version: i64,
    pub all: Vec<Stream>,
}

#[derive(Clone, Debug)]
pub struct Stream {
    pub id: i64,
    pub name: String,
    pub filter: TopicFilter,
    pub partitions: u16,
}

/// Names a partition among those of all tenants. None is used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PartitionId(pub i64);

/// One publish.
#[derive(Clone, Debug)]
pub struct Record {
    pub topic: TopicPath,
    pub format: u16,
    pub payload: Bytes,
    /// A last value from before they were kept has neither.
    pub device: Option<Arc<str>>,
    pub time: Option<Timestamp>,
    /// In a stream its offset, and elsewhere its value's tag.
    pub number: i64,
    /// For a last value from the store: the tenant's stamp when it was read.
    pub commit_seq: i64,
}

impl Record {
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
            commit_seq: 0,
        }
    }

    /// What it counts as, in a quota and in memory.
    pub fn size(&self) -> usize {
        RECORD_OVERHEAD
            + self.topic.as_str().len()
            + self.device.as_deref().map_or(0, str::len)
            + self.payload.len()
    }
}

impl Streams {
    /// Those of a tenant that never had one.
    pub fn none() -> Arc<Self> {
        static NONE: LazyLock<Arc<Streams>> = LazyLock::new(Arc::default);
        NONE.clone()
    }

    pub fn named(&self, name: &str) -> Option<&Stream> {
        self.all.iter().find(|stream| stream.name == name)
    }

    pub fn holding(&self, partition: PartitionId) -> Option<&Stream> {
        self.all.iter().find(|stream| stream.partition(partition.number().into()) == Ok(partition))
    }

    /// A stream, with leave to read it. Only a device with some `replay` right learns that there is none.
    pub fn open(&self, name: &str, access: &Access) -> Result<(&Stream, Scope), BrokerError> {
        let denied = BrokerError::Denied(Action::Replay);
        let missing = if access.allows_anywhere(Action::Replay) { BrokerError::NoStream } else { denied };
        let stream = self.named(name).ok_or(missing)?;
        Ok((stream, access.scope(Action::Replay, &stream.filter).map_err(|_| denied)?))
    }

    /// What a refusal of this stream is recorded under.
    pub fn subject(&self, name: &str) -> TopicFilter {
        self.named(name).map(|stream| stream.filter.clone()).unwrap_or_default()
    }

    /// Where a publish to `topic` is kept.
    pub fn partitions_of(&self, topic: &TopicPath) -> impl Iterator<Item = PartitionId> {
        let matching = self.all.iter().filter(|stream| stream.filter.matches(topic));
        matching.filter_map(|stream| {
            let hash = murmur2(topic.as_str().as_bytes()) & 0x7fff_ffff;
            stream.partition(hash.checked_rem(stream.partitions.into())?.into()).ok()
        })
    }
}

impl Stream {
    /// Kafka's rule for the name of a topic.
    pub fn check_name(name: &str) -> Result<(), &'static str> {
        let is_plain = name.bytes().all(|c| c.is_ascii_alphanumeric() || b"._-".contains(&c));
        match is_plain && name.len() <= 249 && check_segment(name).is_ok() {
            true => Ok(()),
            false => Err(
                "a stream's name has up to 249 letters from a to z, digits, '.', '_' and '-', and is not . or ..",
            ),
        }
    }

    pub fn partition(&self, number: i64) -> Result<PartitionId, BrokerError> {
        match (0..self.partitions.into()).contains(&number) {
            true => Ok(PartitionId(self.id << 16 | number)),
            false => Err(BrokerError::NoPartition(self.partitions)),
        }
    }

    pub fn partition_ids(&self) -> impl Iterator<Item = PartitionId> {
        (0..self.partitions).filter_map(|number| self.partition(number.into()).ok())
    }
}

impl PartitionId {
    pub fn number(self) -> u16 {
        self.0 as u16
    }
}

/// The topic that stands for a group's place in a stream.
pub fn cursor_topic(stream: &str, group: &str) -> Result<TopicPath, PathError> {
    TopicPath::parse(CURSORS)?.child(stream)?.child(group)
}

/// The topics that stand for a group's places in all streams.
pub fn cursor_filter(group: &str) -> Result<TopicFilter, PathError> {
    check_segment(group)?;
    TopicFilter::from_segments([CURSORS, ONE, group].map(str::as_bytes))
}

/// A group's place in a partition, with leave to read and to move it.
#[derive(Clone)]
pub struct Cursor {
    permit: Permit,
    pub partition: PartitionId,
}

impl Cursor {
    /// The permit is for the [`cursor_topic`].
    pub fn new(permit: Permit, streams: &Streams, partition: i64) -> Result<Self, BrokerError> {
        let stream = match permit.topic().segments().collect::<Vec<_>>()[..] {
            [CURSORS, stream, _] if permit.action() == Action::Replay => streams.named(stream),
            _ => return Err(BrokerError::Denied(Action::Replay)),
        };
        Ok(Self { partition: stream.ok_or(BrokerError::NoStream)?.partition(partition)?, permit })
    }

    pub fn permit(&self) -> &Permit {
        &self.permit
    }

    pub fn group(&self) -> &str {
        self.permit.topic().segments().last().unwrap_or_default()
    }
}

/// MurmurHash2 with Kafka's seed, so that its default partitioner finds the same partition for a key.
fn murmur2(bytes: &[u8]) -> u32 {
    const MIX: u32 = 0x5bd1_e995;
    let (words, tail) = bytes.as_chunks();
    let mut hash = words.iter().fold(0x9747_b28c ^ bytes.len() as u32, |hash: u32, word| {
        let word = u32::from_le_bytes(*word).wrapping_mul(MIX);
        hash.wrapping_mul(MIX) ^ (word ^ word >> 24).wrapping_mul(MIX)
    });
    if !tail.is_empty() {
        hash = (hash ^ tail.iter().rfold(0, |sum, byte| sum << 8 | u32::from(*byte))).wrapping_mul(MIX);
    }
    hash = (hash ^ hash >> 13).wrapping_mul(MIX);
    hash ^ hash >> 15
}
