//! Deletes the records that their streams no longer keep.
//!
//! A stream keeps its records for a time, or up to a size, and a removed stream keeps none. The size is that of the
//! whole stream, so a step merges the oldest records of all partitions by their times.
//!
//! A step is one statement that reads and one that deletes, with no transaction around them. So the tenant's usage row
//! is never locked across a round trip.

use sqlx::{FromRow, PgConnection};

use super::step::StepSize;
use crate::{
    model::identity::TenantId,
    store::postgres::statement::{Rows, Statement, statements},
    util::time::Timestamp,
};

statements! {
    /// Finds the streams that are removed, or hold a record that is too old at the time `$1`, or are too large.
    const SELECT_DUE: Rows<DueStream> = "
        SELECT id, tenant_id, name IS NULL AS is_removed, keep, keep_bytes
        FROM streams s, LATERAL (SELECT min(oldest), sum(bytes) FROM partitions WHERE stream_id = s.id) p
        WHERE name IS NULL OR keep > 0 AND min <= $1 - keep OR keep_bytes > 0 AND sum > keep_bytes";

    const SELECT_REMOVED: Rows<DueStream> =
        "SELECT id, tenant_id, true AS is_removed, keep, keep_bytes FROM streams WHERE tenant_id = $1 AND name IS NULL";

    /// Reads up to about twice `$2` of the oldest records of stream `$1`, without their payloads. Each partition's part
    /// of `$2` is its part of the stream's records, and at least an equal part, since a small partition may hold all
    /// the oldest records. `stop` is the offset after the partition's part.
    const SELECT_OLDEST: Rows<OldRecord> = "
        SELECT time, p.id AS partition_id, number, size, number = stop - 1 AND stop < next AS has_unread_successor,
               stream_bytes
        FROM (
            SELECT id, first, next, (sum(bytes) OVER ())::int8 AS stream_bytes,
                   first + ceil($2 * greatest((next - first) / sum(next - first) OVER (), 1.0 / count(*) OVER ()))::int8
                   AS stop
            FROM partitions WHERE stream_id = $1 AND next > first) p, LATERAL (
            SELECT time, number, size FROM records
                WHERE partition_id = p.id AND number >= first AND number < stop OFFSET 0) r";

    /// Deletes the records from the offsets `$3` up to the offsets `$4` in the partitions `$2` of stream `$1`, and
    /// updates those partitions and the tenant's usage.
    ///
    /// The stream's row is locked first, against other processes that trim it. One of those may have deleted some of
    /// the records already, so only what this statement deletes is counted. The usage row is locked late, because the
    /// tenant's publishes wait for it, but before the partitions, as a publish does.
    ///
    /// The statement does not see a record that is appended while it runs. If such a record becomes the first of its
    /// partition, the column `oldest` gets the partition's `newest` in place of that record's time.
    const DELETE_RECORDS: Statement = "
        WITH stream AS (SELECT tenant_id FROM streams WHERE id = $1 FOR NO KEY UPDATE),
        gone AS (
            DELETE FROM records WHERE EXISTS (SELECT FROM stream) AND ctid = ANY (ARRAY(
                SELECT r.ctid FROM unnest($2::int8[], $3::int8[], $4::int8[]) k(id, first, stop), LATERAL (
                    SELECT ctid FROM records WHERE partition_id = k.id AND number >= k.first
                        AND number < k.stop OFFSET 0) r))
            RETURNING partition_id, number, size),
        freed AS (SELECT partition_id, max(number) + 1 AS stop, sum(size) AS bytes FROM gone GROUP BY 1),
        reduced AS (
            UPDATE usage SET bytes = bytes - (SELECT sum(size) FROM gone)
            WHERE tenant_id = (SELECT tenant_id FROM stream) AND EXISTS (SELECT FROM gone) RETURNING 1)
        UPDATE partitions p SET first = f.stop, bytes = p.bytes - f.bytes,
            oldest = coalesce((SELECT time FROM records WHERE partition_id = p.id AND number = f.stop),
                              CASE WHEN p.next > f.stop THEN p.newest END)
        FROM freed f WHERE p.id = ANY ($2) AND p.id = f.partition_id AND EXISTS (SELECT FROM reduced)";

    /// Deletes up to `$2` cursors of stream `$1`.
    const DELETE_CURSORS: Statement = "
        DELETE FROM cursors WHERE ctid = ANY (ARRAY(
            SELECT ctid FROM cursors WHERE partition_id = ANY (ARRAY(SELECT id FROM partitions WHERE stream_id = $1))
            LIMIT $2 FOR UPDATE SKIP LOCKED))";

    const DELETE_STREAM: Statement = "DELETE FROM streams WHERE id = $1";
}

/// A stream that has something to delete, with its limits.
#[derive(FromRow)]
pub struct DueStream {
    pub id: i64,
    tenant_id: i64,
    is_removed: bool,
    /// How many milliseconds a record is kept, or 0 for no limit.
    keep: i64,
    /// How many bytes the stream keeps, or 0 for no limit.
    keep_bytes: i64,
}

/// One of a stream's oldest records. The order of the fields makes them sort oldest first.
#[derive(Clone, Copy, FromRow, PartialEq, Eq, PartialOrd, Ord)]
struct OldRecord {
    time: i64,
    partition_id: i64,
    /// The record's offset.
    number: i64,
    size: i32,
    /// Whether this is the last record that was read of a partition that has more.
    has_unread_successor: bool,
    /// The size of the whole stream at the moment of reading.
    stream_bytes: i64,
}

/// Returns the streams of all tenants that have something to delete.
pub async fn due(connection: &mut PgConnection, now: Timestamp) -> sqlx::Result<Vec<DueStream>> {
    SELECT_DUE.query().bind(now.0).fetch_all(connection).await
}

/// Returns the tenant's streams that are removed and not yet deleted.
pub async fn removed(connection: &mut PgConnection, tenant: TenantId) -> sqlx::Result<Vec<DueStream>> {
    SELECT_REMOVED.query().bind(tenant.0).fetch_all(connection).await
}

impl DueStream {
    pub fn tenant(&self) -> TenantId {
        TenantId(self.tenant_id)
    }

    /// Takes one step: deletes the stream's oldest records that have to go, and tells whether more may have to.
    pub async fn trim(
        &self,
        connection: &mut PgConnection,
        size: StepSize,
        now: Timestamp,
    ) -> sqlx::Result<bool> {
        let oldest =
            SELECT_OLDEST.query().bind(self.id).bind(size.rows()).fetch_all(&mut *connection).await?;
        let excess_bytes = match oldest.first() {
            _ if self.is_removed => i64::MAX,
            Some(record) if self.keep_bytes != 0 => record.stream_bytes - self.keep_bytes,
            _ => 0,
        };
        let expired_until = (self.keep != 0).then(|| now.0 - self.keep);
        let Selection { records, has_more } = select(oldest, expired_until, excess_bytes, size);
        if !records.is_empty() {
            self.delete_records(connection, records).await?;
        }
        if has_more || !self.is_removed {
            return Ok(has_more);
        }

        let cursors =
            DELETE_CURSORS.query().bind(self.id).bind(size.rows()).execute(&mut *connection).await?;
        if cursors.rows_affected() == size.rows() as u64 {
            return Ok(true);
        }
        // No record can have been added since the stream was removed, because appending records and removing a stream
        // both lock the tenant's usage row.
        DELETE_STREAM.query().bind(self.id).execute(connection).await?;
        Ok(false)
    }

    /// Deletes `records`, which are at the starts of their partitions.
    async fn delete_records(
        &self,
        connection: &mut PgConnection,
        mut records: Vec<OldRecord>,
    ) -> sqlx::Result<()> {
        records.sort_unstable_by_key(|record| (record.partition_id, record.number));
        let mut partitions = vec![];
        let mut firsts = vec![];
        let mut stops = vec![];
        for run in records.chunk_by(|one, next| one.partition_id == next.partition_id) {
            let Some(first) = run.first() else { continue };
            partitions.push(first.partition_id);
            firsts.push(first.number);
            stops.push(first.number + run.len() as i64);
        }
        DELETE_RECORDS
            .query()
            .bind(self.id)
            .bind(partitions)
            .bind(firsts)
            .bind(stops)
            .execute(connection)
            .await?;
        Ok(())
    }
}

/// The records that one step deletes.
struct Selection {
    records: Vec<OldRecord>,
    /// Whether the step has ended at one of its limits, so that a larger one might have deleted more.
    has_more: bool,
}

/// Selects the records up to the time `expired_until`, and further ones until they hold `excess_bytes`.
fn select(
    mut oldest: Vec<OldRecord>,
    expired_until: Option<i64>,
    excess_bytes: i64,
    size: StepSize,
) -> Selection {
    oldest.sort_unstable();
    let mut records = vec![];
    let mut bytes = 0;
    for record in oldest {
        let has_expired = expired_until.is_some_and(|time| record.time <= time);
        if !has_expired && bytes >= excess_bytes {
            break;
        }
        records.push(record);
        bytes += i64::from(record.size);
        // If this record's partition has more records than were read, the next of those may be older than the rest of
        // `oldest`. So the step has to end here.
        let is_full = bytes >= size.bytes() || records.len() as i64 >= size.rows();
        if is_full || record.has_unread_successor {
            return Selection { records, has_more: true };
        }
    }
    Selection { records, has_more: false }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_of_all_partitions_go_first_and_a_step_ends_before_an_unread_record() {
        let oldest =
            [(1, 1, 0), (4, 1, 1), (5, 1, 2), (2, 2, 7), (9, 2, 8)].map(|(time, partition_id, number)| {
                OldRecord {
                    time,
                    partition_id,
                    number,
                    size: 10,
                    has_unread_successor: time == 5,
                    stream_bytes: 50,
                }
            });
        let selected_times = |expired_until, excess_bytes| {
            let Selection { records, has_more } =
                select(oldest.into(), expired_until, excess_bytes, StepSize::default());
            (records.iter().map(|record| record.time).collect::<Vec<_>>(), has_more)
        };
        assert_eq!(selected_times(None, 0), (vec![], false));
        assert_eq!(selected_times(Some(0), 0), (vec![], false));
        assert_eq!(selected_times(Some(2), 0), (vec![1, 2], false));
        assert_eq!(selected_times(Some(1), 21), (vec![1, 2, 4], false));
        assert_eq!(selected_times(Some(100), 0), (vec![1, 2, 4, 5], true));
    }
}
