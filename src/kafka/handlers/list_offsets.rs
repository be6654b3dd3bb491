//! ListOffsets, which finds a partition's first offset, its next offset, or the offset for a time.

use kafka_protocol::messages::{
    ListOffsetsRequest, ListOffsetsResponse,
    list_offsets_request::ListOffsetsPartition,
    list_offsets_response::{ListOffsetsPartitionResponse, ListOffsetsTopicResponse},
};

use crate::{
    broker::{BrokerError, Stream},
    kafka::{context::RequestContext, errors::stream_error},
    util::time::Timestamp,
};

// A request has one of these in place of a time to ask for the partition's next offset or its first one.
const LATEST_TIMESTAMP: i64 = -1;
const EARLIEST_TIMESTAMP: i64 = -2;

// The protocol writes these in place of a value that is absent.
const NO_OFFSET: i64 = -1;
const NO_TIMESTAMP: i64 = -1;

pub async fn list_offsets(
    context: &mut RequestContext<'_>,
    request: ListOffsetsRequest,
) -> ListOffsetsResponse {
    // Once the store has failed, the remaining partitions get the same error and do not wait for it too.
    let mut store_error = None;
    let mut response = ListOffsetsResponse::default();
    for requested_stream in request.topics {
        let stream = context.stream_to_read(&requested_stream.name);
        let mut stream_response = ListOffsetsTopicResponse::default().with_name(requested_stream.name);
        for requested in &requested_stream.partitions {
            let outcome = match (store_error, &stream) {
                (Some(error), _) | (None, &Err(error)) => Err(error),
                (None, Ok((stream, _scope))) => find_offset(context, stream, requested).await,
            };
            let mut partition = ListOffsetsPartitionResponse::default()
                .with_partition_index(requested.partition_index)
                .with_offset(NO_OFFSET)
                .with_timestamp(NO_TIMESTAMP);
            match outcome {
                Ok(Some(FoundOffset { offset, time })) => {
                    partition.offset = offset;
                    partition.timestamp = time.map_or(NO_TIMESTAMP, |time| time.0);
                }
                Ok(None) => {}
                Err(error) => {
                    partition.error_code = stream_error(error).code();
                    if error.is_transient() {
                        store_error = Some(error);
                    }
                }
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

/// Returns `None` if the search is by time and every record is older.
async fn find_offset(
    context: &RequestContext<'_>,
    stream: &Stream,
    requested: &ListOffsetsPartition,
) -> Result<Option<FoundOffset>, BrokerError> {
    let partition = stream.partition(requested.partition_index.into())?;
    if matches!(requested.timestamp, EARLIEST_TIMESTAMP | LATEST_TIMESTAMP) {
        let stored = context.store().offset_range(context.tenant(), partition).await?;
        let offset = if requested.timestamp == EARLIEST_TIMESTAMP { stored.start } else { stored.end };
        return Ok(Some(FoundOffset { offset, time: None }));
    }
    let first = context
        .store()
        .first_record_since(context.tenant(), partition, Timestamp(requested.timestamp))
        .await?;
    Ok(first.map(|first| FoundOffset { offset: first.offset, time: Some(first.time) }))
}
