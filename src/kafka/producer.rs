//! What a connection remembers between Produce requests: how long it is throttled, and which batches have to come next.

use std::{
    collections::HashMap,
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
    time::{Duration, Instant},
};

use kafka_protocol::ResponseError;
use tokio::time::sleep_until;

use super::{batch::DecodedBatch, errors::KafkaError};
use crate::broker::PartitionId;

/// How long a partition waits for the retry of a batch that failed for a transient cause. After that, other batches are
/// accepted.
const RETRY_TIMEOUT: Duration = Duration::from_secs(5);

/// The state of the producer at the other end of a connection. The connection lends it to the Produce handler.
pub struct ProducerState {
    pub throttle: ProduceThrottle,
    pub expected_retries: ExpectedRetries,
    /// Whether any batch on this connection has been refused. An idempotent producer that the store does not know then
    /// has to start at sequence number 0, since the refused batch may have been its first.
    pub has_failed: bool,
}

impl ProducerState {
    pub fn new() -> Self {
        Self {
            throttle: ProduceThrottle { until: Instant::now() },
            expected_retries: ExpectedRetries::default(),
            has_failed: false,
        }
    }
}

/// Delays a producer's batches to enforce the rate limits. One batch may exceed a limit, and the next one then waits
/// until the average rate is back within it.
pub struct ProduceThrottle {
    until: Instant,
}

impl ProduceThrottle {
    /// Throttles the producer for `delay` from this moment.
    pub fn set(&mut self, delay: Duration) {
        self.until = Instant::now() + delay;
    }

    pub fn remaining(&self) -> Duration {
        self.until.saturating_duration_since(Instant::now())
    }

    /// Waits until the next batch may go, or fails at `deadline` with an error that makes the producer retry.
    pub async fn wait(&self, deadline: Instant) -> Result<(), KafkaError> {
        if self.until > Instant::now() {
            sleep_until(self.until.min(deadline).into()).await;
        }
        if self.until > Instant::now() {
            // THROTTLING_QUOTA_EXCEEDED is meant for admin requests, and would make librdkafka drop the batch.
            return Err(KafkaError::new(
                ResponseError::RequestTimedOut,
                "over the limit of publishes a second",
            ));
        }
        Ok(())
    }
}

/// For each partition, the failed batch that has to be sent again before any other is taken.
///
/// A producer sends batches without waiting for responses. If a later batch were stored while an earlier one is being
/// retried, the older value would end up as the topic's last value. Sequence numbers prevent that for an idempotent
/// producer, and this type does so for the others.
#[derive(Default)]
pub struct ExpectedRetries {
    by_partition: HashMap<PartitionId, ExpectedRetry>,
}

struct ExpectedRetry {
    fingerprint: BatchFingerprint,
    /// This is `None` until the producer is told of the failure.
    expires: Option<Instant>,
}

impl ExpectedRetries {
    /// Returns the batch that has to come next in `partition`.
    pub fn next_in(&self, partition: PartitionId) -> Option<BatchFingerprint> {
        let retry = self.by_partition.get(&partition)?;
        retry.expires.is_none_or(|expires| expires > Instant::now()).then_some(retry.fingerprint)
    }

    pub fn insert(&mut self, partition: PartitionId, fingerprint: BatchFingerprint) {
        self.by_partition.insert(partition, ExpectedRetry { fingerprint, expires: None });
    }

    /// Starts the timeouts of the failures that a response is about to report, and forgets those that have passed.
    pub fn start_timeouts(&mut self) {
        let now = Instant::now();
        self.by_partition.retain(|_, retry| *retry.expires.get_or_insert(now + RETRY_TIMEOUT) > now);
    }

    pub fn remove(&mut self, partition: PartitionId) {
        self.by_partition.remove(&partition);
    }
}

/// Recognises a batch when it is sent again, by a hash of its first record. A client may regroup records for a retry,
/// but the first one stays the first.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct BatchFingerprint(u64);

impl BatchFingerprint {
    /// Returns `None` for the batch of an idempotent producer, which needs no fingerprint.
    pub fn of(batch: &DecodedBatch) -> Option<Self> {
        if batch.producer_id.is_some() {
            return None;
        }
        let first = batch.records.first()?;
        let hasher = BuildHasherDefault::<DefaultHasher>::new();
        Some(Self(hasher.hash_one((batch.base_timestamp, &first.key, &first.value))))
    }
}
