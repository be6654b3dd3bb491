//! The queues of commands. Callers hold their tenants' usage rows, so a tenant's numbers rise in commit order.

use std::collections::{BTreeSet, HashMap};

use sqlx::{FromRow, PgConnection};

use super::topics::path_of;
use crate::{
    broker::{
        Command, CommandId, Effect, MAX_LINKS_TO_TOPIC, NewCommand, QUEUE_LENGTH, TRANSIENT_SECONDS,
        TopicKey, Usage, WriteSet,
    },
    model::identity::{SessionId, TenantId},
    policy::Permit,
    util::time::Timestamp,
};

/// One link's queue.
#[derive(FromRow, serde::Serialize)]
pub struct Queue {
    pub target: String,
    pub topic: String,
    pub waiting: i64,
    pub bytes: i64,
    pub dropped: i64,
}

pub async fn queues(connection: &mut PgConnection, device: i64, now: Timestamp) -> sqlx::Result<Vec<Queue>> {
    let query = "
        SELECT target, topic, dropped, c.* FROM bindings b, LATERAL (
            SELECT count(*) AS waiting, coalesce(sum(length(payload)), 0) AS bytes FROM commands
            WHERE tenant_id = b.tenant_id AND topic = b.topic AND number > b.answered
                AND NOT fleeting AND coalesce(expires > $2, true)) c
        WHERE device_id = $1 ORDER BY id";
    sqlx::query_as(query).bind(device).bind(now.0).fetch_all(connection).await
}

fn columns<'a>(keys: impl IntoIterator<Item = &'a TopicKey>) -> (Vec<i64>, Vec<&'a str>) {
    keys.into_iter().map(|key| (key.tenant.0, key.path.as_str())).unzip()
}

/// A topic that links take commands from.
pub struct Bound {
    /// Those of the links' registrations.
    pub sessions: Vec<SessionId>,
    /// The size of the command that one more would push out.
    pub oldest: i64,
}

pub async fn bound(
    connection: &mut PgConnection,
    keys: Vec<TopicKey>,
    now: Timestamp,
) -> sqlx::Result<HashMap<TopicKey, Bound>> {
    if keys.is_empty() {
        return Ok(HashMap::new());
    }
    let query = "
        SELECT k.*, s.sessions, coalesce((
            SELECT length(payload) FROM commands
            WHERE tenant_id = k.tenant_id AND topic = k.topic AND NOT fleeting AND coalesce(expires > $3, true)
            ORDER BY number DESC OFFSET $4 - 1 LIMIT 1), 0)::int8
        FROM unnest($1::int8[], $2::text[]) k(tenant_id, topic), LATERAL (
            SELECT array_agg((SELECT session FROM registrations WHERE device_id = b.device_id)) AS sessions
            FROM bindings b WHERE tenant_id = k.tenant_id AND topic = k.topic) s
        WHERE sessions IS NOT NULL";
    let (tenants, topics) = columns(BTreeSet::from_iter(&keys));
    let rows: Vec<(i64, String, Vec<i64>, i64)> = sqlx::query_as(query)
        .bind(tenants)
        .bind(topics)
        .bind(now.0)
        .bind(QUEUE_LENGTH)
        .fetch_all(connection)
        .await?;
    let entry = |(tenant, topic, sessions, oldest): (i64, String, Vec<i64>, i64)| {
        let sessions = sessions.into_iter().map(|session| SessionId(session as u64)).collect();
        Ok((TopicKey { tenant: TenantId(tenant), path: path_of(&topic)? }, Bound { sessions, oldest }))
    };
    rows.into_iter().map(entry).collect()
}

/// Queues the draft's commands, and drops the oldest of each queue that is then too long.
pub async fn append(
    connection: &mut PgConnection,
    draft: &mut WriteSet,
    sessions: Vec<(TenantId, SessionId)>,
    now: Timestamp,
) -> sqlx::Result<Vec<Effect>> {
    let commands: Vec<NewCommand> = std::mem::take(&mut draft.commands);
    let query = "
        INSERT INTO commands (tenant_id, topic, format, expires, fleeting, payload)
        SELECT * FROM unnest($1::int8[], $2::text[], $3::int4[], $4::int8[], $5::bool[], $6::bytea[])";
    let (tenants, topics) = columns(commands.iter().map(|command| &command.key));
    sqlx::query(query)
        .bind(tenants)
        .bind(topics)
        .bind(commands.iter().map(|command| i32::from(command.format)).collect::<Vec<_>>())
        .bind(commands.iter().map(|command| command.expires.map(|time| time.0)).collect::<Vec<_>>())
        .bind(commands.iter().map(|command| command.transient).collect::<Vec<_>>())
        .bind(commands.iter().map(|command| &*command.payload).collect::<Vec<_>>())
        .execute(&mut *connection)
        .await?;
    // `width_bucket` tells how many of the dropped ones a link had answered.
    let query = "
        WITH gone AS (
            DELETE FROM commands WHERE ctid = ANY (ARRAY(
                SELECT c.ctid FROM unnest($1::int8[], $2::text[]) k(tenant_id, topic), LATERAL (
                    SELECT ctid FROM commands
                    WHERE tenant_id = k.tenant_id AND topic = k.topic AND NOT fleeting AND coalesce(expires > $3, true)
                    ORDER BY number DESC OFFSET $4) c))
            RETURNING tenant_id, topic, number, length(payload) AS size),
        lost AS (
            SELECT b.ctid AS place, cardinality(numbers) - width_bucket(answered, numbers) AS count
            FROM (SELECT tenant_id, topic, array_agg(number ORDER BY number) AS numbers, max(number) FROM gone GROUP BY 1, 2) g,
                 LATERAL (SELECT ctid, answered FROM bindings
                          WHERE tenant_id = g.tenant_id AND topic = g.topic AND answered < g.max OFFSET 0) b),
        counted AS (UPDATE bindings b SET dropped = dropped + lost.count FROM lost WHERE b.ctid = lost.place)
        SELECT tenant_id, sum(size), (SELECT coalesce(sum(count), 0) FROM lost) FROM gone GROUP BY 1";
    let (tenants, topics) = columns(commands.iter().map(|command| &command.key).collect::<BTreeSet<_>>());
    let query = sqlx::query_as(query).bind(tenants).bind(topics).bind(now.0).bind(QUEUE_LENGTH);
    let rows: Vec<(i64, i64, i64)> = query.fetch_all(connection).await?;
    rows.iter().for_each(|(tenant, size, _)| draft.usage.entry(TenantId(*tenant)).or_default().bytes -= size);
    let mut by_tenant = HashMap::<TenantId, Vec<SessionId>>::new();
    sessions.into_iter().for_each(|(tenant, session)| by_tenant.entry(tenant).or_default().push(session));
    let queued = by_tenant.into_iter().map(|(tenant, sessions)| Effect::Queued(tenant, sessions));
    Ok(queued.chain(rows.first().map(|(.., dropped)| Effect::Dropped(*dropped as u64))).collect())
}

/// The place of the first of `topics` that has no room for the device's further links, and how many were counted.
pub async fn crowded(
    connection: &mut PgConnection,
    owner: &Permit,
    topics: &[&str],
) -> sqlx::Result<(Option<usize>, usize)> {
    let query = "
        WITH had AS MATERIALIZED (SELECT topic FROM bindings WHERE device_id = $2),
        wanted AS (
            SELECT topic, min(n) - 1 AS place, count(*) - (SELECT count(*) FROM had WHERE topic = k.topic) AS more
            FROM unnest($3::text[]) WITH ORDINALITY k(topic, n) GROUP BY 1)
        SELECT place, more, (SELECT count(*) FROM bindings WHERE tenant_id = $1 AND topic = w.topic)
        FROM wanted w WHERE more > 0 ORDER BY 1";
    let query = sqlx::query_as(query).bind(owner.tenant().0).bind(owner.device().0).bind(topics);
    let rows: Vec<(i64, i64, i64)> = query.fetch_all(connection).await?;
    let full = rows.iter().find(|(_, more, present)| more + present > MAX_LINKS_TO_TOPIC);
    Ok((full.map(|(place, ..)| *place as usize), rows.iter().map(|(.., present)| *present as usize).sum()))
}

/// Makes these the device's links. One that it had before keeps its queue, and a new one starts empty.
pub async fn bind(
    connection: &mut PgConnection,
    owner: &Permit,
    (topics, targets): (&[&str], &[&str]),
    usage: &mut Usage,
) -> sqlx::Result<()> {
    let query = "
        WITH wanted AS (SELECT * FROM unnest($3::text[], $4::text[]) WITH ORDINALITY w(topic, target, n)),
        had AS MATERIALIZED (SELECT id, topic, target FROM bindings WHERE device_id = $2),
        added AS (
            INSERT INTO bindings (tenant_id, device_id, topic, target, answered)
            SELECT $1, $2, topic, target, (SELECT coalesce(max(number), 0) FROM commands WHERE tenant_id = $1 AND topic = w.topic)
            FROM wanted w WHERE (topic, target) NOT IN (SELECT topic, target FROM had) ORDER BY n)
        DELETE FROM bindings WHERE device_id = $2
            AND id = ANY (ARRAY(SELECT id FROM had WHERE (topic, target) NOT IN (SELECT topic, target FROM wanted)))
        RETURNING topic";
    let query =
        sqlx::query_scalar(query).bind(owner.tenant().0).bind(owner.device().0).bind(topics).bind(targets);
    let left = query.fetch_all(&mut *connection).await?;
    release(connection, owner.tenant(), left, usage).await
}

pub async fn settle(
    connection: &mut PgConnection,
    owner: &Permit,
    command: CommandId,
    usage: &mut Usage,
) -> sqlx::Result<()> {
    let query = "UPDATE bindings SET answered = greatest(answered, $3) WHERE device_id = $1 AND id = $2 RETURNING topic";
    let query = sqlx::query_scalar(query).bind(owner.device().0).bind(command.link).bind(command.number);
    let topic = query.fetch_all(&mut *connection).await?;
    release(connection, owner.tenant(), topic, usage).await
}

/// Deletes those commands of the topics that no link waits for. More than one queue's worth is left to expire.
pub async fn release(
    connection: &mut PgConnection,
    tenant: TenantId,
    topics: Vec<String>,
    usage: &mut Usage,
) -> sqlx::Result<()> {
    let query = "
        WITH unwanted AS (
            SELECT array_agg(c.ctid) AS places FROM (SELECT DISTINCT unnest($2::text[])) k(topic), LATERAL (
                SELECT ctid FROM commands WHERE tenant_id = $1 AND topic = k.topic AND number <= (
                    SELECT coalesce(min(answered), $3) FROM bindings WHERE tenant_id = $1 AND topic = k.topic) OFFSET 0) c),
        rest AS (UPDATE commands SET expires = 0 WHERE ctid = ANY ((SELECT places[$4::int4 + 1:] FROM unwanted)::tid[])),
        gone AS (DELETE FROM commands WHERE ctid = ANY ((SELECT places[:$4::int4] FROM unwanted)::tid[])
                 RETURNING length(payload) AS size)
        SELECT coalesce(sum(size), 0) FROM gone";
    if !topics.is_empty() {
        let query =
            sqlx::query_scalar::<_, i64>(query).bind(tenant.0).bind(topics).bind(i64::MAX).bind(QUEUE_LENGTH);
        usage.bytes -= query.fetch_one(connection).await?;
    }
    Ok(())
}

/// The oldest command of the device's links but the `held` ones, if `session` stands for its registration.
pub async fn next(
    connection: &mut PgConnection,
    owner: &Permit,
    session: SessionId,
    (held, woke): (&[i64], Option<Timestamp>),
    now: Timestamp,
) -> sqlx::Result<Option<Command>> {
    let query = "
        SELECT b.id, b.topic, b.target, c.* FROM bindings b, LATERAL (
            SELECT number, format, expires, payload FROM commands
            WHERE tenant_id = b.tenant_id AND topic = b.topic AND number > b.answered
                AND NOT (fleeting AND expires <= $4) AND coalesce(expires > $5, true) ORDER BY number LIMIT 1) c
        WHERE b.device_id = $1 AND b.id <> ALL ($3)
            AND (SELECT session = $2 AND expires > $5 FROM registrations WHERE device_id = $1)
        ORDER BY c.number, b.id LIMIT 1";
    type Row = (i64, String, String, i64, i32, Option<i64>, Vec<u8>);
    let query = sqlx::query_as::<_, Row>(query).bind(owner.device().0).bind(session.0 as i64);
    let row = query
        .bind(held)
        .bind(woke.map_or(0, |time| time.after_seconds(TRANSIENT_SECONDS).0))
        .bind(now.0)
        .fetch_optional(connection)
        .await?;
    let Some((link, topic, target, number, format, expires, payload)) = row else { return Ok(None) };
    let (id, topic, expires) = (CommandId { link, number }, path_of(&topic)?, expires.map(Timestamp));
    Ok(Some(Command { id, topic, target, format: format as u16, payload: payload.into(), expires }))
}
