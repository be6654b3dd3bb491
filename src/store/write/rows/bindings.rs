//! Reads and writes the `bindings` table for a commit on the slow path. A binding is a link in a device's registration
//! that takes commands from a topic.

use sqlx::Decode;

use super::{
    by_tenant::ByTenant,
    keys::RowKeys,
    snapshot::{ReadLimit, Snapshot},
};
use crate::{
    broker::{BindingRow, Recipient, RowChanges},
    model::identity::{DeviceId, SessionId},
    store::postgres::{
        columns::PathColumn,
        combined::{CombinedRead, CombinedWrite, ReadResults},
        statement::{Clause, Subquery, statements},
    },
};

/// Counting this many bindings costs about as much as reading one.
const COUNTED_PER_ROW: usize = 10;

statements! {
    /// Reads the bindings of the devices `$1`.
    const SELECT_OF_DEVICES: Subquery<DeviceBindingRow> = "
        SELECT b.* FROM unnest($1::int8[]) k(device_id), LATERAL (
            SELECT tenant_id, device_id, id, topic, target, answered FROM bindings
                WHERE device_id = k.device_id OFFSET 0) b";

    /// Reads the bindings of topics, up to `$5` for each of the tenants `$1`. A tenant's topics are the elements `$2`
    /// to `$3` of the array `$4`.
    const SELECT_OF_TOPICS: Subquery<TopicBindingRow> = "
        SELECT t.tenant_id, r.* FROM unnest($1::int8[], $2::int4[], $3::int4[]) t(tenant_id, low, high), LATERAL (
            SELECT k.topic, b.* FROM unnest(($4::text[])[low:high]) k(topic), LATERAL (
                SELECT device_id, id, answered, (SELECT session FROM registrations WHERE device_id = bindings.device_id)
                FROM bindings WHERE tenant_id = t.tenant_id AND topic = k.topic OFFSET 0) b
            LIMIT $5) r";

    /// Counts the stored bindings of each topic to which a device asks for more bindings than it has. `$4` and `$5` are
    /// the device and the topic of each requested binding, and those of the tenants `$1` are the elements `$2` to `$3`.
    /// The count stops at `$6` for each tenant.
    const COUNT_OF_TOPICS: Subquery<CountRow> = r#"
        SELECT t.tenant_id, c.* FROM unnest($1::int8[], $2::int4[], $3::int4[]) t(tenant_id, low, high), LATERAL (
            SELECT topic, count(*) FROM (
                SELECT k.topic FROM (
                    SELECT DISTINCT topic FROM (
                        SELECT device_id, topic COLLATE "C"
                        FROM unnest(($4::int8[])[low:high], ($5::text[])[low:high]) wanted(device_id, topic)
                        EXCEPT ALL
                        SELECT device_id, topic FROM bindings
                        WHERE device_id = ANY (ARRAY(SELECT DISTINCT unnest(($4::int8[])[low:high])))) added) k,
                    LATERAL (SELECT FROM bindings WHERE tenant_id = t.tenant_id AND topic = k.topic OFFSET 0) b
                LIMIT $6) each
            GROUP BY topic) c"#;

    /// Adds bindings with the tenants `$1`, the devices `$2`, the topics `$3` and the targets `$4`, in that order. Each
    /// counts the commands that its topic had before the statement as answered.
    const INSERT_BINDINGS: Clause = "
        added_bindings AS (
            INSERT INTO bindings (tenant_id, device_id, topic, target, answered)
            SELECT *, coalesce((SELECT max(number) FROM commands WHERE tenant_id = k.tenant_id AND topic = k.topic), 0)
            FROM unnest($1::int8[], $2::int8[], $3::text[], $4::text[]) k(tenant_id, device_id, topic, target)
            WHERE tenant_id = ANY (ARRAY(TABLE owned)))";

    /// Records that the bindings `$3` of the devices `$2` have answered up to `$4`, and have lost `$5` more commands.
    const UPDATE_BINDINGS: Clause = "
        updated_bindings AS (
            UPDATE bindings b SET answered = greatest(b.answered, k.answered), dropped = b.dropped + k.dropped
            FROM unnest($1::int8[], $2::int8[], $3::int8[], $4::int8[], $5::int8[])
                k(tenant_id, device_id, id, answered, dropped),
                 LATERAL (SELECT ctid FROM bindings WHERE device_id = k.device_id AND id = k.id OFFSET 0) found
            WHERE b.ctid = found.ctid AND k.tenant_id = ANY (ARRAY(TABLE owned)))";

    /// Deletes the bindings `$3` of the devices `$2`.
    const DELETE_BINDINGS: Clause = "
        deleted_bindings AS (
            DELETE FROM bindings WHERE ctid = ANY (ARRAY(
                SELECT found.ctid FROM unnest($1::int8[], $2::int8[], $3::int8[]) k(tenant_id, device_id, id),
                     LATERAL (SELECT ctid FROM bindings WHERE device_id = k.device_id AND id = k.id OFFSET 0) found
                WHERE k.tenant_id = ANY (ARRAY(TABLE owned)))))";
}

#[derive(Decode)]
struct DeviceBindingRow {
    tenant_id: i64,
    device_id: i64,
    id: i64,
    topic: PathColumn,
    target: String,
    answered: i64,
}

#[derive(Decode)]
struct TopicBindingRow {
    tenant_id: i64,
    topic: PathColumn,
    device_id: i64,
    id: i64,
    answered: i64,
    session: i64,
}

#[derive(Decode)]
struct CountRow {
    tenant_id: i64,
    topic: PathColumn,
    count: i64,
}

pub fn select(read: &mut CombinedRead, keys: &[RowKeys], limit: ReadLimit) {
    let devices = ByTenant::of_keys(keys, |keys| keys.devices.keys());
    read.add(&SELECT_OF_DEVICES).bind(devices.column(|device| device.0));

    let published = ByTenant::of_keys(keys, |keys| &keys.published);
    published
        .bind_slices(read.add(&SELECT_OF_TOPICS))
        .bind(published.column(|path| path.as_str()))
        .bind(limit.rows as i64 + 1);

    let actuators = ByTenant::of_keys(keys, |keys| &keys.actuators);
    actuators
        .bind_slices(read.add(&COUNT_OF_TOPICS))
        .bind(actuators.column(|(device, _)| device.0))
        .bind(actuators.column(|(_, topic)| topic.as_str()))
        .bind(limit.counted_rows as i64 + 1);
}

pub fn fill(results: &ReadResults, limit: ReadLimit, snapshot: &mut Snapshot) -> sqlx::Result<()> {
    for row in results.rows(&SELECT_OF_DEVICES)? {
        let topic = row.topic.get()?;
        let binding = BindingRow { link: Some(row.id), topic, target: row.target, answered: row.answered };
        snapshot.for_row(row.tenant_id)?.planner.directory.insert_binding(DeviceId(row.device_id), binding);
    }

    let of_topics = results.rows(&SELECT_OF_TOPICS)?;
    snapshot.check_limit(of_topics.iter().map(|row| (row.tenant_id, 1)), limit.rows);
    for row in of_topics {
        let recipient = Recipient {
            device: DeviceId(row.device_id),
            link: Some(row.id),
            session: SessionId(row.session as u64),
            answered: row.answered,
        };
        snapshot.for_row(row.tenant_id)?.planner.write_set.queues.insert_binding(row.topic.get()?, recipient);
    }

    let counts = results.rows(&COUNT_OF_TOPICS)?;
    snapshot.check_limit(counts.iter().map(|row| (row.tenant_id, row.count as usize)), limit.counted_rows);
    for row in counts {
        let tenant = snapshot.for_row(row.tenant_id)?;
        tenant.rows_read += row.count as usize / COUNTED_PER_ROW;
        tenant.planner.write_set.queues.set_binding_count(row.topic.get()?, row.count);
    }
    Ok(())
}

pub fn store(write: &mut CombinedWrite, changes: &[&RowChanges]) {
    let new = ByTenant::of_changes(changes, |changes| &changes.new_bindings);
    write
        .add(&INSERT_BINDINGS)
        .bind(new.tenants())
        .bind(new.column(|binding| binding.device.0))
        .bind(new.column(|binding| binding.topic.as_str()))
        .bind(new.column(|binding| binding.target.as_str()));

    let updates = ByTenant::of_changes(changes, |changes| &changes.binding_updates);
    write
        .add(&UPDATE_BINDINGS)
        .bind(updates.tenants())
        .bind(updates.column(|(key, _)| key.device.0))
        .bind(updates.column(|(key, _)| key.link))
        .bind(updates.column(|(_, update)| update.answered))
        .bind(updates.column(|(_, update)| update.dropped));

    let deleted = ByTenant::of_changes(changes, |changes| &changes.deleted_bindings);
    write
        .add(&DELETE_BINDINGS)
        .bind(deleted.tenants())
        .bind(deleted.column(|key| key.device.0))
        .bind(deleted.column(|key| key.link));
}
