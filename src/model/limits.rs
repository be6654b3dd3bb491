//! A tenant's quotas, and the fixed limits that no tenant can exceed.

use serde::Serialize;

/// The largest payload in bytes, whatever a tenant's `max_payload` says.
pub const PAYLOAD_CEILING: u64 = 16 << 20;

/// The quotas that the operator sets for one tenant. A request or a handshake that would exceed one is refused,
/// unless the field says otherwise.
///
/// In each field, 0 means no limit, so compare with [`effective_limit`] of a field and never with the field itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Limits {
    /// The most publishes per second by one device.
    pub publish_rate: u64,
    /// The most publishes, creations and removals per second by all devices together.
    pub tenant_publish_rate: u64,
    /// The number of topics, parents included.
    pub max_topics: u64,
    /// The number of sessions of all devices together.
    pub max_sessions: u64,
    /// The bytes in all last values, waiting commands and stream records together.
    pub max_bytes: u64,
    /// The bytes in one payload.
    pub max_payload: u64,
    /// The number of sessions of one device. A further session ends the longest idle one.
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
    /// The largest payload that the tenant may publish, with [`PAYLOAD_CEILING`] applied.
    pub fn payload(&self) -> usize {
        effective_limit(self.max_payload).min(PAYLOAD_CEILING) as usize
    }
}

/// Turns a field of [`Limits`] into a number to compare with. No limit becomes the largest number that fits
/// PostgreSQL's `bigint`.
pub fn effective_limit(limit: u64) -> u64 {
    if limit == 0 { i64::MAX as u64 } else { limit }
}

/// The most partitions that a stream can be created with.
pub const MAX_PARTITIONS: u16 = 128;
