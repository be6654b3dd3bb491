//! One consumer group: its members, and the rounds in which they share out partitions.
//!
//! A round begins when a member comes or goes. All join again, one is made the leader and assigns, and all fetch
//! their share. Only the offsets outlast a restart; members then join anew.

use std::{
    collections::HashSet,
    time::{Duration, Instant},
};

use bytes::Bytes;
use kafka_protocol::{
    ResponseError,
    messages::{
        JoinGroupResponse, join_group_request::JoinGroupRequestProtocol,
        join_group_response::JoinGroupResponseMember, sync_group_request::SyncGroupRequestAssignment,
    },
    protocol::StrBytes,
};
use tokio::sync::oneshot;

use crate::{
    broker::MAX_STREAMS,
    model::{identity::SessionId, path::TopicPath},
    policy::{Access, Action},
    util::budget::Lease,
};

const MAX_MEMBERS: usize = 256;
/// How long a member whose connection has ended gets to come back: two of a client's heartbeats.
const GRACE: Duration = Duration::from_secs(6);

/// How long the first round waits for further members, as in Kafka. kafka-python relies on it to have its metadata
/// by then, and else can end up with no partition.
const GATHERING: Duration = Duration::from_secs(3);

pub type Answer<T> = oneshot::Sender<Result<T, ResponseError>>;

#[derive(Default)]
pub struct Group {
    generation: i32,
    phase: Phase,
    gathers_until: Option<Instant>,
    /// The first is the leader.
    members: Vec<Member>,
}

/// With the time at which it goes on without those that it waits for.
#[derive(Clone, Copy, Default)]
enum Phase {
    #[default]
    Stable,
    Joining(Instant),
    Syncing(Instant),
}

/// Who sends a request.
pub struct Caller<'a> {
    pub member: &'a StrBytes,
    pub access: &'a Access,
    pub connection: SessionId,
    pub now: Instant,
}

/// What a member says when it joins.
pub struct JoinParams {
    pub protocols: Vec<JoinGroupRequestProtocol>,
    /// Those of the group's cursors in the streams that it subscribes to.
    pub topics: Vec<TopicPath>,
    pub session_timeout: Duration,
    pub rebalance_timeout: Duration,
    /// Its place among all members of the tenant.
    pub _seat: Lease,
}

struct Member {
    id: StrBytes,
    access: Access,
    connection: SessionId,
    wishes: JoinParams,
    /// It is gone by then, unless it is heard from or is waiting for an answer.
    deadline: Instant,
    joining: Option<Answer<JoinGroupResponse>>,
    syncing: Option<Answer<Bytes>>,
    assignment: Bytes,
}

impl Member {
    fn is_waiting(&self) -> bool {
        self.joining.as_ref().is_some_and(|own| !own.is_closed())
            || self.syncing.as_ref().is_some_and(|own| !own.is_closed())
    }
}

impl JoinParams {
    fn metadata(&self, protocol: &StrBytes) -> Option<&Bytes> {
        self.protocols.iter().find(|own| own.name == *protocol).map(|own| &own.metadata)
    }
}

pub fn are_open<'a>(topics: impl IntoIterator<Item = &'a TopicPath>, access: &Access) -> bool {
    topics.into_iter().all(|topic| access.allows(Action::Replay, topic))
}

impl Group {
    pub fn is_empty(&self) -> bool {
        self.members.is_empty()
    }

    pub fn has(&self, member: &StrBytes) -> bool {
        self.members.iter().any(|own| own.id == *member)
    }

    /// Those of all members' wishes.
    pub fn topics(&self) -> HashSet<&TopicPath> {
        self.members.iter().flat_map(|member| &member.wishes.topics).collect()
    }

    /// `fresh` is the id for a caller that has none.
    pub fn join(
        &mut self,
        caller: &Caller<'_>,
        (wishes, fresh): (JoinParams, StrBytes),
        answer: Answer<JoinGroupResponse>,
    ) -> Result<(), ResponseError> {
        let known = (!caller.member.is_empty()).then(|| self.place_of(caller)).transpose()?;
        let others =
            || self.members.iter().filter(|other| other.id != *caller.member).map(|other| &other.wishes);
        if !wishes.protocols.iter().any(|own| others().all(|other| other.metadata(&own.name).is_some())) {
            return Err(ResponseError::InconsistentGroupProtocol);
        }
        let topics: HashSet<_> = others().chain([&wishes]).flat_map(|each| &each.topics).collect();
        if others().count() >= MAX_MEMBERS || topics.len() > MAX_STREAMS {
            return Err(ResponseError::GroupMaxSizeReached);
        }
        if self.is_empty() {
            self.gathers_until = Some(caller.now + GATHERING.min(wishes.rebalance_timeout));
        }
        let member = Member {
            id: known.map_or(fresh, |_| caller.member.clone()),
            access: caller.access.clone(),
            connection: caller.connection,
            deadline: caller.now + wishes.session_timeout,
            wishes,
            joining: Some(answer),
            syncing: None,
            assignment: Bytes::new(),
        };
        match known.and_then(|place| self.members.get_mut(place)) {
            Some(earlier) => *earlier = member,
            None => self.members.push(member),
        }
        self.rebalance(caller.now);
        self.tick(caller.now);
        Ok(())
    }

    pub fn sync(
        &mut self,
        caller: &Caller<'_>,
        (generation, assignments): (i32, &[SyncGroupRequestAssignment]),
        answer: Answer<Bytes>,
    ) -> Result<(), ResponseError> {
        self.heartbeat(caller, generation)?;
        let place = self.place_of(caller)?;
        self.members.get_mut(place).ok_or(ResponseError::UnknownMemberId)?.syncing = Some(answer);
        if place == 0 && matches!(self.phase, Phase::Syncing(_)) {
            self.phase = Phase::Stable;
            for member in &mut self.members {
                let own = assignments.iter().find(|each| each.member_id == member.id);
                member.assignment = own.map(|each| each.assignment.clone()).unwrap_or_default();
            }
        }
        for member in self.members.iter_mut().filter(|_| matches!(self.phase, Phase::Stable)) {
            if let Some(answer) = member.syncing.take() {
                member.deadline = caller.now + member.wishes.session_timeout;
                let _ = answer.send(Ok(member.assignment.clone()));
            }
        }
        Ok(())
    }

    pub fn heartbeat(&mut self, caller: &Caller<'_>, generation: i32) -> Result<(), ResponseError> {
        self.hear(caller, generation)?;
        if matches!(self.phase, Phase::Joining(_)) { Err(ResponseError::RebalanceInProgress) } else { Ok(()) }
    }

    /// A member may commit until the round's joining is over.
    pub fn may_commit(&mut self, caller: &Caller<'_>, generation: i32) -> Result<(), ResponseError> {
        self.hear(caller, generation)?;
        if matches!(self.phase, Phase::Syncing(_)) { Err(ResponseError::RebalanceInProgress) } else { Ok(()) }
    }

    pub fn leave(&mut self, caller: &Caller<'_>) -> Result<(), ResponseError> {
        self.members.remove(self.place_of(caller)?);
        self.rebalance(caller.now);
        self.tick(caller.now);
        Ok(())
    }

    pub fn disconnect(&mut self, connection: SessionId, now: Instant) {
        let own = self.members.iter_mut().filter(|member| member.connection == connection);
        own.for_each(|member| member.deadline = member.deadline.min(now + GRACE));
    }

    /// Does what is due. It comes before every other call.
    pub fn tick(&mut self, now: Instant) {
        let (before, is_overdue) = (
            self.members.len(),
            matches!(self.phase, Phase::Joining(end) | Phase::Syncing(end) if end <= now),
        );
        self.members.retain(|member| member.is_waiting() || (member.deadline > now && !is_overdue));
        if self.members.len() < before {
            self.rebalance(now);
        }
        self.gathers_until.take_if(|until| *until <= now);
        if matches!(self.phase, Phase::Joining(_))
            && self.gathers_until.is_none()
            && self.members.iter().all(|member| member.joining.is_some())
        {
            self.begin_generation(now);
        }
    }

    fn place_of(&self, caller: &Caller<'_>) -> Result<usize, ResponseError> {
        let is_own = |member: &Member| {
            member.id == *caller.member
                && member.access.principal().device == caller.access.principal().device
        };
        self.members.iter().position(is_own).ok_or(ResponseError::UnknownMemberId)
    }

    fn hear(&mut self, caller: &Caller<'_>, generation: i32) -> Result<(), ResponseError> {
        let place = self.place_of(caller)?;
        let member = self.members.get_mut(place).ok_or(ResponseError::UnknownMemberId)?;
        if !are_open(&member.wishes.topics, caller.access) {
            return self.leave(caller).and(Err(ResponseError::GroupAuthorizationFailed));
        }
        (member.access, member.connection) = (caller.access.clone(), caller.connection);
        member.deadline = caller.now + member.wishes.session_timeout;
        if generation == self.generation { Ok(()) } else { Err(ResponseError::IllegalGeneration) }
    }

    fn patience(&self) -> Duration {
        self.members.iter().map(|member| member.wishes.rebalance_timeout).max().unwrap_or_default()
    }

    fn rebalance(&mut self, now: Instant) {
        if !matches!(self.phase, Phase::Joining(_)) {
            self.phase = Phase::Joining(now + self.patience());
        }
        for member in &mut self.members {
            if let Some(answer) = member.syncing.take() {
                member.deadline = now + member.wishes.session_timeout;
                let _ = answer.send(Err(ResponseError::RebalanceInProgress));
            }
        }
    }

    fn begin_generation(&mut self, now: Instant) {
        let topics = self.topics();
        if let Some(place) =
            self.members.iter().position(|member| are_open(topics.iter().copied(), &member.access))
        {
            self.members.swap(0, place);
        }
        let Some(leader) = self.members.first() else { return self.phase = Phase::Stable };
        let mut names = leader.wishes.protocols.iter().map(|protocol| &protocol.name);
        let shared =
            names.find(|name| self.members.iter().all(|member| member.wishes.metadata(name).is_some()));
        let protocol = shared.cloned().unwrap_or_default();
        let describe = |member: &Member| {
            let metadata = member.wishes.metadata(&protocol).cloned().unwrap_or_default();
            JoinGroupResponseMember::default().with_member_id(member.id.clone()).with_metadata(metadata)
        };
        let mut membership: Vec<_> = self.members.iter().map(describe).collect();
        self.generation = self.generation.checked_add(1).unwrap_or(1);
        let response =
            JoinGroupResponse::default().with_generation_id(self.generation).with_leader(leader.id.clone());
        let response = response.with_protocol_name(Some(protocol));
        self.phase = Phase::Syncing(now + self.patience());
        for member in &mut self.members {
            let own = response
                .clone()
                .with_member_id(member.id.clone())
                .with_members(std::mem::take(&mut membership));
            let is_there = member.joining.take().is_some_and(|answer| answer.send(Ok(own)).is_ok());
            member.deadline = now + if is_there { member.wishes.session_timeout } else { Duration::ZERO };
        }
    }
}

#[cfg(test)]
mod tests;
