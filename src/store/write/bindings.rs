//! The `bindings` table. A binding is a link in a device's registration that takes commands from a topic. The caller
//! must have locked the tenants' usage rows.

use std::collections::{BTreeSet, HashMap};

use sqlx::{FromRow, PgConnection};

use super::commands;
use crate::{
    broker::{MAX_LINKS_TO_TOPIC, QUEUE_LENGTH, TopicKey, Usage},
    model::identity::{SessionId, TenantId},
    policy::Permit,
    store::postgres::{
        columns::{PathColumn, key_columns},
        statement::{Rows, Scalar, statements},
    },
    util::time::Timestamp,
};

statements! {
    /// Returns those of the topics `$1`, `$2` that have bindings, with the session of each binding's device. If a
    /// topic has `$4` commands that are neither transient nor expired at the time `$3`, its queue is full, and the
    /// statement also returns the size of the one that a new command would push out.
    const SELECT_BOUND_TOPICS: Rows<BoundTopicRow> = "
        SELECT k.*, s.sessions, coalesce((
            SELECT length(payload) FROM commands
            WHERE tenant_id = k.tenant_id AND topic = k.topic AND NOT fleeting AND coalesce(expires > $3, true)
            ORDER BY number DESC OFFSET $4 - 1 LIMIT 1), 0)::int8 AS displaced_bytes
        FROM unnest($1::int8[], $2::text[]) k(tenant_id, topic), LATERAL (
            SELECT array_agg((SELECT session FROM registrations WHERE device_id = b.device_id)) AS sessions
            FROM bindings b WHERE tenant_id = k.tenant_id AND topic = k.topic) s
        WHERE sessions IS NOT NULL";

    /// Device `$2` of tenant `$1` asks for one binding to each element of `$3`. For each topic to which it would have
    /// more bindings than before, this returns how many more, and how many the topic has from all devices.
    const COUNT_BINDINGS: Rows<CountRow> = "
        WITH had AS MATERIALIZED (SELECT topic FROM bindings WHERE device_id = $2),
        wanted AS (
            SELECT topic, min(n) - 1 AS place, count(*) - (SELECT count(*) FROM had WHERE topic = k.topic) AS more
            FROM unnest($3::text[]) WITH ORDINALITY k(topic, n) GROUP BY 1)
        SELECT place AS first_index, more AS added,
               (SELECT count(*) FROM bindings WHERE tenant_id = $1 AND topic = w.topic) AS existing
        FROM wanted w WHERE more > 0 ORDER BY 1";

    /// Makes the topics `$3` with the targets `$4` the bindings of device `$2` of tenant `$1`, and returns the topics
    /// of the bindings that it has deleted. A new binding counts all of its topic's commands as answered.
    const REPLACE_BINDINGS: Scalar<String> = "
        WITH wanted AS (SELECT * FROM unnest($3::text[], $4::text[]) WITH ORDINALITY w(topic, target, n)),
        had AS MATERIALIZED (SELECT id, topic, target FROM bindings WHERE device_id = $2),
        added AS (
            INSERT INTO bindings (tenant_id, device_id, topic, target, answered)
            SELECT $1, $2, topic, target, (SELECT coalesce(max(number), 0) FROM commands WHERE tenant_id = $1 AND topic = w.topic)
            FROM wanted w WHERE (topic, target) NOT IN (SELECT topic, target FROM had) ORDER BY n)
        DELETE FROM bindings WHERE device_id = $2
            AND id = ANY (ARRAY(SELECT id FROM had WHERE (topic, target) NOT IN (SELECT topic, target FROM wanted)))
        RETURNING topic";

    const DELETE_OF_DEVICES: Scalar<String> = "DELETE FROM bindings WHERE device_id = ANY ($1) RETURNING topic";
}

/// A topic that has bindings, so that a publish to it also queues a command.
pub struct BoundTopic {
    /// For each binding, the session of its device's registration.
    pub sessions: Vec<SessionId>,
    /// The size of the command that one more would push out of the queue, or 0 if the queue is not full.
    pub displaced_bytes: i64,
}

#[derive(FromRow)]
struct BoundTopicRow {
    tenant_id: i64,
    topic: PathColumn,
    sessions: Vec<i64>,
    displaced_bytes: i64,
}

/// Returns those of the topics that have bindings.
pub async fn bound_topics(
    connection: &mut PgConnection,
    keys: Vec<TopicKey>,
    now: Timestamp,
) -> sqlx::Result<HashMap<TopicKey, BoundTopic>> {
    let mut bound = HashMap::new();
    if keys.is_empty() {
        return Ok(bound);
    }
    let (tenants, topics) = key_columns(BTreeSet::from_iter(&keys));
    let query = SELECT_BOUND_TOPICS.query().bind(tenants).bind(topics).bind(now.0).bind(QUEUE_LENGTH);
    for row in query.fetch_all(connection).await? {
        let key = TopicKey { tenant: TenantId(row.tenant_id), path: row.topic.get()? };
        let sessions = row.sessions.into_iter().map(|session| SessionId(session as u64)).collect();
        bound.insert(key, BoundTopic { sessions, displaced_bytes: row.displaced_bytes });
    }
    Ok(bound)
}

/// The result of [`check_limit`].
pub struct LimitCheck {
    /// The index of the first topic that would have more than [`MAX_LINKS_TO_TOPIC`] bindings.
    pub first_exceeding: Option<usize>,
    /// How many bindings the statement had to count, as a measure of its cost.
    pub counted: usize,
}

#[derive(FromRow)]
struct CountRow {
    /// Where the topic first occurs among those that the device asks for, from 0.
    first_index: i64,
    added: i64,
    existing: i64,
}

/// Checks whether the device may have a binding to each element of `topics`, in place of those that it has.
pub async fn check_limit(
    connection: &mut PgConnection,
    owner: &Permit,
    topics: &[&str],
) -> sqlx::Result<LimitCheck> {
    let query = COUNT_BINDINGS.query().bind(owner.tenant().0).bind(owner.device().0).bind(topics);
    let rows = query.fetch_all(connection).await?;
    let exceeding = rows.iter().find(|row| row.added + row.existing > MAX_LINKS_TO_TOPIC);
    Ok(LimitCheck {
        first_exceeding: exceeding.map(|row| row.first_index as usize),
        counted: rows.iter().map(|row| row.existing as usize).sum(),
    })
}

/// Gives the device exactly one binding for each topic and the target at the same index. A binding that it had before
/// keeps its queue, and a new one starts with an empty queue.
pub async fn replace(
    connection: &mut PgConnection,
    owner: &Permit,
    topics: &[&str],
    targets: &[&str],
    usage: &mut Usage,
) -> sqlx::Result<()> {
    let query =
        REPLACE_BINDINGS.query().bind(owner.tenant().0).bind(owner.device().0).bind(topics).bind(targets);
    let unbound = query.fetch_all(&mut *connection).await?;
    commands::delete_answered(connection, owner.tenant(), unbound, usage).await
}

/// Deletes all bindings of the tenant's devices, with the commands that waited only for them.
pub async fn delete_all(
    connection: &mut PgConnection,
    tenant: TenantId,
    devices: &[i64],
    usage: &mut Usage,
) -> sqlx::Result<()> {
    let unbound = DELETE_OF_DEVICES.query().bind(devices).fetch_all(&mut *connection).await?;
    commands::delete_answered(connection, tenant, unbound, usage).await
}
