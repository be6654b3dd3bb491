//! Deletes the records that their streams no longer keep, in bounded steps and on a connection other than the writer's.
//!
//! A stream keeps its records for a time, or up to a size, and a removed stream keeps none. The size is that of the
//! whole stream, so a step merges the oldest records of all partitions by their times.

use std::time::Duration;

use sqlx::{Connection, FromRow, PgConnection};
use tokio::time::sleep;

use crate::{
    model::identity::TenantId,
    store::{
        cluster::changes,
        postgres::{
            Store,
            failure::{describe, with_timeout},
            statement::{Rows, Scalar, Statement, statements},
        },
    },
    util::time::Timestamp,
};

/// How long the task sleeps when it has nothing left to delete, or after a failure.
const INTERVAL: Duration = Duration::from_secs(1);
/// A step that takes longer is given up, together with its connection.
const STEP_TIMEOUT: Duration = Duration::from_secs(30);
/// The most records and the most bytes that one transaction deletes. It may exceed them by one record of each
/// partition. The next step deletes the rest.
const RECORDS_PER_STEP: i64 = 5000;
const BYTES_PER_STEP: i64 = 16 << 20;

statements! {
    /// Finds the streams that are removed, or hold a record that is too old at the time `$1`, or are too large.
    const SELECT_DUE_STREAMS: Scalar<i64> = "
        SELECT id FROM streams s, LATERAL (SELECT min(oldest), sum(bytes) FROM partitions WHERE stream_id = s.id) p
        WHERE name IS NULL OR keep > 0 AND min <= $1 - keep OR keep_bytes > 0 AND sum > keep_bytes";

    const SELECT_REMOVED_STREAMS: Scalar<i64> = "SELECT id FROM streams WHERE tenant_id = $1 AND name IS NULL";

    /// Locks stream `$1` and reads its limits. The lock blocks other processes that trim the stream, but no publish.
    const LOCK_STREAM: Rows<StreamRow> = "
        SELECT tenant_id, name IS NULL AS is_removed, keep, keep_bytes FROM streams WHERE id = $1 FOR NO KEY UPDATE";

    const SELECT_STREAM_SIZE: Scalar<i64> = "SELECT sum(bytes)::int8 FROM partitions WHERE stream_id = $1";

    /// Reads about `$2` of the oldest records of stream `$1`, without their payloads. Each partition's share of them is
    /// its share of the stream's records, rounded up. `stop` is the offset after the partition's share.
    const SELECT_OLDEST: Rows<OldRecord> = "
        SELECT time, p.id AS partition_id, number, size, number = stop - 1 AND stop < next AS has_unread_successor FROM (
            SELECT id, first, next, first + ceil($2 * (next - first) / sum(next - first) OVER ())::int8 AS stop
            FROM partitions WHERE stream_id = $1 AND next > first) p, LATERAL (
            SELECT time, number, size FROM records WHERE partition_id = p.id AND number >= first AND number < stop OFFSET 0) r";

    const DELETE_RECORDS: Statement = "DELETE FROM records WHERE partition_id = $1 AND number >= $2 AND number < $3";

    const REDUCE_USAGE: Statement = "UPDATE usage SET bytes = bytes - $2 WHERE tenant_id = $1";

    /// Moves the start of the partitions `$1` past their `$2` deleted records of `$3` bytes.
    const ADVANCE_PARTITIONS: Statement = "
        UPDATE partitions p SET first = first + k.count, bytes = p.bytes - k.bytes,
            oldest = (SELECT time FROM records WHERE partition_id = p.id AND number = p.first + k.count)
        FROM unnest($1::int8[], $2::int8[], $3::int8[]) k(id, count, bytes) WHERE p.id = ANY ($1) AND p.id = k.id";

    const DELETE_STREAM: Statement = "DELETE FROM streams WHERE id = $1";
}

/// The task that keeps all streams within their limits, and prunes the cluster's list of changes. Every broker spawns
/// one with [`Self::run`].
pub struct RetentionTask {
    store: Store,
    /// The connection is dropped after a failure, and the next pass opens a new one.
    connection: Option<PgConnection>,
}

impl RetentionTask {
    pub fn new(store: &Store) -> Self {
        Self { store: store.clone(), connection: None }
    }

    /// Trims the streams and the list of changes in an endless loop. Of several failures in a row, it logs only the
    /// first.
    pub async fn run(mut self) {
        let mut was_failing = false;
        loop {
            let outcome = self.trim_all().await;
            if !was_failing && let Err(error) = &outcome {
                tracing::warn!("cannot delete the streams' old records: {}", describe(error));
            }
            was_failing = outcome.is_err();
            if !matches!(outcome, Ok(true)) {
                sleep(INTERVAL).await;
            }
        }
    }

    /// Deletes one batch of old rows from the list of changes, and one from each stream that needs it. Tells whether
    /// more is due.
    async fn trim_all(&mut self) -> sqlx::Result<bool> {
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => with_timeout(STEP_TIMEOUT, self.store.connect("coapost retention")).await?,
        };
        let query = SELECT_DUE_STREAMS.query().bind(Timestamp::now().0);
        let mut streams = with_timeout(STEP_TIMEOUT, query.fetch_all(&mut connection)).await?;
        // The order is random, so that a stream that always fails does not always keep another from its step.
        fastrand::shuffle(&mut streams);
        let mut has_more =
            with_timeout(STEP_TIMEOUT, changes::prune(&mut connection, Timestamp::now())).await?;
        for stream in streams {
            has_more |= with_timeout(STEP_TIMEOUT, trim(&mut connection, stream, Timestamp::now())).await?;
        }
        self.connection = Some(connection);
        Ok(has_more)
    }
}

/// Deletes the tenant's removed streams with all their records. If this is interrupted, a broker does the rest.
pub async fn purge_removed_streams(store: &Store, tenant: TenantId) -> anyhow::Result<()> {
    let mut connection = store.connect("coapost").await?;
    for stream in SELECT_REMOVED_STREAMS.query().bind(tenant.0).fetch_all(&mut connection).await? {
        while trim(&mut connection, stream, Timestamp::now()).await? {}
    }
    Ok(connection.close().await?)
}

#[derive(FromRow)]
struct StreamRow {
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
}

/// Takes one step: deletes the stream's oldest records that have to go, and tells whether more may have to.
async fn trim(connection: &mut PgConnection, stream: i64, now: Timestamp) -> sqlx::Result<bool> {
    // Without the timeout, a broker that hangs in this transaction would hold up the publishes of other nodes.
    let mut transaction =
        connection.begin_with("BEGIN; SET LOCAL idle_in_transaction_session_timeout = '3s'").await?;
    let Some(limits) = LOCK_STREAM.query().bind(stream).fetch_optional(&mut *transaction).await? else {
        return Ok(false);
    };
    let stored_bytes = SELECT_STREAM_SIZE.query().bind(stream).fetch_one(&mut *transaction).await?;
    let excess_bytes = if limits.is_removed {
        i64::MAX
    } else if limits.keep_bytes == 0 {
        0
    } else {
        stored_bytes - limits.keep_bytes
    };
    let expired_until = (limits.keep != 0).then(|| now.0 - limits.keep);
    let oldest =
        SELECT_OLDEST.query().bind(stream).bind(RECORDS_PER_STEP).fetch_all(&mut *transaction).await?;
    let Selection { records, has_more } = select(oldest, expired_until, excess_bytes);

    delete_records(&mut transaction, limits.tenant_id, records).await?;
    if limits.is_removed && !has_more {
        // No record can have been added since the stream was removed, because appending records and removing a stream
        // both lock the tenant's usage row.
        DELETE_STREAM.query().bind(stream).execute(&mut *transaction).await?;
    }
    transaction.commit().await?;
    Ok(has_more)
}

/// Deletes records from the starts of their partitions, and updates the partitions and the tenant's usage.
async fn delete_records(
    connection: &mut PgConnection,
    tenant: i64,
    mut records: Vec<OldRecord>,
) -> sqlx::Result<()> {
    records.sort_unstable_by_key(|record| (record.partition_id, record.number));
    let mut partitions = vec![];
    let mut counts = vec![];
    let mut sizes = vec![];
    for run in records.chunk_by(|one, next| one.partition_id == next.partition_id) {
        let Some(first) = run.first() else { continue };
        let count = run.len() as i64;
        let query =
            DELETE_RECORDS.query().bind(first.partition_id).bind(first.number).bind(first.number + count);
        query.execute(&mut *connection).await?;
        partitions.push(first.partition_id);
        counts.push(count);
        sizes.push(run.iter().map(|record| i64::from(record.size)).sum::<i64>());
    }
    // The tenant's publishes wait from the update of its usage row until the commit, so that update comes late.
    REDUCE_USAGE.query().bind(tenant).bind(sizes.iter().sum::<i64>()).execute(&mut *connection).await?;
    ADVANCE_PARTITIONS.query().bind(partitions).bind(counts).bind(sizes).execute(connection).await?;
    Ok(())
}

/// The records that one step deletes.
struct Selection {
    records: Vec<OldRecord>,
    /// Whether the step has ended at one of its limits, so that a larger one might have deleted more.
    has_more: bool,
}

/// Selects the records up to the time `expired_until`, and further ones until they hold `excess_bytes`.
fn select(mut oldest: Vec<OldRecord>, expired_until: Option<i64>, excess_bytes: i64) -> Selection {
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
        // An unread successor may be older than all the records that are left here, so the step cannot go past it.
        if bytes >= BYTES_PER_STEP || record.has_unread_successor {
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
                OldRecord { time, partition_id, number, size: 10, has_unread_successor: time == 5 }
            });
        let selected_times = |expired_until, excess_bytes| {
            let Selection { records, has_more } = select(oldest.into(), expired_until, excess_bytes);
            (records.iter().map(|record| record.time).collect::<Vec<_>>(), has_more)
        };
        assert_eq!(selected_times(None, 0), (vec![], false));
        assert_eq!(selected_times(Some(0), 0), (vec![], false));
        assert_eq!(selected_times(Some(2), 0), (vec![1, 2], false));
        assert_eq!(selected_times(Some(1), 21), (vec![1, 2, 4], false));
        assert_eq!(selected_times(Some(100), 0), (vec![1, 2, 4, 5], true));
    }
}
