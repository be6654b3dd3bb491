//! The statements on cursors. A cursor is the offset that a named group reads next in a partition. CoAP's cursors
//! and Kafka's committed offsets are the same rows.

use std::collections::{BTreeMap, HashMap, HashSet};

use bytes::Bytes;
use sqlx::FromRow;

use super::pool::Reader;
use crate::{
    broker::{BrokerError, Cursor, MAX_CURSORS, PartitionId},
    store::postgres::statement::{Rows, statements},
    util::time::Timestamp,
};

/// The most cursors that one statement reads or moves. Each can have a kilobyte of metadata, and for each new cursor
/// PostgreSQL has to count those that its partition has already.
const CURSORS_PER_STATEMENT: usize = 1024;

statements! {
    /// Reads the cursors of group `$2` in the partitions `$1`.
    const SELECT_CURSORS: Rows<CursorRow> =
        "SELECT partition_id, next, note FROM cursors WHERE partition_id = ANY ($1) AND name = $2";

    /// Sets the cursors of group `$4` in the partitions `$1` to the offsets `$2` with the clients' metadata `$3`, at
    /// the time `$5`, and returns the partitions whose cursor it has set. It skips a partition that no longer exists,
    /// and adds no cursor to a partition that has `$6` cursors already.
    const UPSERT_CURSORS: Rows<PartitionRow> = "
        INSERT INTO cursors (partition_id, name, next, note, updated)
        SELECT p.id, $4, k.next, k.note, $5 FROM unnest($1::int8[], $2::int8[], $3::bytea[]) k(id, next, note),
            LATERAL (SELECT id FROM partitions WHERE id = k.id OFFSET 0) p
        WHERE EXISTS (SELECT FROM cursors WHERE partition_id = p.id AND name = $4 OFFSET 0)
            OR (SELECT count(*) FROM cursors WHERE partition_id = p.id) < $6
        ON CONFLICT (partition_id, name) DO UPDATE
            SET next = excluded.next, note = excluded.note, updated = excluded.updated
        RETURNING partition_id";

    /// Sets the cursor of group `$2` in partition `$1` to the offset `$3` at the time `$4`, unless that offset lies
    /// past the partition's end or the cursor is new and the partition has `$5` cursors already. It returns no row if
    /// the partition does not exist.
    const MOVE_CURSOR: Rows<MoveRow> = "
        WITH earlier AS (SELECT next FROM cursors WHERE partition_id = $1 AND name = $2),
        moved AS (
            INSERT INTO cursors (partition_id, name, next, note, updated)
            SELECT id, $2, $3, '', $4 FROM partitions WHERE id = $1 AND $3 <= next
                AND (EXISTS (SELECT FROM earlier) OR (SELECT count(*) FROM cursors WHERE partition_id = $1) < $5)
            ON CONFLICT (partition_id, name) DO UPDATE
                SET next = excluded.next, note = excluded.note, updated = excluded.updated
            RETURNING partition_id)
        SELECT next AS end_offset, (SELECT next FROM earlier) AS earlier, EXISTS (SELECT FROM moved) AS has_moved
        FROM partitions WHERE id = $1";

    const DELETE_CURSOR: Rows<CursorRow> =
        "DELETE FROM cursors WHERE partition_id = $1 AND name = $2 RETURNING partition_id, next, note";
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

#[derive(FromRow)]
struct PartitionRow {
    partition_id: i64,
}

#[derive(FromRow)]
struct MoveRow {
    end_offset: i64,
    earlier: Option<i64>,
    has_moved: bool,
}

pub async fn read(
    reader: &mut Reader,
    group: &str,
    partitions: &[i64],
) -> Result<HashMap<PartitionId, CommittedOffset>, BrokerError> {
    let mut offsets = HashMap::new();
    for chunk in partitions.chunks(CURSORS_PER_STATEMENT) {
        for row in reader.fetch(|| SELECT_CURSORS.query().bind(chunk).bind(group)).await? {
            offsets.insert(
                PartitionId(row.partition_id),
                CommittedOffset { next: row.next, note: row.note.into() },
            );
        }
    }
    Ok(offsets)
}

/// Stores an offset for each partition id, and returns the partitions in which it did. The map is sorted, so that
/// two commits lock their rows in the same order.
pub async fn commit(
    reader: &mut Reader,
    group: &str,
    offsets: &BTreeMap<i64, &CommittedOffset>,
) -> Result<HashSet<PartitionId>, BrokerError> {
    let offsets = Vec::from_iter(offsets);
    let mut moved = HashSet::new();
    for chunk in offsets.chunks(CURSORS_PER_STATEMENT) {
        let query = || {
            UPSERT_CURSORS
                .query()
                .bind(chunk.iter().map(|(partition, _)| **partition).collect::<Vec<_>>())
                .bind(chunk.iter().map(|(_, offset)| offset.next).collect::<Vec<_>>())
                .bind(chunk.iter().map(|(_, offset)| &*offset.note).collect::<Vec<_>>())
                .bind(group)
                .bind(Timestamp::now().0)
                .bind(MAX_CURSORS)
        };
        for row in reader.fetch(query).await? {
            moved.insert(PartitionId(row.partition_id));
        }
    }
    Ok(moved)
}

/// Moves one cursor to an offset within its partition, and returns the offset that it had before.
pub async fn move_to(reader: &mut Reader, cursor: &Cursor, next: i64) -> Result<Option<i64>, BrokerError> {
    let query = || {
        let query = MOVE_CURSOR.query().bind(cursor.partition.0).bind(cursor.group()).bind(next);
        query.bind(Timestamp::now().0).bind(MAX_CURSORS)
    };
    let row = reader.fetch(query).await?.pop().ok_or(BrokerError::NoStream)?;
    if next > row.end_offset {
        return Err(BrokerError::OffsetAhead(row.end_offset));
    }
    if !row.has_moved {
        return Err(BrokerError::TooManyCursors(MAX_CURSORS));
    }
    Ok(row.earlier)
}

/// Removes a cursor, and returns the offset that it had.
pub async fn remove(reader: &mut Reader, cursor: &Cursor) -> Result<Option<i64>, BrokerError> {
    let rows = reader.fetch(|| DELETE_CURSOR.query().bind(cursor.partition.0).bind(cursor.group())).await?;
    Ok(rows.first().map(|row| row.next))
}
