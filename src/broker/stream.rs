//! The definitions of streams. A stream is a partitioned log of the publishes that match its filter.
//!
//! The records themselves are in the store. This file decides which partitions a publish goes to, and who may read
//! a stream.

use std::sync::{Arc, LazyLock};

use serde::{Deserialize, Serialize};

use super::error::BrokerError;
use crate::{
    model::{
        filter::TopicFilter,
        path::{TopicPath, check_segment},
    },
    policy::{Access, Action, Scope},
};

/// The most streams that a tenant can create.
pub const MAX_STREAMS: usize = 100;
/// The most bytes that one request adds to all streams together. A larger request is refused, because it would
/// delay every tenant's commits.
pub const MAX_APPENDED_BYTES: usize = 64 << 20;
/// The most records that one request adds to all streams together, for the same reason.
pub const MAX_APPENDED_RECORDS: usize = 50_000;

/// All streams of one tenant.
#[derive(Debug, Default)]
pub struct Streams {
    /// The version rises with each change to the tenant's streams, so that the store notices a write with an outdated
    /// list.
    pub version: i64,
    pub all: Vec<Stream>,
}

impl Streams {
    /// Returns the streams of a tenant that never had one.
    pub fn none() -> Arc<Self> {
        static NONE: LazyLock<Arc<Streams>> = LazyLock::new(Arc::default);
        NONE.clone()
    }

    pub fn named(&self, name: &str) -> Option<&Stream> {
        self.all.iter().find(|stream| stream.name == name)
    }

    /// Returns the stream that `partition` belongs to.
    pub fn with_partition(&self, partition: PartitionId) -> Option<&Stream> {
        self.all.iter().find(|stream| stream.partition(partition.number().into()) == Ok(partition))
    }

    /// Returns a stream with the scope in which the device may read it.
    ///
    /// Only a device with some `replay` right learns that a stream does not exist. Any other is denied either way.
    pub fn open(&self, name: &str, access: &Access) -> Result<(&Stream, Scope), BrokerError> {
        let denied = BrokerError::Denied(Action::Replay);
        let missing = if access.allows_anywhere(Action::Replay) { BrokerError::NoStream } else { denied };
        let stream = self.named(name).ok_or(missing)?;
        let scope = access.scope(Action::Replay, &stream.filter).map_err(|_| denied)?;
        Ok((stream, scope))
    }

    /// Returns the filter that the audit trail names when a request for this stream is denied.
    pub fn audit_filter(&self, name: &str) -> TopicFilter {
        self.named(name).map(|stream| stream.filter.clone()).unwrap_or_default()
    }

    /// Returns the partitions that a publish to `topic` is appended to: one of each stream whose filter matches.
    pub fn partitions_of(&self, topic: &TopicPath) -> impl Iterator<Item = PartitionId> {
        let matching = self.all.iter().filter(|stream| stream.filter.matches(topic));
        matching.filter_map(|stream| stream.partition_for(topic))
    }
}

/// The definition of one stream.
#[derive(Clone, Debug)]
pub struct Stream {
    pub id: i64,
    pub name: String,
    pub filter: TopicFilter,
    pub partitions: u16,
}

impl Stream {
    /// Checks a name against Kafka's rule for topic names, because Kafka clients see a stream as a topic.
    pub fn check_name(name: &str) -> Result<(), &'static str> {
        let has_legal_characters = name.bytes().all(|c| c.is_ascii_alphanumeric() || b"._-".contains(&c));
        if has_legal_characters && name.len() <= 249 && check_segment(name).is_ok() {
            Ok(())
        } else {
            Err(
                "a stream's name has up to 249 letters from a to z, digits, '.', '_' and '-', and is not . or ..",
            )
        }
    }

    /// Returns the id of the partition with this number. The numbers count from 0.
    pub fn partition(&self, number: i64) -> Result<PartitionId, BrokerError> {
        if (0..self.partitions.into()).contains(&number) {
            Ok(PartitionId(self.id << 16 | number))
        } else {
            Err(BrokerError::NoPartition(self.partitions))
        }
    }

    pub fn partition_ids(&self) -> impl Iterator<Item = PartitionId> {
        (0..self.partitions).filter_map(|number| self.partition(number.into()).ok())
    }

    /// Chooses the partition as Kafka's default partitioner does for a record whose key is the topic's path.
    fn partition_for(&self, topic: &TopicPath) -> Option<PartitionId> {
        let hash = murmur2(topic.as_str().as_bytes()) & 0x7fff_ffff;
        let number = hash.checked_rem(self.partitions.into())?;
        self.partition(number.into()).ok()
    }
}

/// Names a partition among those of all tenants. An id is never used again.
///
/// The low 16 bits are the partition's number, and the bits above them are the stream's id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PartitionId(pub i64);

impl PartitionId {
    /// Returns the partition's number within its stream.
    pub fn number(self) -> u16 {
        self.0 as u16
    }
}

/// Computes MurmurHash2 with Kafka's seed.
fn murmur2(bytes: &[u8]) -> u32 {
    const SEED: u32 = 0x9747_b28c;
    const MIX: u32 = 0x5bd1_e995;
    let (words, tail) = bytes.as_chunks();
    let mut hash = SEED ^ bytes.len() as u32;
    for word in words {
        let word = u32::from_le_bytes(*word).wrapping_mul(MIX);
        hash = hash.wrapping_mul(MIX) ^ (word ^ word >> 24).wrapping_mul(MIX);
    }
    if !tail.is_empty() {
        let last_word = tail.iter().rfold(0, |word, byte| word << 8 | u32::from(*byte));
        hash = (hash ^ last_word).wrapping_mul(MIX);
    }
    hash = (hash ^ hash >> 13).wrapping_mul(MIX);
    hash ^ hash >> 15
}
