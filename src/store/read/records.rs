//! The statements that read partitions and their records. Offsets have no gaps, so every read is one range of an
//! index.

use std::{collections::HashMap, ops::Range, sync::Arc};

use sqlx::{FromRow, PgPool};

use crate::{
    broker::{PartitionId, Record},
    store::postgres::{
        columns::PathColumn,
        statement::{Rows, statements},
    },
    util::time::Timestamp,
};

/// The limit on the bytes of records that one statement reads. The record that crosses the limit is still read.
pub const BYTES_PER_STATEMENT: usize = 1 << 20;

statements! {
    const SELECT_OFFSET_RANGES: Rows<PartitionRow> = "SELECT id, first, next FROM partitions WHERE id = ANY ($1)";

    /// Finds the first record of partition `$1` with the time `$2` or later. Times never decrease within a partition,
    /// so this is a binary search over the offsets, and `records` needs no index on `time`.
    const SELECT_FIRST_SINCE: Rows<TimeRow> = "
        WITH RECURSIVE halving(low, high) AS (
            SELECT first, next FROM partitions WHERE id = $1
            UNION ALL
            SELECT CASE WHEN early THEN middle + 1 ELSE low END, CASE WHEN early THEN high ELSE middle END
            FROM halving, LATERAL (SELECT number AS middle, time < $2 AS early FROM records
                                   WHERE partition_id = $1 AND number = (low + high) / 2 OFFSET 0) r
            WHERE low < high)
        SELECT number, time FROM records WHERE partition_id = $1 AND number = (SELECT low FROM halving WHERE low = high)";

    /// Reads the records of partition `$1` from offset `$2` (inclusive) to `$3` (exclusive), until they hold `$4`
    /// bytes. `before` is the size of the records before each one, so the first is read however large it is.
    const SELECT_RECORDS: Rows<RecordRow> = "
        SELECT number, time, format, topic, device, payload FROM (
            SELECT *, sum(size) OVER (ORDER BY number ROWS UNBOUNDED PRECEDING) - size AS before FROM records
            WHERE partition_id = $1 AND number >= $2 AND number < $3) r
        WHERE before < $4 ORDER BY number";
}

#[derive(FromRow)]
struct PartitionRow {
    id: i64,
    first: i64,
    next: i64,
}

#[derive(FromRow)]
struct TimeRow {
    number: i64,
    time: i64,
}

/// A record of a stream, or a topic's last value in the form of one.
#[derive(FromRow)]
pub struct RecordRow {
    /// The record's offset, or the ETag of a last value.
    pub number: i64,
    time: Option<i64>,
    format: i32,
    topic: PathColumn,
    device: Option<Arc<str>>,
    payload: Vec<u8>,
}

impl RecordRow {
    pub fn into_record(self) -> sqlx::Result<Record> {
        Ok(Record {
            number: self.number,
            time: self.time.map(Timestamp),
            format: self.format as u16,
            topic: self.topic.get()?,
            device: self.device,
            payload: self.payload.into(),
            commit_seq: None,
        })
    }
}

/// Where a record is in its partition, and when it was added.
pub struct TimedOffset {
    pub offset: i64,
    pub time: Timestamp,
}

pub async fn offset_ranges(
    pool: &PgPool,
    partitions: Vec<i64>,
) -> sqlx::Result<HashMap<PartitionId, Range<i64>>> {
    let rows = SELECT_OFFSET_RANGES.query().bind(partitions).fetch_all(pool).await?;
    Ok(rows.into_iter().map(|row| (PartitionId(row.id), row.first..row.next)).collect())
}

pub async fn first_since(
    pool: &PgPool,
    partition: PartitionId,
    time: Timestamp,
) -> sqlx::Result<Option<TimedOffset>> {
    let row = SELECT_FIRST_SINCE.query().bind(partition.0).bind(time.0).fetch_optional(pool).await?;
    Ok(row.map(|row| TimedOffset { offset: row.number, time: Timestamp(row.time) }))
}

/// Reads the records with these offsets in order, up to the one that reaches `max_bytes`.
pub async fn in_range(
    pool: &PgPool,
    partition: PartitionId,
    offsets: Range<i64>,
    max_bytes: usize,
) -> sqlx::Result<Vec<RecordRow>> {
    let query = SELECT_RECORDS.query().bind(partition.0).bind(offsets.start).bind(offsets.end);
    query.bind(max_bytes as i64).fetch_all(pool).await
}
