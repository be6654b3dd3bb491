//! The state machine of one consumer group.
//!
//! A rebalance begins when a member joins, leaves or times out. Every member then sends JoinGroup again. When all have,
//! the next generation begins and one member is made the leader. Every member sends SyncGroup, the leader's request
//! holds the assignments of partitions, and each member gets its own assignment as the response.

use std::{
    collections::{HashMap, HashSet},
    time::{Duration, Instant},
};

use bytes::Bytes;
use kafka_protocol::{
    ResponseError,
    messages::{
        JoinGroupResponse, join_group_response::JoinGroupResponseMember,
        sync_group_request::SyncGroupRequestAssignment,
    },
    protocol::StrBytes,
};

use super::member::{Caller, GroupMember, JoinParams, Responder, may_replay_all};
use crate::{
    broker::MAX_STREAMS,
    model::{identity::SessionId, path::TopicPath},
};

/// The most members of one group. A further join gets `GROUP_MAX_SIZE_REACHED`.
const MAX_MEMBERS: usize = 256;
/// How long the first rebalance waits for further members, like Kafka's `group.initial.rebalance.delay.ms`.
/// kafka-python relies on this delay to have its metadata by then, and can otherwise end up with no partition.
pub const INITIAL_REBALANCE_DELAY: Duration = Duration::from_secs(3);
/// The leader's index among the members.
const LEADER: usize = 0;

/// One consumer group. It does no I/O and has no timer, so [`tick`](Self::tick) has to come before every other call.
#[derive(Default)]
pub struct ConsumerGroup {
    generation: i32,
    state: GroupState,
    /// When the initial rebalance delay ends. No generation begins while this is set.
    initial_delay_end: Option<Instant>,
    members: Vec<GroupMember>,
}

/// The states have Kafka's names. At a state's deadline, the members that have not sent their request are removed.
#[derive(Clone, Copy, Default)]
enum GroupState {
    /// The assignments of the current generation are known.
    #[default]
    Stable,
    /// The group waits for every member's JoinGroup.
    PreparingRebalance { deadline: Instant },
    /// The group waits for the leader's SyncGroup.
    CompletingRebalance { deadline: Instant },
}

impl ConsumerGroup {
    pub fn is_empty(&self) -> bool {
        self.members.is_empty()
    }

    pub fn has_member(&self, member_id: &StrBytes) -> bool {
        self.members.iter().any(|member| member.id == *member_id)
    }

    /// The cursor topics of all streams that some member subscribes to.
    pub fn cursor_topics(&self) -> HashSet<&TopicPath> {
        self.members.iter().flat_map(|member| &member.params.cursor_topics).collect()
    }

    /// Adds or replaces the caller's member, and starts a rebalance. A caller without a member id gets `new_member_id`.
    pub fn join(
        &mut self,
        caller: &Caller<'_>,
        params: JoinParams,
        new_member_id: StrBytes,
        responder: Responder<JoinGroupResponse>,
    ) -> Result<(), ResponseError> {
        let is_new = caller.member_id.is_empty();
        if !is_new {
            self.index_of(caller)?;
        }
        self.check_fit(caller, &params)?;
        if self.is_empty() {
            self.initial_delay_end = Some(caller.now + INITIAL_REBALANCE_DELAY.min(params.rebalance_timeout));
        }
        if is_new {
            self.members.push(GroupMember::joining(new_member_id, caller, params, responder));
        } else {
            *self.member_mut(caller)? =
                GroupMember::joining(caller.member_id.clone(), caller, params, responder);
        }
        self.prepare_rebalance(caller.now);
        self.tick(caller.now);
        Ok(())
    }

    /// Takes a SyncGroup request. Only the leader's `assignments` count, and they complete the rebalance.
    pub fn sync(
        &mut self,
        caller: &Caller<'_>,
        generation: i32,
        assignments: &[SyncGroupRequestAssignment],
        responder: Responder<Bytes>,
    ) -> Result<(), ResponseError> {
        self.heartbeat(caller, generation)?;
        self.member_mut(caller)?.pending_sync = Some(responder);
        if self.index_of(caller)? == LEADER && matches!(self.state, GroupState::CompletingRebalance { .. }) {
            self.state = GroupState::Stable;
            // Of several assignments for one member, the first counts.
            let by_member: HashMap<_, _> = assignments
                .iter()
                .rev()
                .map(|assigned| (&assigned.member_id, &assigned.assignment))
                .collect();
            for member in &mut self.members {
                member.assignment = by_member.get(&member.id).copied().cloned().unwrap_or_default();
            }
        }
        if matches!(self.state, GroupState::Stable) {
            for member in &mut self.members {
                member.complete_sync(Ok(member.assignment.clone()), caller.now);
            }
        }
        Ok(())
    }

    /// Keeps a member alive. The error `REBALANCE_IN_PROGRESS` is how a member learns that it has to join again.
    pub fn heartbeat(&mut self, caller: &Caller<'_>, generation: i32) -> Result<(), ResponseError> {
        self.keep_alive(caller, generation)?;
        match self.state {
            GroupState::PreparingRebalance { .. } => Err(ResponseError::RebalanceInProgress),
            GroupState::Stable | GroupState::CompletingRebalance { .. } => Ok(()),
        }
    }

    /// Checks that a member may commit offsets, and keeps it alive. A member may still commit while a rebalance
    /// is being prepared, so that it can save its progress before it gives up its partitions.
    pub fn check_commit(&mut self, caller: &Caller<'_>, generation: i32) -> Result<(), ResponseError> {
        self.keep_alive(caller, generation)?;
        match self.state {
            GroupState::CompletingRebalance { .. } => Err(ResponseError::RebalanceInProgress),
            GroupState::Stable | GroupState::PreparingRebalance { .. } => Ok(()),
        }
    }

    pub fn leave(&mut self, caller: &Caller<'_>) -> Result<(), ResponseError> {
        self.members.remove(self.index_of(caller)?);
        self.prepare_rebalance(caller.now);
        self.tick(caller.now);
        Ok(())
    }

    pub fn disconnect(&mut self, session: SessionId, now: Instant) {
        for member in &mut self.members {
            member.disconnect(session, now);
        }
    }

    /// Removes the members that have timed out, and begins the next generation if all others have joined.
    pub fn tick(&mut self, now: Instant) {
        let rebalance_timed_out = match self.state {
            GroupState::Stable => false,
            GroupState::PreparingRebalance { deadline } | GroupState::CompletingRebalance { deadline } => {
                deadline <= now
            }
        };
        let member_count = self.members.len();
        self.members.retain(|member| member.is_waiting() || (member.deadline > now && !rebalance_timed_out));
        if self.members.len() < member_count {
            self.prepare_rebalance(now);
        }
        if self.initial_delay_end.is_some_and(|end| end <= now) {
            self.initial_delay_end = None;
        }
        if matches!(self.state, GroupState::PreparingRebalance { .. })
            && self.initial_delay_end.is_none()
            && self.members.iter().all(|member| member.pending_join.is_some())
        {
            self.begin_generation(now);
        }
    }

    fn index_of(&self, caller: &Caller<'_>) -> Result<usize, ResponseError> {
        self.members.iter().position(|member| member.is(caller)).ok_or(ResponseError::UnknownMemberId)
    }

    fn member_mut(&mut self, caller: &Caller<'_>) -> Result<&mut GroupMember, ResponseError> {
        self.members.iter_mut().find(|member| member.is(caller)).ok_or(ResponseError::UnknownMemberId)
    }

    /// Checks that a joining member shares an assignment strategy with all others, and keeps the group within
    /// its limits.
    fn check_fit(&self, caller: &Caller<'_>, params: &JoinParams) -> Result<(), ResponseError> {
        let others = || self.members.iter().filter(|member| member.id != *caller.member_id);
        let has_common_protocol =
            params.protocols.iter().any(|protocol| others().all(|other| other.params.offers(&protocol.name)));
        if !has_common_protocol {
            return Err(ResponseError::InconsistentGroupProtocol);
        }
        let cursor_topics: HashSet<&TopicPath> =
            others().flat_map(|other| &other.params.cursor_topics).chain(&params.cursor_topics).collect();
        if others().count() >= MAX_MEMBERS || cursor_topics.len() > MAX_STREAMS {
            return Err(ResponseError::GroupMaxSizeReached);
        }
        Ok(())
    }

    /// Restarts the member's session timeout and checks its generation. A member that has lost its rights is removed.
    fn keep_alive(&mut self, caller: &Caller<'_>, generation: i32) -> Result<(), ResponseError> {
        let member = self.member_mut(caller)?;
        if !may_replay_all(caller.access, &member.params.cursor_topics) {
            self.leave(caller)?;
            return Err(ResponseError::GroupAuthorizationFailed);
        }
        member.keep_alive(caller);
        if generation == self.generation { Ok(()) } else { Err(ResponseError::IllegalGeneration) }
    }

    /// The group's rebalance timeout is the longest that any member has asked for.
    fn rebalance_timeout(&self) -> Duration {
        self.members.iter().map(|member| member.params.rebalance_timeout).max().unwrap_or_default()
    }

    /// Starts a rebalance unless one is being prepared, and makes the members that wait for an assignment join again.
    fn prepare_rebalance(&mut self, now: Instant) {
        if !matches!(self.state, GroupState::PreparingRebalance { .. }) {
            self.state = GroupState::PreparingRebalance { deadline: now + self.rebalance_timeout() };
        }
        for member in &mut self.members {
            member.complete_sync(Err(ResponseError::RebalanceInProgress), now);
        }
    }

    /// Chooses the leader and the assignment strategy, and answers every member's JoinGroup.
    fn begin_generation(&mut self, now: Instant) {
        self.elect_leader();
        let Some(leader) = self.members.get(LEADER) else {
            self.state = GroupState::Stable;
            return;
        };
        let protocol = self.choose_protocol(leader);
        let mut subscriptions = Vec::new();
        for member in &self.members {
            let metadata = member.params.metadata(&protocol).cloned().unwrap_or_default();
            subscriptions.push(
                JoinGroupResponseMember::default().with_member_id(member.id.clone()).with_metadata(metadata),
            );
        }
        self.generation = self.generation.checked_add(1).unwrap_or(1);
        self.state = GroupState::CompletingRebalance { deadline: now + self.rebalance_timeout() };
        let common_response = JoinGroupResponse::default()
            .with_generation_id(self.generation)
            .with_leader(leader.id.clone())
            .with_protocol_name(Some(protocol));
        for (index, member) in self.members.iter_mut().enumerate() {
            let mut response = common_response.clone().with_member_id(member.id.clone());
            if index == LEADER {
                response.members = std::mem::take(&mut subscriptions);
            }
            member.complete_join(response, now);
        }
    }

    /// Makes the first member that has the right to all of the group's streams the leader, since the leader assigns the
    /// partitions of all of them. If no member has, the leader stays.
    fn elect_leader(&mut self) {
        let topics = self.cursor_topics();
        let may_lead = |member: &GroupMember| may_replay_all(&member.access, topics.iter().copied());
        if let Some(index) = self.members.iter().position(may_lead) {
            self.members.swap(LEADER, index);
        }
    }

    /// Chooses the first of the leader's assignment strategies that every member offers.
    fn choose_protocol(&self, leader: &GroupMember) -> StrBytes {
        let mut names = leader.params.protocols.iter().map(|protocol| &protocol.name);
        let common = names.find(|name| self.members.iter().all(|member| member.params.offers(name)));
        common.cloned().unwrap_or_default()
    }
}
