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
use tokio::time::{Instant, sleep, sleep_until};

use super::throttle;
use crate::{
    broker::{BrokerError, Page, PageSize, PartitionId},
    kafka::{
        batch,
        context::RequestContext,
        errors::{NO_ERROR, stream_error},
        fetch_subscription::FetchSubscription,
    },
    policy::Scope,
    store::read::{Pacer, PartitionRead, Visibility},
};

/// A response ends with the record that reaches this size, whatever the client allows.
const MAX_RESPONSE_BYTES: usize = 4 << 20;
/// The longest that a request waits for records, whatever the client allows.
const MAX_WAIT: Duration = Duration::from_secs(30);
/// The least time between two reads for a response that has some records, but fewer than `min_bytes`.
const MIN_REREAD_DELAY: Duration = Duration::from_millis(100);
/// How often a request reads again if no subscription wakes it.
const POLL_INTERVAL: Duration = Duration::from_millis(250);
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
        context.record_leases.clear();
        throttle::wait(context).await;
        context.refresh_grants();
        let response = read_partitions(context, subscription, request).await;
        let response = response.with_throttle_time_ms(throttle::time_ms(context));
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
            () = sleep(POLL_INTERVAL), if subscription.has_to_poll() => {}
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

/// The range of offsets that each partition held when the read began.
type OffsetRanges = Result<HashMap<PartitionId, Range<i64>>, BrokerError>;

/// Reads every partition of the request once.
async fn read_partitions(
    context: &mut RequestContext<'_>,
    subscription: &mut FetchSubscription,
    request: &FetchRequest,
) -> FetchResponse {
    let lookups = look_up_partitions(context, request).await;
    context.store().charge_request(context.requester(), request.topics.len() + lookups.len());
    // The subscription is updated before the read, so that a record which the read misses still wakes the connection.
    let readable = lookups.iter().flatten().map(|partition| (partition.scope.clone(), partition.id));
    subscription.update(context, readable.collect()).await;
    let stored_offsets = context.store().offset_ranges(context.requester(), subscription.partitions()).await;

    // `answers` has an entry for each partition of the request. For each of `reads`, `answer_indexes` holds the index
    // of the entry that the read's records go into.
    let mut answers = Vec::new();
    let mut reads = Vec::new();
    let mut answer_indexes = Vec::new();
    let mut lookups = lookups.into_iter();
    for stream in &request.topics {
        for (requested, lookup) in stream.partitions.iter().zip(&mut lookups) {
            let mut data = PartitionData::default()
                .with_partition_index(requested.partition)
                .with_high_watermark(UNKNOWN_HIGH_WATERMARK);
            match lookup
                .and_then(|partition| plan_read(context, partition, requested, &stored_offsets, &mut data))
            {
                Ok(read) if read.offsets.is_empty() => {}
                Ok(read) => {
                    reads.push(read);
                    answer_indexes.push(answers.len());
                }
                Err(error) => data.error_code = stream_error(error).code(),
            }
            answers.push(data);
        }
    }

    let max_bytes = MAX_RESPONSE_BYTES.min(request.max_bytes.max(1) as usize);
    let pages = context.store().read_pages(context.requester(), reads, max_bytes).await;
    let pages = pages.unwrap_or_else(|error| answer_indexes.iter().map(|_| Err(error)).collect());
    let mut pacer = Pacer::start();
    for (index, page) in answer_indexes.into_iter().zip(pages) {
        if let Some(data) = answers.get_mut(index) {
            add_records(context, data, page);
        }
        pacer.pace().await;
    }

    let mut answers = answers.into_iter();
    let mut response = FetchResponse::default();
    for stream in &request.topics {
        let partitions = answers.by_ref().take(stream.partitions.len()).collect();
        response.responses.push(
            FetchableTopicResponse::default().with_topic(stream.topic.clone()).with_partitions(partitions),
        );
    }
    response
}

/// Returns one result for each partition of the request, in the request's order.
async fn look_up_partitions(
    context: &mut RequestContext<'_>,
    request: &FetchRequest,
) -> Vec<Result<ReadablePartition, BrokerError>> {
    let mut lookups = Vec::new();
    let mut pacer = Pacer::start();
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
        pacer.pace().await;
    }
    lookups
}

/// Returns what is to be read of a partition. The offsets in `data` are set even if the fetch offset is out of range.
fn plan_read(
    context: &RequestContext<'_>,
    partition: ReadablePartition,
    requested: &FetchPartition,
    stored_offsets: &OffsetRanges,
    data: &mut PartitionData,
) -> Result<PartitionRead, BrokerError> {
    let stored_offsets = stored_offsets.as_ref().map_err(|error| *error)?;
    let stored = stored_offsets.get(&partition.id).ok_or(BrokerError::NoStream)?;
    data.log_start_offset = stored.start;
    data.high_watermark = stored.end;
    data.last_stable_offset = stored.end;
    if !(stored.start..=stored.end).contains(&requested.fetch_offset) {
        return Err(BrokerError::OffsetGone(stored.start));
    }
    Ok(PartitionRead {
        partition: partition.id,
        offsets: requested.fetch_offset..stored.end,
        size: PageSize {
            records: usize::MAX,
            bytes: requested.partition_max_bytes.max(1) as usize,
            budget: context.grants.outgoing.clone(),
        },
        visibility: Visibility::Within(partition.scope),
    })
}

fn add_records(context: &mut RequestContext<'_>, data: &mut PartitionData, page: Result<Page, BrokerError>) {
    match page {
        // The response's size or time was used up before the read came to this partition.
        Ok(page) if page.span.is_empty() => {}
        Ok(page) => {
            data.records = Some(batch::encode(&page.records, page.span).into());
            context.record_leases.push(page.lease);
        }
        Err(error) => data.error_code = stream_error(error).code(),
    }
}
