//! Reads streams in pages and moves cursors, on a connection pool that is separate from the writer's connection.

use std::{
    collections::{BTreeMap, HashMap},
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use sqlx::PgPool;

use super::{
    cursors::{self, CommittedOffset},
    errors::{damaged_row, run_statement},
    limiter::ConcurrencyLimiter,
    records::{self, BYTES_PER_STATEMENT, TimedOffset},
};
use crate::{
    broker::{BrokerError, Cursor, CursorOp, MAX_CURSORS, Page, PageSize, PartitionId, Start},
    model::{identity::TenantId, path::TopicPath},
    store::postgres::{STREAM_POOL_SIZE, Store},
    util::time::Timestamp,
};

/// How many of the pool's connections one tenant uses at once. Its further statements wait.
const MAX_STATEMENTS_PER_TENANT: usize = 2;
/// One statement reads at most this many records. A larger page takes several.
const RECORDS_PER_STATEMENT: usize = 4000;
/// How long a read keeps skipping records that its reader may not see. After that, it returns the page unfilled.
const MAX_READ_TIME: Duration = Duration::from_millis(500);

/// The streams and cursors of all tenants, for the CoAP API, the Kafka listener and the command line.
///
/// The methods do not check that a partition belongs to `tenant`, so the caller must have done that. `tenant` only
/// decides whose share of the pool a statement uses. A change to a cursor is committed before the method returns.
/// Clones share the pool and its limits.
#[derive(Clone)]
pub struct StreamStore {
    pool: PgPool,
    limiter: Arc<ConcurrencyLimiter>,
}

impl StreamStore {
    pub fn new(store: &Store) -> Self {
        let limiter = ConcurrencyLimiter::new(STREAM_POOL_SIZE as usize, MAX_STATEMENTS_PER_TENANT);
        Self { pool: store.stream_pool.clone(), limiter: Arc::new(limiter) }
    }

    /// Returns the offsets that each partition holds. A partition that is removed is left out.
    pub async fn offset_ranges(
        &self,
        tenant: TenantId,
        partitions: impl IntoIterator<Item = PartitionId>,
    ) -> Result<HashMap<PartitionId, Range<i64>>, BrokerError> {
        let ids = partitions.into_iter().map(|partition| partition.0).collect();
        self.run(tenant, records::offset_ranges(&self.pool, ids)).await
    }

    pub async fn offset_range(
        &self,
        tenant: TenantId,
        partition: PartitionId,
    ) -> Result<Range<i64>, BrokerError> {
        self.offset_ranges(tenant, [partition]).await?.remove(&partition).ok_or(BrokerError::NoStream)
    }

    /// Finds the first record that was added at `time` or later.
    pub async fn first_record_since(
        &self,
        tenant: TenantId,
        partition: PartitionId,
        time: Timestamp,
    ) -> Result<Option<TimedOffset>, BrokerError> {
        self.run(tenant, records::first_since(&self.pool, partition, time)).await
    }

    /// Reads the first page from `start` on, of the records whose topics pass `is_visible`.
    pub async fn read_page(
        &self,
        tenant: TenantId,
        partition: PartitionId,
        start: Start,
        size: &PageSize,
        is_visible: impl Fn(&TopicPath) -> bool,
    ) -> Result<Page, BrokerError> {
        loop {
            let stored = self.offset_range(tenant, partition).await?;
            let from = match start {
                Start::Offset(offset) if offset < stored.start => {
                    return Err(BrokerError::OffsetGone(stored.start));
                }
                Start::Offset(offset) if offset > stored.end => {
                    return Err(BrokerError::OffsetAhead(stored.end));
                }
                Start::Offset(offset) => offset,
                Start::Earliest => stored.start,
                Start::Latest => stored.end,
                Start::Since(time) => {
                    let first = self.first_record_since(tenant, partition, time).await?;
                    first.map_or(stored.end, |first| first.offset.min(stored.end))
                }
            };
            match self.read_range(tenant, partition, from..stored.end, size, &is_visible).await {
                Err(BrokerError::OffsetGone(_)) => {}
                result => return result,
            }
            // Retention has deleted the record meanwhile, so the read starts over. If the partition still counts the
            // record as stored, its row is missing, and starting over would never end.
            let ranges = self.offset_ranges(tenant, [partition]).await?;
            if ranges.get(&partition).is_some_and(|stored| stored.start <= from) {
                return Err(damaged_row(&sqlx::Error::RowNotFound, BrokerError::Rejected));
            }
        }
    }

    /// Reads the first page of `offsets`, which the partition has been seen to hold. Fails with
    /// [`BrokerError::OffsetGone`] if the first of them has been deleted since.
    pub async fn read_range(
        &self,
        tenant: TenantId,
        partition: PartitionId,
        offsets: Range<i64>,
        size: &PageSize,
        is_visible: impl Fn(&TopicPath) -> bool,
    ) -> Result<Page, BrokerError> {
        let lease = size.budget.lease(0).ok_or(BrokerError::MemoryExhausted)?;
        let mut page = Page { records: vec![], more: false, span: offsets.start..offsets.start, lease };
        let began = Instant::now();
        let mut bytes = 0;
        // `examined` also counts the records that `is_visible` hides.
        let mut examined = 0;
        let is_full = |page: &Page, bytes| page.records.len() >= size.records || bytes >= size.bytes;
        while page.span.end < offsets.end
            && !is_full(&page, bytes)
            && (examined == 0 || began.elapsed() < MAX_READ_TIME)
        {
            // Each statement reads at least as many records as all earlier ones together, up to the limit, so that a
            // long run of hidden records takes few statements.
            let count = (size.records - page.records.len()).max(examined).min(RECORDS_PER_STATEMENT);
            let max_bytes = if examined == page.records.len() {
                BYTES_PER_STATEMENT.min(size.bytes - bytes)
            } else {
                BYTES_PER_STATEMENT
            };
            let next = page.span.end..offsets.end.min(page.span.end + count as i64);
            let rows = self.run(tenant, records::in_range(&self.pool, partition, next, max_bytes)).await?;
            if rows.first().map(|row| row.number) != Some(page.span.end) {
                if examined == 0 {
                    return Err(BrokerError::OffsetGone(page.span.end));
                }
                break;
            }
            for row in rows {
                let record = row.into_record().map_err(|error| damaged_row(&error, BrokerError::Rejected))?;
                page.span.end = record.number + 1;
                examined += 1;
                if is_visible(&record.topic) {
                    bytes += record.size();
                    // The budget is charged for the record and for its copy in the response.
                    if !page.lease.grow(2 * record.size()) {
                        return Err(BrokerError::MemoryExhausted);
                    }
                    page.records.push(record);
                }
                if is_full(&page, bytes) {
                    break;
                }
            }
        }
        Ok(Page { more: page.span.end < offsets.end, ..page })
    }

    /// Returns the offsets of those of the cursors that exist. All cursors belong to one group.
    pub async fn committed_offsets(
        &self,
        cursors: &[&Cursor],
    ) -> Result<HashMap<PartitionId, CommittedOffset>, BrokerError> {
        let Some(first) = cursors.first() else { return Ok(HashMap::new()) };
        let partitions = cursors.iter().map(|cursor| cursor.partition.0).collect();
        self.run(first.permit().tenant(), cursors::read(&self.pool, first.group(), partitions)).await
    }

    /// Moves cursors of one group, and returns the partitions whose cursor it has moved. Any other partition no longer
    /// exists, or has too many cursors to take a new one.
    pub async fn move_cursors(
        &self,
        moves: &[(&Cursor, CommittedOffset)],
    ) -> Result<Vec<PartitionId>, BrokerError> {
        let Some((first, _)) = moves.first() else { return Ok(vec![]) };
        let offsets: BTreeMap<i64, &CommittedOffset> =
            moves.iter().map(|(cursor, offset)| (cursor.partition.0, offset)).collect();
        let committing = cursors::commit(&self.pool, first.group(), &offsets, Timestamp::now());
        self.run(first.permit().tenant(), committing).await
    }

    /// Reads, moves or removes a cursor for a CoAP request. Returns the offset that the cursor had before.
    pub(super) async fn run_cursor_op(
        &self,
        cursor: &Cursor,
        operation: CursorOp,
    ) -> Result<Option<i64>, BrokerError> {
        let tenant = cursor.permit().tenant();
        let before =
            self.committed_offsets(&[cursor]).await?.get(&cursor.partition).map(|offset| offset.next);
        match operation {
            CursorOp::Read => {}
            CursorOp::Move(next) => {
                let stored = self.offset_range(tenant, cursor.partition).await?;
                if next > stored.end {
                    return Err(BrokerError::OffsetAhead(stored.end));
                }
                let moved =
                    self.move_cursors(&[(cursor, CommittedOffset { next, note: Bytes::new() })]).await?;
                if moved.is_empty() {
                    return Err(BrokerError::TooManyCursors(MAX_CURSORS));
                }
            }
            CursorOp::Remove => {
                self.run(tenant, cursors::remove(&self.pool, cursor.group(), cursor.partition)).await?;
            }
        }
        Ok(before)
    }

    /// Runs one statement within the tenant's share of the pool.
    async fn run<T>(
        &self,
        tenant: TenantId,
        statement: impl Future<Output = sqlx::Result<T>>,
    ) -> Result<T, BrokerError> {
        self.limiter.run(tenant, run_statement(statement)).await
    }
}
