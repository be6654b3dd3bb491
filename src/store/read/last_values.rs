//! Reads the last values of the topics that match a filter, in pages and in the order of the paths.
//!
//! PostgreSQL applies the filter, and returns small values at once. A large value takes a second statement, which reads
//! it only if the policy lets a reader see it. One scan fills the pages of any number of readers.

use std::{
    collections::{HashMap, VecDeque},
    ops::Range,
};

use sqlx::FromRow;
use tokio::sync::oneshot;

use super::{
    errors::damaged_row,
    filter_scan::{PathCondition, next_possible_match},
    pacer::Pacer,
    page_builder::PageBuilder,
    pool::Reader,
    range_scan::{MAX_EXAMINED, MAX_RETURNED, RangeScan, ScanLimits, ScanPosition},
    records::{BYTES_PER_STATEMENT, RecordRow},
    shares::{BYTES_PER_ROW, Meter},
};
use crate::{
    broker::{BrokerError, Page, Record},
    model::{filter::TopicFilter, identity::TenantId, path::TopicPath},
    policy::Scope,
    store::postgres::statement::{Rows, statements},
    util::time::Timestamp,
};

/// The largest value that a scan's statement returns along with its topic.
const MAX_INLINE_BYTES: i32 = 1024;

statements! {
    /// Scans topics as `range_scan` describes. A topic matches if its path is like `$6` and has at most `$7` segments,
    /// and if it has a value that has not expired at the time `$8`. Unless `$9` is NULL, the value also has to be known
    /// to be from that time or later. The size is NULL without a match, and the payload is empty if the size is above
    /// `$10`. The commit sequence number comes from the same snapshot, so it tells which commits the values reflect.
    const SCAN_VALUES: Rows<ScannedRow> = "
        SELECT path AS key, examined, CASE WHEN is_match THEN length(payload) END AS size,
               coalesce(tag, 0) AS number, published AS time, format, path AS topic, publisher AS device,
               CASE WHEN is_match AND length(payload) <= $10 THEN payload ELSE '' END AS payload,
               (SELECT stamp FROM usage WHERE tenant_id = $1) AS commit_seq
        FROM (SELECT *, row_number() OVER w AS examined, lead(path) OVER w IS NULL AS is_last FROM (
                  SELECT t.* FROM unnest($2::text[], $3::text[]) r(low, high), LATERAL (
                      SELECT path, tag, published, format, publisher, payload,
                             tag IS NOT NULL AND coalesce(published >= $9, $9 IS NULL) AND path LIKE $6
                             AND split_part(path, '/', $7::int4 + 1) = '' AND coalesce(
                                 least(value_expires, greatest(expires, extended), (settings ->> 'ends')::int8) > $8,
                                 true) AS is_match
                      FROM topics WHERE tenant_id = $1 AND path >= low AND path < high ORDER BY path OFFSET 0) t
                  LIMIT $4) t
              WINDOW w AS (ROWS CURRENT ROW)) t
        WHERE is_match OR is_last LIMIT $5";

    /// Reads the values of tenant `$1` at the paths `$2`, unless they or their topics have expired at the time `$3`.
    const SELECT_VALUES: Rows<ValueRow> = "
        SELECT tag AS number, published AS time, format, path AS topic, publisher AS device, payload,
               (SELECT stamp FROM usage WHERE tenant_id = $1) AS commit_seq FROM topics
        WHERE tenant_id = $1 AND path = ANY ($2) AND tag IS NOT NULL
            AND coalesce(least(value_expires, greatest(expires, extended), (settings ->> 'ends')::int8) > $3, true)";
}

#[derive(FromRow)]
struct ScannedRow {
    #[sqlx(flatten)]
    position: ScanPosition,
    size: Option<i32>,
    #[sqlx(flatten)]
    value: ValueRow,
}

#[derive(FromRow)]
struct ValueRow {
    #[sqlx(flatten)]
    record: RecordRow,
    commit_seq: i64,
}

impl ValueRow {
    fn parse(self) -> Result<Record, BrokerError> {
        let record = self.record.into_record().map_err(|error| damaged_row(&error, BrokerError::Rejected))?;
        Ok(Record { commit_seq: Some(self.commit_seq), ..record })
    }
}

/// The tenant, filter and ranges of a scan. Requests for which all of these fields are equal can share one scan.
#[derive(PartialEq, Eq, Hash)]
pub struct ValueScan {
    pub tenant: TenantId,
    pub filter: TopicFilter,
    pub ranges: Vec<Range<String>>,
    /// Whether the requests want only the values published since some time. Such a scan returns few rows, so it is not
    /// shared with a request for all values.
    pub is_catch_up: bool,
}

/// One reader's request for a page of values.
pub struct PageRequest {
    pub scope: Scope,
    /// Leaves out the values that were published before this time.
    pub since: Option<Timestamp>,
    pub page: PageBuilder,
    pub meter: Meter,
    pub answer: oneshot::Sender<Result<Page, BrokerError>>,
}

/// A value that the scan has found.
struct Candidate {
    record: Record,
    /// The size of the payload, if that is still to be read.
    missing_bytes: Option<usize>,
}

/// Answers all `requests` with one scan. Each is answered as soon as its page is complete.
pub async fn read_pages(reader: &mut Reader, scan: &ValueScan, mut requests: Vec<PageRequest>) {
    let outcome = fill_pages(reader, scan, &mut requests).await;
    for request in requests {
        request.finish(outcome.map(|()| false));
    }
}

/// Scans until no request is left or the ranges end. A request is taken out when it is answered, or if nobody waits for
/// it any more.
async fn fill_pages(
    reader: &mut Reader,
    scan: &ValueScan,
    requests: &mut Vec<PageRequest>,
) -> Result<(), BrokerError> {
    let condition = PathCondition::of(&scan.filter);
    let since = requests.iter().map(|request| request.since).min().flatten();
    // One record more than a page holds shows whether there is another page.
    let most_records = requests.iter().map(|request| request.page.records_left()).max().unwrap_or(0);
    let limits =
        ScanLimits { examined: MAX_EXAMINED, returned: MAX_RETURNED.min(most_records.saturating_add(1)) };
    let mut position = RangeScan::new(scan.tenant, scan.ranges.clone(), limits);
    while !requests.is_empty() && !position.is_done() {
        let query = || {
            let query =
                position.bind(SCAN_VALUES.query()).bind(&condition.pattern).bind(condition.max_segments);
            query.bind(Timestamp::now().0).bind(since.map(|time| time.0)).bind(MAX_INLINE_BYTES)
        };
        let rows = reader.fetch_for_scan(query).await?;
        let last = rows.last().map(|row| &row.position);
        let examined = position.advance(rows.len(), last);
        if let Some(last) = last {
            position.skip_to(&next_possible_match(&scan.filter, &last.key));
        }
        // The readers share PostgreSQL's work, but each needs its own check of every row that is returned.
        let cost = rows.len().max(examined / requests.len());
        for request in requests.iter_mut() {
            request.meter.charge(cost);
        }

        let mut candidates = VecDeque::new();
        for row in rows {
            if let Some(size) = row.size {
                let missing_bytes = (size > MAX_INLINE_BYTES).then_some(size as usize);
                candidates.push_back(Candidate { record: row.value.parse()?, missing_bytes });
            }
        }
        offer_all(reader, scan.tenant, candidates, requests).await?;
        requests.retain(|request| !request.answer.is_closed());
    }
    Ok(())
}

/// Offers each candidate to each request, and answers the requests whose pages are complete.
async fn offer_all(
    reader: &mut Reader,
    tenant: TenantId,
    mut candidates: VecDeque<Candidate>,
    requests: &mut Vec<PageRequest>,
) -> Result<(), BrokerError> {
    let mut pacer = Pacer::start();
    while let Some(candidate) = candidates.pop_front() {
        pacer.pace().await;
        if candidate.needs_payload(requests) {
            candidates.push_front(candidate);
            candidates = read_payloads(reader, tenant, candidates, requests).await?;
            continue;
        }
        let mut index = 0;
        while let Some(request) = requests.get_mut(index) {
            match request.offer(&candidate.record) {
                Some(outcome) => requests.swap_remove(index).finish(outcome),
                None => index += 1,
            }
        }
    }
    Ok(())
}

/// Reads with one statement as many of the missing payloads that the requests need as fit, from the first candidate on.
/// Returns the candidates with those payloads filled in, and without any whose value has been removed since the scan.
async fn read_payloads(
    reader: &mut Reader,
    tenant: TenantId,
    candidates: VecDeque<Candidate>,
    requests: &[PageRequest],
) -> Result<VecDeque<Candidate>, BrokerError> {
    let room = requests.iter().map(|request| request.page.bytes_left()).max().unwrap_or(0);
    let mut bytes_left = BYTES_PER_STATEMENT.min(room);
    let mut values = HashMap::<TopicPath, Option<Record>>::new();
    let mut pacer = Pacer::start();
    for candidate in &candidates {
        if bytes_left > 0 && candidate.needs_payload(requests) {
            bytes_left = bytes_left.saturating_sub(candidate.missing_bytes.unwrap_or(0));
            values.insert(candidate.record.topic.clone(), None);
        }
        pacer.pace().await;
    }
    let paths: Vec<String> = values.keys().map(TopicPath::to_string).collect();
    let query = || SELECT_VALUES.query().bind(tenant.0).bind(&paths).bind(Timestamp::now().0);
    for row in reader.fetch_for_scan(query).await? {
        let record = row.parse()?;
        values.insert(record.topic.clone(), Some(record));
    }

    let mut completed = VecDeque::new();
    for candidate in candidates {
        match values.remove(&candidate.record.topic) {
            Some(Some(record)) => completed.push_back(Candidate { record, missing_bytes: None }),
            Some(None) => {}
            None => completed.push_back(candidate),
        }
    }
    Ok(completed)
}

impl Candidate {
    /// Whether the payload is still to be read, and would go into a page.
    fn needs_payload(&self, requests: &[PageRequest]) -> bool {
        self.missing_bytes.is_some()
            && requests.iter().any(|request| !request.page.is_full() && request.wants(&self.record))
    }
}

impl PageRequest {
    fn wants(&self, record: &Record) -> bool {
        record.time >= self.since && self.scope.covers(&record.topic)
    }

    /// Adds the record to the page if it belongs there. If that ends the request, this returns the argument for
    /// [`Self::finish`].
    fn offer(&mut self, record: &Record) -> Option<Result<bool, BrokerError>> {
        if !self.wants(record) {
            return None;
        }
        if self.page.is_full() {
            return Some(Ok(true));
        }
        self.meter.charge(record.size() / BYTES_PER_ROW);
        self.page.push(record.clone()).err().map(Err)
    }

    /// Answers the request with its page or with an error. `has_more` says whether further values follow the page.
    fn finish(self, has_more: Result<bool, BrokerError>) {
        // Sending fails only if the request has timed out.
        let _ = self.answer.send(has_more.map(|more| self.page.finish(0..0, more)));
    }
}
