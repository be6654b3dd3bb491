//! Produce: each record is a publish to the topic in its key, and a batch is kept whole or not at all.

use std::{
    collections::HashSet,
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
    time::{Duration, Instant},
};

use bytes::Bytes;
use kafka_protocol::{
    ResponseError,
    messages::{
        ProduceRequest, ProduceResponse,
        produce_response::{PartitionProduceResponse, TopicProduceResponse},
    },
};
use tokio::{task::spawn_blocking, time::sleep_until};

use crate::{
    broker::{
        BrokerError, MAX_LOGGED_BYTES, MAX_LOGGED_RECORDS, PartitionId, ProduceBatch, ProducerSequence,
        Publication, WriteError, WriteOutcome,
    },
    kafka::{
        NodeRequest,
        batch::{self, FORMAT_HEADER, Sent, SentRecord, no_transactions},
        connection::{Connection, PAYLOAD_MARGIN},
        errors::KafkaError,
    },
    model::path::TopicPath,
    node::SessionGrants,
    policy::{Action, Denied},
};

/// The most that a batch unpacks to, unless one payload of the tenant's largest size needs more.
const MAX_UNPACKED: usize = 8 << 20;
/// The most topics that a batch names, with their parents.
const MAX_TOPICS: usize = 25_000;
/// Kafka's protocol has this number in place of an offset that is not known.
const NO_OFFSET: i64 = -1;
/// How long a request waits for the rates. Five of them in a row stay within a client's 30 s.
const MAX_HOLD: Duration = Duration::from_secs(5);

/// For how long later batches are refused while one that was refused for a passing cause is expected again.
const RETRY_PATIENCE: Duration = Duration::from_secs(5);

/// A batch without idempotence that its producer will send again, and that none may overtake.
pub struct Awaited {
    opening: u64,
    until: Instant,
}

/// Why a batch is not passed on, with the policy's refusal if it is one.
type Rejection = (KafkaError, Option<Denied>);

impl Connection {
    pub async fn produce(&mut self, request: ProduceRequest) -> ProduceResponse {
        let hold_until =
            Instant::now() + MAX_HOLD.min(Duration::from_millis(request.timeout_ms.max(0) as u64));
        let mut refusal = match request.acks {
            _ if request.transactional_id.is_some() => Some(no_transactions()),
            -1..=1 => None,
            _ => Some(KafkaError::new(ResponseError::InvalidRequiredAcks, "acks is 0, 1 or all")),
        };
        let mut responses = vec![];
        for topic in request.topic_data {
            let mut partitions = vec![];
            for data in topic.partition_data {
                let (to, bytes) = ((topic.name.as_str(), data.index), data.records.unwrap_or_default());
                let outcome = self.publish_in_order(to, bytes, hold_until, refusal.clone()).await;
                self.has_failed |= outcome.is_err();
                let response = PartitionProduceResponse::default().with_index(data.index);
                partitions.push(match outcome {
                    Ok(offset) => response.with_base_offset(offset.unwrap_or(NO_OFFSET)),
                    Err(refused) => {
                        // Once the store has failed, the other partitions do not wait for it too.
                        refusal = refusal
                            .or(Some(refused.clone())
                                .filter(|own| own.code == ResponseError::KafkaStorageError));
                        response
                            .with_base_offset(NO_OFFSET)
                            .with_error_code(refused.code.code())
                            .with_error_message(Some(refused.why.into()))
                    }
                });
            }
            responses.push(
                TopicProduceResponse::default().with_name(topic.name).with_partition_responses(partitions),
            );
        }
        let throttle = self.throttled_until.saturating_duration_since(Instant::now()).min(MAX_HOLD);
        ProduceResponse::default()
            .with_responses(responses)
            .with_throttle_time_ms(throttle.as_millis() as i32)
    }

    /// A producer sends batches without waiting for answers. If a later one passed while an earlier one has to be
    /// sent again, a topic would end on the older value.
    async fn publish_in_order(
        &mut self,
        to: (&str, i32),
        bytes: Bytes,
        hold_until: Instant,
        refusal: Option<KafkaError>,
    ) -> Result<Option<i64>, KafkaError> {
        let stream =
            self.addressed(to.0).map_err(|fault| self.noted(fault, self.standing.streams.subject(to.0)))?;
        let partition = stream.partition(to.1.into())?;
        self.awaited.retain(|_, awaited| awaited.until > Instant::now());
        if let Some(expected) = self.awaited.get(&partition).map(|awaited| awaited.opening)
            && self.opening(&bytes).await?.is_some_and(|own| own != expected)
        {
            return Err(KafkaError::new(
                ResponseError::RequestTimedOut,
                "an earlier batch has to be sent again first",
            ));
        }
        self.awaited.remove(&partition);
        let outcome = match refusal {
            Some(refused) => Err(refused),
            None => self.publish(partition, bytes.clone(), hold_until).await,
        };
        let passing = [ResponseError::RequestTimedOut, ResponseError::KafkaStorageError];
        if outcome.as_ref().is_err_and(|refused| passing.contains(&refused.code))
            && let Ok(Some(opening)) = self.opening(&bytes).await
        {
            self.awaited.insert(partition, Awaited { opening, until: Instant::now() + RETRY_PATIENCE });
        }
        outcome
    }

    /// A hash of the first record, which stays the first however a client packs it again. `None` for a batch whose
    /// sequence number keeps its place, or that is malformed.
    async fn opening(&self, bytes: &Bytes) -> Result<Option<u64>, BrokerError> {
        let (bytes, limit) = (bytes.clone(), unpacked_limit(&self.standing));
        self.aside(move || {
            let sent = batch::decode(bytes, limit).ok().filter(|sent| sent.producer < 0)?;
            let first = sent.records.first()?;
            Some(BuildHasherDefault::<DefaultHasher>::new().hash_one((sent.time, &first.key, &first.value)))
        })
        .await
    }

    async fn aside<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, BrokerError> {
        self.shared
            .unpacking
            .run(self.tenant(), async { spawn_blocking(work).await.map_err(|_| BrokerError::Busy) })
            .await
    }

    /// Returns the batch's first offset.
    async fn publish(
        &mut self,
        partition: PartitionId,
        bytes: Bytes,
        hold_until: Instant,
    ) -> Result<Option<i64>, KafkaError> {
        loop {
            if self.throttled_until > Instant::now() {
                sleep_until(self.throttled_until.min(hold_until).into()).await;
            }
            if self.throttled_until > Instant::now() {
                // THROTTLING_QUOTA_EXCEEDED is for admin requests, and makes librdkafka drop the batch.
                return Err(KafkaError::new(
                    ResponseError::RequestTimedOut,
                    "over the limit of publishes a second",
                ));
            }
            self.refresh();
            let (standing, bytes, strict) = (self.standing.clone(), bytes.clone(), self.has_failed);
            let batch = self.aside(move || unpack(bytes, &standing, partition, strict)).await?;
            let batch = batch.map_err(|(refused, denied)| {
                self.denied = self.denied.take().or(denied);
                refused
            })?;
            let topics: Vec<TopicPath> =
                batch.writes().iter().map(|write| write.permit.topic().clone()).collect();
            let answer =
                self.shared.ask(|answer| NodeRequest::Produce { guest: self.pass.id, batch, answer }).await;
            let (outcome, debt) = answer.ok_or(BrokerError::Busy)?;
            self.throttled_until = Instant::now() + debt;
            match outcome {
                Ok(WriteOutcome::Produced { base_offset }) => return Ok(base_offset),
                Err(WriteError { cause: fault, item: Some(place) }) => {
                    let topic = topics.get(place).map(Into::into).unwrap_or_default();
                    return Err(KafkaError::from(self.noted(fault, topic)).at(place));
                }
                Err(WriteError { cause: BrokerError::TooFast { wait, .. }, .. }) => {
                    self.throttled_until += Duration::from_secs(wait.into())
                }
                Err(error) => return Err(error.cause.into()),
                Ok(_) => return Err(BrokerError::Rejected.into()),
            }
        }
    }
}

fn unpacked_limit(standing: &SessionGrants) -> usize {
    MAX_UNPACKED.max(standing.limits.payload() + PAYLOAD_MARGIN)
}

fn unpack(
    bytes: Bytes,
    standing: &SessionGrants,
    partition: PartitionId,
    strict: bool,
) -> Result<ProduceBatch, Rejection> {
    let Sent { producer, epoch, sequence, records, .. } =
        batch::decode(bytes, unpacked_limit(standing)).map_err(|refused| (refused, None))?;
    let sequence = (producer >= 0 && sequence >= 0).then_some(ProducerSequence {
        producer,
        epoch,
        sequence: sequence.into(),
        strict,
    });
    let (mut batch, mut topics, mut logged, mut logged_bytes) =
        (ProduceBatch::new(partition, sequence), HashSet::new(), 0, 0);
    for (place, record) in records.iter().enumerate() {
        let refuse = |refused: KafkaError| (refused.at(place), None);
        let (topic, publication) = publication(record, standing.limits.payload()).map_err(refuse)?;
        let permit = standing.access.permit(Action::Publish, &topic);
        let permit = permit.map_err(|denied| {
            (KafkaError::from(BrokerError::Denied(denied.action)).at(place), Some(denied))
        })?;
        batch.add(permit, publication, standing.limits).map_err(|fault| refuse(fault.into()))?;
        let copies = standing.streams.partitions_of(&topic).count();
        logged += copies;
        logged_bytes += copies * (record.value.len() + topic.as_str().len());
        if topics.insert(topic.clone()) {
            topics.extend(topic.ancestors());
        }
        for (count, most, what) in [
            (topics.len(), MAX_TOPICS, "topics and parents"),
            (logged, MAX_LOGGED_RECORDS, "records for all streams together"),
            (logged_bytes, MAX_LOGGED_BYTES, "bytes for all streams together"),
        ] {
            if count > most {
                return Err((KafkaError::too_large(format!("the batch has more than {most} {what}")), None));
            }
        }
    }
    Ok(batch)
}

fn publication(record: &SentRecord, largest: usize) -> Result<(TopicPath, Publication), KafkaError> {
    let key = record.key.as_ref().filter(|key| !key.is_empty());
    let key =
        key.ok_or_else(|| KafkaError::invalid("it needs the topic as its key, such as commands/v1/valve"))?;
    let topic = TopicPath::from_segments(key.split(|byte| *byte == b'/'));
    let topic = topic.map_err(|error| KafkaError::invalid(format!("its key is no topic: {error}")))?;
    let format = record.format.as_ref().map(|text| {
        let format = str::from_utf8(text).ok().and_then(|text| text.parse().ok());
        format.ok_or_else(|| {
            KafkaError::invalid(format!("its header {FORMAT_HEADER} is no number from 0 to 65535"))
        })
    });
    if record.value.len() > largest {
        return Err(KafkaError::too_large(format!("its value is larger than the limit of {largest} bytes")));
    }
    // A copy, so that a cached value does not keep its whole batch in memory.
    let plain = Publication::plain(Bytes::copy_from_slice(&record.value));
    Ok((topic, Publication { format: format.transpose()?, creates: true, ..plain }))
}
