//! A member of a consumer group, and the parts of its requests that the group needs.

use std::time::{Duration, Instant};

use bytes::Bytes;
use kafka_protocol::{
    ResponseError,
    messages::{JoinGroupResponse, join_group_request::JoinGroupRequestProtocol},
    protocol::StrBytes,
};
use tokio::sync::oneshot;

use crate::{
    model::{identity::SessionId, path::TopicPath},
    policy::{Access, Action},
    util::budget::Lease,
};

/// How long a member whose connection has closed has to reconnect. This is twice a client's usual heartbeat interval.
const RECONNECT_TIMEOUT: Duration = Duration::from_secs(6);

/// One consumer, as its `ConsumerGroup` knows it. Each JoinGroup request makes a new `GroupMember`.
pub struct GroupMember {
    pub id: StrBytes,
    /// The device and its rights, as of the member's last request.
    pub access: Access,
    /// The connection that carried the member's last request.
    session: SessionId,
    pub params: JoinParams,
    /// When the member is removed, unless it is heard from or is waiting for a response.
    pub deadline: Instant,
    /// The member's JoinGroup request, while it waits for the next generation.
    pub pending_join: Option<Responder<JoinGroupResponse>>,
    /// The member's SyncGroup request, while it waits for the leader's assignments.
    pub pending_sync: Option<Responder<Bytes>>,
    /// What the leader has assigned to the member. The coordinator passes it on without reading it.
    pub assignment: Bytes,
}

/// The sender of a request to a group.
pub struct Caller<'a> {
    /// The member id is empty when a consumer joins for the first time.
    pub member_id: &'a StrBytes,
    pub access: &'a Access,
    pub session: SessionId,
    /// When the request is handled. A group never reads the clock itself.
    pub now: Instant,
}

/// The checked contents of a JoinGroup request.
pub struct JoinParams {
    /// The assignment strategies that the member offers, with its favourite first.
    pub protocols: Vec<JoinGroupRequestProtocol>,
    /// The group's cursor topic in each stream that the member subscribes to.
    pub cursor_topics: Vec<TopicPath>,
    pub session_timeout: Duration,
    pub rebalance_timeout: Duration,
    /// Counts the member against the coordinator's limits for as long as it exists.
    pub _member_slot: Lease,
}

/// The channel on which a group answers a JoinGroup or SyncGroup request, once the other members have sent theirs.
pub type Responder<T> = oneshot::Sender<Result<T, ResponseError>>;

impl GroupMember {
    pub fn joining(
        id: StrBytes,
        caller: &Caller<'_>,
        params: JoinParams,
        responder: Responder<JoinGroupResponse>,
    ) -> Self {
        Self {
            id,
            access: caller.access.clone(),
            session: caller.session,
            deadline: caller.now + params.session_timeout,
            params,
            pending_join: Some(responder),
            pending_sync: None,
            assignment: Bytes::new(),
        }
    }

    /// Whether the caller is this member. Knowing the member id is not enough: it has to be the same device too.
    pub fn is(&self, caller: &Caller<'_>) -> bool {
        self.id == *caller.member_id && self.access.principal().device == caller.access.principal().device
    }

    /// Whether a connection is still waiting for the response to this member's JoinGroup or SyncGroup.
    pub fn is_waiting(&self) -> bool {
        self.pending_join.as_ref().is_some_and(|responder| !responder.is_closed())
            || self.pending_sync.as_ref().is_some_and(|responder| !responder.is_closed())
    }

    /// Records the caller's current rights and connection in the member, and restarts the session timeout.
    pub fn keep_alive(&mut self, caller: &Caller<'_>) {
        self.access = caller.access.clone();
        self.session = caller.session;
        self.deadline = caller.now + self.params.session_timeout;
    }

    /// Brings the deadline forward if the member was using the connection that has closed.
    pub fn disconnect(&mut self, session: SessionId, now: Instant) {
        if self.session == session {
            self.deadline = self.deadline.min(now + RECONNECT_TIMEOUT);
        }
    }

    /// Answers the pending JoinGroup. If no connection waits for it any more, the member times out at once.
    pub fn complete_join(&mut self, response: JoinGroupResponse, now: Instant) {
        let is_delivered =
            self.pending_join.take().is_some_and(|responder| responder.send(Ok(response)).is_ok());
        self.deadline = if is_delivered { now + self.params.session_timeout } else { now };
    }

    /// Answers the pending SyncGroup, if there is one, and then restarts the session timeout.
    pub fn complete_sync(&mut self, outcome: Result<Bytes, ResponseError>, now: Instant) {
        if let Some(responder) = self.pending_sync.take() {
            self.deadline = now + self.params.session_timeout;
            // Sending fails only if the connection has closed.
            let _ = responder.send(outcome);
        }
    }
}

impl JoinParams {
    /// The member's subscription for an assignment strategy, or `None` if it does not offer that strategy.
    pub fn metadata(&self, protocol: &StrBytes) -> Option<&Bytes> {
        self.protocols.iter().find(|offered| offered.name == *protocol).map(|offered| &offered.metadata)
    }

    pub fn offers(&self, protocol: &StrBytes) -> bool {
        self.metadata(protocol).is_some()
    }
}

pub fn may_replay_all<'a>(access: &Access, topics: impl IntoIterator<Item = &'a TopicPath>) -> bool {
    topics.into_iter().all(|topic| access.allows(Action::Replay, topic))
}
