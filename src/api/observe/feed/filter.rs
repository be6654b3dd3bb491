//! What an observation of a filter is still owed.
//!
//! A pass reads last values from the store, page by page. Meanwhile publishes wait, and a topic that has one waiting
//! is left out of the pages, so no value goes backwards. If too many wait, they are dropped for a further pass.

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

/// Past this size of waiting publishes no other is added.
const MAX_WAITING_BYTES: usize = 4 << 20;
/// How many of the values that were delivered last a pass knows to leave out.
const REMEMBERED: usize = 64;

/// Its field names are part of the format of saved sessions.
#[derive(Serialize, Deserialize)]
pub struct Matches {
    pub filter: TopicFilter,
    pass: Option<Scan>,
    /// A further pass is owed, for what was published from then on.
    owed: Option<Timestamp>,
    /// It has heard of all that was published before then.
    pub seen: Timestamp,
    /// The tags of the values that were delivered last.
    delivered: VecDeque<i64>,
    #[serde(skip)]
    waiting: VecDeque<(Record, Lease)>,
    #[serde(skip)]
    bytes: usize,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Scan {
    pub after: TopicPath,
    pub since: Option<Timestamp>,
}

impl Matches {
    pub fn new(filter: TopicFilter, after: TopicPath, now: Timestamp) -> Self {
        let (pass, delivered, waiting) =
            (Some(Scan { after, since: None }), VecDeque::new(), VecDeque::new());
        Self { filter, pass, owed: None, seen: now, delivered, waiting, bytes: 0 }
    }

    /// Without a budget it cannot wait.
    pub fn push(&mut self, record: Record, budget: Option<&Budget>) {
        let time = record.time.unwrap_or(self.seen);
        self.seen = self.seen.max(time);
        let budget = budget.filter(|_| self.owed.is_none() && self.bytes < MAX_WAITING_BYTES);
        match budget.and_then(|budget| budget.lease(2 * record.size())) {
            Some(lease) => {
                self.bytes += record.size();
                self.waiting.push_back((record, lease));
            }
            None => self.owe(Some(time)),
        }
    }

    /// Drops what waits. A pass makes up for that, and for all from `since` on.
    pub fn owe(&mut self, since: Option<Timestamp>) {
        let dropped = std::mem::take(&mut self.waiting).into_iter().filter_map(|(record, _)| record.time);
        (self.owed, self.bytes) = (dropped.chain(since).chain(self.owed).min(), 0);
    }

    pub fn retain(&mut self, keep: impl Fn(&TopicPath) -> bool) {
        self.waiting.retain(|(record, _)| keep(&record.topic));
        self.bytes = self.waiting.iter().map(|(record, _)| record.size()).sum();
    }

    /// The pass whose page comes next, before anything that waits.
    pub fn next_pass(&mut self) -> Option<Scan> {
        if self.pass.is_none() {
            self.pass =
                self.owed.take().map(|since| Scan { after: TopicPath::default(), since: Some(since) });
        }
        self.pass.clone()
    }

    /// Leaves in a page only what is news.
    pub fn sift(&self, records: &mut Vec<Record>) {
        let newer: HashSet<&TopicPath> = self.waiting.iter().map(|(record, _)| &record.topic).collect();
        records.retain(|record| !newer.contains(&record.topic) && !self.delivered.contains(&record.number));
    }

    /// A page is done with. The pass goes on after this topic, or ends.
    pub fn turn_page(&mut self, after: Option<TopicPath>) {
        self.pass = self.pass.take().zip(after).map(|(pass, after)| Scan { after, ..pass });
    }

    /// The oldest publishes, up to the one that reaches either number.
    pub fn take(&mut self, count: usize, bytes: usize) -> Vec<Record> {
        let (mut records, before) = (vec![], self.bytes);
        while records.len() < count
            && before - self.bytes < bytes
            && let Some((record, _)) = self.waiting.pop_front()
        {
            self.bytes -= record.size();
            records.push(record);
        }
        self.waiting.shrink_to(2 * self.waiting.len());
        records
    }

    pub fn note_delivered(&mut self, tags: impl DoubleEndedIterator<Item = i64> + ExactSizeIterator) {
        self.delivered.extend(tags.rev().take(REMEMBERED).rev());
        self.delivered.drain(..self.delivered.len().saturating_sub(REMEMBERED));
    }
}
