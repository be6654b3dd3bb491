//! What a subscription to a filter still has to deliver.
//!
//! Values come from two places. A *scan* reads the last values of the matching topics from the store, page by page.
//! Live publishes are queued in memory, and are delivered while the scan waits for the store and between its pages. A
//! topic is left out of a scan's pages if a publish to it is queued or has been sent during the scan, so the observer
//! never sees a topic's value go backwards. If the page had a newer value, that comes as a live publish too.
//!
//! A subscription begins with a scan of everything. Whenever publishes cannot be queued or may have been missed, the
//! queue is dropped, and a further scan reads what was published since the oldest of them.

use std::collections::{HashSet, VecDeque};

use serde::{Deserialize, Serialize};

use crate::{
    broker::Record,
    model::{filter::TopicFilter, path::TopicPath},
    util::{
        budget::{Budget, Lease},
        time::Timestamp,
    },
};

/// Once the queued publishes reach this size, the next one makes the subscription drop them all and scan instead.
const MAX_QUEUED_BYTES: usize = 4 << 20;
/// A topic *overtakes* a scan when a live publish to it is sent during the scan. Once the set of those topics reaches
/// this size, further publishes stay queued until the scan asks for its next page or ends.
const MAX_OVERTAKING_BYTES: usize = 256 << 10;
/// How many bytes each topic counts towards [`MAX_OVERTAKING_BYTES`], on top of the length of its path.
const OVERTAKING_OVERHEAD: usize = 32;
/// How many delivered values are remembered, so that a scan leaves them out. An older one may be sent twice.
const REMEMBERED_TAGS: usize = 64;
/// A rescan starts this many milliseconds before the last publish that the subscription has seen, because a missed
/// publish can have an earlier timestamp than that one.
const MISSED_PUBLISH_MARGIN_MS: i64 = 5000;

/// A subscription's position in a filter's feed. Saved sessions store the serde names of the fields.
#[derive(Serialize, Deserialize)]
pub struct FilterSource {
    pub filter: TopicFilter,
    /// The scan that is under way.
    #[serde(rename = "pass")]
    scan: Option<Scan>,
    /// A further scan is due, for what was published from this time on.
    #[serde(rename = "owed")]
    rescan_since: Option<Timestamp>,
    /// The subscription has been told of everything that was published before this time.
    #[serde(rename = "seen")]
    seen_until: Timestamp,
    /// The tags of the values that were delivered last, oldest first.
    #[serde(rename = "delivered")]
    delivered_tags: VecDeque<i64>,
    /// The live publishes that wait for their turn, each charged to the tenant's budget.
    #[serde(skip)]
    queue: VecDeque<(Record, Lease)>,
    #[serde(skip)]
    queued_bytes: usize,
    /// The topics to which a live publish has been sent during the scan, which the scan's pages leave out.
    /// `overtaking_bytes` is their size.
    #[serde(skip)]
    overtaking: HashSet<TopicPath>,
    #[serde(skip)]
    overtaking_bytes: usize,
}

/// The position of a scan, which reads topics in the order of their paths.
#[derive(Clone, Serialize, Deserialize)]
pub struct Scan {
    /// The next page begins after this topic.
    pub after: TopicPath,
    /// The scan reads only values that were published from this time on.
    pub since: Option<Timestamp>,
}

impl FilterSource {
    /// Creates a source that begins with a scan of the matching topics whose paths sort after `after`.
    pub fn new(filter: TopicFilter, after: TopicPath, now: Timestamp) -> Self {
        Self {
            filter,
            scan: Some(Scan { after, since: None }),
            rescan_since: None,
            seen_until: now,
            delivered_tags: VecDeque::new(),
            queue: VecDeque::new(),
            queued_bytes: 0,
            overtaking: HashSet::new(),
            overtaking_bytes: 0,
        }
    }

    /// Queues a live publish and charges it to `budget`. Without a budget, or without room, a scan will read it.
    pub fn enqueue(&mut self, record: Record, budget: Option<&Budget>) {
        let time = record.time.unwrap_or(self.seen_until);
        self.seen_until = self.seen_until.max(time);
        let has_room = self.queued_bytes < MAX_QUEUED_BYTES;
        if has_room && let Some(lease) = budget.and_then(|budget| budget.lease(2 * record.size())) {
            self.queued_bytes += record.size();
            self.queue.push_back((record, lease));
        } else {
            self.drop_queue_and_rescan(Some(time));
        }
    }

    /// Drops the queued publishes, and schedules a scan that covers them and everything from `since` on.
    pub fn drop_queue_and_rescan(&mut self, since: Option<Timestamp>) {
        let dropped = std::mem::take(&mut self.queue);
        self.queued_bytes = 0;
        let oldest_dropped = dropped.iter().filter_map(|(record, _)| record.time).min();
        self.rescan_since = [oldest_dropped, since, self.rescan_since].into_iter().flatten().min();
    }

    /// Schedules a scan because the broker may have missed publishes, perhaps from as early as `since`.
    pub fn invalidate(&mut self, since: Option<Timestamp>, now: Timestamp) {
        let earliest = since.map_or(self.seen_until, |since| since.min(self.seen_until));
        self.seen_until = now;
        self.drop_queue_and_rescan(Some(Timestamp(earliest.0 - MISSED_PUBLISH_MARGIN_MS)));
    }

    /// Schedules a scan for what was published while the session was saved. In a cluster, earlier publishes may still
    /// have been on their way from other nodes at that time.
    pub fn rescan_after_restart(&mut self, is_clustered: bool) {
        let margin = if is_clustered { MISSED_PUBLISH_MARGIN_MS } else { 0 };
        self.drop_queue_and_rescan(Some(Timestamp(self.seen_until.0 - margin)));
    }

    /// Drops the queued publishes to the topics that `keep` refuses.
    pub fn retain_queued(&mut self, keep: impl Fn(&TopicPath) -> bool) {
        self.queue.retain(|(record, _)| keep(&record.topic));
        self.queued_bytes = self.queue.iter().map(|(record, _)| record.size()).sum();
    }

    /// The position of the next page to read. This starts a further scan if one is due and none is under way. The
    /// caller must not be waiting for an earlier page.
    pub fn next_scan_page(&mut self) -> Option<Scan> {
        // The next page is read after all the publishes that have been sent so far. So forgetting their topics can make
        // the observer get a value twice, but never an older value.
        if self.overtaking_bytes >= MAX_OVERTAKING_BYTES {
            self.forget_overtaking();
        }
        if self.scan.is_none()
            && let Some(since) = self.rescan_since.take()
        {
            self.scan = Some(Scan { after: TopicPath::default(), since: Some(since) });
        }
        self.scan.clone()
    }

    /// Removes from a scan's page the values that were delivered already. It also removes the topics with a live
    /// publish that is queued or was sent during the scan, because that publish may be newer than the page.
    pub fn remove_redundant(&self, records: &mut Vec<Record>) {
        let queued_topics: HashSet<&TopicPath> = self.queue.iter().map(|(record, _)| &record.topic).collect();
        records.retain(|record| {
            !queued_topics.contains(&record.topic)
                && !self.overtaking.contains(&record.topic)
                && !self.delivered_tags.contains(&record.number)
        });
    }

    /// Moves the scan past a page. It continues after the topic `continue_after`, or ends if there is none.
    pub fn finish_page(&mut self, continue_after: Option<TopicPath>) {
        match (&mut self.scan, continue_after) {
            (Some(scan), Some(after)) => scan.after = after,
            _ => {
                self.scan = None;
                self.forget_overtaking();
            }
        }
    }

    /// Takes the oldest queued publishes, up to the one that reaches `max_records` or `max_bytes`.
    pub fn dequeue(&mut self, max_records: usize, max_bytes: usize) -> Vec<Record> {
        let mut records = vec![];
        let mut bytes = 0;
        while records.len() < max_records
            && bytes < max_bytes
            && self.overtaking_bytes < MAX_OVERTAKING_BYTES
            && let Some((record, _lease)) = self.queue.pop_front()
        {
            if self.scan.is_some() && self.overtaking.insert(record.topic.clone()) {
                self.overtaking_bytes += OVERTAKING_OVERHEAD + record.topic.as_str().len();
            }
            bytes += record.size();
            records.push(record);
        }
        self.queued_bytes -= bytes;
        self.queue.shrink_to(2 * self.queue.len());
        records
    }

    /// Remembers the last of the `tags` of a batch that has arrived.
    pub fn remember_delivered(&mut self, tags: impl ExactSizeIterator<Item = i64>) {
        let too_old = tags.len().saturating_sub(REMEMBERED_TAGS);
        self.delivered_tags.extend(tags.skip(too_old));
        let excess = self.delivered_tags.len().saturating_sub(REMEMBERED_TAGS);
        self.delivered_tags.drain(..excess);
    }

    fn forget_overtaking(&mut self) {
        self.overtaking = HashSet::new();
        self.overtaking_bytes = 0;
    }
}
