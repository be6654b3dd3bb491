//! Fetch, with its long poll, and ListOffsets.

use std::time::Duration;

use bytes::Bytes;
use kafka_protocol::{
    ResponseError,
    messages::{
        FetchRequest, FetchResponse, ListOffsetsRequest, ListOffsetsResponse,
        fetch_response::{FetchableTopicResponse, PartitionData},
        list_offsets_response::{ListOffsetsPartitionResponse, ListOffsetsTopicResponse},
    },
};
use tokio::time::{Instant, sleep_until};

use crate::{
    broker::{BrokerError, PageSize, PartitionId, Stream},
    kafka::{
        NodeRequest, batch,
        connection::Connection,
        errors::{code_of, number},
    },
    policy::Scope,
    util::time::Timestamp,
};

/// A response ends with the record that reaches this size.
const MAX_BYTES: usize = 4 << 20;
const MAX_WAIT: Duration = Duration::from_secs(30);
/// After this long no further partition is read for a response.
const READING_TIME: Duration = Duration::from_secs(1);
/// The least time between two reads for a response that has records, but fewer than were asked for.
const GATHERING: Duration = Duration::from_millis(100);
/// What ListOffsets takes in place of a time.
const LATEST: i64 = -1;
const EARLIEST: i64 = -2;

type Target = Result<(Scope, PartitionId), BrokerError>;

impl Connection {
    /// A stream, with leave to read it.
    pub fn readable(&mut self, name: &str) -> Result<(Stream, Scope), BrokerError> {
        let streams = self.standing.streams.clone();
        match streams.open(name, &self.standing.access) {
            Ok((stream, scope)) => Ok((stream.clone(), scope)),
            Err(fault) => Err(self.noted(fault, streams.subject(name))),
        }
    }

    fn targets(&mut self, stream: &str, numbers: impl Iterator<Item = i32>) -> Vec<Target> {
        let opened = self.readable(stream);
        let target = |number: i32| {
            let (stream, scope) = opened.as_ref().map_err(|fault| *fault)?;
            Ok((scope.clone(), stream.partition(number.into())?))
        };
        numbers.map(target).collect()
    }

    pub async fn fetch(&mut self, request: &FetchRequest) -> FetchResponse {
        // No fetch session is ever granted, so each request names all its partitions.
        if request.session_id != 0 && request.session_epoch > 0 {
            return FetchResponse::default().with_error_code(ResponseError::FetchSessionIdNotFound.code());
        }
        let end = Instant::now() + MAX_WAIT.min(Duration::from_millis(request.max_wait_ms.max(0) as u64));
        loop {
            self.refresh();
            self.leases.clear();
            let responses = self.read(request).await;
            if !self.pass.standing.borrow().access.is_same(&self.standing.access) {
                continue;
            }
            let partitions = || responses.iter().flat_map(|topic| &topic.partitions);
            let bytes: usize = partitions().filter_map(|each| each.records.as_ref()).map(Bytes::len).sum();
            let is_enough = bytes >= MAX_BYTES.min(request.min_bytes.max(0) as usize);
            let response = |responses| FetchResponse::default().with_responses(responses);
            if is_enough || partitions().any(|each| each.error_code != 0) || Instant::now() >= end {
                return response(responses);
            }
            if bytes > 0 {
                sleep_until(end.min(Instant::now() + GATHERING)).await;
            }
            tokio::select! {
                biased;
                _ = self.pass.standing.changed() => {}
                () = self.pass.stirred.notified() => {}
                () = sleep_until(end) => return response(responses),
            }
        }
    }

    async fn read(&mut self, request: &FetchRequest) -> Vec<FetchableTopicResponse> {
        let targets: Vec<Vec<Target>> = (request.topics.iter())
            .map(|topic| self.targets(&topic.topic, topic.partitions.iter().map(|each| each.partition)))
            .collect();
        self.follow(targets.iter().flatten().flatten().cloned().collect()).await;
        let (logs, tenant) = (self.shared.outside.logs.clone(), self.tenant());
        let extents = logs.extents(tenant, self.followed.clone()).await;
        let (mut room, end) =
            (MAX_BYTES.min(request.max_bytes.max(1) as usize), Instant::now() + READING_TIME);
        let mut responses = vec![];
        for (topic, targets) in request.topics.iter().zip(targets) {
            let mut response = FetchableTopicResponse::default().with_topic(topic.topic.clone());
            for (asked, target) in topic.partitions.iter().zip(targets) {
                let mut data =
                    PartitionData::default().with_partition_index(asked.partition).with_high_watermark(-1);
                let outcome = async {
                    let ((scope, partition), from) = (target?, asked.fetch_offset);
                    let held = extents
                        .as_ref()
                        .map_err(|fault| *fault)?
                        .get(&partition)
                        .ok_or(BrokerError::NoStream)?;
                    (data.log_start_offset, data.high_watermark, data.last_stable_offset) =
                        (held.start, held.end, held.end);
                    if !(held.start..=held.end).contains(&from) {
                        return Err(BrokerError::OffsetGone(held.start));
                    }
                    if from < held.end && room > 0 && Instant::now() < end {
                        let bytes = room.min(asked.partition_max_bytes.max(1) as usize);
                        let size =
                            PageSize { records: usize::MAX, bytes, budget: self.standing.outgoing.clone() };
                        let shows = |topic: &_| scope.covers(topic);
                        let page = logs.read_span((tenant, partition), from..held.end, &size, shows).await?;
                        let batch = batch::encode(&page.records, page.span);
                        (room, data.records) = (room.saturating_sub(batch.len()), Some(batch.into()));
                        self.leases.push(page.lease);
                    }
                    Ok(())
                };
                let code = number(&outcome.await.map_err(code_of));
                response.partitions.push(data.with_error_code(code));
            }
            responses.push(response);
        }
        responses
    }

    /// It returns when no later record of these partitions can fail to stir the connection.
    async fn follow(&mut self, mut partitions: Vec<(Scope, PartitionId)>) {
        partitions.sort_by_key(|(_, id)| *id);
        partitions.dedup_by_key(|(_, id)| *id);
        if !partitions.iter().map(|(_, id)| id).eq(&self.followed) {
            self.followed = partitions.iter().map(|(_, id)| *id).collect();
            self.shared.ask(|done| NodeRequest::Subscribe { guest: self.pass.id, partitions, done }).await;
        }
    }

    pub async fn list_offsets(&mut self, request: ListOffsetsRequest) -> ListOffsetsResponse {
        let (logs, tenant, mut topics) = (self.shared.outside.logs.clone(), self.tenant(), vec![]);
        // Once the store has failed, the other partitions do not wait for it too.
        let mut failure = None;
        for topic in request.topics {
            let targets = self.targets(&topic.name, topic.partitions.iter().map(|each| each.partition_index));
            let mut response = ListOffsetsTopicResponse::default().with_name(topic.name);
            for (asked, target) in topic.partitions.iter().zip(targets) {
                let found = async {
                    let (_, partition) = failure.map_or(target, Err)?;
                    if ![EARLIEST, LATEST].contains(&asked.timestamp) {
                        let first = logs.first_since(tenant, partition, Timestamp(asked.timestamp)).await?;
                        return Ok(first.map_or((-1, -1), |(offset, time)| (offset, time.0)));
                    }
                    let held = logs.extent(tenant, partition).await?;
                    Ok((if asked.timestamp == EARLIEST { held.start } else { held.end }, -1))
                };
                let found: Result<(i64, i64), BrokerError> = found.await;
                failure = found.err().filter(|fault| fault.is_transient());
                let (offset, time) = found.unwrap_or((-1, -1));
                let partition =
                    ListOffsetsPartitionResponse::default().with_partition_index(asked.partition_index);
                response.partitions.push(
                    partition
                        .with_error_code(number(&found.map_err(code_of)))
                        .with_offset(offset)
                        .with_timestamp(time),
                );
            }
            topics.push(response);
        }
        ListOffsetsResponse::default().with_topics(topics)
    }
}
