//! Produce and InitProducerId. Each record is a publish to the topic in its key, and a batch is stored whole or
//! not at all.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use bytes::Bytes;
use kafka_protocol::{
    ResponseError,
    messages::{
        InitProducerIdRequest, InitProducerIdResponse, ProduceRequest, ProduceResponse, ProducerId,
        produce_response::{PartitionProduceResponse, TopicProduceResponse},
    },
};
use tokio::sync::oneshot;

use super::publishes::{self, RejectedBatch};
use crate::{
    broker::{BrokerError, PartitionId, ProduceBatch, WriteError, WriteOutcome},
    kafka::{
        batch,
        context::RequestContext,
        errors::KafkaError,
        producer::{BatchFingerprint, ProducerState},
        session::{NodeRequest, ProduceAnswer},
    },
    model::{filter::TopicFilter, path::TopicPath},
    policy::{Action, Denied},
    util::random,
};

/// The longest that a request waits for the rate limits before its batches time out. A client has up to five
/// requests in flight, and five such waits in a row stay within its timeout of 30 s.
const MAX_THROTTLE_WAIT: Duration = Duration::from_secs(5);
/// A request sends its next batch to the node without waiting for the earlier ones, until this many of its batches,
/// records or bytes wait for the node's answer.
const MAX_SUBMITTED_BATCHES: usize = 128;
const MAX_SUBMITTED_RECORDS: usize = 2000;
const MAX_SUBMITTED_BYTES: usize = 1 << 20;

// The protocol writes these in place of a value that is absent.
const NO_OFFSET: i64 = -1;
const NO_PRODUCER_EPOCH: i16 = -1;

/// Stores the request's batches, and answers with the base offset or the error of each. Batches for different
/// partitions are submitted together, so that they share a commit.
pub async fn produce(
    context: &mut RequestContext<'_>,
    producer: &mut ProducerState,
    request: ProduceRequest,
) -> ProduceResponse {
    let client_timeout = Duration::from_millis(request.timeout_ms.max(0) as u64);
    let mut run = ProduceRequestState {
        context,
        producer,
        throttle_deadline: Instant::now() + MAX_THROTTLE_WAIT.min(client_timeout),
        request_error: check_request(&request).err(),
        submitted: Vec::new(),
        outcomes: BTreeMap::new(),
    };
    for stream in &request.topic_data {
        for data in &stream.partition_data {
            run.add_batch(&stream.name, data.index, data.records.clone().unwrap_or_default()).await;
        }
    }
    run.await_submitted().await;
    run.producer.expected_retries.start_timeouts();

    let mut outcomes = run.outcomes.into_values();
    let mut response = ProduceResponse::default();
    for stream in request.topic_data {
        let mut partitions = Vec::new();
        for (data, outcome) in stream.partition_data.iter().zip(&mut outcomes) {
            partitions.push(partition_response(data.index, outcome));
        }
        response.responses.push(
            TopicProduceResponse::default().with_name(stream.name).with_partition_responses(partitions),
        );
    }
    let throttle_time = producer.throttle.remaining().min(MAX_THROTTLE_WAIT);
    response.with_throttle_time_ms(throttle_time.as_millis() as i32)
}

/// Gives an idempotent producer its id. The id is random, so the nodes of a cluster need not agree on a counter.
pub fn init_producer_id(
    context: &mut RequestContext<'_>,
    request: &InitProducerIdRequest,
) -> InitProducerIdResponse {
    let failure = |error: ResponseError| {
        InitProducerIdResponse::default().with_error_code(error.code()).with_producer_epoch(NO_PRODUCER_EPOCH)
    };
    if request.transactional_id.is_some() {
        return failure(KafkaError::no_transactions().code);
    }
    if !context.grants.access.allows_anywhere(Action::Publish) {
        context.note_denial(Denied { action: Action::Publish, topic: TopicFilter::default() });
        return failure(ResponseError::ClusterAuthorizationFailed);
    }
    let id = i64::from_be_bytes(random::bytes()) & i64::MAX;
    InitProducerIdResponse::default().with_producer_id(ProducerId(id)).with_producer_epoch(0)
}

fn check_request(request: &ProduceRequest) -> Result<(), KafkaError> {
    if request.transactional_id.is_some() {
        return Err(KafkaError::no_transactions());
    }
    // The protocol writes "all" as -1.
    if !matches!(request.acks, -1..=1) {
        return Err(KafkaError::new(ResponseError::InvalidRequiredAcks, "acks is 0, 1 or all"));
    }
    Ok(())
}

fn partition_response(index: i32, outcome: BatchResult) -> PartitionProduceResponse {
    let response = PartitionProduceResponse::default().with_index(index);
    match outcome {
        Ok(base_offset) => response.with_base_offset(base_offset.unwrap_or(NO_OFFSET)),
        Err(error) => response
            .with_base_offset(NO_OFFSET)
            .with_error_code(error.code.code())
            .with_error_message(Some(error.message.into())),
    }
}

/// The state of one Produce request while its batches are being stored. [`produce`] calls [`Self::add_batch`] for each
/// batch, and then [`Self::await_submitted`].
struct ProduceRequestState<'run, 'connection> {
    context: &'run mut RequestContext<'connection>,
    producer: &'run mut ProducerState,
    /// When the request stops waiting for the rate limits.
    throttle_deadline: Instant,
    /// The error that all remaining batches get without being tried.
    request_error: Option<KafkaError>,
    /// The batches that wait for the node's answer. No two of them are for the same partition.
    submitted: Vec<SubmittedBatch>,
    /// The outcomes so far, by the positions of their batches in the request.
    outcomes: BTreeMap<usize, BatchResult>,
}

/// The result of one batch: its base offset if it was stored and has one, or the error for the client.
type BatchResult = Result<Option<i64>, KafkaError>;

/// One of the request's batches, as the client has sent it.
#[derive(Clone)]
struct EncodedBatch {
    position: usize,
    partition: PartitionId,
    bytes: Bytes,
}

/// A batch that waits for the node's answer.
struct SubmittedBatch {
    encoded: EncodedBatch,
    /// The topic of each record.
    topics: Vec<TopicPath>,
    decoded_bytes: usize,
    answer: oneshot::Receiver<ProduceAnswer>,
}

impl ProduceRequestState<'_, '_> {
    /// Submits the request's next batch, or notes why it is refused.
    async fn add_batch(&mut self, stream_name: &str, partition_index: i32, bytes: Bytes) {
        let position = self.outcomes.len() + self.submitted.len();
        let partition = match self.look_up(stream_name, partition_index) {
            Ok(partition) => partition,
            Err(error) => return self.note_outcome(position, Err(error.into())),
        };
        if !self.has_room_for(partition) {
            self.await_submitted().await;
        }
        if let Err(error) = self.check_order(partition, &bytes).await {
            return self.note_outcome(position, Err(error));
        }
        let encoded = EncodedBatch { position, partition, bytes };
        match self.submit(&encoded).await {
            Ok(submitted) => self.submitted.push(submitted),
            Err(error) => self.finish(encoded, Err(error)).await,
        }
    }

    /// Waits until each submitted batch has its outcome.
    async fn await_submitted(&mut self) {
        let mut too_fast = Vec::new();
        for mut submitted in std::mem::take(&mut self.submitted) {
            match self.await_answer(&mut submitted).await {
                Ok(SubmitResult::Stored(base_offset)) => {
                    self.finish(submitted.encoded, Ok(base_offset)).await
                }
                Ok(SubmitResult::TooFast(_)) => too_fast.push(submitted.encoded),
                Err(error) => self.finish(submitted.encoded, Err(error)).await,
            }
        }
        for encoded in too_fast {
            let outcome = self.store_when_allowed(&encoded).await;
            self.finish(encoded, outcome).await;
        }
    }

    fn look_up(&mut self, stream_name: &str, partition_index: i32) -> Result<PartitionId, BrokerError> {
        let stream = self.context.stream_to_write(stream_name).inspect_err(|error| {
            let filter = self.context.grants.streams.audit_filter(stream_name);
            self.context.note_if_denied(*error, filter);
        })?;
        stream.partition(partition_index.into())
    }

    /// Whether a batch for `partition` may be submitted before the earlier ones are answered.
    fn has_room_for(&self, partition: PartitionId) -> bool {
        let records: usize = self.submitted.iter().map(|batch| batch.topics.len()).sum();
        let bytes: usize = self.submitted.iter().map(|batch| batch.decoded_bytes).sum();
        self.submitted.len() < MAX_SUBMITTED_BATCHES
            && records < MAX_SUBMITTED_RECORDS
            && bytes < MAX_SUBMITTED_BYTES
            && self.submitted.iter().all(|batch| batch.encoded.partition != partition)
    }

    /// Fails if the batch would overtake one that is being retried.
    async fn check_order(&mut self, partition: PartitionId, bytes: &Bytes) -> Result<(), KafkaError> {
        if let Some(expected) = self.producer.expected_retries.next_in(partition)
            && let Some(fingerprint) = self.fingerprint(bytes.clone()).await?
            && fingerprint != expected
        {
            let message = "an earlier batch has to be sent again first";
            return Err(KafkaError::new(ResponseError::RequestTimedOut, message));
        }
        self.producer.expected_retries.remove(partition);
        Ok(())
    }

    /// Stores a batch that the node has refused because of the rate limits. It waits and submits the batch again, for
    /// as long as the node refuses it for that reason and the request's deadline allows.
    async fn store_when_allowed(&mut self, encoded: &EncodedBatch) -> BatchResult {
        loop {
            let mut submitted = self.submit(encoded).await?;
            match self.await_answer(&mut submitted).await? {
                SubmitResult::Stored(base_offset) => return Ok(base_offset),
                SubmitResult::TooFast(wait) => self.producer.throttle.set(wait),
            }
        }
    }

    /// Waits for the rate limits, and sends a batch to the node to be stored.
    async fn submit(&mut self, encoded: &EncodedBatch) -> Result<SubmittedBatch, KafkaError> {
        if let Some(error) = &self.request_error {
            return Err(error.clone());
        }
        self.producer.throttle.wait(self.throttle_deadline).await?;
        // The policy may have changed during the wait, so each attempt authorizes the batch anew.
        self.context.refresh_grants();
        let batch = self.authorize(encoded.partition, encoded.bytes.clone()).await?;
        let topics = batch.writes().iter().map(|write| write.permit.topic().clone()).collect();
        let decoded_bytes = batch.size();
        let (sender, answer) = oneshot::channel();
        let session = self.context.session.id;
        self.context.listener.tell_node(NodeRequest::Produce { session, batch, answer: sender });
        Ok(SubmittedBatch { encoded: encoded.clone(), topics, decoded_bytes, answer })
    }

    async fn await_answer(&mut self, submitted: &mut SubmittedBatch) -> Result<SubmitResult, KafkaError> {
        let ProduceAnswer { outcome, throttle } =
            (&mut submitted.answer).await.map_err(|_| BrokerError::Busy)?;
        // The answer for a batch that the node has refused has a throttle time of zero. That must not cancel the
        // throttling that earlier batches have caused.
        if !throttle.is_zero() {
            self.producer.throttle.set(throttle);
        }
        match outcome {
            Ok(WriteOutcome::Produced { base_offset }) => Ok(SubmitResult::Stored(base_offset)),
            Ok(_) => Err(BrokerError::Rejected.into()),
            Err(WriteError { cause, item: Some(index) }) => {
                let topic = submitted.topics.get(index).map(TopicFilter::from).unwrap_or_default();
                self.context.note_if_denied(cause, topic);
                Err(KafkaError::from(cause).in_record(index))
            }
            Err(WriteError { cause: BrokerError::TooFast { wait, .. }, .. }) => {
                Ok(SubmitResult::TooFast(Duration::from_secs(wait.into())))
            }
            Err(error) => Err(error.cause.into()),
        }
    }

    /// Records a batch's outcome. After a transient error, the connection accepts no other batch for that partition
    /// until the client has sent this one again. Idempotent producers are exempt, because they number their batches.
    async fn finish(&mut self, encoded: EncodedBatch, outcome: BatchResult) {
        if outcome.as_ref().is_err_and(KafkaError::is_transient)
            && let Ok(Some(fingerprint)) = self.fingerprint(encoded.bytes).await
        {
            self.producer.expected_retries.insert(encoded.partition, fingerprint);
        }
        self.note_outcome(encoded.position, outcome);
    }

    /// Decodes a batch into publishes that the policy allows, on a blocking thread. A denial is noted.
    async fn authorize(&mut self, partition: PartitionId, bytes: Bytes) -> Result<ProduceBatch, KafkaError> {
        let grants = self.context.grants.clone();
        let producer_has_failed = self.producer.has_failed;
        let decode = move || publishes::from_batch(bytes, &grants, partition, producer_has_failed);
        match self.context.listener.run_decoder(self.context.requester(), decode).await? {
            Ok(batch) => Ok(batch),
            Err(RejectedBatch { error, denied }) => {
                if let Some(denied) = denied {
                    self.context.note_denial(denied);
                }
                Err(error)
            }
        }
    }

    /// Decodes a batch and returns its fingerprint. Returns `None` if the batch is malformed, or if it comes from an
    /// idempotent producer, whose sequence numbers keep the batches in order.
    async fn fingerprint(&self, bytes: Bytes) -> Result<Option<BatchFingerprint>, BrokerError> {
        let limit = publishes::decompression_limit(&self.context.grants);
        let decode = move || BatchFingerprint::of(&batch::decode(bytes, limit).ok()?);
        self.context.listener.run_decoder(self.context.requester(), decode).await
    }

    fn note_outcome(&mut self, position: usize, outcome: BatchResult) {
        if let Err(error) = &outcome {
            self.producer.has_failed = true;
            // Once the store has failed, the request's later batches do not wait for it too.
            if error.code == ResponseError::KafkaStorageError && self.request_error.is_none() {
                self.request_error = Some(error.clone());
            }
        }
        self.outcomes.insert(position, outcome);
    }
}

/// What the node has done with a batch, unless the batch has failed.
enum SubmitResult {
    /// The batch is stored, with this base offset if it has one.
    Stored(Option<i64>),
    /// The rate limits allow the batch only after this time.
    TooFast(Duration),
}
