//! JoinGroup, SyncGroup, Heartbeat and LeaveGroup, on the table of each tenant's groups.

use std::{
    collections::{BTreeSet, HashMap},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

use bytes::Bytes;
use data_encoding::HEXLOWER;
use kafka_protocol::{ResponseError, messages::*, protocol::StrBytes};
use tokio::{
    sync::oneshot,
    time::{sleep, timeout},
};

use crate::{
    broker::{MAX_STREAMS, cursor_filter, cursor_topic},
    kafka::{
        connection::Connection,
        errors::number,
        group::{
            by_name::GroupsByName,
            consumer_group::{Answer, Caller, JoinParams},
        },
        wire::{Malformed, Reader},
    },
    model::identity::{SessionId, TenantId},
    policy::Action,
    util::{budget::Budget, random},
};

/// The most members of all groups: in all, and of one tenant.
const SEATS: usize = 16_384;
const TENANT_SEATS: usize = 2048;
/// The most assignment strategies that a member offers.
const MAX_PROTOCOLS: usize = 16;
const SESSION_TIMEOUTS: std::ops::RangeInclusive<i32> = 1000..=1_800_000;
/// How often a member that waits looks for others whose time is up.
const TICK: Duration = Duration::from_millis(200);

pub struct Groups {
    seats: Budget,
    tenants: Mutex<HashMap<TenantId, Arc<Mutex<Table>>>>,
}

/// One tenant's groups.
struct Table {
    seats: Budget,
    by_name: HashMap<Box<str>, GroupsByName>,
}

fn lock<T>(shared: &Mutex<T>) -> MutexGuard<'_, T> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Default for Groups {
    fn default() -> Self {
        Self { seats: Budget::new(SEATS), tenants: Mutex::default() }
    }
}

impl Groups {
    fn of(&self, tenant: TenantId) -> Arc<Mutex<Table>> {
        let fresh =
            || Arc::new(Mutex::new(Table { seats: self.seats.share(TENANT_SEATS), by_name: HashMap::new() }));
        lock(&self.tenants).entry(tenant).or_insert_with(fresh).clone()
    }

    pub fn disconnect(&self, tenant: TenantId, connection: SessionId) {
        lock(&self.of(tenant))
            .by_name
            .values_mut()
            .for_each(|groups| groups.disconnect(connection, Instant::now()));
    }

    /// Forgets the groups that nobody attends to any more. It never returns.
    pub async fn sweep(&self) {
        loop {
            sleep(Duration::from_secs(5)).await;
            lock(&self.tenants).retain(|_, table| {
                let is_unused = Arc::strong_count(table) == 1;
                let Ok(mut table) = table.try_lock() else { return true };
                table.by_name.retain(|_, groups| groups.tick(Instant::now()));
                !(is_unused && table.by_name.is_empty())
            });
        }
    }
}

impl Connection {
    /// A group exists for as long as it has members.
    fn in_group<T>(
        &self,
        (name, member): (&str, &StrBytes),
        act: impl FnOnce(&mut GroupsByName, &Caller<'_>) -> Result<T, ResponseError>,
    ) -> Result<T, ResponseError> {
        self.coordinates(name)?;
        let caller =
            Caller { member, access: &self.standing.access, connection: self.pass.id, now: Instant::now() };
        let table = self.shared.groups.of(self.tenant());
        let by_name = &mut lock(&table).by_name;
        let mut groups = by_name.remove(name).unwrap_or_default();
        groups.tick(caller.now);
        let outcome = act(&mut groups, &caller);
        by_name.extend(groups.tick(caller.now).then(|| (name.into(), groups)));
        outcome
    }

    /// For a request that is answered when the other members have done their part.
    async fn wait_in_group<T>(
        &self,
        who: (&str, &StrBytes),
        ask: impl FnOnce(&mut GroupsByName, &Caller<'_>, Answer<T>) -> Result<(), ResponseError>,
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
        if outcome.is_err() {
            // A refusal may have taken many checks.
            sleep(TICK).await;
        }
        outcome.unwrap_or_else(|error| {
            let response = JoinGroupResponse::default().with_error_code(error.code()).with_generation_id(-1);
            response.with_protocol_name(Some(StrBytes::new())).with_member_id(request.member_id.clone())
        })
    }

    fn wishes(&mut self, request: &JoinGroupRequest) -> Result<JoinParams, ResponseError> {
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
        let seat = lock(&self.shared.groups.of(self.tenant()))
            .seats
            .lease(1)
            .filter(|_| topics.len() <= MAX_STREAMS);
        let _seat = seat.ok_or(ResponseError::GroupMaxSizeReached)?;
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
        Ok(JoinParams {
            protocols: request.protocols.clone(),
            topics: Vec::from_iter(topics),
            session_timeout,
            rebalance_timeout,
            _seat,
        })
    }

    pub async fn sync(&mut self, request: SyncGroupRequest) -> SyncGroupResponse {
        self.has_joined = true;
        let (who, round) =
            ((request.group_id.as_str(), &request.member_id), (request.generation_id, &*request.assignments));
        let outcome = self
            .wait_in_group(who, |group, caller, answer| group.of(caller)?.sync(caller, round, answer))
            .await;
        SyncGroupResponse::default()
            .with_error_code(number(&outcome))
            .with_assignment(outcome.unwrap_or_default())
    }

    pub fn heartbeat(&mut self, request: &HeartbeatRequest) -> HeartbeatResponse {
        self.has_joined = true;
        let who = (request.group_id.as_str(), &request.member_id);
        let outcome =
            self.in_group(who, |group, caller| group.of(caller)?.heartbeat(caller, request.generation_id));
        HeartbeatResponse::default().with_error_code(number(&outcome))
    }

    pub fn leave(&self, request: &LeaveGroupRequest) -> LeaveGroupResponse {
        let outcome = self.in_group((request.group_id.as_str(), &request.member_id), |group, caller| {
            group.of(caller)?.leave(caller)
        });
        LeaveGroupResponse::default().with_error_code(number(&outcome))
    }

    pub fn may_commit(&mut self, request: &OffsetCommitRequest) -> Result<(), ResponseError> {
        self.has_joined = true;
        let who = (request.group_id.as_str(), &request.member_id);
        let topics =
            request.topics.iter().take(MAX_STREAMS).filter_map(|topic| cursor_topic(&topic.name, who.0).ok());
        let topics: Vec<_> = topics.collect();
        self.in_group(who, |groups, caller| {
            // Anyone with the right may commit for a stream that no member reads.
            match request.generation_id_or_member_epoch {
                _ if request.topics.len() > MAX_STREAMS => Err(ResponseError::InvalidRequest),
                ..0 if !groups.is_reading(&topics) => Ok(()),
                generation => groups.of(caller)?.may_commit(caller, generation),
            }
        })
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
