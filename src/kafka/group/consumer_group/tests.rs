use std::sync::Arc;

use super::*;
use crate::{
    kafka::group::by_name::GroupsByName,
    model::identity::{DeviceId, Principal, TenantId},
    policy::PolicyFile,
    util::{budget::Budget, time::Timestamp},
};

type Pending<T> = oneshot::Receiver<Result<T, ResponseError>>;

struct Consumer {
    id: StrBytes,
    access: Access,
    streams: &'static str,
}

fn consumer(device: i64, streams: &'static str, rights: &str) -> Consumer {
    let policy = PolicyFile::parse(&format!(
        "[[rule]]\nwho = 'any'\nactions = 'replay'\ntopics = '$streams/{rights}/g'"
    ));
    let principal = Principal {
        tenant: TenantId(1),
        device: DeviceId(device),
        name: "a".into(),
        roles: [].into(),
        valid_until: Timestamp::NEVER,
        key: None,
    };
    Consumer {
        id: StrBytes::new(),
        access: Access::new(principal, Arc::new(policy.unwrap().policy)),
        streams,
    }
}

impl Consumer {
    fn at(&self, now: Instant) -> Caller<'_> {
        Caller {
            member: &self.id,
            access: &self.access,
            connection: SessionId(self.access.principal().device.0 as u64),
            now,
        }
    }

    fn join(
        &mut self,
        group: &mut GroupsByName,
        now: Instant,
    ) -> Result<Pending<JoinGroupResponse>, ResponseError> {
        let wishes = JoinParams {
            protocols: vec![JoinGroupRequestProtocol::default().with_name("range".into())],
            topics: self
                .streams
                .split(' ')
                .map(|each| crate::broker::cursor_topic(each, "g").unwrap())
                .collect(),
            session_timeout: Duration::from_secs(45),
            rebalance_timeout: Duration::from_secs(100),
            _seat: Budget::new(1).lease(1).unwrap(),
        };
        let (id, (answer, pending)) =
            (StrBytes::from(self.access.principal().device.0.to_string()), oneshot::channel());
        group.join(&self.at(now), (wishes, id.clone()), answer)?;
        self.id = id;
        Ok(pending)
    }

    fn sync(&self, group: &mut GroupsByName, generation: i32, now: Instant) -> Pending<Bytes> {
        let share = |id: &'static str| {
            SyncGroupRequestAssignment::default().with_member_id(id.into()).with_assignment(id.into())
        };
        let (answer, pending) = oneshot::channel();
        group
            .of(&self.at(now))
            .unwrap()
            .sync(&self.at(now), (generation, &["1", "2"].map(share)), answer)
            .unwrap();
        pending
    }
}

/// Two members in generation 2, with the first as leader.
fn pair(now: Instant) -> (GroupsByName, Consumer, Consumer) {
    let (mut group, mut one, mut two) =
        (GroupsByName::default(), consumer(1, "s", "s"), consumer(2, "s", "s"));
    let mut first = one.join(&mut group, now - GATHERING).unwrap();
    assert!(first.try_recv().is_err());
    group.tick(now);
    assert_eq!(first.try_recv().unwrap().unwrap().generation_id, 1);
    let mut second = two.join(&mut group, now).unwrap();
    assert!(second.try_recv().is_err());
    assert_eq!(
        group.of(&one.at(now)).unwrap().heartbeat(&one.at(now), 1),
        Err(ResponseError::RebalanceInProgress)
    );
    assert_eq!(group.of(&one.at(now)).unwrap().may_commit(&one.at(now), 1), Ok(()));
    let first = one.join(&mut group, now).unwrap().try_recv().unwrap().unwrap();
    assert_eq!((first.members.len(), second.try_recv().unwrap().unwrap().members.len()), (2, 0));
    let mut share = two.sync(&mut group, 2, now);
    assert!(share.try_recv().is_err());
    assert_eq!(one.sync(&mut group, 2, now).try_recv().unwrap().unwrap(), "1");
    assert_eq!(share.try_recv().unwrap().unwrap(), "2");
    (group, one, two)
}

#[test]
fn only_a_member_of_the_current_generation_commits_and_only_its_own_device_speaks_for_it() {
    let now = Instant::now();
    let (mut group, one, two) = pair(now);
    assert_eq!(group.of(&one.at(now)).unwrap().may_commit(&one.at(now), 2), Ok(()));
    assert_eq!(
        group.of(&one.at(now)).unwrap().may_commit(&one.at(now), 1),
        Err(ResponseError::IllegalGeneration)
    );
    assert!(group.is_reading(&[crate::broker::cursor_topic("s", "g").unwrap()]));
    assert_eq!(
        group.of(&one.at(now)).unwrap().leave(&Caller { member: &one.id, ..two.at(now) }),
        Err(ResponseError::UnknownMemberId)
    );
}

#[test]
fn a_member_goes_after_its_session_timeout_or_soon_after_its_connection() {
    for (disconnects, seconds) in [(false, 45), (true, 6)] {
        let now = Instant::now();
        let ((mut group, one, _), end) = (pair(now), now + Duration::from_secs(seconds));
        if disconnects {
            group.disconnect(SessionId(2), now);
        }
        for (time, expected) in
            [(end - Duration::from_secs(1), Ok(())), (end, Err(ResponseError::RebalanceInProgress))]
        {
            group.tick(time);
            assert_eq!(group.of(&one.at(time)).unwrap().heartbeat(&one.at(time), 2), expected);
        }
    }
}

#[test]
fn a_round_goes_on_without_a_member_that_only_sends_heartbeats() {
    let now = Instant::now();
    let (mut group, mut one, two) = pair(now);
    let mut pending = one.join(&mut group, now).unwrap();
    for time in [33, 66, 99].map(|seconds| now + Duration::from_secs(seconds)) {
        group.tick(time);
        assert_eq!(
            group.of(&two.at(time)).unwrap().heartbeat(&two.at(time), 2),
            Err(ResponseError::RebalanceInProgress)
        );
    }
    group.tick(now + Duration::from_secs(100));
    assert_eq!(pending.try_recv().unwrap().unwrap().members.len(), 1);
}

#[test]
fn members_of_other_streams_are_kept_apart_until_one_with_the_right_to_both_joins_them() {
    let now = Instant::now();
    let ((mut group, mut one, mut two), later) = (pair(now), now + GATHERING);
    let (mut apart, mut both) = (consumer(3, "t", "t"), consumer(4, "s t", "+"));
    let mut alone = apart.join(&mut group, now).unwrap();
    group.tick(later);
    assert_eq!(alone.try_recv().unwrap().unwrap().members.len(), 1);
    assert_eq!(group.of(&one.at(later)).unwrap().heartbeat(&one.at(later), 2), Ok(()));

    let _waiting = [&mut both, &mut one].map(|each| each.join(&mut group, later).unwrap());
    assert_eq!(two.join(&mut group, later).unwrap().try_recv().unwrap().unwrap().leader, both.id);
    assert!(group.of(&apart.at(later)).is_err());
    assert_eq!(
        consumer(5, "t", "t").join(&mut group, later).err(),
        Some(ResponseError::GroupAuthorizationFailed)
    );
}
