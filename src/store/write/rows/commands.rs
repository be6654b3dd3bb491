//! Reads and writes the `commands` table for a commit on the slow path. [`crate::store::read::queues`] says how the
//! queues are stored.

use sqlx::Decode;

use super::{
    by_tenant::ByTenant,
    keys::{DeviceNeeds, RowKeys},
    snapshot::{ReadLimit, Snapshot},
};
use crate::{
    broker::{Command, CommandId, DueCommand, RowChanges, TRANSIENT_SECONDS},
    model::identity::DeviceId,
    store::postgres::{
        columns::PathColumn,
        combined::{CombinedRead, CombinedWrite, ReadResults},
        statement::{Clause, Subquery, statements},
    },
    util::time::Timestamp,
};

statements! {
    /// Reads up to `$5` commands for each of the tenants `$1`, from the topics that are the elements `$2` to `$3` of
    /// the array `$4`. It leaves out the commands that are transient or have expired at the time `$6`.
    const SELECT_OF_TOPICS: Subquery<QueuedRow> = "
        SELECT t.tenant_id, r.* FROM unnest($1::int8[], $2::int4[], $3::int4[]) t(tenant_id, low, high), LATERAL (
            SELECT k.topic, c.*, NULL::int8 AS answered_by_others
                FROM unnest(($4::text[])[low:high]) k(topic), LATERAL (
                SELECT number, length(payload)::int8 AS size FROM commands
                WHERE tenant_id = t.tenant_id AND topic = k.topic AND NOT fleeting
                    AND coalesce(expires > $6, true) OFFSET 0) c
            LIMIT $5) r";

    /// Like [`SELECT_OF_TOPICS`], with the limit `$6` and the time `$7`, for the topics of the bindings `$5` of the
    /// devices `$4`. A NULL in `$5` stands for all of that device's bindings. `answered_by_others` is the number up to
    /// which all of the topic's devices that are not in `$8` have answered, or `$9` if the topic has no such device.
    const SELECT_OF_BINDINGS: Subquery<QueuedRow> = "
        SELECT t.tenant_id, r.* FROM unnest($1::int8[], $2::int4[], $3::int4[]) t(tenant_id, low, high), LATERAL (
            SELECT k.topic, c.*, k.answered_by_others FROM (
                SELECT topic, coalesce((
                    SELECT answered FROM bindings WHERE tenant_id = t.tenant_id AND topic = topics.topic
                        AND device_id NOT IN (SELECT unnest($8::int8[]))
                            ORDER BY answered LIMIT 1), $9) AS answered_by_others
                FROM (SELECT DISTINCT b.topic
                    FROM unnest(($4::int8[])[low:high], ($5::int8[])[low:high]) d(device_id, id),
                      LATERAL (SELECT topic FROM bindings
                          WHERE device_id = d.device_id AND coalesce(id = d.id, true) OFFSET 0) b) topics
                OFFSET 0) k, LATERAL (
                SELECT number, length(payload)::int8 AS size FROM commands
                WHERE tenant_id = t.tenant_id AND topic = k.topic AND NOT fleeting
                    AND coalesce(expires > $7, true) OFFSET 0) c
            LIMIT $6) r";

    /// Returns, for each of the devices `$2`, the oldest command that waits in any of its queues. It returns nothing
    /// for a device unless its registration is alive at the time `$8` and belongs to the session `$3`.
    ///
    /// The binding `$4` counts as having answered the command `$5`, and the bindings `$7` are skipped. So are the
    /// commands that have expired, and the transient ones that expire by `$6`. A payload is NULL once those of its
    /// tenant `$1` add up to more than `$9` bytes.
    const SELECT_NEXT: Subquery<NextRow> = "
        SELECT k.tenant_id, k.device_id, link, topic, target, number, format, expires,
               CASE WHEN sum(length(payload)) OVER (PARTITION BY k.tenant_id ORDER BY k.device_id) <= $9::int8
                   THEN payload END AS payload
        FROM unnest($1::int8[], $2::int8[], $3::int8[], $4::int8[], $5::int8[], $6::int8[])
             k(tenant_id, device_id, session, answered_link, answered, missed_until), LATERAL (
            SELECT b.id AS link, b.topic, b.target, c.* FROM bindings b, LATERAL (
                SELECT number, format, expires, payload FROM commands
                WHERE tenant_id = b.tenant_id AND topic = b.topic
                    AND number > greatest(b.answered, CASE WHEN b.id = k.answered_link THEN k.answered END)
                    AND NOT (fleeting AND expires <= k.missed_until) AND coalesce(expires > $8, true)
                        ORDER BY number LIMIT 1) c
            WHERE b.device_id = k.device_id AND b.id <> ALL ($7::int8[])
                AND (SELECT session = k.session AND expires > $8 FROM registrations WHERE device_id = k.device_id)
            ORDER BY c.number, b.id LIMIT 1) oldest";

    /// Reads those of the commands with the tenants `$1`, the topics `$2` and the numbers `$3` that have expired at
    /// `$4`.
    const SELECT_DUE: Subquery<DueRow> = "
        SELECT k.*, c.* FROM unnest($1::int8[], $2::text[], $3::int8[]) k(tenant_id, topic, number), LATERAL (
            SELECT length(payload)::int8 AS size FROM commands
            WHERE tenant_id = k.tenant_id AND topic = k.topic AND number = k.number
                AND (expires <= $4) IS TRUE OFFSET 0) c";

    /// Adds commands, whose numbers rise in the order of the arrays.
    const INSERT_COMMANDS: Clause = "
        added_commands AS (
            INSERT INTO commands (tenant_id, topic, format, expires, fleeting, payload)
            SELECT * FROM unnest($1::int8[], $2::text[], $3::int4[], $4::int8[], $5::bool[], $6::bytea[]) k(tenant_id)
            WHERE tenant_id = ANY (ARRAY(TABLE owned)))";

    /// Deletes the commands with the tenants `$1`, the topics `$2` and the numbers `$3` where `$4` is true, and marks
    /// the others as expired.
    const REMOVE_COMMANDS: Clause = "
        located_commands AS (
            SELECT is_deleted, c.* FROM unnest($1::int8[], $2::text[], $3::int8[], $4::bool[])
                k(tenant_id, topic, number, is_deleted),
                 LATERAL (SELECT ctid AS place FROM commands
                          WHERE tenant_id = k.tenant_id AND topic = k.topic AND number = k.number OFFSET 0) c
            WHERE k.tenant_id = ANY (ARRAY(TABLE owned))),
        deleted_commands AS (DELETE FROM commands WHERE ctid = ANY (ARRAY(SELECT place FROM located_commands
            WHERE is_deleted))),
        marked_commands AS (
            UPDATE commands SET expires = 0 WHERE ctid = ANY (ARRAY(SELECT place FROM located_commands
                WHERE NOT is_deleted)))";
}

#[derive(Decode)]
struct QueuedRow {
    tenant_id: i64,
    topic: PathColumn,
    number: i64,
    size: i64,
    answered_by_others: Option<i64>,
}

#[derive(Decode)]
struct NextRow {
    tenant_id: i64,
    device_id: i64,
    link: i64,
    topic: PathColumn,
    target: String,
    number: i64,
    format: i32,
    expires: Option<i64>,
    payload: Option<Vec<u8>>,
}

#[derive(Decode)]
struct DueRow {
    tenant_id: i64,
    topic: PathColumn,
    number: i64,
    size: i64,
}

/// Names the bindings of a device whose queues are read.
struct WantedQueues {
    device: DeviceId,
    /// `None` stands for all of the device's bindings.
    link: Option<i64>,
}

pub fn select(read: &mut CombinedRead, keys: &[RowKeys], limit: ReadLimit, now: Timestamp) {
    let published = ByTenant::of_keys(keys, |keys| &keys.published);
    published
        .bind_slices(read.add(&SELECT_OF_TOPICS))
        .bind(published.column(|path| path.as_str()))
        .bind(limit.rows as i64 + 1)
        .bind(now.0);

    let wanted = ByTenant::of_keys(keys, wanted_queues);
    let devices = ByTenant::of_keys(keys, |keys| keys.devices.keys());
    wanted
        .bind_slices(read.add(&SELECT_OF_BINDINGS))
        .bind(wanted.column(|queues| queues.device.0))
        .bind(wanted.column(|queues| queues.link))
        .bind(limit.rows as i64 + 1)
        .bind(now.0)
        .bind(devices.column(|device| device.0))
        .bind(i64::MAX);

    // A transient command that was published before the device woke up is not for that device.
    let fetches = ByTenant::of_keys(keys, RowKeys::fetches);
    read.add(&SELECT_NEXT)
        .bind(fetches.tenants())
        .bind(fetches.column(|(device, _)| device.0))
        .bind(fetches.column(|(_, fetch)| fetch.session.0 as i64))
        .bind(fetches.column(|(_, fetch)| fetch.answered.map(|command| command.link)))
        .bind(fetches.column(|(_, fetch)| fetch.answered.map(|command| command.number)))
        .bind(
            fetches
                .column(|(_, fetch)| fetch.woke_at.map_or(0, |time| time.after_seconds(TRANSIENT_SECONDS).0)),
        )
        .bind(fetches.column(|(_, fetch)| fetch.skipped_links.as_slice()).concat())
        .bind(now.0)
        .bind(limit.bytes as i64);

    let due = ByTenant::of_keys(keys, |keys| &keys.due_commands);
    read.add(&SELECT_DUE)
        .bind(due.tenants())
        .bind(due.column(|(topic, _)| topic.as_str()))
        .bind(due.column(|(_, number)| *number))
        .bind(now.0);
}

fn wanted_queues(keys: &RowKeys) -> impl Iterator<Item = WantedQueues> {
    keys.devices.iter().filter_map(|(&device, needs)| match needs {
        DeviceNeeds::AllQueues => Some(WantedQueues { device, link: None }),
        DeviceNeeds::NextCommand(fetch) => Some(WantedQueues { device, link: Some(fetch.answered?.link) }),
    })
}

pub fn fill(results: &ReadResults, limit: ReadLimit, snapshot: &mut Snapshot) -> sqlx::Result<()> {
    for rows in [results.rows(&SELECT_OF_TOPICS)?, results.rows(&SELECT_OF_BINDINGS)?] {
        snapshot.check_limit(rows.iter().map(|row| (row.tenant_id, 1)), limit.rows);
        for row in rows {
            let queues = &mut snapshot.for_row(row.tenant_id)?.planner.write_set.queues;
            let topic = row.topic.get()?;
            if let Some(number) = row.answered_by_others {
                queues.set_answered_by_others(topic.clone(), number);
            }
            queues.insert_command(topic, row.number, row.size);
        }
    }

    for row in results.rows(&SELECT_NEXT)? {
        let tenant = snapshot.for_row(row.tenant_id)?;
        let device = DeviceId(row.device_id);
        let Some(payload) = row.payload else {
            tenant.unfetched.insert(device);
            continue;
        };
        tenant.bytes_read += payload.len();
        let command = Command {
            id: CommandId { link: row.link, number: row.number },
            topic: row.topic.get()?,
            target: row.target,
            format: row.format as u16,
            payload: payload.into(),
            expires: row.expires.map(Timestamp),
        };
        tenant.planner.directory.set_next_command(device, command);
    }

    for row in results.rows(&SELECT_DUE)? {
        let due = DueCommand { topic: row.topic.get()?, number: row.number, payload_size: row.size };
        snapshot.for_row(row.tenant_id)?.planner.due_commands.push(due);
    }
    Ok(())
}

pub fn store(write: &mut CombinedWrite, changes: &[&RowChanges]) {
    let new = ByTenant::of_changes(changes, |changes| &changes.new_commands);
    write
        .add(&INSERT_COMMANDS)
        .bind(new.tenants())
        .bind(new.column(|command| command.topic.as_str()))
        .bind(new.column(|command| i32::from(command.format)))
        .bind(new.column(|command| command.expires.map(|time| time.0)))
        .bind(new.column(|command| command.transient))
        .bind(new.column(|command| &*command.payload));

    let removed = ByTenant::of_changes(changes, |changes| &changes.removed_commands);
    write
        .add(&REMOVE_COMMANDS)
        .bind(removed.tenants())
        .bind(removed.column(|command| command.topic.as_str()))
        .bind(removed.column(|command| command.number))
        .bind(removed.column(|command| command.is_deleted));
}
