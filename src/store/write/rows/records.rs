//! Appends records to the partitions of streams. The fast path and the slow path share the clause that does so.

use crate::{
    broker::{NewRecord, RowChanges},
    store::postgres::{
        combined::CombinedWrite,
        statement::{Clause, statements},
    },
    util::time::Timestamp,
};

statements! {
    /// Defines `accepted` for the slow path, where a record's key is its tenant's id. It accepts the tenants in
    /// `owned`, whose usage rows the statement has locked. Each value is null, because the records have their formats
    /// already.
    const ACCEPT_OWNED: Clause = "accepted AS (SELECT jsonb_object_agg(tenant_id, NULL::int4) FROM owned)";

    /// Appends those records whose keys are in the JSON object that the earlier clause `accepted` returns. A key's
    /// value there, unless it is null, replaces the record's format. `kept` returns each partition's tenant and new
    /// bytes.
    ///
    /// `$5` to `$10` are the columns of all records, sorted by partition. `$1` to `$4` describe each partition: its id,
    /// its tenant, and the positions from 1 of its first and its last record in those arrays. The records get the time
    /// `$11`, or the partition's newest if that is later, so that times never decrease.
    const APPEND_RECORDS: Clause = "
        kept AS (
            SELECT * FROM unnest($1::int8[], $2::int8[], $3::int4[], $4::int4[]) k(id, tenant_id, low, high), LATERAL (
                SELECT count(*), sum(size) AS bytes
                    FROM unnest(($5::text[])[low:high], ($7::int4[])[low:high]) r(key, size)
                WHERE (TABLE accepted) ? key) totals
            WHERE count > 0),
        moved AS (
            UPDATE partitions p
            SET next = next + k.count, bytes = p.bytes + k.bytes, newest = greatest(newest, $11),
                oldest = coalesce(oldest, greatest(newest, $11))
            FROM kept k WHERE p.id = ANY ($1) AND p.id = k.id
            RETURNING k.id, low, high, next - k.count AS base, newest),
        appended AS (
            INSERT INTO records (partition_id, number, time, format, size, topic, device, payload)
            SELECT id, base + n - 1, newest, coalesce(((TABLE accepted) ->> key)::int4, format), size, topic, device,
                payload
            FROM moved, LATERAL (
                SELECT *, row_number() OVER (ROWS UNBOUNDED PRECEDING) AS n FROM unnest(
                    ($5::text[])[low:high], ($6::int4[])[low:high], ($7::int4[])[low:high], ($8::text[])[low:high],
                    ($9::text[])[low:high], ($10::bytea[])[low:high]) r(key, format, size, topic, device, payload)
                WHERE (TABLE accepted) ? key) r)";
}

/// A record that is appended only if the statement accepts its key.
pub struct KeyedRecord<'a> {
    pub key: i64,
    pub new: &'a NewRecord,
}

pub fn store(write: &mut CombinedWrite, changes: &[&RowChanges], now: Timestamp) {
    write.add(&ACCEPT_OWNED);
    let records = changes.iter().flat_map(|changes| &changes.records);
    append_accepted(write, records.map(|new| KeyedRecord { key: new.tenant.0, new }).collect(), now);
}

/// Adds the clause that appends the records, and keeps their order within each partition. The statement has to hold the
/// tenants' usage rows, so that offsets have no gaps and become visible in order.
pub fn append_accepted(write: &mut CombinedWrite, mut records: Vec<KeyedRecord<'_>>, now: Timestamp) {
    records.sort_by_key(|keyed| keyed.new.partition);
    let mut partitions = vec![];
    let mut tenants = vec![];
    let mut firsts = vec![];
    let mut lasts: Vec<i32> = vec![];
    for run in records.chunk_by(|one, next| one.new.partition == next.new.partition) {
        let Some(first) = run.first() else { continue };
        let before = lasts.last().copied().unwrap_or(0);
        partitions.push(first.new.partition.0);
        tenants.push(first.new.tenant.0);
        firsts.push(before + 1);
        lasts.push(before + run.len() as i32);
    }
    let rows = || records.iter().map(|keyed| &keyed.new.record);
    write
        .add(&APPEND_RECORDS)
        .bind(partitions)
        .bind(tenants)
        .bind(firsts)
        .bind(lasts)
        .bind(Vec::from_iter(records.iter().map(|keyed| keyed.key.to_string())))
        .bind(Vec::from_iter(rows().map(|record| i32::from(record.format))))
        .bind(Vec::from_iter(rows().map(|record| record.size() as i32)))
        .bind(Vec::from_iter(rows().map(|record| record.topic.as_str())))
        .bind(Vec::from_iter(rows().map(|record| record.device.as_deref())))
        .bind(Vec::from_iter(rows().map(|record| &*record.payload)))
        .bind(now.0);
}
