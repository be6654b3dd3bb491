//! OffsetCommit and OffsetFetch, on the cursors that CoAP has too.

use bytes::Bytes;
use kafka_protocol::{
    ResponseError,
    messages::{
        OffsetCommitRequest, OffsetCommitResponse, OffsetFetchRequest, OffsetFetchResponse, TopicName,
        offset_commit_response::{OffsetCommitResponsePartition, OffsetCommitResponseTopic},
        offset_fetch_response::{OffsetFetchResponsePartition, OffsetFetchResponseTopic},
    },
    protocol::StrBytes,
};

use crate::{
    broker::{BrokerError, Cursor, MAX_CURSORS, cursor_topic},
    kafka::{
        connection::Connection,
        errors::{group_code_of, number},
    },
    model::path::check_segment,
    policy::Action,
    store::read::cursors::CommittedOffset,
};

/// The most that a client stores with an offset.
const MAX_NOTE_BYTES: usize = 1024;

type Found = Result<Cursor, ResponseError>;

impl Connection {
    fn cursor(&mut self, stream: &str, group: &str, partition: i32) -> Found {
        check_segment(group).map_err(|_| ResponseError::InvalidGroupId)?;
        let topic = cursor_topic(stream, group).map_err(|_| ResponseError::UnknownTopicOrPartition)?;
        let permit = self
            .standing
            .access
            .permit(Action::Replay, &topic)
            .map_err(|denied| self.deny(denied.action, denied.topic));
        permit
            .and_then(|permit| Cursor::new(permit, &self.standing.streams, partition.into()))
            .map_err(group_code_of)
    }

    pub async fn commit_offsets(&mut self, request: OffsetCommitRequest) -> OffsetCommitResponse {
        let may_commit = self.may_commit(&request);
        let mut moves: Vec<Result<(Cursor, CommittedOffset), ResponseError>> = vec![];
        for (topic, asked) in
            request.topics.iter().flat_map(|topic| topic.partitions.iter().map(move |each| (topic, each)))
        {
            let note: Bytes = asked.committed_metadata.clone().unwrap_or_default().into_bytes();
            moves.push(self.cursor(&topic.name, &request.group_id, asked.partition_index).and_then(
                |cursor| match may_commit.map(|()| asked.committed_offset)? {
                    _ if note.len() > MAX_NOTE_BYTES => Err(ResponseError::OffsetMetadataTooLarge),
                    next @ 0.. => Ok((cursor, CommittedOffset { next, note })),
                    _ => Err(ResponseError::OffsetOutOfRange),
                },
            ));
        }
        let valid: Vec<_> = moves.iter().flatten().map(|(cursor, place)| (cursor, place.clone())).collect();
        let moved = self.shared.outside.logs.move_cursors(&valid).await;
        let mut codes = moves.into_iter().map(|each| {
            number(&each.and_then(|(cursor, _)| match &moved {
                Ok(moved) if moved.contains(&cursor.partition) => Ok(()),
                Ok(_) => Err(group_code_of(BrokerError::TooManyCursors(MAX_CURSORS))),
                Err(fault) => Err(group_code_of(*fault)),
            }))
        });
        let topics = request.topics.into_iter().map(|topic| {
            let partitions = topic.partitions.iter().zip(&mut codes).map(|(asked, code)| {
                OffsetCommitResponsePartition::default()
                    .with_partition_index(asked.partition_index)
                    .with_error_code(code)
            });
            OffsetCommitResponseTopic::default().with_partitions(partitions.collect()).with_name(topic.name)
        });
        OffsetCommitResponse::default().with_topics(topics.collect())
    }

    pub async fn fetch_offsets(&mut self, request: OffsetFetchRequest, version: i16) -> OffsetFetchResponse {
        let (group, wants_all) = (&request.group_id, request.topics.is_none());
        let asked: Vec<(TopicName, Vec<i32>)> = match request.topics {
            Some(topics) => topics.into_iter().map(|topic| (topic.name, topic.partition_indexes)).collect(),
            None => {
                let is_own = |name| {
                    cursor_topic(name, group)
                        .is_ok_and(|own| self.standing.access.allows(Action::Replay, &own))
                };
                let streams = self.standing.streams.all.iter().filter(|stream| is_own(&stream.name));
                streams
                    .map(|stream| {
                        (TopicName(stream.name.clone().into()), (0..stream.partitions.into()).collect())
                    })
                    .collect()
            }
        };
        let cursors: Vec<Vec<Found>> = (asked.iter())
            .map(|(stream, numbers)| {
                numbers.iter().map(|number| self.cursor(stream, group, *number)).collect()
            })
            .collect();
        let places =
            self.shared.outside.logs.places(&Vec::from_iter(cursors.iter().flatten().flatten())).await;
        let places = places.map_err(group_code_of);
        // Clients look for what concerns the whole group in the response's own code.
        let mut errors =
            cursors.iter().flatten().filter_map(|found| found.as_ref().err()).chain(places.as_ref().err());
        let overall =
            errors.find(|error| **error != ResponseError::UnknownTopicOrPartition).filter(|_| version >= 2);
        let mut response =
            OffsetFetchResponse::default().with_error_code(overall.map_or(0, ResponseError::code));
        for ((name, numbers), cursors) in asked.into_iter().zip(&cursors) {
            let partitions = numbers.into_iter().zip(cursors).filter_map(|(index, found)| {
                let place = found
                    .as_ref()
                    .and_then(|cursor| Ok(places.as_ref()?.get(&cursor.partition)))
                    .map_err(|code| *code);
                let (code, place) = (number(&place), place.ok().flatten());
                let partition =
                    OffsetFetchResponsePartition::default().with_partition_index(index).with_error_code(code);
                let note =
                    place.and_then(|place| StrBytes::from_utf8(place.note.clone()).ok()).unwrap_or_default();
                let partition = partition.with_committed_offset(place.map_or(-1, |place| place.next));
                (place.is_some() || !wants_all).then(|| partition.with_metadata(Some(note)))
            });
            let topic =
                OffsetFetchResponseTopic::default().with_name(name).with_partitions(partitions.collect());
            response.topics.extend(Some(topic).filter(|topic| !topic.partitions.is_empty() || !wants_all));
        }
        response
    }
}
