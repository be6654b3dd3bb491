//! Reads streams in pages and moves cursors, on connections that are separate from the writer's.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    ops::Range,
    sync::Arc,
    time::Duration,
};

use super::{
    cursors::{self, CommittedOffset},
    errors::damaged_row,
    limiter::Requester,
    pool::{ReadPool, Reader},
    records::{self, TimeSearch, TimedOffset},
    stream_pages::{self, PartitionRead, Visibility},
};
use crate::{
    broker::{BrokerError, Cursor, CursorOp, Page, PageSize, PartitionId, Start},
    store::postgres::Store,
};

/// The streams and cursors of all tenants, for the CoAP API, the Kafka listener and the command line.
///
/// The methods do not check that a partition belongs to the requester's tenant, so the caller must have done that. The
/// requester only decides which tenant and device a statement is charged to. No method refuses a device that is past
/// its share of costly reads: the caller either does that, or delays the device. A change to a cursor is committed
/// before the method returns. Clones share the connections and their limits.
#[derive(Clone)]
pub struct StreamStore {
    pub(super) pool: Arc<ReadPool>,
}

impl StreamStore {
    pub fn new(store: &Store) -> Self {
        Self { pool: ReadPool::new(store) }
    }

    /// Charges a request that names `partitions` partitions or streams to the device's share of costly reads.
    pub fn charge_request(&self, requester: Requester, partitions: usize) {
        self.pool.shares.meter(requester.device).charge(partitions);
    }

    /// Returns how long it takes until the device is within its share of costly reads again.
    pub fn time_to_wait(&self, requester: Requester) -> Duration {
        self.pool.shares.time_to_wait(requester.device)
    }

    /// Returns the offsets that each partition holds. A partition that is removed is left out.
    pub async fn offset_ranges(
        &self,
        requester: Requester,
        partitions: &[PartitionId],
    ) -> Result<HashMap<PartitionId, Range<i64>>, BrokerError> {
        records::offset_ranges(&mut self.pool.reader(requester), partitions).await
    }

    /// Finds, for each search, the first record that was added at its time or later.
    pub async fn first_records_since(
        &self,
        requester: Requester,
        searches: &[TimeSearch],
    ) -> Result<Vec<Option<TimedOffset>>, BrokerError> {
        records::first_since(&mut self.pool.reader(requester), searches).await
    }

    /// Reads the first page of visible records from `start` on.
    pub async fn read_page(
        &self,
        requester: Requester,
        partition: PartitionId,
        start: Start,
        size: &PageSize,
        visibility: Visibility,
    ) -> Result<Page, BrokerError> {
        let reader = &mut self.pool.reader(requester);
        let mut missing = None;
        loop {
            let ranges = records::offset_ranges(reader, &[partition]).await?;
            let stored = ranges.get(&partition).ok_or(BrokerError::NoStream)?;
            // If the partition still counts a missing record as stored, its row is lost, and starting over would never
            // end.
            if missing.is_some_and(|offset| stored.start <= offset) {
                return Err(damaged_row(&sqlx::Error::RowNotFound, BrokerError::Rejected));
            }
            let offsets = resolve_start(reader, partition, start, stored).await?..stored.end;
            let read =
                PartitionRead { partition, offsets, size: size.clone(), visibility: visibility.clone() };
            match stream_pages::read(reader, vec![read], usize::MAX).await?.pop() {
                // Retention has deleted the record meanwhile, so the read starts over.
                Some(Err(BrokerError::OffsetGone(offset))) => missing = Some(offset),
                result => return result.unwrap_or(Err(BrokerError::Rejected)),
            }
        }
    }

    /// Returns a page for each of `reads`, in their order. Together the pages end with the record that reaches
    /// `max_bytes`. A page fails with [`BrokerError::OffsetGone`] if its first record has been deleted meanwhile.
    pub async fn read_pages(
        &self,
        requester: Requester,
        reads: Vec<PartitionRead>,
        max_bytes: usize,
    ) -> Result<Vec<Result<Page, BrokerError>>, BrokerError> {
        stream_pages::read(&mut self.pool.reader(requester), reads, max_bytes).await
    }

    /// Returns the offsets of those of the cursors that exist. All cursors belong to one group.
    pub async fn committed_offsets(
        &self,
        cursors: &[&Cursor],
    ) -> Result<HashMap<PartitionId, CommittedOffset>, BrokerError> {
        let Some(first) = cursors.first() else { return Ok(HashMap::new()) };
        let partitions: Vec<_> = cursors.iter().map(|cursor| cursor.partition.0).collect();
        cursors::read(&mut self.reader_of(first), first.group(), &partitions).await
    }

    /// Moves cursors of one group, and returns the partitions whose cursor it has moved. Any other partition no longer
    /// exists, or has too many cursors to take a new one. After an error, some of the cursors may have moved.
    pub async fn move_cursors(
        &self,
        moves: &[(&Cursor, CommittedOffset)],
    ) -> Result<HashSet<PartitionId>, BrokerError> {
        let Some((first, _)) = moves.first() else { return Ok(HashSet::new()) };
        let offsets: BTreeMap<i64, &CommittedOffset> =
            moves.iter().map(|(cursor, offset)| (cursor.partition.0, offset)).collect();
        cursors::commit(&mut self.reader_of(first), first.group(), &offsets).await
    }

    /// Reads, moves or removes a cursor for a CoAP request. Returns the offset that the cursor had before.
    pub(super) async fn run_cursor_op(
        &self,
        cursor: &Cursor,
        operation: CursorOp,
    ) -> Result<Option<i64>, BrokerError> {
        match operation {
            CursorOp::Read => {
                Ok(self.committed_offsets(&[cursor]).await?.get(&cursor.partition).map(|offset| offset.next))
            }
            CursorOp::Move(next) => cursors::move_to(&mut self.reader_of(cursor), cursor, next).await,
            CursorOp::Remove => cursors::remove(&mut self.reader_of(cursor), cursor).await,
        }
    }

    fn reader_of(&self, cursor: &Cursor) -> Reader {
        self.pool.reader(Requester::of(cursor.permit().access()))
    }
}

/// Returns the offset that `start` stands for in a partition that holds the offsets `stored`.
async fn resolve_start(
    reader: &mut Reader,
    partition: PartitionId,
    start: Start,
    stored: &Range<i64>,
) -> Result<i64, BrokerError> {
    match start {
        Start::Offset(offset) if offset < stored.start => Err(BrokerError::OffsetGone(stored.start)),
        Start::Offset(offset) if offset > stored.end => Err(BrokerError::OffsetAhead(stored.end)),
        Start::Offset(offset) => Ok(offset),
        Start::Earliest => Ok(stored.start),
        Start::Latest => Ok(stored.end),
        Start::Since(time) => {
            let first =
                records::first_since(reader, &[TimeSearch { partition, time }]).await?.pop().flatten();
            Ok(first.map_or(stored.end, |first| first.offset.min(stored.end)))
        }
    }
}
