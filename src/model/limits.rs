//! A tenant's quotas.

use serde::Serialize;

/// The largest payload that any tenant can be allowed.
pub const PAYLOAD_CEILING: u64 = 16 << 20;

/// In each field, 0 means no limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Limits {
    /// Publishes a second by one device.
    pub publish_rate: u64,
    /// Publishes, creates and removals a second by all devices together.
    pub tenant_publish_rate: u64,
    /// Parents count too.
    pub max_topics: u64,
    pub max_sessions: u64,
    /// The payloads of all last values and waiting commands, and the streams' records.
    pub max_bytes: u64,
    pub max_payload: u64,
    pub max_device_sessions: u64,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            publish_rate: 100,
            tenant_publish_rate: 100_000,
            max_topics: 10_000_000,
            max_sessions: 1_000_000,
            max_bytes: 10 << 30,
            max_payload: 256 << 10,
            max_device_sessions: 8,
        }
    }
}

impl Limits {
    pub fn payload(&self) -> usize {
        effective_limit(self.max_payload).min(PAYLOAD_CEILING) as usize
    }
}

/// A limit as a number to compare with.
pub fn effective_limit(limit: u64) -> u64 {
    if limit == 0 { i64::MAX as u64 } else { limit }
}

pub const MAX_PARTITIONS: u16 = 128;
