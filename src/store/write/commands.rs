//! Adds commands to the queues of registered devices, and deletes those that no binding waits for.
//!
//! [`crate::store::read::queues`] says how the queues are stored. The caller holds the tenants' usage rows, so the
//! numbers of a tenant's commands rise in commit order.

use std::collections::{BTreeSet, HashMap};

use sqlx::{FromRow, PgConnection};

use crate::{
    broker::{CommandId, Effect, QUEUE_LENGTH, Usage, WriteSet},
    model::identity::{SessionId, TenantId},
    policy::Permit,
    store::postgres::{
        columns::key_columns,
        statement::{Rows, Scalar, Statement, statements},
    },
    util::time::Timestamp,
};

statements! {
    const INSERT_COMMANDS: Statement = "
        INSERT INTO commands (tenant_id, topic, format, expires, fleeting, payload)
        SELECT * FROM unnest($1::int8[], $2::text[], $3::int4[], $4::int8[], $5::bool[], $6::bytea[])";

    /// Deletes, for the topics `$1`, `$2`, all but the newest `$4` commands that are neither transient nor expired at
    /// the time `$3`. It returns a row for each tenant that has lost any.
    ///
    /// Each binding counts the deleted commands that it had not answered. `width_bucket` searches their sorted
    /// numbers, and so tells how many of them the binding had answered.
    const TRIM_QUEUES: Rows<TrimmedRow> = "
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
        SELECT tenant_id, sum(size) AS bytes, (SELECT coalesce(sum(count), 0) FROM lost) AS total_dropped
        FROM gone GROUP BY 1";

    /// Records that binding `$2` of device `$1` has answered up to command `$3`, and returns the binding's topic.
    const MARK_ANSWERED: Scalar<String> =
        "UPDATE bindings SET answered = greatest(answered, $3) WHERE device_id = $1 AND id = $2 RETURNING topic";

    /// Finds the commands of tenant `$1` in the topics `$2` that all their bindings have answered. `$3` is above every
    /// number, so that a topic without bindings loses all its commands. It deletes `$4` of them and returns their
    /// size. The rest are only marked as expired, which is cheaper, and expiry deletes them in steps.
    const DELETE_ANSWERED: Scalar<i64> = "
        WITH unwanted AS (
            SELECT array_agg(c.ctid) AS ctids FROM (SELECT DISTINCT unnest($2::text[])) k(topic), LATERAL (
                SELECT ctid FROM commands WHERE tenant_id = $1 AND topic = k.topic AND number <= (
                    SELECT coalesce(min(answered), $3) FROM bindings WHERE tenant_id = $1 AND topic = k.topic) OFFSET 0) c),
        rest AS (UPDATE commands SET expires = 0 WHERE ctid = ANY ((SELECT ctids[$4::int4 + 1:] FROM unwanted)::tid[])),
        gone AS (DELETE FROM commands WHERE ctid = ANY ((SELECT ctids[:$4::int4] FROM unwanted)::tid[])
                 RETURNING length(payload) AS size)
        SELECT coalesce(sum(size), 0) FROM gone";
}

#[derive(FromRow)]
struct TrimmedRow {
    tenant_id: i64,
    /// The size of the tenant's deleted commands.
    bytes: i64,
    /// The commands that all bindings of all tenants have lost. It is the same in every row.
    total_dropped: i64,
}

/// For each tenant, the sessions of the devices that new commands are for.
pub type Recipients = HashMap<TenantId, Vec<SessionId>>;

/// Queues the write set's commands, and drops the oldest of each queue that is then too long.
pub async fn enqueue(
    connection: &mut PgConnection,
    write_set: &mut WriteSet,
    recipients: Recipients,
    now: Timestamp,
) -> sqlx::Result<Vec<Effect>> {
    let commands = std::mem::take(&mut write_set.commands);
    let (tenants, topics) = key_columns(commands.iter().map(|command| &command.key));
    INSERT_COMMANDS
        .query()
        .bind(tenants)
        .bind(topics)
        .bind(commands.iter().map(|command| i32::from(command.format)).collect::<Vec<_>>())
        .bind(commands.iter().map(|command| command.expires.map(|time| time.0)).collect::<Vec<_>>())
        .bind(commands.iter().map(|command| command.transient).collect::<Vec<_>>())
        .bind(commands.iter().map(|command| &*command.payload).collect::<Vec<_>>())
        .execute(&mut *connection)
        .await?;

    let (tenants, topics) = key_columns(commands.iter().map(|command| &command.key).collect::<BTreeSet<_>>());
    let query = TRIM_QUEUES.query().bind(tenants).bind(topics).bind(now.0).bind(QUEUE_LENGTH);
    let trimmed = query.fetch_all(connection).await?;
    for row in &trimmed {
        write_set.usage.entry(TenantId(row.tenant_id)).or_default().bytes -= row.bytes;
    }

    let mut effects: Vec<_> = recipients
        .into_iter()
        .map(|(tenant, sessions)| Effect::CommandsQueued { tenant, sessions })
        .collect();
    if let Some(row) = trimmed.first() {
        effects.push(Effect::CommandsDropped { count: row.total_dropped as u64 });
    }
    Ok(effects)
}

/// Takes a command that the device has answered, and all before it, off its binding's queue.
pub async fn mark_answered(
    connection: &mut PgConnection,
    owner: &Permit,
    command: CommandId,
    usage: &mut Usage,
) -> sqlx::Result<()> {
    let query = MARK_ANSWERED.query().bind(owner.device().0).bind(command.link).bind(command.number);
    let topics = query.fetch_all(&mut *connection).await?;
    delete_answered(connection, owner.tenant(), topics, usage).await
}

/// Deletes the commands of `topics` that no binding waits for. At most [`QUEUE_LENGTH`] of them are deleted here, and
/// the rest are marked as expired for `expiry` to delete.
pub async fn delete_answered(
    connection: &mut PgConnection,
    tenant: TenantId,
    topics: Vec<String>,
    usage: &mut Usage,
) -> sqlx::Result<()> {
    if !topics.is_empty() {
        let query = DELETE_ANSWERED.query().bind(tenant.0).bind(topics).bind(i64::MAX).bind(QUEUE_LENGTH);
        usage.bytes -= query.fetch_one(connection).await?;
    }
    Ok(())
}
