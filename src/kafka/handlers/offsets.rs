//! OffsetCommit and OffsetFetch. A group's committed offsets are the same cursors that CoAP clients read and move.

use std::collections::HashMap;

use kafka_protocol::{
    ResponseError,
    messages::{
        OffsetCommitRequest, OffsetCommitResponse, OffsetFetchRequest, OffsetFetchResponse, TopicName,
        offset_commit_request::OffsetCommitRequestPartition,
        offset_commit_response::{OffsetCommitResponsePartition, OffsetCommitResponseTopic},
        offset_fetch_request::OffsetFetchRequestTopic,
        offset_fetch_response::{OffsetFetchResponsePartition, OffsetFetchResponseTopic},
    },
    protocol::StrBytes,
};

use super::{membership::with_groups, throttle};
use crate::{
    broker::{BrokerError, Cursor, MAX_CURSORS, MAX_STREAMS, PartitionId, cursor_topic},
    kafka::{
        context::RequestContext,
        errors::{NO_ERROR, error_code, group_error},
    },
    model::path::check_segment,
    node::SessionGrants,
    policy::Action,
    store::read::{CommittedOffset, Pacer},
};

/// The most metadata that a client may store with an offset. A commit with more is refused for that partition.
const MAX_METADATA_BYTES: usize = 1024;
/// The offset that OffsetFetch gives for a partition in which the group has committed nothing.
const NO_OFFSET: i64 = -1;

/// Stores all valid offsets of the request, and answers with an error code for each partition.
pub async fn offset_commit(
    context: &mut RequestContext<'_>,
    request: OffsetCommitRequest,
) -> OffsetCommitResponse {
    throttle::delay_and_charge(
        context,
        request.topics.iter().map(|stream| 1 + stream.partitions.len()).sum(),
    )
    .await;
    context.refresh_grants();
    let membership = check_committer(context, &request);
    // There is one entry for each partition of the request, in the request's order.
    let mut commits = Vec::new();
    let mut pacer = Pacer::start();
    for stream in &request.topics {
        for requested in &stream.partitions {
            let cursor =
                authorize_cursor(context, &stream.name, &request.group_id, requested.partition_index);
            commits.push(cursor.and_then(|cursor| {
                membership?;
                Ok(Commit { cursor, offset: offset_to_commit(requested)? })
            }));
            pacer.pace().await;
        }
    }

    let valid: Vec<_> =
        commits.iter().flatten().map(|commit| (&commit.cursor, commit.offset.clone())).collect();
    let stored = context.store().move_cursors(&valid).await;

    let mut commits = commits.into_iter();
    let mut response = OffsetCommitResponse::default();
    for stream in request.topics {
        let mut stream_response = OffsetCommitResponseTopic::default().with_name(stream.name);
        for (requested, commit) in stream.partitions.iter().zip(&mut commits) {
            let outcome = commit.and_then(|commit| match &stored {
                Ok(partitions) if partitions.contains(&commit.cursor.partition) => Ok(()),
                // The store leaves out the partitions that have no room for another cursor.
                Ok(_) => Err(group_error(BrokerError::TooManyCursors(MAX_CURSORS))),
                Err(error) => Err(group_error(*error)),
            });
            stream_response.partitions.push(
                OffsetCommitResponsePartition::default()
                    .with_partition_index(requested.partition_index)
                    .with_error_code(error_code(&outcome)),
            );
        }
        response.topics.push(stream_response);
    }
    response
}

/// Answers with the group's offsets in the partitions that the request names, or with all that it has committed.
pub async fn offset_fetch(
    context: &mut RequestContext<'_>,
    request: OffsetFetchRequest,
    version: i16,
) -> OffsetFetchResponse {
    let only_committed = request.topics.is_none();
    let streams =
        request.topics.unwrap_or_else(|| all_allowed_partitions(&context.grants, &request.group_id));
    throttle::delay_and_charge(
        context,
        streams.iter().map(|stream| 1 + stream.partition_indexes.len()).sum(),
    )
    .await;
    context.refresh_grants();
    // There is one entry for each partition of `streams`, in the same order.
    let mut cursors = Vec::new();
    let mut pacer = Pacer::start();
    for stream in &streams {
        for index in &stream.partition_indexes {
            cursors.push(authorize_cursor(context, &stream.name, &request.group_id, *index));
            pacer.pace().await;
        }
    }

    let valid: Vec<&Cursor> = cursors.iter().flatten().collect();
    let stored = context.store().committed_offsets(&valid).await.map_err(group_error);

    let mut response = OffsetFetchResponse::default();
    // From version 2 on, clients look in the response's own error code for errors that concern the whole group.
    if version >= 2 {
        let cursor_errors = cursors.iter().filter_map(|cursor| cursor.as_ref().err());
        let mut errors = cursor_errors.chain(stored.as_ref().err());
        let group_wide = errors.find(|error| **error != ResponseError::UnknownTopicOrPartition);
        response.error_code = group_wide.map_or(NO_ERROR, ResponseError::code);
    }
    let mut cursors = cursors.into_iter();
    for stream in streams {
        let mut partitions = Vec::new();
        for (index, cursor) in stream.partition_indexes.into_iter().zip(&mut cursors) {
            let committed = committed_offset(cursor, &stored);
            if !only_committed || matches!(committed, Ok(Some(_))) {
                partitions.push(describe_offset(index, committed));
            }
        }
        if !only_committed || !partitions.is_empty() {
            response
                .topics
                .push(OffsetFetchResponseTopic::default().with_name(stream.name).with_partitions(partitions));
        }
    }
    response
}

/// An offset that has passed all checks, with the cursor to store it in.
struct Commit {
    cursor: Cursor,
    offset: CommittedOffset,
}

/// Checks with the group coordinator that the sender may commit at this moment.
fn check_committer(context: &RequestContext<'_>, request: &OffsetCommitRequest) -> Result<(), ResponseError> {
    let streams = request.topics.iter().take(MAX_STREAMS);
    let cursor_topics: Vec<_> =
        streams.filter_map(|stream| cursor_topic(&stream.name, &request.group_id).ok()).collect();
    with_groups(context, &request.group_id, &request.member_id, |groups, caller| {
        if request.topics.len() > MAX_STREAMS {
            return Err(ResponseError::InvalidRequest);
        }
        // A client that is not a member of the group sends a negative generation. It may commit for streams that no
        // member reads.
        let generation = request.generation_id_or_member_epoch;
        if generation < 0 && !groups.subscribes_to_any(&cursor_topics) {
            return Ok(());
        }
        groups.group_of(caller)?.check_commit(caller, generation)
    })
}

/// Returns the group's cursor in a partition, if the policy lets the device use it. A denial is noted.
fn authorize_cursor(
    context: &mut RequestContext<'_>,
    stream: &str,
    group: &str,
    partition_index: i32,
) -> Result<Cursor, ResponseError> {
    check_segment(group).map_err(|_| ResponseError::InvalidGroupId)?;
    let topic = cursor_topic(stream, group).map_err(|_| ResponseError::UnknownTopicOrPartition)?;
    match context.grants.access.permit(Action::Replay, &topic) {
        Ok(permit) => {
            Cursor::new(permit, &context.grants.streams, partition_index.into()).map_err(group_error)
        }
        Err(denied) => {
            context.note_denial(denied);
            Err(ResponseError::GroupAuthorizationFailed)
        }
    }
}

fn offset_to_commit(requested: &OffsetCommitRequestPartition) -> Result<CommittedOffset, ResponseError> {
    let metadata = requested.committed_metadata.clone().unwrap_or_default().into_bytes();
    if metadata.len() > MAX_METADATA_BYTES {
        return Err(ResponseError::OffsetMetadataTooLarge);
    }
    if requested.committed_offset < 0 {
        return Err(ResponseError::OffsetOutOfRange);
    }
    Ok(CommittedOffset { next: requested.committed_offset, note: metadata })
}

/// Lists every partition of the streams in which the device may use the group's cursors.
fn all_allowed_partitions(grants: &SessionGrants, group: &str) -> Vec<OffsetFetchRequestTopic> {
    let mut streams = Vec::new();
    for stream in &grants.streams.all {
        if cursor_topic(&stream.name, group).is_ok_and(|topic| grants.access.allows(Action::Replay, &topic)) {
            streams.push(
                OffsetFetchRequestTopic::default()
                    .with_name(TopicName(stream.name.clone().into()))
                    .with_partition_indexes((0..stream.partitions.into()).collect()),
            );
        }
    }
    streams
}

/// Looks a cursor up in what the store has returned. The cursor's own error comes before the store's.
fn committed_offset(
    cursor: Result<Cursor, ResponseError>,
    stored: &Result<HashMap<PartitionId, CommittedOffset>, ResponseError>,
) -> Result<Option<&CommittedOffset>, ResponseError> {
    let partition = cursor?.partition;
    let offsets = stored.as_ref().map_err(|error| *error)?;
    Ok(offsets.get(&partition))
}

fn describe_offset(
    partition_index: i32,
    committed: Result<Option<&CommittedOffset>, ResponseError>,
) -> OffsetFetchResponsePartition {
    let partition = OffsetFetchResponsePartition::default()
        .with_partition_index(partition_index)
        .with_error_code(error_code(&committed));
    let Ok(Some(offset)) = committed else {
        return partition.with_committed_offset(NO_OFFSET).with_metadata(Some(StrBytes::new()));
    };
    let metadata = StrBytes::from_utf8(offset.note.clone()).unwrap_or_default();
    partition.with_committed_offset(offset.next).with_metadata(Some(metadata))
}
