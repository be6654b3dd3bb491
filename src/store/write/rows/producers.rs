//! Reads and writes the `producers` table for a commit on the slow path. The table remembers the last batches of
//! Kafka's idempotent producers, so that a batch that is sent again is stored once.

use sqlx::Decode;

use super::{by_tenant::ByTenant, keys::RowKeys, snapshot::Snapshot};
use crate::{
    broker::{PartitionId, Producer, ProducerKey, RowChanges, StoredBatch},
    model::identity::DeviceId,
    store::postgres::{
        combined::{CombinedRead, CombinedWrite, ReadResults},
        statement::{Clause, Subquery, statements},
    },
    util::time::Timestamp,
};

/// How many pairs of producer and partition are remembered for a device. A further pair evicts the one that was updated
/// longest ago.
const MAX_PRODUCERS: i64 = 1024;
/// The column `producers.batches` has this number for a batch that has no base offset, because its records went to
/// several partitions or to none.
const NO_OFFSET: i64 = -1;

statements! {
    /// Reads the producers `$3` of the devices `$2` in the partitions `$4`. The devices belong to the tenants `$1`.
    const SELECT_PRODUCERS: Subquery<ProducerRow> = "
        SELECT k.*, p.* FROM unnest($1::int8[], $2::int8[], $3::int8[], $4::int8[])
            k(tenant_id, device_id, producer, partition_id),
             LATERAL (SELECT epoch, batches FROM producers
                      WHERE device_id = k.device_id AND producer = k.producer
                          AND partition_id = k.partition_id OFFSET 0) p";

    /// Reads the next offsets of the partitions `$2`, which belong to the tenants `$1`.
    const SELECT_NEXT_OFFSETS: Subquery<OffsetRow> = "
        SELECT k.*, p.* FROM unnest($1::int8[], $2::int8[]) k(tenant_id, id),
             LATERAL (SELECT next FROM partitions WHERE id = k.id OFFSET 0) p";

    /// Stores the epochs `$5` and the batches `$6` of the producers `$1` to `$4`, at the time `$7`. The batches come as
    /// text, because an array cannot hold arrays of different lengths.
    ///
    /// A device can get too many rows only through a new producer, which has exactly one batch and so three numbers in
    /// `batches`. The rows of such a device that were updated longest ago are deleted, so that at most `$8` are left.
    const UPSERT_PRODUCERS: Clause = "
        new_producers AS (
            SELECT device_id, producer, partition_id, epoch, batches::int8[]
            FROM unnest($1::int8[], $2::int8[], $3::int8[], $4::int8[], $5::int2[], $6::text[])
                 k(tenant_id, device_id, producer, partition_id, epoch, batches)
            WHERE tenant_id = ANY (ARRAY(TABLE owned))),
        stored_producers AS (
            INSERT INTO producers SELECT *, $7 FROM new_producers ON CONFLICT (device_id, producer, partition_id)
            DO UPDATE SET epoch = excluded.epoch, batches = excluded.batches, updated = excluded.updated),
        evicted_producers AS (
            DELETE FROM producers WHERE ctid = ANY (ARRAY(
                SELECT idle.ctid FROM (
                    SELECT device_id, count(*)
                        FROM new_producers GROUP BY 1 HAVING min(cardinality(batches)) = 3) d, LATERAL (
                    SELECT ctid FROM producers WHERE device_id = d.device_id AND (device_id, producer, partition_id)
                        NOT IN (SELECT device_id, producer, partition_id FROM new_producers)
                    ORDER BY updated DESC OFFSET greatest($8 - d.count, 0)) idle)))";
}

#[derive(Decode)]
struct ProducerRow {
    tenant_id: i64,
    device_id: i64,
    producer: i64,
    partition_id: i64,
    epoch: i16,
    /// Three numbers for each batch, oldest first: its first sequence number, its length and its base offset.
    batches: Vec<i64>,
}

#[derive(Decode)]
struct OffsetRow {
    tenant_id: i64,
    id: i64,
    next: i64,
}

pub fn select(read: &mut CombinedRead, keys: &[RowKeys]) {
    let producers = ByTenant::of_keys(keys, |keys| &keys.producers);
    read.add(&SELECT_PRODUCERS)
        .bind(producers.tenants())
        .bind(producers.column(|key| key.device.0))
        .bind(producers.column(|key| key.producer))
        .bind(producers.column(|key| key.partition.0));

    let partitions = ByTenant::of_keys(keys, |keys| &keys.partitions);
    read.add(&SELECT_NEXT_OFFSETS)
        .bind(partitions.tenants())
        .bind(partitions.column(|partition| partition.0));
}

pub fn fill(results: &ReadResults, snapshot: &mut Snapshot) -> sqlx::Result<()> {
    for row in results.rows(&SELECT_PRODUCERS)? {
        let partition = PartitionId(row.partition_id);
        let key = ProducerKey { device: DeviceId(row.device_id), producer: row.producer, partition };
        let (triples, _) = row.batches.as_chunks();
        let batches = triples.iter().map(|&[first_sequence, length, offset]| StoredBatch {
            first_sequence,
            length,
            base_offset: (offset != NO_OFFSET).then_some(offset),
        });
        let producer = Producer { epoch: row.epoch, batches: batches.collect() };
        snapshot.for_row(row.tenant_id)?.planner.producers.insert(key, producer);
    }
    for row in results.rows(&SELECT_NEXT_OFFSETS)? {
        snapshot.for_row(row.tenant_id)?.planner.producers.set_next_offset(PartitionId(row.id), row.next);
    }
    Ok(())
}

pub fn store(write: &mut CombinedWrite, changes: &[&RowChanges], now: Timestamp) {
    let rows = ByTenant::of_changes(changes, |changes| &changes.producers);
    write
        .add(&UPSERT_PRODUCERS)
        .bind(rows.tenants())
        .bind(rows.column(|(key, _)| key.device.0))
        .bind(rows.column(|(key, _)| key.producer))
        .bind(rows.column(|(key, _)| key.partition.0))
        .bind(rows.column(|(_, producer)| producer.epoch))
        .bind(rows.column(|(_, producer)| batches_as_text(producer)))
        .bind(now.0)
        .bind(MAX_PRODUCERS);
}

/// Writes the producer's batches as PostgreSQL writes an array of numbers.
fn batches_as_text(producer: &Producer) -> String {
    let mut triples = vec![];
    for batch in &producer.batches {
        triples.push(format!(
            "{},{},{}",
            batch.first_sequence,
            batch.length,
            batch.base_offset.unwrap_or(NO_OFFSET)
        ));
    }
    format!("{{{}}}", triples.join(","))
}
