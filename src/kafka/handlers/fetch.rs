//! Fetch, with its long poll: the handler reads the partitions, and reads them again whenever they may have grown.

use std::{collections::HashMap, ops::Range, time::Duration};

use bytes::Bytes;
use kafka_protocol::{
    ResponseError,
    messages::{
        FetchRequest, FetchResponse,
        fetch_request::FetchPartition,
        fetch_response::{FetchableTopicResponse, PartitionData},
    },
};
use tokio::time::{Instant, sleep_until};

use crate::{
    broker::{BrokerError, PageSize, PartitionId},
    kafka::{
        batch,
        context::RequestContext,
        errors::{NO_ERROR, stream_error},
        fetch_subscription::FetchSubscription,
    },
    policy::Scope,
};

/// A response ends with the record that reaches this size, whatever the client allows.
const MAX_RESPONSE_BYTES: usize = 4 << 20;
/// The longest that a request waits for records, whatever the client allows.
const MAX_WAIT: Duration = Duration::from_secs(30);
/// Once a read has taken this long, the remaining partitions are answered without records.
const MAX_READ_TIME: Duration = Duration::from_secs(1);
/// The least time between two reads for a response that has some records, but fewer than `min_bytes`.
const MIN_REREAD_DELAY: Duration = Duration::from_millis(100);
/// The high watermark of a partition that could not be looked up.
const UNKNOWN_HIGH_WATERMARK: i64 = -1;

/// Answers once there are `min_bytes` of records, some partition has an error, or `max_wait_ms` have passed.
pub async fn fetch(
    context: &mut RequestContext<'_>,
    subscription: &mut FetchSubscription,
    request: &FetchRequest,
) -> FetchResponse {
    // The listener never creates a fetch session (KIP-227), so each request has to name all its partitions.
    if request.session_id != 0 && request.session_epoch > 0 {
        return FetchResponse::default().with_error_code(ResponseError::FetchSessionIdNotFound.code());
    }
    let deadline = Instant::now() + MAX_WAIT.min(Duration::from_millis(request.max_wait_ms.max(0) as u64));
    let min_bytes = MAX_RESPONSE_BYTES.min(request.min_bytes.max(0) as usize);
    loop {
        context.refresh_grants();
        context.record_leases.clear();
        let response = read_partitions(context, subscription, request).await;
        // A response may hold only what the device may replay when it is sent.
        if !context.is_access_current() {
            continue;
        }
        let bytes: usize =
            partitions_of(&response).filter_map(|data| data.records.as_ref()).map(Bytes::len).sum();
        let has_error = partitions_of(&response).any(|data| data.error_code != NO_ERROR);
        if bytes >= min_bytes || has_error || Instant::now() >= deadline {
            return response;
        }
        if bytes > 0 {
            sleep_until(deadline.min(Instant::now() + MIN_REREAD_DELAY)).await;
        }
        tokio::select! {
            biased;
            _ = context.session.grants.changed() => {}
            () = context.session.records_available.notified() => {}
            () = sleep_until(deadline) => return response,
        }
    }
}

fn partitions_of(response: &FetchResponse) -> impl Iterator<Item = &PartitionData> {
    response.responses.iter().flat_map(|stream| &stream.partitions)
}

/// A partition that the device may read, with the scope of the topics that it may see there.
struct ReadablePartition {
    id: PartitionId,
    scope: Scope,
}

/// Reads every partition of the request once.
async fn read_partitions(
    context: &mut RequestContext<'_>,
    subscription: &mut FetchSubscription,
    request: &FetchRequest,
) -> FetchResponse {
    let lookups = look_up_partitions(context, request);
    // The subscription is updated before the read, so that a record which the read misses still wakes the connection.
    let readable = lookups.iter().flatten().map(|partition| (partition.scope.clone(), partition.id));
    subscription.update(context, readable.collect()).await;

    let stored_offsets =
        context.store().offset_ranges(context.tenant(), subscription.partitions().to_vec()).await;
    let mut reader = PartitionReader {
        stored_offsets,
        bytes_left: MAX_RESPONSE_BYTES.min(request.max_bytes.max(1) as usize),
        deadline: Instant::now() + MAX_READ_TIME,
    };
    let mut lookups = lookups.into_iter();
    let mut response = FetchResponse::default();
    for stream in &request.topics {
        let mut stream_response = FetchableTopicResponse::default().with_topic(stream.topic.clone());
        for (requested, lookup) in stream.partitions.iter().zip(&mut lookups) {
            let mut data = PartitionData::default()
                .with_partition_index(requested.partition)
                .with_high_watermark(UNKNOWN_HIGH_WATERMARK);
            let outcome = match lookup {
                Ok(partition) => reader.read(context, &partition, requested, &mut data).await,
                Err(error) => Err(error),
            };
            if let Err(error) = outcome {
                data.error_code = stream_error(error).code();
            }
            stream_response.partitions.push(data);
        }
        response.responses.push(stream_response);
    }
    response
}

/// Returns one result for each partition of the request, in the request's order.
fn look_up_partitions(
    context: &mut RequestContext<'_>,
    request: &FetchRequest,
) -> Vec<Result<ReadablePartition, BrokerError>> {
    let mut lookups = Vec::new();
    for requested_stream in &request.topics {
        let stream = context.stream_to_read(&requested_stream.topic);
        for requested in &requested_stream.partitions {
            lookups.push(match &stream {
                Ok((stream, scope)) => stream
                    .partition(requested.partition.into())
                    .map(|id| ReadablePartition { id, scope: scope.clone() }),
                Err(error) => Err(*error),
            });
        }
    }
    lookups
}

/// Reads partitions for one response, within that response's limits on size and time.
struct PartitionReader {
    /// The range of offsets that each partition held when the read began.
    stored_offsets: Result<HashMap<PartitionId, Range<i64>>, BrokerError>,
    bytes_left: usize,
    deadline: Instant,
}

impl PartitionReader {
    /// Fills in `data`. Its offsets are set even if the fetch offset is out of range or the records cannot be read.
    async fn read(
        &mut self,
        context: &mut RequestContext<'_>,
        partition: &ReadablePartition,
        requested: &FetchPartition,
        data: &mut PartitionData,
    ) -> Result<(), BrokerError> {
        let stored_offsets = self.stored_offsets.as_ref().map_err(|error| *error)?;
        let stored = stored_offsets.get(&partition.id).ok_or(BrokerError::NoStream)?;
        data.log_start_offset = stored.start;
        data.high_watermark = stored.end;
        data.last_stable_offset = stored.end;
        if !(stored.start..=stored.end).contains(&requested.fetch_offset) {
            return Err(BrokerError::OffsetGone(stored.start));
        }
        let unread = requested.fetch_offset..stored.end;
        if unread.is_empty() || self.bytes_left == 0 || Instant::now() >= self.deadline {
            return Ok(());
        }

        let size = PageSize {
            records: usize::MAX,
            bytes: self.bytes_left.min(requested.partition_max_bytes.max(1) as usize),
            budget: context.grants.outgoing.clone(),
        };
        let is_visible = |topic: &_| partition.scope.covers(topic);
        let page =
            context.store().read_range(context.tenant(), partition.id, unread, &size, is_visible).await?;
        let batch = batch::encode(&page.records, page.span);
        self.bytes_left = self.bytes_left.saturating_sub(batch.len());
        data.records = Some(batch.into());
        context.record_leases.push(page.lease);
        Ok(())
    }
}
