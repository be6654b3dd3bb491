//! Remembers the last batches of Kafka's idempotent producers, so that a batch that is sent again is stored once.

use sqlx::{FromRow, PgConnection};

use crate::{
    broker::{PartitionId, Producer, StoredBatch},
    model::identity::DeviceId,
    store::postgres::statement::{Rows, Statement, statements},
    util::time::Timestamp,
};

/// How many pairs of producer and partition are remembered for a device. A further pair evicts the one that was updated
/// longest ago.
const MAX_PRODUCERS: i64 = 1024;
/// The column `producers.batches` has this number for a batch that has no base offset, because its records went to
/// several partitions or to none.
const NO_OFFSET: i64 = -1;

statements! {
    const SELECT_PRODUCER: Rows<ProducerRow> =
        "SELECT epoch, batches FROM producers WHERE device_id = $1 AND producer = $2 AND partition_id = $3";

    /// Stores the epoch `$4` and the batches `$5` of device `$1`'s producer `$2` in partition `$3`, at the time `$6`.
    /// If `$7` says that the row may be new, it deletes the device's longest idle rows, so that at most `$8` are left.
    const UPSERT_PRODUCER: Statement = "
        WITH evicted AS (
            DELETE FROM producers WHERE $7 AND ctid = ANY (ARRAY(
                SELECT ctid FROM producers WHERE device_id = $1 AND (producer, partition_id) <> ($2, $3)
                ORDER BY updated DESC OFFSET $8 - 1)))
        INSERT INTO producers VALUES ($1, $2, $3, $4, $5, $6) ON CONFLICT (device_id, producer, partition_id)
        DO UPDATE SET epoch = excluded.epoch, batches = excluded.batches, updated = excluded.updated";
}

#[derive(Default, FromRow)]
struct ProducerRow {
    epoch: i16,
    /// Three numbers for each batch, oldest first: its first sequence number, its length and its base offset.
    batches: Vec<i64>,
}

/// A producer in one partition. The device is part of the key, so another device cannot use the same producer id to
/// change this producer's state.
#[derive(Clone, Copy)]
pub struct ProducerKey {
    pub device: DeviceId,
    pub producer: i64,
    pub partition: PartitionId,
}

/// Returns the producer's state, which has no batches if the producer is new or forgotten.
pub async fn load(connection: &mut PgConnection, key: ProducerKey) -> sqlx::Result<Producer> {
    let query = SELECT_PRODUCER.query().bind(key.device.0).bind(key.producer).bind(key.partition.0);
    let row = query.fetch_optional(connection).await?.unwrap_or_default();
    let (triples, _) = row.batches.as_chunks();
    let batches = triples.iter().map(|&[first_sequence, length, offset]| StoredBatch {
        first_sequence,
        length,
        base_offset: (offset != NO_OFFSET).then_some(offset),
    });
    Ok(Producer { epoch: row.epoch, batches: batches.collect() })
}

pub async fn save(
    connection: &mut PgConnection,
    key: ProducerKey,
    producer: &Producer,
    now: Timestamp,
) -> sqlx::Result<()> {
    let numbers: Vec<i64> = producer
        .batches
        .iter()
        .flat_map(|batch| [batch.first_sequence, batch.length, batch.base_offset.unwrap_or(NO_OFFSET)])
        .collect();
    // A producer's first batch is the only one that it has. Only then can the device have too many rows.
    let may_be_new = producer.batches.len() == 1;
    UPSERT_PRODUCER
        .query()
        .bind(key.device.0)
        .bind(key.producer)
        .bind(key.partition.0)
        .bind(producer.epoch)
        .bind(numbers)
        .bind(now.0)
        .bind(may_be_new)
        .bind(MAX_PRODUCERS)
        .execute(connection)
        .await?;
    Ok(())
}
