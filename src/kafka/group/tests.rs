//! Tests of rebalances, with the time passed in.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use kafka_protocol::{
    ResponseError,
    messages::{
        JoinGroupResponse, join_group_request::JoinGroupRequestProtocol,
        sync_group_request::SyncGroupRequestAssignment,
    },
    protocol::StrBytes,
};
use tokio::sync::oneshot;

use super::{
    by_name::GroupsByName,
    consumer_group::INITIAL_REBALANCE_DELAY,
    member::{Caller, JoinParams},
};
use crate::{
    broker::cursor_topic,
    model::identity::{DeviceId, Principal, SessionId, TenantId},
    policy::{Access, PolicyFile},
    util::{budget::Budget, time::Timestamp},
};

const SESSION_TIMEOUT: Duration = Duration::from_secs(45);
const REBALANCE_TIMEOUT: Duration = Duration::from_secs(100);

#[test]
fn only_a_member_of_the_current_generation_commits_and_only_its_own_device_speaks_for_it() {
    let now = Instant::now();
    let (mut groups, one, two) = stable_pair(now);
    assert_eq!(one.check_commit(&mut groups, 2, now), Ok(()));
    assert_eq!(one.check_commit(&mut groups, 1, now), Err(ResponseError::IllegalGeneration));
    assert!(groups.subscribes_to_any(&[cursor_topic("s", "g").unwrap()]));
    let other_device = Caller { member_id: &one.member_id, ..two.caller(now) };
    assert_eq!(
        groups.group_of(&one.caller(now)).unwrap().leave(&other_device),
        Err(ResponseError::UnknownMemberId)
    );
}

#[test]
fn a_member_is_removed_after_its_session_timeout_or_soon_after_its_connection_closes() {
    for (disconnects, timeout) in [(false, SESSION_TIMEOUT), (true, Duration::from_secs(6))] {
        let now = Instant::now();
        let (mut groups, one, _two) = stable_pair(now);
        if disconnects {
            groups.disconnect(SessionId(2), now);
        }
        let deadline = now + timeout;
        let just_before = deadline - Duration::from_secs(1);
        groups.tick(just_before);
        assert_eq!(one.heartbeat(&mut groups, 2, just_before), Ok(()));
        groups.tick(deadline);
        assert_eq!(one.heartbeat(&mut groups, 2, deadline), Err(ResponseError::RebalanceInProgress));
    }
}

#[test]
fn a_rebalance_goes_on_without_a_member_that_only_sends_heartbeats() {
    let now = Instant::now();
    let (mut groups, mut one, two) = stable_pair(now);
    let mut join = one.join(&mut groups, now).unwrap();
    for seconds in [33, 66, 99] {
        let time = now + Duration::from_secs(seconds);
        groups.tick(time);
        assert_eq!(two.heartbeat(&mut groups, 2, time), Err(ResponseError::RebalanceInProgress));
    }
    groups.tick(now + REBALANCE_TIMEOUT);
    assert_eq!(response(&mut join).members.len(), 1);
}

#[test]
fn members_of_other_streams_are_kept_apart_until_one_with_the_right_to_both_joins_them() {
    let now = Instant::now();
    let later = now + INITIAL_REBALANCE_DELAY;
    let (mut groups, mut one, mut two) = stable_pair(now);
    let mut only_t = Consumer::new(3, &["t"], "t");
    let mut join = only_t.join(&mut groups, now).unwrap();
    groups.tick(later);
    assert_eq!(response(&mut join).members.len(), 1);
    assert_eq!(one.heartbeat(&mut groups, 2, later), Ok(()));

    let mut both = Consumer::new(4, &["s", "t"], "+");
    let _join_of_both = both.join(&mut groups, later).unwrap();
    let _join_of_one = one.join(&mut groups, later).unwrap();
    assert_eq!(response(&mut two.join(&mut groups, later).unwrap()).leader, both.member_id);
    assert!(groups.group_of(&only_t.caller(later)).is_err());
    assert_eq!(
        Consumer::new(5, &["t"], "t").join(&mut groups, later).err(),
        Some(ResponseError::GroupAuthorizationFailed)
    );
}

/// Makes a stable group in generation 2, whose two members subscribe to the stream `s`. The first is the leader.
fn stable_pair(now: Instant) -> (GroupsByName, Consumer, Consumer) {
    let mut groups = GroupsByName::default();
    let mut one = Consumer::new(1, &["s"], "s");
    let mut two = Consumer::new(2, &["s"], "s");

    let mut join_of_one = one.join(&mut groups, now - INITIAL_REBALANCE_DELAY).unwrap();
    assert!(join_of_one.try_recv().is_err());
    groups.tick(now);
    assert_eq!(response(&mut join_of_one).generation_id, 1);

    let mut join_of_two = two.join(&mut groups, now).unwrap();
    assert!(join_of_two.try_recv().is_err());
    assert_eq!(one.heartbeat(&mut groups, 1, now), Err(ResponseError::RebalanceInProgress));
    assert_eq!(one.check_commit(&mut groups, 1, now), Ok(()));
    let mut join_of_one = one.join(&mut groups, now).unwrap();
    assert_eq!(response(&mut join_of_one).members.len(), 2);
    assert_eq!(response(&mut join_of_two).members.len(), 0);

    let mut sync_of_two = two.sync(&mut groups, 2, now);
    assert!(sync_of_two.try_recv().is_err());
    assert_eq!(response(&mut one.sync(&mut groups, 2, now)), "1");
    assert_eq!(response(&mut sync_of_two), "2");
    (groups, one, two)
}

type PendingResponse<T> = oneshot::Receiver<Result<T, ResponseError>>;

/// Takes a response that has to have arrived, and to be a success.
fn response<T>(pending: &mut PendingResponse<T>) -> T {
    pending.try_recv().unwrap().unwrap()
}

/// A client of the group `g`. Its device's number is also its session id and, once it has joined, its member id.
struct Consumer {
    device: i64,
    member_id: StrBytes,
    access: Access,
    streams: &'static [&'static str],
}

impl Consumer {
    /// `allowed_streams` is a stream's name, or `+` for the right to the group in all streams.
    fn new(device: i64, streams: &'static [&'static str], allowed_streams: &str) -> Self {
        let rule =
            format!("[[rule]]\nwho = 'any'\nactions = 'replay'\ntopics = '$streams/{allowed_streams}/g'");
        let policy = PolicyFile::parse(&rule).unwrap().policy;
        let principal = Principal {
            tenant: TenantId(1),
            device: DeviceId(device),
            name: "a".into(),
            roles: [].into(),
            valid_until: Timestamp::NEVER,
            key: None,
        };
        Self { device, member_id: StrBytes::new(), access: Access::new(principal, Arc::new(policy)), streams }
    }

    fn caller(&self, now: Instant) -> Caller<'_> {
        Caller {
            member_id: &self.member_id,
            access: &self.access,
            session: SessionId(self.device as u64),
            now,
        }
    }

    fn join(
        &mut self,
        groups: &mut GroupsByName,
        now: Instant,
    ) -> Result<PendingResponse<JoinGroupResponse>, ResponseError> {
        let params = JoinParams {
            protocols: vec![JoinGroupRequestProtocol::default().with_name("range".into())],
            cursor_topics: self.streams.iter().map(|stream| cursor_topic(stream, "g").unwrap()).collect(),
            session_timeout: SESSION_TIMEOUT,
            rebalance_timeout: REBALANCE_TIMEOUT,
            _member_slot: Budget::new(1).lease(1).unwrap(),
        };
        let member_id = StrBytes::from(self.device.to_string());
        let (responder, pending) = oneshot::channel();
        groups.join(&self.caller(now), params, member_id.clone(), responder)?;
        self.member_id = member_id;
        Ok(pending)
    }

    /// Sends SyncGroup with assignments that give the members 1 and 2 their own ids.
    fn sync(&self, groups: &mut GroupsByName, generation: i32, now: Instant) -> PendingResponse<Bytes> {
        let assignments = ["1", "2"].map(|id| {
            SyncGroupRequestAssignment::default().with_member_id(id.into()).with_assignment(id.into())
        });
        let (responder, pending) = oneshot::channel();
        let caller = self.caller(now);
        groups.group_of(&caller).unwrap().sync(&caller, generation, &assignments, responder).unwrap();
        pending
    }

    fn heartbeat(
        &self,
        groups: &mut GroupsByName,
        generation: i32,
        now: Instant,
    ) -> Result<(), ResponseError> {
        let caller = self.caller(now);
        groups.group_of(&caller).unwrap().heartbeat(&caller, generation)
    }

    fn check_commit(
        &self,
        groups: &mut GroupsByName,
        generation: i32,
        now: Instant,
    ) -> Result<(), ResponseError> {
        let caller = self.caller(now);
        groups.group_of(&caller).unwrap().check_commit(&caller, generation)
    }
}
