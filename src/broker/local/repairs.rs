//! Schedules the reloading of stale topics, whose subscribers may have missed a change.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use crate::broker::topic::TopicKey;

/// The most topics that are being reloaded at one time. Further stale topics wait for their turn.
const MAX_CONCURRENT_REPAIRS: usize = 256;
/// How long all repairs pause after the load of one has failed.
const RETRY_DELAY: Duration = Duration::from_millis(500);

/// The topics that are stale or being repaired.
///
/// A *repair* reloads a topic from the store and sends the result to the topic's subscribers. It has three steps:
/// [`Self::mark_stale`] queues the topic, [`Self::start_next`] returns it when its load should start, and
/// [`Self::finish`] tells the caller whether a finished load was a repair.
pub struct Repairs {
    stale: BTreeSet<TopicKey>,
    /// The topics whose next finished load goes to their subscribers.
    in_progress: BTreeSet<TopicKey>,
    not_before: Instant,
}

impl Repairs {
    pub fn new(now: Instant) -> Self {
        Self { stale: BTreeSet::new(), in_progress: BTreeSet::new(), not_before: now }
    }

    pub fn mark_stale(&mut self, key: TopicKey) {
        self.stale.insert(key);
    }

    /// Returns when the next repair can start, or `None` if there is none or too many are in progress.
    pub fn deadline(&self) -> Option<Instant> {
        let can_start = !self.stale.is_empty() && self.in_progress.len() < MAX_CONCURRENT_REPAIRS;
        can_start.then_some(self.not_before)
    }

    /// Starts a repair if one is due, and returns the topic that the caller has to load.
    pub fn start_next(&mut self, now: Instant) -> Option<TopicKey> {
        if self.deadline()? > now {
            return None;
        }
        let key = self.stale.pop_first()?;
        self.in_progress.insert(key.clone());
        Some(key)
    }

    /// Makes a load of this topic that is already under way count as a repair.
    pub fn adopt_load(&mut self, key: TopicKey) {
        self.in_progress.insert(key);
    }

    /// Notes that a load of the topic has ended, and returns whether that load was a repair.
    pub fn finish(&mut self, key: &TopicKey) -> bool {
        self.in_progress.remove(key)
    }

    /// Marks a topic as stale again after its load has failed, and delays all repairs.
    pub fn retry_later(&mut self, key: TopicKey, now: Instant) {
        self.stale.insert(key);
        self.not_before = now + RETRY_DELAY;
    }
}
