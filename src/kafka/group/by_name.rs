//! The groups that share a name.
//!
//! The right to a group is given for each stream. So members whose streams do not overlap are kept apart, and none
//! can hold up or lock out those of a stream that it has no right to. They get the same partitions either way.

use std::time::Instant;

use kafka_protocol::{ResponseError, messages::JoinGroupResponse, protocol::StrBytes};

use super::consumer_group::{Answer, Caller, Group, JoinParams, are_open};
use crate::{
    broker::MAX_STREAMS,
    model::{identity::SessionId, path::TopicPath},
};

/// None of them is empty after a tick.
#[derive(Default)]
pub struct GroupsByName(Vec<Group>);

impl GroupsByName {
    /// Does what is due, and tells whether any member is left.
    pub fn tick(&mut self, now: Instant) -> bool {
        self.0.iter_mut().for_each(|group| group.tick(now));
        self.0.retain(|group| !group.is_empty());
        !self.0.is_empty()
    }

    pub fn disconnect(&mut self, connection: SessionId, now: Instant) {
        self.0.iter_mut().for_each(|group| group.disconnect(connection, now));
    }

    pub fn of(&mut self, caller: &Caller<'_>) -> Result<&mut Group, ResponseError> {
        self.0.iter_mut().find(|group| group.has(caller.member)).ok_or(ResponseError::UnknownMemberId)
    }

    /// Whether some member subscribes to the stream of one of these cursors.
    pub fn is_reading(&self, topics: &[TopicPath]) -> bool {
        self.0.iter().map(Group::topics).any(|own| topics.iter().any(|topic| own.contains(topic)))
    }

    /// If the caller's streams overlap those of several groups, all but one end, and their members join that one.
    pub fn join(
        &mut self,
        caller: &Caller<'_>,
        joining: (JoinParams, StrBytes),
        answer: Answer<JoinGroupResponse>,
    ) -> Result<(), ResponseError> {
        let mut places = vec![];
        for (place, group) in self.0.iter().enumerate() {
            let topics = group.topics();
            if group.has(caller.member) {
                places.insert(0, place);
            } else if joining.0.topics.iter().any(|topic| topics.contains(topic)) {
                // A member has a say in what all others get to read.
                if !are_open(topics, caller.access) {
                    return Err(ResponseError::GroupAuthorizationFailed);
                }
                places.push(place);
            }
        }
        if places.is_empty() && self.0.len() >= MAX_STREAMS {
            return Err(ResponseError::GroupMaxSizeReached);
        }
        if places.is_empty() {
            places.push(self.0.len());
            self.0.push(Group::default());
        }
        let mut joining = Some((joining, answer));
        for place in places {
            match (self.0.get_mut(place), joining.take()) {
                (Some(group), Some((joining, answer))) => group.join(caller, joining, answer)?,
                (Some(group), None) => *group = Group::default(),
                (None, _) => {}
            }
        }
        Ok(())
    }
}
