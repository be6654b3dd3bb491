//! The statements on cursors. A cursor is the offset that a named group reads next in a partition. CoAP's cursors
//! and Kafka's committed offsets are the same rows.

use std::collections::{BTreeMap, HashMap};

use bytes::Bytes;
use sqlx::{FromRow, PgPool};

use crate::{
    broker::{MAX_CURSORS, PartitionId},
    store::postgres::statement::{Rows, Scalar, Statement, statements},
    util::time::Timestamp,
};

statements! {
    /// Reads the cursors of group `$2` in the partitions `$1`.
    const SELECT_CURSORS: Rows<CursorRow> =
        "SELECT partition_id, next, note FROM cursors WHERE partition_id = ANY ($1) AND name = $2";

    /// Sets the cursors of group `$4` in the partitions `$1` to the offsets `$2` with the clients' metadata `$3`, at
    /// the time `$5`, and returns the partitions whose cursor it has set. It skips a partition that no longer exists,
    /// and adds no cursor to a partition that has `$6` cursors already.
    const UPSERT_CURSORS: Scalar<i64> = "
        INSERT INTO cursors (partition_id, name, next, note, updated)
        SELECT p.id, $4, k.next, k.note, $5 FROM unnest($1::int8[], $2::int8[], $3::bytea[]) k(id, next, note),
            LATERAL (SELECT id FROM partitions WHERE id = k.id OFFSET 0) p
        WHERE EXISTS (SELECT FROM cursors WHERE partition_id = p.id AND name = $4 OFFSET 0)
            OR (SELECT count(*) FROM cursors WHERE partition_id = p.id) < $6
        ON CONFLICT (partition_id, name) DO UPDATE SET next = excluded.next, note = excluded.note, updated = excluded.updated
        RETURNING partition_id";

    const DELETE_CURSOR: Statement = "DELETE FROM cursors WHERE partition_id = $1 AND name = $2";
}

/// The offset that a group reads next. `note` is the metadata that a Kafka client has committed with it.
#[derive(Clone)]
pub struct CommittedOffset {
    pub next: i64,
    pub note: Bytes,
}

#[derive(FromRow)]
struct CursorRow {
    partition_id: i64,
    next: i64,
    note: Vec<u8>,
}

pub async fn read(
    pool: &PgPool,
    group: &str,
    partitions: Vec<i64>,
) -> sqlx::Result<HashMap<PartitionId, CommittedOffset>> {
    let rows = SELECT_CURSORS.query().bind(partitions).bind(group).fetch_all(pool).await?;
    let offsets = rows.into_iter().map(|row| {
        (PartitionId(row.partition_id), CommittedOffset { next: row.next, note: row.note.into() })
    });
    Ok(offsets.collect())
}

/// Stores an offset for each partition id, and returns the partitions in which it did. The map is sorted, so that
/// two commits lock their rows in the same order.
pub async fn commit(
    pool: &PgPool,
    group: &str,
    offsets: &BTreeMap<i64, &CommittedOffset>,
    now: Timestamp,
) -> sqlx::Result<Vec<PartitionId>> {
    let moved = UPSERT_CURSORS
        .query()
        .bind(offsets.keys().copied().collect::<Vec<_>>())
        .bind(offsets.values().map(|offset| offset.next).collect::<Vec<_>>())
        .bind(offsets.values().map(|offset| &*offset.note).collect::<Vec<_>>())
        .bind(group)
        .bind(now.0)
        .bind(MAX_CURSORS)
        .fetch_all(pool)
        .await?;
    Ok(moved.into_iter().map(PartitionId).collect())
}

pub async fn remove(pool: &PgPool, group: &str, partition: PartitionId) -> sqlx::Result<()> {
    DELETE_CURSOR.query().bind(partition.0).bind(group).execute(pool).await?;
    Ok(())
}
