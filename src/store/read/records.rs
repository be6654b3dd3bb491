//! The statements that read partitions and their records. Offsets have no gaps, so every read is one range of an
//! index.

use std::{collections::HashMap, ops::Range, sync::Arc};

use sqlx::FromRow;

use super::pool::Reader;
use crate::{
    broker::{BrokerError, PartitionId, Record},
    store::postgres::{
        columns::PathColumn,
        statement::{Rows, statements},
    },
    util::time::Timestamp,
};

/// The limit on the bytes of records that one statement reads. The record that crosses the limit is still read.
pub const BYTES_PER_STATEMENT: usize = 1 << 20;
/// The most partitions whose offsets one statement reads.
const PARTITIONS_PER_STATEMENT: usize = 4096;
/// The most searches by time in one statement, and how many rows each search counts as in its device's share of costly
/// reads.
const SEARCHES_PER_STATEMENT: usize = 256;
const ROWS_PER_SEARCH: usize = 20;

statements! {
    const SELECT_OFFSET_RANGES: Rows<PartitionRow> = "SELECT id, first, next FROM partitions WHERE id = ANY ($1)";

    /// Finds, in each of the partitions `$1`, the first record with the time `$2` or later. It returns one row for
    /// each, in order, with NULLs if there is no such record. Times never decrease within a partition, so this is a
    /// binary search over the offsets, and `records` needs no index on `time`.
    const SELECT_FIRST_SINCE: Rows<TimeRow> = "
        SELECT f.number, f.time FROM unnest($1::int8[], $2::int8[]) WITH ORDINALITY k(id, since, n) LEFT JOIN LATERAL (
            WITH RECURSIVE halving(low, high) AS (
                SELECT first, next FROM partitions WHERE id = k.id
                UNION ALL
                SELECT CASE WHEN early THEN middle + 1 ELSE low END, CASE WHEN early THEN high ELSE middle END
                FROM halving, LATERAL (SELECT number AS middle, time < k.since AS early FROM records
                                       WHERE partition_id = k.id AND number = (low + high) / 2 OFFSET 0) r
                WHERE low < high)
            SELECT number, time FROM records
            WHERE partition_id = k.id AND number = (SELECT low FROM halving WHERE low = high) OFFSET 0) f ON true
        ORDER BY k.n";

    /// Reads, for each of the requests `$1` in turn, the records of partition `$2` from offset `$3` (inclusive) to `$4`
    /// (exclusive), until they hold `$5` bytes. It stops once all records hold `$6` bytes. `before` and `all_before`
    /// are the sizes of the records before each one, so the first is read however large it is.
    const SELECT_RECORDS: Rows<RequestedRow> = "
        SELECT request, number, time, format, topic, device, payload FROM (
            SELECT k.request, r.*, sum(size) OVER (ROWS UNBOUNDED PRECEDING) - size AS all_before
            FROM unnest($1::int4[], $2::int8[], $3::int8[], $4::int8[], $5::int8[]) k(request, id, low, high, bytes),
                 LATERAL (SELECT *, sum(size) OVER (ORDER BY number ROWS UNBOUNDED PRECEDING) - size AS before
                          FROM records WHERE partition_id = k.id AND number >= low AND number < high) r
            WHERE before < bytes) r
        WHERE all_before < $6";
}

#[derive(FromRow)]
struct PartitionRow {
    id: i64,
    first: i64,
    next: i64,
}

#[derive(FromRow)]
struct TimeRow {
    number: Option<i64>,
    time: Option<i64>,
}

/// A record, with the number of the [`RangeOfRecords`] that has asked for it.
#[derive(FromRow)]
pub struct RequestedRow {
    pub request: i32,
    #[sqlx(flatten)]
    pub record: RecordRow,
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

/// Asks for a partition's first record that was added at `time` or later.
pub struct TimeSearch {
    pub partition: PartitionId,
    pub time: Timestamp,
}

/// Asks for the records with these offsets, up to the one that reaches `max_bytes`.
pub struct RangeOfRecords {
    /// The caller's number for this range, which its rows repeat.
    pub request: usize,
    pub partition: PartitionId,
    pub offsets: Range<i64>,
    pub max_bytes: usize,
}

pub async fn offset_ranges(
    reader: &mut Reader,
    partitions: &[PartitionId],
) -> Result<HashMap<PartitionId, Range<i64>>, BrokerError> {
    let mut ranges = HashMap::new();
    for chunk in partitions.chunks(PARTITIONS_PER_STATEMENT) {
        let ids: Vec<i64> = chunk.iter().map(|partition| partition.0).collect();
        for row in reader.fetch(|| SELECT_OFFSET_RANGES.query().bind(&ids)).await? {
            ranges.insert(PartitionId(row.id), row.first..row.next);
        }
    }
    Ok(ranges)
}

/// Returns one result for each search, in order.
pub async fn first_since(
    reader: &mut Reader,
    searches: &[TimeSearch],
) -> Result<Vec<Option<TimedOffset>>, BrokerError> {
    let mut found = vec![];
    for chunk in searches.chunks(SEARCHES_PER_STATEMENT) {
        let partitions: Vec<i64> = chunk.iter().map(|search| search.partition.0).collect();
        let times: Vec<i64> = chunk.iter().map(|search| search.time.0).collect();
        for row in reader.fetch(|| SELECT_FIRST_SINCE.query().bind(&partitions).bind(&times)).await? {
            found.push(
                row.number.zip(row.time).map(|(offset, time)| TimedOffset { offset, time: Timestamp(time) }),
            );
        }
        reader.meter.charge(ROWS_PER_SEARCH * chunk.len());
    }
    Ok(found)
}

/// Reads the ranges in order with one statement, which ends with the record that reaches [`BYTES_PER_STATEMENT`].
pub async fn in_ranges(
    reader: &mut Reader,
    ranges: &[RangeOfRecords],
) -> Result<Vec<RequestedRow>, BrokerError> {
    let query = || {
        SELECT_RECORDS
            .query()
            .bind(ranges.iter().map(|range| range.request as i32).collect::<Vec<_>>())
            .bind(ranges.iter().map(|range| range.partition.0).collect::<Vec<_>>())
            .bind(ranges.iter().map(|range| range.offsets.start).collect::<Vec<_>>())
            .bind(ranges.iter().map(|range| range.offsets.end).collect::<Vec<_>>())
            .bind(ranges.iter().map(|range| range.max_bytes as i64).collect::<Vec<_>>())
            .bind(BYTES_PER_STATEMENT as i64)
    };
    reader.fetch(query).await
}
