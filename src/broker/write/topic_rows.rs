//! A transaction's in-memory copy of the rows of the `topics` table that its writes touch.

use std::{collections::HashMap, ops::AddAssign, sync::Arc};

use crate::{
    broker::{
        error::BrokerError,
        topic::{Topic, TopicKey},
    },
    util::time::Timestamp,
};

/// The rows that a transaction has read or changed. A topic that is not here counts as missing.
#[derive(Default)]
pub(super) struct TopicRows {
    rows: HashMap<TopicKey, Row>,
}

struct Row {
    topic: Arc<Topic>,
    /// The length of the stored payload. The store does not read the payload itself for a write.
    payload_size: i64,
    is_changed: bool,
}

impl TopicRows {
    /// Adds a row as the store has it.
    pub fn insert_stored(&mut self, key: TopicKey, topic: Arc<Topic>, payload_size: i64) {
        self.rows.insert(key, Row { topic, payload_size, is_changed: false });
    }

    /// Sets a row that has to be written back. Returns the topic that it replaces, even one that has expired.
    pub fn replace(&mut self, key: TopicKey, topic: Arc<Topic>, payload_size: i64) -> Option<Arc<Topic>> {
        let old = self.rows.insert(key, Row { topic, payload_size, is_changed: true })?;
        Some(old.topic)
    }

    /// Removes all rows, and returns those that were changed.
    pub fn take_changed(&mut self) -> Vec<(TopicKey, Arc<Topic>)> {
        self.rows.drain().filter(|(_, row)| row.is_changed).map(|(key, row)| (key, row.topic)).collect()
    }

    /// Returns the topic unless it is missing or has expired.
    pub fn live(&self, key: &TopicKey, now: Timestamp) -> Option<&Topic> {
        self.rows.get(key).map(|row| &*row.topic).filter(|topic| !topic.has_expired(now))
    }

    /// Returns the length of the row's payload, or 0 if there is no row.
    pub fn payload_size(&self, key: &TopicKey) -> i64 {
        self.rows.get(key).map_or(0, |row| row.payload_size)
    }

    /// Returns the topics that have to be created above `key`, from the top down. Fails if a leaf is in the way.
    pub fn missing_parents(&self, key: &TopicKey, now: Timestamp) -> Result<Vec<TopicKey>, BrokerError> {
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

    /// Returns how the tenant's usage would change if the topic had a payload of this size.
    ///
    /// A row counts in the usage until it is deleted. So replacing an expired topic adds no topic.
    pub fn growth(&self, key: &TopicKey, payload_size: i64) -> Usage {
        match self.rows.get(key) {
            Some(old) => Usage { topics: 0, bytes: payload_size - old.payload_size },
            None => Usage { topics: 1, bytes: payload_size },
        }
    }
}

/// What a tenant has stored, as its row in the `usage` table counts it, or a change to that.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub topics: i64,
    /// The bytes of all values, stream records and queued commands.
    pub bytes: i64,
}

impl AddAssign for Usage {
    fn add_assign(&mut self, growth: Self) {
        self.topics += growth.topics;
        self.bytes += growth.bytes;
    }
}
