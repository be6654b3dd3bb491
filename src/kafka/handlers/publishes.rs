//! Turns a produced record batch into publishes, and checks them against the policy and the limits.
//!
//! This takes a lot of CPU time and does no I/O, so the Produce handler runs it on a blocking thread.

use std::collections::HashSet;

use bytes::Bytes;

use crate::{
    broker::{
        BrokerError, MAX_APPENDED_BYTES, MAX_APPENDED_RECORDS, PartitionId, ProduceBatch, ProducerSequence,
        Publication, Streams,
    },
    kafka::{
        batch::{self, DecodedRecord, FORMAT_HEADER, PAYLOAD_MARGIN},
        errors::KafkaError,
    },
    model::path::TopicPath,
    node::SessionGrants,
    policy::{Action, Denied},
};

/// The most that a batch decompresses to, unless one payload of the tenant's largest size needs more.
const MAX_DECOMPRESSED_BYTES: usize = 8 << 20;
/// The most topics that a batch names, counted with their ancestors. A batch with more is refused as too large.
const MAX_TOPICS: usize = 25_000;

/// Why a batch is not passed on to the node.
pub struct RejectedBatch {
    pub error: KafkaError,
    /// The policy's denial, if that is the cause.
    pub denied: Option<Denied>,
}

impl From<KafkaError> for RejectedBatch {
    fn from(error: KafkaError) -> Self {
        Self { error, denied: None }
    }
}

/// Decodes a batch that was sent to `partition`. The first record that is invalid or denied fails the whole batch.
pub fn from_batch(
    bytes: Bytes,
    grants: &SessionGrants,
    partition: PartitionId,
    producer_has_failed: bool,
) -> Result<ProduceBatch, RejectedBatch> {
    let decoded = batch::decode(bytes, decompression_limit(grants))?;
    let sequence =
        decoded.producer_id.zip(decoded.base_sequence).map(|(producer, sequence)| ProducerSequence {
            producer,
            epoch: decoded.producer_epoch,
            sequence: sequence.into(),
            must_start_at_zero: producer_has_failed,
        });
    let mut publishes = ProduceBatch::new(partition, sequence);
    let mut cost = BatchCost::default();
    for (index, record) in decoded.records.iter().enumerate() {
        let topic = topic_of(record).map_err(|error| error.in_record(index))?;
        let publication =
            publication_of(record, grants.limits.payload()).map_err(|error| error.in_record(index))?;
        let permit = grants.access.permit(Action::Publish, &topic).map_err(|denied| RejectedBatch {
            error: KafkaError::from(BrokerError::Denied(denied.action)).in_record(index),
            denied: Some(denied),
        })?;
        publishes
            .add(permit, publication, grants.limits)
            .map_err(|error| KafkaError::from(error).in_record(index))?;
        cost.add(&topic, record.value.len(), &grants.streams);
        cost.check()?;
    }
    Ok(publishes)
}

/// The most bytes that the records of one batch may decompress to. A batch with more is refused as too large.
pub fn decompression_limit(grants: &SessionGrants) -> usize {
    MAX_DECOMPRESSED_BYTES.max(grants.limits.payload() + PAYLOAD_MARGIN)
}

fn topic_of(record: &DecodedRecord) -> Result<TopicPath, KafkaError> {
    let Some(key) = record.key.as_ref().filter(|key| !key.is_empty()) else {
        return Err(KafkaError::invalid_record("it needs the topic as its key, such as commands/v1/valve"));
    };
    TopicPath::from_segments(key.split(|byte| *byte == b'/'))
        .map_err(|error| KafkaError::invalid_record(format!("its key is no topic: {error}")))
}

fn publication_of(record: &DecodedRecord, max_payload: usize) -> Result<Publication, KafkaError> {
    if record.value.len() > max_payload {
        return Err(KafkaError::too_large(format!(
            "its value is larger than the limit of {max_payload} bytes"
        )));
    }
    let format = record.format.as_deref().map(parse_format).transpose()?;
    // The value is copied, so that a cached value does not keep its whole batch in memory.
    let payload = Bytes::copy_from_slice(&record.value);
    Ok(Publication { format, creates_topic: true, ..Publication::plain(payload) })
}

fn parse_format(header: &[u8]) -> Result<u16, KafkaError> {
    let format = str::from_utf8(header).ok().and_then(|text| text.parse().ok());
    format.ok_or_else(|| {
        KafkaError::invalid_record(format!("its header {FORMAT_HEADER} is no number from 0 to 65535"))
    })
}

/// What the records of a batch make the store write. A record counts once for each stream that keeps its topic.
#[derive(Default)]
struct BatchCost {
    topics_and_ancestors: HashSet<TopicPath>,
    stream_records: usize,
    stream_bytes: usize,
}

impl BatchCost {
    fn add(&mut self, topic: &TopicPath, payload_bytes: usize, streams: &Streams) {
        let copies = streams.partitions_of(topic).count();
        self.stream_records += copies;
        self.stream_bytes += copies * (payload_bytes + topic.as_str().len());
        if self.topics_and_ancestors.insert(topic.clone()) {
            self.topics_and_ancestors.extend(topic.ancestors());
        }
    }

    fn check(&self) -> Result<(), KafkaError> {
        for (count, limit, unit) in [
            (self.topics_and_ancestors.len(), MAX_TOPICS, "topics and parents"),
            (self.stream_records, MAX_APPENDED_RECORDS, "records for all streams together"),
            (self.stream_bytes, MAX_APPENDED_BYTES, "bytes for all streams together"),
        ] {
            if count > limit {
                return Err(KafkaError::too_large(format!("the batch has more than {limit} {unit}")));
            }
        }
        Ok(())
    }
}
