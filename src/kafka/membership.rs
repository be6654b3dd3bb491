//! JoinGroup, SyncGroup, Heartbeat and LeaveGroup, on the table of each tenant's groups.

use std::{
    collections::{BTreeSet, HashMap},
    sync::{Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

use bytes::Bytes;
use data_encoding::HEXLOWER;
use kafka_protocol::{ResponseError, messages::*, protocol::StrBytes};
use tokio::{sync::oneshot, time::timeout};

use super::{
    connection::Connection,
    errors::number,
    group::{Answer, Caller, Group, Wishes},
    wire::{Malformed, Reader},
};
use crate::{
    broker::{MAX_STREAMS, cursor_filter, cursor_topic},
    identity::{SessionId, TenantId},
    policy::Action,
    random,
};

/// The most groups with members that a tenant has.
const MAX_GROUPS: usize = 1000;
/// The most assignment strategies that a member offers.
const MAX_PROTOCOLS: usize = 16;
const SESSION_TIMEOUTS: std::ops::RangeInclusive<i32> = 1000..=1_800_000;
/// How often a member that waits looks for others whose time is up.
const TICK: Duration = Duration::from_millis(200);

type Table = HashMap<TenantId, HashMap<Box<str>, Group>>;

#[derive(Default)]
pub struct Groups(Mutex<Table>);

impl Groups {
    fn table(&self) -> MutexGuard<'_, Table> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A group exists for as long as it has members.
    fn with<T>(
        &self,
        (tenant, name): (TenantId, &str),
        act: impl FnOnce(&mut Group) -> Result<T, ResponseError>,
    ) -> Result<T, ResponseError> {
        let mut table = self.table();
        let groups = table.entry(tenant).or_default();
        let mut group = groups.remove(name).unwrap_or_default();
        group.tick(Instant::now());
        let outcome = act(&mut group);
        if !group.is_empty() {
            if groups.len() >= MAX_GROUPS {
                return Err(ResponseError::GroupMaxSizeReached);
            }
            groups.insert(name.into(), group);
        }
        outcome
    }

    pub fn disconnect(&self, tenant: TenantId, connection: SessionId) {
        let mut table = self.table();
        let groups = table.get_mut(&tenant).into_iter().flat_map(HashMap::values_mut);
        groups.for_each(|group| group.disconnect(connection, Instant::now()));
    }

    /// Forgets the groups that nobody attends to any more. It never returns.
    pub async fn sweep(&self) {
        loop {
            tokio::time::sleep(Duration::from_secs(5)).await;
            self.table().retain(|_, groups| {
                groups.values_mut().for_each(|group| group.tick(Instant::now()));
                groups.retain(|_, group| !group.is_empty());
                !groups.is_empty()
            });
        }
    }
}

impl Connection {
    fn in_group<T>(
        &self,
        (group, member): (&str, &StrBytes),
        act: impl FnOnce(&mut Group, &Caller<'_>) -> Result<T, ResponseError>,
    ) -> Result<T, ResponseError> {
        let caller =
            Caller { member, access: &self.standing.access, connection: self.pass.id, now: Instant::now() };
        self.shared.groups.with((self.tenant(), group), |group| act(group, &caller))
    }

    /// For a request that is answered when the other members have done their part.
    async fn wait_in_group<T>(
        &self,
        who: (&str, &StrBytes),
        ask: impl FnOnce(&mut Group, &Caller<'_>, Answer<T>) -> Result<(), ResponseError>,
    ) -> Result<T, ResponseError> {
        let (answer, mut answered) = oneshot::channel();
        self.in_group(who, |group, caller| ask(group, caller, answer))?;
        loop {
            match timeout(TICK, &mut answered).await {
                Ok(answer) => return answer.unwrap_or(Err(ResponseError::RebalanceInProgress)),
                Err(_) => self.in_group(who, |_, _| Ok(()))?,
            }
        }
    }

    pub async fn join(&mut self, request: JoinGroupRequest) -> JoinGroupResponse {
        self.has_joined = true;
        let (who, fresh) =
            ((request.group_id.as_str(), &request.member_id), HEXLOWER.encode(&random::bytes::<16>()));
        let outcome = match self.wishes(&request) {
            Ok(wishes) => {
                self.wait_in_group(who, |group, caller, answer| {
                    group.join(caller, (wishes, fresh.into()), answer)
                })
                .await
            }
            Err(error) => Err(error),
        };
        outcome.unwrap_or_else(|error| {
            let response = JoinGroupResponse::default().with_error_code(error.code()).with_generation_id(-1);
            response.with_protocol_name(Some(StrBytes::new())).with_member_id(request.member_id.clone())
        })
    }

    fn wishes(&mut self, request: &JoinGroupRequest) -> Result<Wishes, ResponseError> {
        let filter = cursor_filter(&request.group_id).map_err(|_| ResponseError::InvalidGroupId)?;
        if !SESSION_TIMEOUTS.contains(&request.session_timeout_ms) {
            return Err(ResponseError::InvalidSessionTimeout);
        }
        if request.protocol_type.as_str() != "consumer" || request.protocols.len() > MAX_PROTOCOLS {
            return Err(ResponseError::InconsistentGroupProtocol);
        }
        let mut topics = BTreeSet::new();
        for protocol in &request.protocols {
            let names = subscribed(protocol.metadata.clone())
                .map_err(|_| ResponseError::InconsistentGroupProtocol)?;
            topics.extend(
                names
                    .iter()
                    .filter_map(|name| cursor_topic(str::from_utf8(name).ok()?, &request.group_id).ok()),
            );
        }
        let access = &self.standing.access;
        let named = topics.iter().find_map(|topic| access.permit(Action::Replay, topic).err());
        if let Some(denied) = named.or_else(|| access.scope(Action::Replay, &filter).err()) {
            self.deny(denied.action, denied.topic);
            return Err(ResponseError::GroupAuthorizationFailed);
        }
        // Version 0 has no time of its own for a round.
        let rebalance = if request.rebalance_timeout_ms > 0 {
            request.rebalance_timeout_ms
        } else {
            request.session_timeout_ms
        };
        let [session_timeout, rebalance_timeout] = [request.session_timeout_ms, rebalance]
            .map(|milliseconds| Duration::from_millis(milliseconds.min(*SESSION_TIMEOUTS.end()) as u64));
        Ok(Wishes {
            protocols: request.protocols.clone(),
            topics: Vec::from_iter(topics),
            session_timeout,
            rebalance_timeout,
        })
    }

    pub async fn sync(&mut self, request: SyncGroupRequest) -> SyncGroupResponse {
        self.has_joined = true;
        let (who, round) =
            ((request.group_id.as_str(), &request.member_id), (request.generation_id, &*request.assignments));
        let outcome =
            self.wait_in_group(who, |group, caller, answer| group.sync(caller, round, answer)).await;
        SyncGroupResponse::default()
            .with_error_code(number(&outcome))
            .with_assignment(outcome.unwrap_or_default())
    }

    pub fn heartbeat(&mut self, request: &HeartbeatRequest) -> HeartbeatResponse {
        self.has_joined = true;
        let who = (request.group_id.as_str(), &request.member_id);
        let outcome = self.in_group(who, |group, caller| group.heartbeat(caller, request.generation_id));
        HeartbeatResponse::default().with_error_code(number(&outcome))
    }

    pub fn leave(&self, request: &LeaveGroupRequest) -> LeaveGroupResponse {
        let outcome = self.in_group((request.group_id.as_str(), &request.member_id), Group::leave);
        LeaveGroupResponse::default().with_error_code(number(&outcome))
    }

    pub fn may_commit(&mut self, request: &OffsetCommitRequest) -> Result<(), ResponseError> {
        self.has_joined = true;
        let who = (request.group_id.as_str(), &request.member_id);
        self.in_group(who, |group, caller| group.may_commit(caller, request.generation_id_or_member_epoch))
    }
}

/// The streams in a consumer's subscription. Every version begins with its number and that list.
fn subscribed(metadata: Bytes) -> Result<Vec<Bytes>, Malformed> {
    let mut reader = Reader(metadata);
    match (reader.i16()?, reader.i32()?) {
        (_, count) if count > MAX_STREAMS as i32 => Err(Malformed),
        (_, count) => (0..count).map(|_| reader.string()?.ok_or(Malformed)).collect(),
    }
}
