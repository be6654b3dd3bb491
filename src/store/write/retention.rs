//! Deleting the records that their streams no longer keep, in steps and beside the group commit.

use std::time::Duration;

use sqlx::{Connection, PgConnection};
use tokio::time::{sleep, timeout};

use crate::{
    model::identity::TenantId,
    store::{
        cluster::changes,
        postgres::{database::Store, failure::describe},
    },
    util::time::Timestamp,
};

/// How often the streams are looked at.
const PERIOD: Duration = Duration::from_secs(1);
const STEP_TIMEOUT: Duration = Duration::from_secs(30);
/// The most that one transaction deletes, give or take one record of each partition.
const STEP_RECORDS: i64 = 5000;
const STEP_BYTES: i64 = 16 << 20;

/// A record's time, partition, offset and size, and whether it is the last that is known of a partition which has more.
/// They sort oldest first.
type Head = (i64, i64, i64, i32, bool);

impl Store {
    /// Keeps all streams within their limits, and the list of changes short. It never returns.
    pub async fn enforce_retention(self) {
        let (mut connection, mut was_failing) = (None, false);
        loop {
            let outcome = self.sweep(&mut connection).await;
            if let Some(error) = outcome.as_ref().err().filter(|_| !was_failing) {
                tracing::warn!("cannot delete the streams' old records: {}", describe(error));
            }
            was_failing = outcome.is_err();
            if !outcome.unwrap_or(false) {
                sleep(PERIOD).await;
            }
        }
    }

    /// Gives each stream that needs it one step. Tells whether any has more to lose at once.
    async fn sweep(&self, kept: &mut Option<PgConnection>) -> sqlx::Result<bool> {
        let mut connection = match kept.take() {
            Some(connection) => connection,
            None => within(self.connect("coapost retention")).await?,
        };
        let query = "
            SELECT id FROM streams s, LATERAL (SELECT min(oldest), sum(bytes) FROM partitions WHERE stream_id = s.id) p
            WHERE name IS NULL OR keep > 0 AND min <= $1 - keep OR keep_bytes > 0 AND sum > keep_bytes";
        let mut due: Vec<i64> =
            within(sqlx::query_scalar(query).bind(Timestamp::now().0).fetch_all(&mut connection)).await?;
        // So that one which always fails does not always come before another.
        fastrand::shuffle(&mut due);
        let mut more = within(changes::prune(&mut connection, Timestamp::now())).await?;
        for stream in due {
            more |= within(step(&mut connection, stream, Timestamp::now())).await?;
        }
        *kept = Some(connection);
        Ok(more)
    }

    /// Deletes the tenant's removed streams. If it is broken off, a broker does the rest.
    pub async fn drain_streams(&self, tenant: TenantId) -> anyhow::Result<()> {
        let mut connection = self.connect("coapost").await?;
        let query = "SELECT id FROM streams WHERE tenant_id = $1 AND name IS NULL";
        for stream in sqlx::query_scalar(query).bind(tenant.0).fetch_all(&mut connection).await? {
            while step(&mut connection, stream, Timestamp::now()).await? {}
        }
        Ok(connection.close().await?)
    }
}

async fn within<T>(work: impl Future<Output = sqlx::Result<T>>) -> sqlx::Result<T> {
    timeout(STEP_TIMEOUT, work).await.map_err(|_| sqlx::Error::Io(std::io::ErrorKind::TimedOut.into()))?
}

/// Deletes the stream's oldest records that have to go, and tells whether it has left any of those.
async fn step(connection: &mut PgConnection, stream: i64, now: Timestamp) -> sqlx::Result<bool> {
    // A broker that hangs here would hold up the publishes of other nodes.
    let mut transaction =
        connection.begin_with("BEGIN; SET LOCAL idle_in_transaction_session_timeout = '3s'").await?;
    // The lock keeps out others who trim this stream, and no publish.
    let query =
        "SELECT tenant_id, name IS NULL, keep, keep_bytes FROM streams WHERE id = $1 FOR NO KEY UPDATE";
    let row = sqlx::query_as(query).bind(stream).fetch_optional(&mut *transaction).await?;
    let Some((tenant, is_removed, keep, keep_bytes)): Option<(i64, bool, i64, i64)> = row else {
        return Ok(false);
    };
    let query =
        sqlx::query_scalar("SELECT sum(bytes)::int8 FROM partitions WHERE stream_id = $1").bind(stream);
    let stored: i64 = query.fetch_one(&mut *transaction).await?;
    let excess = match keep_bytes {
        _ if is_removed => i64::MAX,
        0 => 0,
        _ => stored - keep_bytes,
    };
    // Each partition's share of the step is its share of the records.
    let query = "
        SELECT time, p.id, number, size, number = stop - 1 AND stop < next FROM (
            SELECT id, first, next, first + ceil($2 * (next - first) / sum(next - first) OVER ())::int8 AS stop
            FROM partitions WHERE stream_id = $1 AND next > first) p, LATERAL (
            SELECT time, number, size FROM records WHERE partition_id = p.id AND number >= first AND number < stop OFFSET 0) r";
    let heads = sqlx::query_as(query).bind(stream).bind(STEP_RECORDS).fetch_all(&mut *transaction).await?;
    let (mut doomed, more) = choose(heads, if keep == 0 { i64::MIN } else { now.0 - keep }, excess);

    doomed.sort_unstable_by_key(|(_, partition, offset, ..)| (*partition, *offset));
    let (mut ids, mut counts, mut sizes) = (vec![], vec![], vec![]);
    for run in doomed.chunk_by(|one, next| one.1 == next.1) {
        let Some(&(_, partition, first, ..)) = run.first() else { continue };
        let query =
            sqlx::query("DELETE FROM records WHERE partition_id = $1 AND number >= $2 AND number < $3");
        query.bind(partition).bind(first).bind(first + run.len() as i64).execute(&mut *transaction).await?;
        ids.push(partition);
        counts.push(run.len() as i64);
        sizes.push(run.iter().map(|(.., size, _)| i64::from(*size)).sum::<i64>());
    }
    // From here on the tenant's publishes wait, so it comes last.
    let query = sqlx::query("UPDATE usage SET bytes = bytes - $2 WHERE tenant_id = $1").bind(tenant);
    query.bind(sizes.iter().sum::<i64>()).execute(&mut *transaction).await?;
    let query = "
        UPDATE partitions p SET first = first + k.count, bytes = p.bytes - k.bytes,
            oldest = (SELECT time FROM records WHERE partition_id = p.id AND number = p.first + k.count)
        FROM unnest($1::int8[], $2::int8[], $3::int8[]) k(id, count, bytes) WHERE p.id = ANY ($1) AND p.id = k.id";
    sqlx::query(query).bind(ids).bind(counts).bind(sizes).execute(&mut *transaction).await?;
    if is_removed && !more {
        // No record was added since it was removed, since both need the usage row.
        sqlx::query("DELETE FROM streams WHERE id = $1").bind(stream).execute(&mut *transaction).await?;
    }
    transaction.commit().await.map(|()| more)
}

/// Picks the records up to the time `until`, and further ones until `excess` bytes are picked. Also tells whether
/// more would go if the step were larger.
fn choose(mut heads: Vec<Head>, until: i64, excess: i64) -> (Vec<Head>, bool) {
    heads.sort_unstable();
    let (mut doomed, mut bytes) = (vec![], 0);
    for head @ (time, .., size, is_horizon) in heads {
        if time > until && bytes >= excess {
            break;
        }
        doomed.push(head);
        bytes += i64::from(size);
        // Past a horizon it is not known which record is the oldest.
        if bytes >= STEP_BYTES || is_horizon {
            return (doomed, true);
        }
    }
    (doomed, false)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_of_all_partitions_go_first_and_a_step_ends_where_its_knowledge_does() {
        let heads = [(1, 1, 0), (4, 1, 1), (5, 1, 2), (2, 2, 7), (9, 2, 8)]
            .map(|(time, id, at)| (time, id, at, 10, time == 5));
        let times = |until, excess| {
            let (doomed, more) = choose(heads.into(), until, excess);
            (doomed.iter().map(|head| head.0).collect::<Vec<_>>(), more)
        };
        assert_eq!(times(0, 0), (vec![], false));
        assert_eq!(times(2, 0), (vec![1, 2], false));
        assert_eq!(times(1, 21), (vec![1, 2, 4], false));
        assert_eq!(times(100, 0), (vec![1, 2, 4, 5], true));
    }
}
