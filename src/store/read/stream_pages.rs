//! Reads pages of records from any number of partitions, with statements that each serve many of them.

use std::{
    ops::Range,
    time::{Duration, Instant},
};

use super::{
    errors::damaged_row,
    pacer::Pacer,
    page_builder::PageBuilder,
    pool::Reader,
    records::{self, BYTES_PER_STATEMENT, RangeOfRecords, RecordRow},
    shares::{BYTES_PER_ROW, Meter},
};
use crate::{
    broker::{BrokerError, Page, PageSize, PartitionId, RECORD_OVERHEAD},
    policy::Scope,
};

/// One statement examines at most this many records, in all its partitions together.
const RECORDS_PER_STATEMENT: usize = 4000;
/// After this time a read starts no further statement, and returns its pages even if they are not full.
const MAX_READ_TIME: Duration = Duration::from_millis(500);

/// Which of a partition's records a reader may see.
#[derive(Clone)]
pub enum Visibility {
    /// An operator sees all records.
    All,
    Within(Scope),
}

/// Asks for the first page of `offsets`, which the partition has been seen to hold.
pub struct PartitionRead {
    pub partition: PartitionId,
    pub offsets: Range<i64>,
    pub size: PageSize,
    pub visibility: Visibility,
}

/// Returns a page for each of `reads`, in their order. Together the pages end with the record that reaches `max_bytes`.
/// A page fails with [`BrokerError::OffsetGone`] if its first record has been deleted meanwhile.
///
/// Only the records that the reader may not see are charged to its share.
pub async fn read(
    reader: &mut Reader,
    reads: Vec<PartitionRead>,
    max_bytes: usize,
) -> Result<Vec<Result<Page, BrokerError>>, BrokerError> {
    let mut pages = reads.into_iter().map(PartialPage::new).collect::<Result<Vec<_>, _>>()?;
    let mut bytes_left = max_bytes;
    let began = Instant::now();
    loop {
        let ranges = next_ranges(&pages);
        let Some(first) = ranges.first() else { break };
        let rows = records::in_ranges(reader, &ranges).await?;
        let mut pacer = Pacer::start();
        for row in rows {
            if bytes_left > 0
                && let Some(page) = pages.get_mut(row.request as usize)
            {
                bytes_left = bytes_left.saturating_sub(page.take(row.record, &mut reader.meter));
            }
            pacer.pace().await;
        }
        // A statement may end before it reaches its later ranges, but it reads the first record of its first one.
        if let Some(page) = pages.get_mut(first.request)
            && page.next == first.offsets.start
        {
            page.end_at_missing_record();
        }
        if bytes_left == 0 || began.elapsed() >= MAX_READ_TIME {
            break;
        }
    }
    Ok(pages.into_iter().map(PartialPage::finish).collect())
}

/// Chooses what the next statement reads. Earlier pages come first.
fn next_ranges(pages: &[PartialPage]) -> Vec<RangeOfRecords> {
    let mut ranges = vec![];
    let mut records_left = RECORDS_PER_STATEMENT;
    for (request, page) in pages.iter().enumerate() {
        if records_left > 0 && page.is_open() {
            let range = page.next_range(request, records_left);
            records_left -= (range.offsets.end - range.offsets.start) as usize;
            ranges.push(range);
        }
    }
    ranges
}

/// One partition's page while it is being read.
struct PartialPage {
    read: PartitionRead,
    page: PageBuilder,
    /// The offset of the first record that has not been examined.
    next: i64,
    has_hidden_records: bool,
    /// This is set once the page has to end before it is full.
    early_end: Option<Result<(), BrokerError>>,
}

impl PartialPage {
    fn new(read: PartitionRead) -> Result<Self, BrokerError> {
        let page = PageBuilder::new(&read.size)?;
        Ok(Self { next: read.offsets.start, read, page, has_hidden_records: false, early_end: None })
    }

    fn is_open(&self) -> bool {
        self.early_end.is_none() && !self.page.is_full() && self.next < self.read.offsets.end
    }

    fn next_range(&self, request: usize, max_records: usize) -> RangeOfRecords {
        let mut count = self.page.records_left().min(self.page.bytes_left().div_ceil(RECORD_OVERHEAD));
        let mut max_bytes = BYTES_PER_STATEMENT.min(self.page.bytes_left());
        if self.has_hidden_records {
            // Each statement reads at least as many records as all earlier ones together, up to the limit, so that a
            // long run of hidden records takes few statements.
            count = count.max((self.next - self.read.offsets.start) as usize);
            max_bytes = BYTES_PER_STATEMENT;
        }
        let end = self.read.offsets.end.min(self.next + count.min(max_records) as i64);
        RangeOfRecords { request, partition: self.read.partition, offsets: self.next..end, max_bytes }
    }

    /// Examines a row if it is the next one, and returns how many bytes that has added to the page.
    fn take(&mut self, row: RecordRow, meter: &mut Meter) -> usize {
        if !self.is_open() || row.number != self.next {
            return 0;
        }
        self.next += 1;
        self.add_if_visible(row, meter).unwrap_or_else(|error| {
            self.early_end = Some(Err(error));
            0
        })
    }

    fn add_if_visible(&mut self, row: RecordRow, meter: &mut Meter) -> Result<usize, BrokerError> {
        let record = row.into_record().map_err(|error| damaged_row(&error, BrokerError::Rejected))?;
        let size = record.size();
        if matches!(&self.read.visibility, Visibility::Within(scope) if !scope.covers(&record.topic)) {
            self.has_hidden_records = true;
            meter.charge(1 + size / BYTES_PER_ROW);
            return Ok(0);
        }
        self.page.push(record)?;
        Ok(size)
    }

    /// Ends the page because its next record is not stored. That is an error only if nothing was examined before it.
    fn end_at_missing_record(&mut self) {
        let is_first = self.next == self.read.offsets.start;
        self.early_end = Some(if is_first { Err(BrokerError::OffsetGone(self.next)) } else { Ok(()) });
    }

    fn finish(self) -> Result<Page, BrokerError> {
        self.early_end.transpose()?;
        Ok(self.page.finish(self.read.offsets.start..self.next, self.next < self.read.offsets.end))
    }
}
