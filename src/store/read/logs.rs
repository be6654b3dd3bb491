//! Reading partitions, beside the group commit. Offsets have no gaps, so every read is one range of an index.

use std::{
    collections::HashMap,
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

use sqlx::{PgPool, Row, postgres::PgRow};
use tokio::time::timeout;

use super::limiter::ConcurrencyLimiter;
use crate::{
    broker::{BrokerError, Page, PageSize, PartitionId, Record, Start},
    model::{identity::TenantId, path::TopicPath},
    store::{postgres::database::Store, write::topics::path_of},
    util::time::Timestamp,
};

/// How many reads of streams and cursors are under way at once: in all, and for one tenant.
pub const AT_ONCE: u32 = 4;
const AT_ONCE_FOR_TENANT: usize = 2;
const STATEMENT_TIMEOUT: Duration = Duration::from_millis(2500);
/// One statement reads at most this much, and the record that reaches the number of bytes.
const STEP_RECORDS: usize = 4000;
pub const STEP_BYTES: usize = 1 << 20;
/// How long a read goes on past records that its reader may not see.
const SEARCH: Duration = Duration::from_millis(500);

/// All tenants' streams. Cheap to clone.
#[derive(Clone)]
pub struct StreamStore {
    pub(in crate::store) pool: PgPool,
    pub(in crate::store) turns: Arc<ConcurrencyLimiter>,
}

impl StreamStore {
    pub fn new(store: &Store) -> Self {
        Self {
            pool: store.indexed.clone(),
            turns: Arc::new(ConcurrencyLimiter::new(AT_ONCE as usize, AT_ONCE_FOR_TENANT)),
        }
    }

    /// The offsets that each partition holds. One that is removed is left out.
    pub async fn extents(
        &self,
        tenant: TenantId,
        partitions: impl IntoIterator<Item = PartitionId>,
    ) -> Result<HashMap<PartitionId, Range<i64>>, BrokerError> {
        let query = sqlx::query_as("SELECT id, first, next FROM partitions WHERE id = ANY ($1)");
        let query = query.bind(partitions.into_iter().map(|id| id.0).collect::<Vec<_>>());
        let rows: Vec<(i64, i64, i64)> = self.turns.run(tenant, briefly(query.fetch_all(&self.pool))).await?;
        Ok(rows.into_iter().map(|(id, first, next)| (PartitionId(id), first..next)).collect())
    }

    pub async fn extent(&self, tenant: TenantId, partition: PartitionId) -> Result<Range<i64>, BrokerError> {
        self.extents(tenant, [partition]).await?.remove(&partition).ok_or(BrokerError::NoStream)
    }

    /// The offset and the time of the first record of `time` or later.
    pub async fn first_since(
        &self,
        tenant: TenantId,
        partition: PartitionId,
        time: Timestamp,
    ) -> Result<Option<(i64, Timestamp)>, BrokerError> {
        let query = "
            WITH RECURSIVE halving(low, high) AS (
                SELECT first, next FROM partitions WHERE id = $1
                UNION ALL
                SELECT CASE WHEN early THEN middle + 1 ELSE low END, CASE WHEN early THEN high ELSE middle END
                FROM halving, LATERAL (SELECT number AS middle, time < $2 AS early FROM records
                                       WHERE partition_id = $1 AND number = (low + high) / 2 OFFSET 0) r
                WHERE low < high)
            SELECT number, time FROM records WHERE partition_id = $1 AND number = (SELECT low FROM halving WHERE low = high)";
        let query = sqlx::query_as(query).bind(partition.0).bind(time.0);
        let row: Option<(i64, i64)> =
            self.turns.run(tenant, briefly(query.fetch_optional(&self.pool))).await?;
        Ok(row.map(|(offset, time)| (offset, Timestamp(time))))
    }

    /// The first page from `start` on, of the records whose topics pass `shows`.
    pub async fn read(
        &self,
        (tenant, partition): (TenantId, PartitionId),
        start: Start,
        size: &PageSize,
        shows: impl Fn(&TopicPath) -> bool,
    ) -> Result<Page, BrokerError> {
        loop {
            let held = self.extent(tenant, partition).await?;
            let from = match start {
                Start::Offset(offset) if offset < held.start => {
                    return Err(BrokerError::OffsetGone(held.start));
                }
                Start::Offset(offset) if offset > held.end => return Err(BrokerError::OffsetAhead(held.end)),
                Start::Offset(offset) => offset,
                Start::Earliest => held.start,
                Start::Latest => held.end,
                Start::Since(time) => self
                    .first_since(tenant, partition, time)
                    .await?
                    .map_or(held.end, |(at, _)| at.min(held.end)),
            };
            match self.read_span((tenant, partition), from..held.end, size, &shows).await {
                // They were deleted a moment ago, unless the partition still claims them.
                Err(BrokerError::OffsetGone(_))
                    if self
                        .extents(tenant, [partition])
                        .await?
                        .get(&partition)
                        .is_none_or(|now| now.start > from) => {}
                Err(BrokerError::OffsetGone(_)) => return Err(BrokerError::Rejected),
                other => return other,
            }
        }
    }

    /// The first page of offsets that the partition has been seen to hold.
    pub async fn read_span(
        &self,
        (tenant, partition): (TenantId, PartitionId),
        wanted: Range<i64>,
        size: &PageSize,
        shows: impl Fn(&TopicPath) -> bool,
    ) -> Result<Page, BrokerError> {
        let query = "
            SELECT number, time, format, topic, device, payload FROM (
                SELECT *, sum(size) OVER (ORDER BY number ROWS UNBOUNDED PRECEDING) - size AS before FROM records
                WHERE partition_id = $1 AND number >= $2 AND number < $3) r
            WHERE before < $4 ORDER BY number";
        let lease = size.budget.lease(0).ok_or(BrokerError::MemoryExhausted)?;
        let mut page = Page { records: vec![], more: false, span: wanted.start..wanted.start, lease };
        let (began, mut bytes, mut looked) = (Instant::now(), 0, 0);
        let is_full = |page: &Page, bytes| page.records.len() >= size.records || bytes >= size.bytes;
        while page.span.end < wanted.end
            && !is_full(&page, bytes)
            && (looked == 0 || began.elapsed() < SEARCH)
        {
            // Each step is as large as all before it, so that hidden records take few of them.
            let count = (size.records - page.records.len()).max(looked).min(STEP_RECORDS);
            let room =
                if looked == page.records.len() { STEP_BYTES.min(size.bytes - bytes) } else { STEP_BYTES };
            let query = sqlx::query(query).bind(partition.0).bind(page.span.end);
            let query = query.bind(wanted.end.min(page.span.end + count as i64)).bind(room as i64);
            let rows = self.turns.run(tenant, briefly(query.fetch_all(&self.pool))).await?;
            if rows.first().and_then(|row| row.try_get(0).ok()) != Some(page.span.end) {
                if looked == 0 {
                    return Err(BrokerError::OffsetGone(page.span.end));
                }
                break;
            }
            for row in &rows {
                let record = record_of(row).map_err(|_| BrokerError::Rejected)?;
                (page.span.end, looked) = (record.number + 1, looked + 1);
                if shows(&record.topic) {
                    bytes += record.size();
                    page.lease.grow(2 * record.size()).then_some(()).ok_or(BrokerError::MemoryExhausted)?;
                    page.records.push(record);
                }
                if is_full(&page, bytes) {
                    break;
                }
            }
        }
        Ok(Page { more: page.span.end < wanted.end, ..page })
    }
}

/// From the columns `number, time, format, topic, device, payload`.
pub fn record_of(row: &PgRow) -> sqlx::Result<Record> {
    Ok(Record {
        number: row.try_get(0)?,
        time: row.try_get::<Option<i64>, _>(1)?.map(Timestamp),
        format: row.try_get::<i32, _>(2)? as u16,
        topic: path_of(row.try_get(3)?)?,
        device: row.try_get::<Option<&str>, _>(4)?.map(Into::into),
        payload: row.try_get::<Vec<u8>, _>(5)?.into(),
        commit_seq: 0,
    })
}

/// Runs a statement that somebody waits for.
pub async fn briefly<T>(statement: impl Future<Output = sqlx::Result<T>>) -> Result<T, BrokerError> {
    timeout(STATEMENT_TIMEOUT, statement).await.ok().and_then(Result::ok).ok_or(BrokerError::StoreDown)
}
