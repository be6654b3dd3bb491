//! Adding records to partitions, and what idempotent producers have added.

use sqlx::PgConnection;

use crate::{
    broker::{NewRecord, PartitionId, Producer, ProducerSequence, StoredBatch},
    model::identity::{DeviceId, TenantId},
    util::time::Timestamp,
};

/// How many pairs of producer and partition are remembered for a device. One more ends the longest idle.
const MAX_PRODUCERS: i64 = 1024;
/// The column `producers.batches` has this number for a batch without a base offset.
const NO_OFFSET: i64 = -1;

/// What one partition has gained.
pub struct Appended {
    pub tenant: TenantId,
    pub partition: PartitionId,
    pub first: i64,
    pub count: usize,
}

/// The caller holds the tenants' usage rows. With `charges`, the records' sizes are added there.
pub async fn append(
    connection: &mut PgConnection,
    mut new: Vec<NewRecord>,
    charges: bool,
    now: Timestamp,
) -> sqlx::Result<Vec<Appended>> {
    if new.is_empty() {
        return Ok(vec![]);
    }
    let query = "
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
    new.sort_by_key(|each| each.partition);
    let runs = || new.chunk_by(|one, next| one.partition == next.partition);
    let heads = || runs().filter_map(<[NewRecord]>::first);
    let records = || new.iter().map(|each| &each.record);
    let lows = runs().scan(1, |low, run| Some(std::mem::replace(low, *low + run.len() as i32)));
    let rows: Vec<(i64, i64, i64, i32)> = sqlx::query_as(query)
        .bind(heads().map(|head| head.partition.0).collect::<Vec<_>>())
        .bind(heads().map(|head| head.tenant.0).collect::<Vec<_>>())
        .bind(lows.collect::<Vec<_>>())
        .bind(runs().map(|run| run.len() as i32).collect::<Vec<_>>())
        .bind(runs().map(|run| run.iter().map(|each| each.record.size() as i64).sum()).collect::<Vec<i64>>())
        .bind(records().map(|record| i32::from(record.format)).collect::<Vec<_>>())
        .bind(records().map(|record| record.size() as i32).collect::<Vec<_>>())
        .bind(records().map(|record| record.topic.as_str()).collect::<Vec<_>>())
        .bind(records().map(|record| record.device.as_deref()).collect::<Vec<_>>())
        .bind(records().map(|record| &*record.payload).collect::<Vec<_>>())
        .bind(now.0)
        .bind(charges)
        .fetch_all(connection)
        .await?;
    let appended = rows.into_iter().map(|(tenant, partition, first, count)| Appended {
        tenant: TenantId(tenant),
        partition: PartitionId(partition),
        first,
        count: count as usize,
    });
    Ok(appended.collect())
}

/// A producer's id counts only together with its device, so no other can speak for it.
pub type ProducerKey = (DeviceId, ProducerSequence, PartitionId);

pub async fn producer(
    connection: &mut PgConnection,
    (device, sequence, partition): ProducerKey,
) -> sqlx::Result<Producer> {
    let query =
        "SELECT epoch, batches FROM producers WHERE device_id = $1 AND producer = $2 AND partition_id = $3";
    let query = sqlx::query_as(query).bind(device.0).bind(sequence.producer).bind(partition.0);
    let (epoch, numbers): (i16, Vec<i64>) = query.fetch_optional(connection).await?.unwrap_or_default();
    let batches = numbers.as_chunks().0.iter().map(|&[first_sequence, length, offset]| StoredBatch {
        first_sequence,
        length,
        base_offset: Some(offset).filter(|offset| *offset != NO_OFFSET),
    });
    Ok(Producer { epoch, batches: batches.collect() })
}

pub async fn save_producer(
    connection: &mut PgConnection,
    (device, sequence, partition): ProducerKey,
    producer: &Producer,
    now: Timestamp,
) -> sqlx::Result<()> {
    let query = "
        WITH ended AS (
            DELETE FROM producers WHERE $7 AND ctid = ANY (ARRAY(
                SELECT ctid FROM producers WHERE device_id = $1 AND (producer, partition_id) <> ($2, $3)
                ORDER BY updated DESC OFFSET $8 - 1)))
        INSERT INTO producers VALUES ($1, $2, $3, $4, $5, $6) ON CONFLICT (device_id, producer, partition_id)
        DO UPDATE SET epoch = excluded.epoch, batches = excluded.batches, updated = excluded.updated";
    let query =
        sqlx::query(query).bind(device.0).bind(sequence.producer).bind(partition.0).bind(producer.epoch);
    let numbers = producer
        .batches
        .iter()
        .flat_map(|batch| [batch.first_sequence, batch.length, batch.base_offset.unwrap_or(NO_OFFSET)]);
    let query = query.bind(numbers.collect::<Vec<i64>>()).bind(now.0);
    query.bind(producer.batches.len() == 1).bind(MAX_PRODUCERS).execute(connection).await.map(drop)
}
