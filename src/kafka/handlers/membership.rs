//! JoinGroup, SyncGroup, Heartbeat and LeaveGroup. The handlers check a request and pass it to the group coordinator.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use bytes::Bytes;
use data_encoding::HEXLOWER;
use kafka_protocol::{
    ResponseError,
    messages::{
        HeartbeatRequest, HeartbeatResponse, JoinGroupRequest, JoinGroupResponse, LeaveGroupRequest,
        LeaveGroupResponse, SyncGroupRequest, SyncGroupResponse,
    },
    protocol::StrBytes,
};
use tokio::{
    sync::oneshot,
    time::{sleep, timeout},
};

use super::throttle;
use crate::{
    broker::{MAX_STREAMS, cursor_filter, cursor_topic},
    kafka::{
        context::RequestContext,
        errors::error_code,
        group::{
            by_name::GroupsByName,
            member::{Caller, JoinParams, Responder},
        },
        wire::{Malformed, WireReader},
    },
    model::path::TopicPath,
    policy::Action,
    util::random,
};

/// The most assignment strategies, which Kafka calls protocols, that a member may offer. A join with more is refused.
const MAX_PROTOCOLS: usize = 16;
/// The longest name of an assignment strategy. It is limited because a join compares each name with those of all other
/// members.
const MAX_PROTOCOL_NAME_BYTES: usize = 255;
/// A join with a shorter session timeout is refused.
const MIN_SESSION_TIMEOUT_MS: i32 = 1000;
/// A join with a longer session timeout is refused, and a longer rebalance timeout is cut to this.
const MAX_TIMEOUT_MS: i32 = 1_800_000;
/// How often a request that waits for other members has the group check its deadlines.
const TICK_INTERVAL: Duration = Duration::from_millis(200);
/// The delay before a failed join is answered. A join can take many policy checks, so a client must not repeat
/// it quickly.
const FAILED_JOIN_DELAY: Duration = Duration::from_millis(200);
/// The generation in the response to a failed join.
const NO_GENERATION: i32 = -1;

/// Adds the caller to its group, and answers when the rebalance has begun the next generation.
pub async fn join_group(context: &mut RequestContext<'_>, request: JoinGroupRequest) -> JoinGroupResponse {
    match try_join(context, &request).await {
        Ok(response) => response,
        Err(error) => {
            sleep(FAILED_JOIN_DELAY).await;
            JoinGroupResponse::default()
                .with_error_code(error.code())
                .with_generation_id(NO_GENERATION)
                .with_protocol_name(Some(StrBytes::new()))
                .with_member_id(request.member_id)
        }
    }
}

/// Answers with the caller's assignment, as soon as the group's leader has sent all assignments.
pub async fn sync_group(context: &RequestContext<'_>, request: SyncGroupRequest) -> SyncGroupResponse {
    throttle::delay_and_charge(context, request.assignments.len()).await;
    let outcome =
        wait_for_group(context, &request.group_id, &request.member_id, |groups, caller, responder| {
            groups.group_of(caller)?.sync(caller, request.generation_id, &request.assignments, responder)
        })
        .await;
    SyncGroupResponse::default()
        .with_error_code(error_code(&outcome))
        .with_assignment(outcome.unwrap_or_default())
}

pub fn heartbeat(context: &RequestContext<'_>, request: &HeartbeatRequest) -> HeartbeatResponse {
    let outcome = with_groups(context, &request.group_id, &request.member_id, |groups, caller| {
        groups.group_of(caller)?.heartbeat(caller, request.generation_id)
    });
    HeartbeatResponse::default().with_error_code(error_code(&outcome))
}

pub fn leave_group(context: &RequestContext<'_>, request: &LeaveGroupRequest) -> LeaveGroupResponse {
    let outcome = with_groups(context, &request.group_id, &request.member_id, |groups, caller| {
        groups.group_of(caller)?.leave(caller)
    });
    LeaveGroupResponse::default().with_error_code(error_code(&outcome))
}

/// Runs `operation` on the tenant's groups named `group_id`, if this node is their coordinator.
pub fn with_groups<T>(
    context: &RequestContext<'_>,
    group_id: &str,
    member_id: &StrBytes,
    operation: impl FnOnce(&mut GroupsByName, &Caller<'_>) -> Result<T, ResponseError>,
) -> Result<T, ResponseError> {
    context.check_coordinator(group_id)?;
    let caller = Caller {
        member_id,
        access: &context.grants.access,
        session: context.session.id,
        now: Instant::now(),
    };
    let coordinator = &context.listener.coordinator;
    coordinator.with_groups(context.tenant(), group_id, caller.now, |groups| operation(groups, &caller))
}

/// Runs an `operation` that the group answers later, when the other members have done their part, and waits for that.
async fn wait_for_group<T>(
    context: &RequestContext<'_>,
    group_id: &str,
    member_id: &StrBytes,
    operation: impl FnOnce(&mut GroupsByName, &Caller<'_>, Responder<T>) -> Result<(), ResponseError>,
) -> Result<T, ResponseError> {
    let (responder, mut response) = oneshot::channel();
    with_groups(context, group_id, member_id, |groups, caller| operation(groups, caller, responder))?;
    loop {
        match timeout(TICK_INTERVAL, &mut response).await {
            Ok(Ok(outcome)) => return outcome,
            // The member has been removed or replaced. This error makes the client join again.
            Ok(Err(_dropped)) => return Err(ResponseError::RebalanceInProgress),
            // A group has no timer of its own. An empty operation makes it check its deadlines, and fails if another
            // node has become the coordinator.
            Err(_elapsed) => with_groups(context, group_id, member_id, |_, _| Ok(()))?,
        }
    }
}

async fn try_join(
    context: &mut RequestContext<'_>,
    request: &JoinGroupRequest,
) -> Result<JoinGroupResponse, ResponseError> {
    let params = check_join(context, request)?;
    let new_member_id = StrBytes::from(HEXLOWER.encode(&random::bytes::<16>()));
    wait_for_group(context, &request.group_id, &request.member_id, |groups, caller, responder| {
        groups.join(caller, params, new_member_id, responder)
    })
    .await
}

/// Checks a join against the limits and the policy.
fn check_join(
    context: &mut RequestContext<'_>,
    request: &JoinGroupRequest,
) -> Result<JoinParams, ResponseError> {
    let all_cursors = cursor_filter(&request.group_id).map_err(|_| ResponseError::InvalidGroupId)?;
    if !(MIN_SESSION_TIMEOUT_MS..=MAX_TIMEOUT_MS).contains(&request.session_timeout_ms) {
        return Err(ResponseError::InvalidSessionTimeout);
    }
    if request.protocol_type.as_str() != "consumer"
        || request.protocols.len() > MAX_PROTOCOLS
        || request.protocols.iter().any(|protocol| protocol.name.len() > MAX_PROTOCOL_NAME_BYTES)
    {
        return Err(ResponseError::InconsistentGroupProtocol);
    }
    let cursor_topics =
        subscribed_cursor_topics(request).map_err(|_| ResponseError::InconsistentGroupProtocol)?;
    let member_slot = match context.listener.coordinator.reserve_member_slot(context.tenant()) {
        Some(slot) if cursor_topics.len() <= MAX_STREAMS => slot,
        _ => return Err(ResponseError::GroupMaxSizeReached),
    };

    // A member needs `replay` on the group's cursor topic in each stream that it subscribes to. Even with no
    // subscription, it needs that right in at least one stream.
    let access = &context.grants.access;
    let denied = cursor_topics.iter().find_map(|topic| access.permit(Action::Replay, topic).err());
    if let Some(denied) = denied.or_else(|| access.scope(Action::Replay, &all_cursors).err()) {
        context.note_denial(denied);
        return Err(ResponseError::GroupAuthorizationFailed);
    }

    // Version 0 has no rebalance timeout, and uses the session timeout for both.
    let rebalance_timeout_ms = if request.rebalance_timeout_ms > 0 {
        request.rebalance_timeout_ms.min(MAX_TIMEOUT_MS)
    } else {
        request.session_timeout_ms
    };
    Ok(JoinParams {
        protocols: request.protocols.clone(),
        cursor_topics: Vec::from_iter(cursor_topics),
        session_timeout: Duration::from_millis(request.session_timeout_ms as u64),
        rebalance_timeout: Duration::from_millis(rebalance_timeout_ms as u64),
        _member_slot: member_slot,
    })
}

/// The group's cursor topics in all streams that the member subscribes to. A name that no stream can have is skipped.
fn subscribed_cursor_topics(request: &JoinGroupRequest) -> Result<BTreeSet<TopicPath>, Malformed> {
    let mut topics = BTreeSet::new();
    for protocol in &request.protocols {
        for name in subscribed_streams(protocol.metadata.clone())? {
            if let Ok(name) = str::from_utf8(&name)
                && let Ok(topic) = cursor_topic(name, &request.group_id)
            {
                topics.insert(topic);
            }
        }
    }
    Ok(topics)
}

/// Reads the names of the streams from a `ConsumerProtocolSubscription`. All its versions begin with the same
/// two fields.
fn subscribed_streams(subscription: Bytes) -> Result<Vec<Bytes>, Malformed> {
    let mut reader = WireReader::new(subscription);
    let _version = reader.i16()?;
    let count = reader.i32()?;
    if count > MAX_STREAMS as i32 {
        return Err(Malformed);
    }
    (0..count).map(|_| reader.nullable_string()?.ok_or(Malformed)).collect()
}
