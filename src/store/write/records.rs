//! Appends records to the partitions of streams.

use sqlx::{FromRow, PgConnection};

use crate::{
    broker::{Effect, NewRecord, PartitionId},
    model::identity::TenantId,
    store::postgres::statement::{Rows, statements},
    util::time::Timestamp,
};

statements! {
    /// Appends records to several partitions, and returns the first new offset of each.
    ///
    /// `$6` to `$10` are the columns of all records, sorted by partition. `$1` to `$5` describe each partition: its id,
    /// its tenant, the position from 1 of its first record in those arrays, and the number and size of its records. The
    /// records get the time `$11`, or the partition's newest if that is later, so that times never decrease. If `$12`
    /// is true, their size is added to their tenants' usage.
    const APPEND_RECORDS: Rows<AppendedRow> = "
        WITH moved AS (
            UPDATE partitions p
            SET next = next + k.count, bytes = p.bytes + k.bytes, newest = greatest(newest, $11),
                oldest = coalesce(oldest, greatest(newest, $11))
            FROM unnest($1::int8[], $2::int8[], $3::int4[], $4::int4[], $5::int8[]) k(id, tenant_id, low, count, bytes)
            WHERE p.id = ANY ($1) AND p.id = k.id
            RETURNING k.*, next - k.count AS base, newest, k.low + k.count - 1 AS high
        ), added AS (
            INSERT INTO records (partition_id, number, time, format, size, topic, device, payload)
            SELECT id, base + n - 1, newest, format, size, topic, device, payload FROM moved, LATERAL unnest(
                ($6::int4[])[low:high], ($7::int4[])[low:high], ($8::text[])[low:high], ($9::text[])[low:high],
                ($10::bytea[])[low:high]) WITH ORDINALITY r(format, size, topic, device, payload, n)
        ), charged AS (
            UPDATE usage SET bytes = bytes + (SELECT coalesce(sum(bytes), 0) FROM moved WHERE tenant_id = usage.tenant_id)
            WHERE $12 AND tenant_id = ANY ($2))
        SELECT tenant_id, id, base, count FROM moved";
}

#[derive(FromRow)]
struct AppendedRow {
    tenant_id: i64,
    id: i64,
    base: i64,
    count: i32,
}

/// The records that one partition has gained.
pub struct Appended {
    pub tenant: TenantId,
    pub partition: PartitionId,
    pub first_offset: i64,
    pub count: usize,
}

impl Appended {
    pub fn effect(&self) -> Effect {
        Effect::RecordsAppended(self.tenant, self.partition)
    }
}

/// Who adds the size of new records to their tenants' usage.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Accounting {
    /// [`APPEND_RECORDS`] adds the size. The fast path uses this.
    InStatement,
    /// The slow path's write set has counted them already.
    ByCaller,
}

/// Appends the records, and keeps their order within each partition. The caller holds the tenants' usage rows, so
/// offsets have no gaps and become visible in order.
pub async fn append(
    connection: &mut PgConnection,
    mut new_records: Vec<NewRecord>,
    accounting: Accounting,
    now: Timestamp,
) -> sqlx::Result<Vec<Appended>> {
    if new_records.is_empty() {
        return Ok(vec![]);
    }
    new_records.sort_by_key(|new| new.partition);
    let mut partitions = vec![];
    let mut tenants = vec![];
    let mut positions = vec![];
    let mut counts = vec![];
    let mut sizes = vec![];
    let mut position = 1;
    for run in new_records.chunk_by(|one, next| one.partition == next.partition) {
        let Some(first) = run.first() else { continue };
        partitions.push(first.partition.0);
        tenants.push(first.tenant.0);
        positions.push(position);
        counts.push(run.len() as i32);
        sizes.push(run.iter().map(|new| new.record.size() as i64).sum::<i64>());
        position += run.len() as i32;
    }
    let records = || new_records.iter().map(|new| &new.record);
    let rows = APPEND_RECORDS
        .query()
        .bind(partitions)
        .bind(tenants)
        .bind(positions)
        .bind(counts)
        .bind(sizes)
        .bind(records().map(|record| i32::from(record.format)).collect::<Vec<_>>())
        .bind(records().map(|record| record.size() as i32).collect::<Vec<_>>())
        .bind(records().map(|record| record.topic.as_str()).collect::<Vec<_>>())
        .bind(records().map(|record| record.device.as_deref()).collect::<Vec<_>>())
        .bind(records().map(|record| &*record.payload).collect::<Vec<_>>())
        .bind(now.0)
        .bind(accounting == Accounting::InStatement)
        .fetch_all(connection)
        .await?;
    let appended = rows.into_iter().map(|row| Appended {
        tenant: TenantId(row.tenant_id),
        partition: PartitionId(row.id),
        first_offset: row.base,
        count: row.count as usize,
    });
    Ok(appended.collect())
}
