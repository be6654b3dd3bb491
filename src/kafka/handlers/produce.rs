//! Produce and InitProducerId. Each record is a publish to the topic in its key, and a batch is stored whole or
//! not at all.

use std::time::{Duration, Instant};

use bytes::Bytes;
use kafka_protocol::{
    ResponseError,
    messages::{
        InitProducerIdRequest, InitProducerIdResponse, ProduceRequest, ProduceResponse, ProducerId,
        produce_response::{PartitionProduceResponse, TopicProduceResponse},
    },
};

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

// The protocol writes these in place of a value that is absent.
const NO_OFFSET: i64 = -1;
const NO_PRODUCER_EPOCH: i16 = -1;

/// Stores the request's batches one after the other, and answers with the base offset or the error of each.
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
    };
    let mut response = ProduceResponse::default();
    for stream in request.topic_data {
        let mut partitions = Vec::new();
        for data in stream.partition_data {
            let outcome =
                run.store_in_order(&stream.name, data.index, data.records.unwrap_or_default()).await;
            if let Err(error) = &outcome {
                run.note_failure(error);
            }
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

fn partition_response(index: i32, outcome: Result<Option<i64>, KafkaError>) -> PartitionProduceResponse {
    let response = PartitionProduceResponse::default().with_index(index);
    match outcome {
        Ok(base_offset) => response.with_base_offset(base_offset.unwrap_or(NO_OFFSET)),
        Err(error) => response
            .with_base_offset(NO_OFFSET)
            .with_error_code(error.code.code())
            .with_error_message(Some(error.message.into())),
    }
}

/// The state of one Produce request while its batches are being stored. [`produce`] calls [`Self::store_in_order`] for
/// each batch.
struct ProduceRequestState<'run, 'connection> {
    context: &'run mut RequestContext<'connection>,
    producer: &'run mut ProducerState,
    /// When the request stops waiting for the rate limits.
    throttle_deadline: Instant,
    /// The error that all remaining batches get without being tried.
    request_error: Option<KafkaError>,
}

impl ProduceRequestState<'_, '_> {
    /// Stores a batch unless it would overtake one that is being retried. Returns its base offset, if it has one.
    async fn store_in_order(
        &mut self,
        stream_name: &str,
        partition_index: i32,
        bytes: Bytes,
    ) -> Result<Option<i64>, KafkaError> {
        let stream = self.context.stream_to_write(stream_name).inspect_err(|error| {
            let filter = self.context.grants.streams.audit_filter(stream_name);
            self.context.note_if_denied(*error, filter);
        })?;
        let partition = stream.partition(partition_index.into())?;

        if let Some(expected) = self.producer.expected_retries.next_in(partition)
            && let Some(fingerprint) = self.fingerprint(bytes.clone()).await?
            && fingerprint != expected
        {
            let message = "an earlier batch has to be sent again first";
            return Err(KafkaError::new(ResponseError::RequestTimedOut, message));
        }
        self.producer.expected_retries.remove(partition);

        let outcome = match &self.request_error {
            Some(error) => Err(error.clone()),
            None => self.store(partition, &bytes).await,
        };
        if outcome.as_ref().is_err_and(KafkaError::is_transient)
            && let Ok(Some(fingerprint)) = self.fingerprint(bytes).await
        {
            self.producer.expected_retries.insert(partition, fingerprint);
        }
        outcome
    }

    /// Sends a batch to the node to be stored. While the node refuses it for the rate limits, this waits and sends it
    /// again.
    async fn store(&mut self, partition: PartitionId, bytes: &Bytes) -> Result<Option<i64>, KafkaError> {
        loop {
            self.producer.throttle.wait(self.throttle_deadline).await?;
            // The policy may have changed during the wait, so each attempt authorizes the batch anew.
            self.context.refresh_grants();
            let batch = self.authorize(partition, bytes.clone()).await?;
            let topics: Vec<TopicPath> =
                batch.writes().iter().map(|write| write.permit.topic().clone()).collect();

            let session = self.context.session.id;
            let request = |answer| NodeRequest::Produce { session, batch, answer };
            let ProduceAnswer { outcome, throttle } =
                self.context.listener.ask_node(request).await.ok_or(BrokerError::Busy)?;
            self.producer.throttle.set(throttle);
            match outcome {
                Ok(WriteOutcome::Produced { base_offset }) => return Ok(base_offset),
                Ok(_) => return Err(BrokerError::Rejected.into()),
                Err(WriteError { cause, item: Some(index) }) => {
                    let topic = topics.get(index).map(TopicFilter::from).unwrap_or_default();
                    self.context.note_if_denied(cause, topic);
                    return Err(KafkaError::from(cause).in_record(index));
                }
                Err(WriteError { cause: BrokerError::TooFast { wait, .. }, .. }) => {
                    self.producer.throttle.extend(Duration::from_secs(wait.into()));
                }
                Err(error) => return Err(error.cause.into()),
            }
        }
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

    fn note_failure(&mut self, error: &KafkaError) {
        self.producer.has_failed = true;
        // Once the store has failed, the request's other batches do not wait for it too.
        if error.code == ResponseError::KafkaStorageError && self.request_error.is_none() {
            self.request_error = Some(error.clone());
        }
    }
}
