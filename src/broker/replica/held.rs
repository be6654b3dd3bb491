//! Changes that have overtaken a publish to their topic, and wait a moment for it.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use hashlink::LinkedHashMap;

use super::Position;
use crate::broker::{Effect, TopicKey};

/// How long a topic waits for the publish that it lacks.
const PATIENCE: Duration = Duration::from_millis(500);
/// Past this, a topic does not wait. A change counts as its payload and that much more.
const MAX_BYTES: usize = 32 << 20;
const CHANGE_BYTES: usize = 2048;

#[derive(Default)]
pub struct Held {
    /// None is empty. They are in the order of their deadlines.
    topics: LinkedHashMap<TopicKey, Waiting>,
    bytes: usize,
}

struct Waiting {
    deadline: Instant,
    changes: BTreeMap<Position, Arrival>,
}

pub struct Arrival {
    pub effect: Effect,
    /// This node has committed it.
    pub is_own: bool,
}

impl Arrival {
    fn size(&self) -> usize {
        CHANGE_BYTES
            + if let Effect::Published(published) = &self.effect { published.value.payload.len() } else { 0 }
    }
}

impl Held {
    pub fn is_full(&self) -> bool {
        self.bytes >= MAX_BYTES
    }

    pub fn has_own(&self, key: &TopicKey) -> bool {
        self.topics.get(key).is_some_and(|waiting| waiting.changes.values().any(|change| change.is_own))
    }

    pub fn keys(&self) -> impl Iterator<Item = &TopicKey> {
        self.topics.keys()
    }

    pub fn first(&self, key: &TopicKey) -> Option<(Position, &Effect)> {
        let (position, change) = self.topics.get(key)?.changes.first_key_value()?;
        Some((*position, &change.effect))
    }

    pub fn push(&mut self, key: &TopicKey, position: Position, change: Arrival, now: Instant) {
        if !self.topics.contains_key(key) {
            self.topics.insert(key.clone(), Waiting { deadline: now + PATIENCE, changes: BTreeMap::new() });
        }
        self.bytes += change.size();
        let copy = self.topics.get_mut(key).and_then(|waiting| waiting.changes.insert(position, change));
        self.bytes -= copy.map_or(0, |copy| copy.size());
    }

    /// Those that are left wait anew.
    pub fn pop(&mut self, key: &TopicKey, now: Instant) -> Option<(Position, Arrival)> {
        let waiting = self.topics.to_back(key)?;
        waiting.deadline = now + PATIENCE;
        let first = waiting.changes.pop_first();
        if waiting.changes.is_empty() {
            self.topics.pop_back();
        }
        first.inspect(|(_, change)| self.bytes -= change.size())
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.topics.front().map(|(_, waiting)| waiting.deadline)
    }

    /// A topic that has waited long enough, with the stamp of its first change. It is named once.
    pub fn overdue(&mut self, now: Instant) -> Option<(TopicKey, i64)> {
        let key = self.topics.front().filter(|(_, waiting)| waiting.deadline <= now)?.0.clone();
        self.topics.to_back(&key)?.deadline = now + PATIENCE;
        self.first(&key).map(|(position, _)| (key.clone(), position.commit_seq()))
    }
}
