//! The consumer groups of one tenant that share a name.
//!
//! In Kafka a name means one group. Here the policy allows a device to use a group name separately for each stream, so
//! members whose streams do not overlap are kept in separate groups. That way no member can hold up or lock out the
//! consumers of a stream that it has no right to. Clients see no difference, because they are assigned the same
//! partitions either way.

use std::time::Instant;

use kafka_protocol::{ResponseError, messages::JoinGroupResponse, protocol::StrBytes};

use super::{
    consumer_group::ConsumerGroup,
    member::{Caller, JoinParams, Responder, may_replay_all},
};
use crate::{
    broker::MAX_STREAMS,
    model::{identity::SessionId, path::TopicPath},
};

/// The groups with one name, at most [`MAX_STREAMS`] of them.
///
/// A member enters through [`join`](Self::join), and its other requests go to [`group_of`](Self::group_of). The
/// coordinator calls [`tick`](Self::tick) before and after each request.
#[derive(Default)]
pub struct GroupsByName {
    groups: Vec<ConsumerGroup>,
}

impl GroupsByName {
    pub fn is_empty(&self) -> bool {
        self.groups.is_empty()
    }

    /// Has each group act on its deadlines, and removes the groups that have no members.
    pub fn tick(&mut self, now: Instant) {
        for group in &mut self.groups {
            group.tick(now);
        }
        self.groups.retain(|group| !group.is_empty());
    }

    pub fn disconnect(&mut self, session: SessionId, now: Instant) {
        for group in &mut self.groups {
            group.disconnect(session, now);
        }
    }

    /// Finds the group that has a member with the caller's member id.
    pub fn group_of(&mut self, caller: &Caller<'_>) -> Result<&mut ConsumerGroup, ResponseError> {
        self.groups
            .iter_mut()
            .find(|group| group.has_member(caller.member_id))
            .ok_or(ResponseError::UnknownMemberId)
    }

    /// Whether some member subscribes to the stream of one of these cursor topics.
    pub fn subscribes_to_any(&self, cursor_topics: &[TopicPath]) -> bool {
        self.groups.iter().any(|group| {
            let subscribed = group.cursor_topics();
            cursor_topics.iter().any(|topic| subscribed.contains(topic))
        })
    }

    /// Adds the caller to the group that it is in already, or one whose streams overlap its own, or else a new one.
    ///
    /// If its streams overlap those of further groups, these are dissolved. Their members then join again, and
    /// so end up in the caller's group.
    pub fn join(
        &mut self,
        caller: &Caller<'_>,
        params: JoinParams,
        new_member_id: StrBytes,
        responder: Responder<JoinGroupResponse>,
    ) -> Result<(), ResponseError> {
        let mut related = self.related_groups(caller, &params)?.into_iter();
        match related.next() {
            Some(group) => {
                group.join(caller, params, new_member_id, responder)?;
                for dissolved in related {
                    *dissolved = ConsumerGroup::default();
                }
            }
            None => {
                if self.groups.len() >= MAX_STREAMS {
                    return Err(ResponseError::GroupMaxSizeReached);
                }
                let mut group = ConsumerGroup::default();
                group.join(caller, params, new_member_id, responder)?;
                self.groups.push(group);
            }
        }
        Ok(())
    }

    /// Returns the caller's own group first, if it has one, and then the groups whose streams overlap those in
    /// `params`.
    fn related_groups(
        &mut self,
        caller: &Caller<'_>,
        params: &JoinParams,
    ) -> Result<Vec<&mut ConsumerGroup>, ResponseError> {
        let mut related = Vec::new();
        for group in &mut self.groups {
            if group.has_member(caller.member_id) {
                related.insert(0, group);
                continue;
            }
            let subscribed = group.cursor_topics();
            if params.cursor_topics.iter().any(|topic| subscribed.contains(topic)) {
                // A member has a say in what all the others get to read, so it needs the right to all their streams.
                if !may_replay_all(caller.access, subscribed) {
                    return Err(ResponseError::GroupAuthorizationFailed);
                }
                related.push(group);
            }
        }
        Ok(related)
    }
}
