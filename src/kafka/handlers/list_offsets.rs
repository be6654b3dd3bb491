//! ListOffsets, which finds a partition's first offset, its next offset, or the offset for a time.

use std::{
    collections::{HashMap, VecDeque},
    ops::Range,
};

use kafka_protocol::messages::{
    ListOffsetsRequest, ListOffsetsResponse,
    list_offsets_response::{ListOffsetsPartitionResponse, ListOffsetsTopicResponse},
};

use super::throttle;
use crate::{
    broker::{BrokerError, PartitionId},
    kafka::{context::RequestContext, errors::stream_error},
    store::read::{Pacer, TimeSearch, TimedOffset},
    util::time::Timestamp,
};

// A request has one of these in place of a time to ask for the partition's next offset or its first one.
const LATEST_TIMESTAMP: i64 = -1;
const EARLIEST_TIMESTAMP: i64 = -2;

// The protocol writes these in place of a value that is absent.
const NO_OFFSET: i64 = -1;
const NO_TIMESTAMP: i64 = -1;

/// Answers all partitions of the request with one read of their offsets and one search by time.
pub async fn list_offsets(
    context: &mut RequestContext<'_>,
    request: ListOffsetsRequest,
) -> ListOffsetsResponse {
    throttle::delay_and_charge(
        context,
        request.topics.iter().map(|stream| 1 + stream.partitions.len()).sum(),
    )
    .await;
    // There is one entry for each partition of the request, in the request's order.
    let mut lookups = Vec::new();
    let mut by_position = Vec::new();
    let mut by_time = Vec::new();
    let mut pacer = Pacer::start();
    for requested_stream in &request.topics {
        let stream = context.stream_to_read(&requested_stream.name);
        for requested in &requested_stream.partitions {
            let lookup = match &stream {
                Ok((stream, _scope)) => stream.partition(requested.partition_index.into()),
                Err(error) => Err(*error),
            };
            match (lookup, requested.timestamp) {
                (Ok(partition), EARLIEST_TIMESTAMP | LATEST_TIMESTAMP) => by_position.push(partition),
                (Ok(partition), time) => by_time.push(TimeSearch { partition, time: Timestamp(time) }),
                (Err(_), _) => {}
            }
            lookups.push(lookup);
        }
        pacer.pace().await;
    }

    let mut stored = StoredOffsets::read(context, &by_position, &by_time).await;
    let mut lookups = lookups.into_iter();
    let mut response = ListOffsetsResponse::default().with_throttle_time_ms(throttle::time_ms(context));
    for requested_stream in request.topics {
        let mut stream_response = ListOffsetsTopicResponse::default().with_name(requested_stream.name);
        for (requested, lookup) in requested_stream.partitions.iter().zip(&mut lookups) {
            let mut partition = ListOffsetsPartitionResponse::default()
                .with_partition_index(requested.partition_index)
                .with_offset(NO_OFFSET)
                .with_timestamp(NO_TIMESTAMP);
            let outcome = match (lookup, &mut stored) {
                (Err(error), _) | (_, &mut Err(error)) => Err(error),
                (Ok(id), Ok(stored)) => stored.take(id, requested.timestamp),
            };
            match outcome {
                Ok(Some(FoundOffset { offset, time })) => {
                    partition.offset = offset;
                    partition.timestamp = time.map_or(NO_TIMESTAMP, |time| time.0);
                }
                Ok(None) => {}
                Err(error) => partition.error_code = stream_error(error).code(),
            }
            stream_response.partitions.push(partition);
        }
        response.topics.push(stream_response);
    }
    response
}

struct FoundOffset {
    offset: i64,
    /// The time of the record at that offset, if the search was by time.
    time: Option<Timestamp>,
}

/// What the store has returned for one request.
struct StoredOffsets {
    ranges: HashMap<PartitionId, Range<i64>>,
    /// The results of the searches by time, in the request's order.
    found_by_time: VecDeque<Option<TimedOffset>>,
}

impl StoredOffsets {
    async fn read(
        context: &RequestContext<'_>,
        by_position: &[PartitionId],
        by_time: &[TimeSearch],
    ) -> Result<Self, BrokerError> {
        let ranges = context.store().offset_ranges(context.requester(), by_position).await?;
        if !by_time.is_empty() {
            throttle::wait(context).await;
        }
        let found_by_time = context.store().first_records_since(context.requester(), by_time).await?.into();
        Ok(Self { ranges, found_by_time })
    }

    /// Returns the answer for the request's next partition, or `None` if its search is by time and every record is
    /// older.
    fn take(&mut self, partition: PartitionId, timestamp: i64) -> Result<Option<FoundOffset>, BrokerError> {
        if matches!(timestamp, EARLIEST_TIMESTAMP | LATEST_TIMESTAMP) {
            let stored = self.ranges.get(&partition).ok_or(BrokerError::NoStream)?;
            let offset = if timestamp == EARLIEST_TIMESTAMP { stored.start } else { stored.end };
            return Ok(Some(FoundOffset { offset, time: None }));
        }
        let first = self.found_by_time.pop_front().flatten();
        Ok(first.map(|first| FoundOffset { offset: first.offset, time: Some(first.time) }))
    }
}
