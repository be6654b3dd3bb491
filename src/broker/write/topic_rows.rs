//! A commit's in-memory copy of the rows of the `topics` table that its writes touch.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use super::row_changes::{ChangedTopic, RowChanges, TopicAction, Usage};
use crate::{
    broker::{
        error::BrokerError,
        topic::{Topic, TopicKey},
    },
    model::path::TopicPath,
    util::time::Timestamp,
};

/// The rows of one tenant that a commit has read or changed. A topic that is not here counts as missing.
#[derive(Default)]
pub struct TopicRows {
    rows: BTreeMap<TopicPath, Row>,
    /// The stored rows that the commit removes, each with the length of its stored payload.
    removed: BTreeMap<TopicPath, i64>,
    /// While a write that may be undone is being applied, this holds what it has replaced.
    journal: Option<Vec<Replaced>>,
    /// By how many bytes new values are shorter than those that they replace.
    pub(super) shrinkage: i64,
}

#[derive(Clone)]
struct Row {
    /// The topic, or `None` if only its path and size were read because it lies below a topic that is to be removed.
    topic: Option<Arc<Topic>>,
    /// The length of the payload. The store does not read the payload itself for a write.
    payload_size: i64,
    /// The length of the payload that the store has, or `None` if the store has no such row.
    stored_size: Option<i64>,
    is_changed: bool,
    /// The device that has given the topic a new value in this commit.
    publisher: Option<Arc<str>>,
}

/// What a path had in [`TopicRows::rows`] and [`TopicRows::removed`] before a change.
struct Replaced {
    path: TopicPath,
    row: Option<Row>,
    removed: Option<i64>,
}

/// The store fills the rows in with these methods.
impl TopicRows {
    /// Adds a topic as the store has it, with the size of its payload instead of the payload.
    pub fn insert(&mut self, path: TopicPath, topic: Arc<Topic>, payload_size: i64) {
        self.rows.insert(path, Row::stored(Some(topic), payload_size));
    }

    /// Adds a topic that lies below one that is to be removed.
    pub fn insert_descendant(&mut self, path: TopicPath, payload_size: i64) {
        self.rows.entry(path).or_insert_with(|| Row::stored(None, payload_size));
    }
}

impl TopicRows {
    /// Returns the topic unless it is missing or has expired.
    pub(super) fn live(&self, key: &TopicKey, now: Timestamp) -> Option<&Topic> {
        self.rows.get(&key.path)?.topic.as_deref().filter(|topic| !topic.has_expired(now))
    }

    /// Returns the length of the row's payload, or 0 if there is no row.
    pub(super) fn payload_size(&self, key: &TopicKey) -> i64 {
        self.rows.get(&key.path).map_or(0, |row| row.payload_size)
    }

    /// Returns the topics that have to be created above `key`, from the top down. Fails if a leaf is in the way.
    pub(super) fn missing_parents(
        &self,
        key: &TopicKey,
        now: Timestamp,
    ) -> Result<Vec<TopicKey>, BrokerError> {
        let mut missing = vec![];
        for ancestor in key.ancestors() {
            match self.live(&ancestor, now) {
                Some(topic) if topic.is_parent() => {}
                Some(_) => return Err(BrokerError::BelowLeaf),
                None => missing.push(ancestor),
            }
        }
        Ok(missing)
    }

    /// Returns the paths of the topics below `parent`, in order.
    pub(super) fn paths_below(&self, parent: &TopicPath) -> Vec<TopicPath> {
        let with_prefix =
            self.rows.range(parent..).take_while(|(path, _)| path.as_str().starts_with(parent.as_str()));
        with_prefix.map(|(path, _)| path).filter(|path| path.is_below(parent)).cloned().collect()
    }

    /// Returns how the tenant's usage would change if the topic had a payload of this size.
    ///
    /// A row counts in the usage until it is deleted. So replacing an expired topic adds no topic.
    pub(super) fn growth(&self, key: &TopicKey, payload_size: i64) -> Usage {
        match self.rows.get(&key.path) {
            Some(old) => Usage { topics: 0, bytes: payload_size - old.payload_size },
            None => Usage { topics: 1, bytes: payload_size },
        }
    }

    /// Sets a row that has to be written back. Returns the topic that it replaces, even one that has expired.
    pub(super) fn replace(
        &mut self,
        key: &TopicKey,
        topic: Arc<Topic>,
        payload_size: i64,
    ) -> Option<Arc<Topic>> {
        let old = self.rows.remove(&key.path);
        let removed = self.removed.remove(&key.path);
        let old_size = old.as_ref().map_or(removed.unwrap_or(0), |old| old.payload_size);
        self.shrinkage += (old_size - payload_size).max(0);
        let row = Row {
            topic: Some(topic),
            payload_size,
            stored_size: old.as_ref().map_or(removed, |old| old.stored_size),
            is_changed: true,
            publisher: old.as_ref().and_then(|old| old.publisher.clone()),
        };
        self.rows.insert(key.path.clone(), row);
        if let Some(journal) = &mut self.journal {
            journal.push(Replaced { path: key.path.clone(), row: old.clone(), removed });
        }
        old?.topic
    }

    /// Names the publisher of the value that [`Self::replace`] has just set.
    pub(super) fn set_publisher(&mut self, key: &TopicKey, device: Arc<str>) {
        if let Some(row) = self.rows.get_mut(&key.path) {
            row.publisher = Some(device);
        }
    }

    /// Removes a row, and returns how that changes the tenant's usage. A removal cannot be undone.
    pub(super) fn remove(&mut self, path: &TopicPath) -> Usage {
        let Some(row) = self.rows.remove(path) else { return Usage::default() };
        if let Some(size) = row.stored_size {
            self.removed.insert(path.clone(), size);
        }
        Usage { topics: -1, bytes: -row.payload_size }
    }

    /// Starts to record the calls of [`Self::replace`], until [`Self::keep`] or [`Self::undo`].
    pub(super) fn start_journal(&mut self) {
        self.journal = Some(vec![]);
    }

    pub(super) fn keep(&mut self) {
        self.journal = None;
    }

    pub(super) fn undo(&mut self) {
        for Replaced { path, row, removed } in self.journal.take().unwrap_or_default().into_iter().rev() {
            if let Some(size) = removed {
                self.removed.insert(path.clone(), size);
            }
            match row {
                Some(row) => self.rows.insert(path, row),
                None => self.rows.remove(&path),
            };
        }
    }

    /// Adds the rows that have changed or were removed to `changes`.
    pub(super) fn finish(self, changes: &mut RowChanges) {
        changes.count_deleted(self.shrinkage);
        let mut parents_that_lose_a_child = BTreeSet::new();
        for (path, size) in self.removed {
            if changes.try_reserve_deletion(size) {
                parents_that_lose_a_child.extend(path.ancestors().next_back());
                changes.topic_actions.push((path, TopicAction::Delete));
            } else {
                changes.usage += Usage { topics: 1, bytes: size };
                changes.topic_actions.push((path, TopicAction::MarkRemoved));
            }
        }
        for (path, row) in self.rows {
            match row.topic {
                Some(topic) if row.is_changed => {
                    changes.topics.push(ChangedTopic { path, topic, publisher: row.publisher });
                }
                _ if parents_that_lose_a_child.contains(&path) => {
                    changes.topic_actions.push((path, TopicAction::RecheckParent));
                }
                _ => {}
            }
        }
    }
}

impl Row {
    fn stored(topic: Option<Arc<Topic>>, payload_size: i64) -> Self {
        Self { topic, payload_size, stored_size: Some(payload_size), is_changed: false, publisher: None }
    }
}
