//! Reads a stream's last records, and optionally those that follow, without regard to the policy.

use std::collections::VecDeque;

use bytes::Bytes;

use super::{
    error::{AdminError, Result},
    lookup,
    operator::Operator,
};
use crate::{
    api::records::{RecordKind, to_wire},
    broker::{BrokerError, PageSize, PartitionId, Record, Start},
    model::record::WireRecord,
    store::read::{Requester, StreamStore, Visibility},
    util::budget::Budget,
};

/// How much of each partition is held in memory. The next page is read once this one is used up.
const PAGE_RECORDS: usize = 500;
const PAGE_BYTES: usize = 1 << 20;

pub struct TailRequest {
    pub stream: String,
    /// How many of the last records to start with, in all partitions together.
    pub records: u32,
    /// Only this partition.
    pub partition: Option<u16>,
}

/// Merges the partitions of a stream by the time of their records.
///
/// Call [`Self::next`] until it returns `None`, which is at the end that the stream had when the tail was opened.
/// To follow the stream, wait a moment, call [`Self::refresh`] and go on.
pub struct Tail {
    store: StreamStore,
    requester: Requester,
    readers: Vec<PartitionReader>,
    /// The sizes of the gaps that were found and are not yet reported.
    gaps: VecDeque<i64>,
}

pub enum TailEvent {
    /// A record in the form in which a client gets it.
    Record { partition: u16, record: WireRecord },
    /// Retention has deleted this many records before they were read.
    Gap(i64),
}

/// Reads one partition from the offset `next` up to `end`.
struct PartitionReader {
    id: PartitionId,
    next: i64,
    end: i64,
    /// The records before `next` that are read but not yet taken.
    buffer: VecDeque<Record>,
}

impl Tail {
    pub async fn open(operator: &Operator<'_>, tenant: &str, request: TailRequest) -> Result<Self> {
        let mut connection = operator.connect().await?;
        let tenant = lookup::tenant(&mut connection, tenant).await?;
        let stream = lookup::stream(&mut connection, &tenant, &request.stream).await?;
        drop(connection);
        let partitions: Vec<PartitionId> = match request.partition {
            Some(number) => {
                vec![stream.partition(number.into()).map_err(|error| AdminError::NotFound(error.into()))?]
            }
            None => stream.partition_ids().collect(),
        };

        // Any one partition may hold all of the stream's last `count` records. So each reader starts `count` records
        // before its partition's end, and the oldest records are then skipped until `count` are left in total.
        let count = i64::from(request.records);
        let store = StreamStore::new(operator.store);
        let requester = Requester::operator(tenant.id());
        let mut readers = Vec::new();
        for (id, offsets) in
            store.offset_ranges(requester, &partitions).await.map_err(AdminError::internal)?
        {
            let next = offsets.start.max(offsets.end - count);
            readers.push(PartitionReader { id, next, end: offsets.end, buffer: VecDeque::new() });
        }
        let surplus = readers.iter().map(|reader| reader.end - reader.next).sum::<i64>() - count;
        let mut tail = Self { store, requester, readers, gaps: VecDeque::new() };
        for _ in 0..surplus {
            tail.fill_buffers().await?;
            tail.take_oldest();
        }
        Ok(tail)
    }

    pub async fn next(&mut self) -> Result<Option<TailEvent>> {
        self.fill_buffers().await?;
        if let Some(deleted) = self.gaps.pop_front() {
            return Ok(Some(TailEvent::Gap(deleted)));
        }
        Ok(self.take_oldest().map(|(partition, record)| TailEvent::Record {
            partition: partition.number(),
            record: to_wire(&record, RecordKind::Stream, Bytes::clone),
        }))
    }

    /// Moves the end of each partition up to the records that have been appended since.
    pub async fn refresh(&mut self) -> Result<()> {
        let partitions: Vec<PartitionId> = self.readers.iter().map(|reader| reader.id).collect();
        let extents =
            self.store.offset_ranges(self.requester, &partitions).await.map_err(AdminError::internal)?;
        for reader in &mut self.readers {
            reader.end =
                extents.get(&reader.id).ok_or_else(|| AdminError::not_found("the stream was removed"))?.end;
        }
        Ok(())
    }

    /// Reads a page for each partition that has records left and none in its buffer.
    async fn fill_buffers(&mut self) -> Result<()> {
        for reader in &mut self.readers {
            while reader.buffer.is_empty() && reader.next < reader.end {
                let records = PAGE_RECORDS.min((reader.end - reader.next) as usize);
                let size = PageSize { records, bytes: PAGE_BYTES, budget: Budget::new(usize::MAX) };
                match self
                    .store
                    .read_page(self.requester, reader.id, Start::Offset(reader.next), &size, Visibility::All)
                    .await
                {
                    Ok(page) => {
                        reader.next = page.span.end;
                        reader.buffer = page.records.into();
                    }
                    Err(BrokerError::OffsetGone(earliest)) => {
                        self.gaps.push_back(earliest - reader.next);
                        reader.next = earliest;
                    }
                    Err(error) => return Err(AdminError::internal(error)),
                }
            }
        }
        Ok(())
    }

    /// Takes the oldest record out of the buffers. Of two with the same time, the lower partition's comes first.
    fn take_oldest(&mut self) -> Option<(PartitionId, Record)> {
        let with_records = self.readers.iter_mut().filter(|reader| !reader.buffer.is_empty());
        let reader =
            with_records.min_by_key(|reader| (reader.buffer.front().map(|record| record.time), reader.id))?;
        Some((reader.id, reader.buffer.pop_front()?))
    }
}
