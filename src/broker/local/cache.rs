//! A cache of topics that evicts the least recently used.

use hashlink::LinkedHashMap;

use crate::{
    broker::topic::{TopicKey, TopicState},
    model::identity::TenantId,
};

/// The estimated size of an entry in bytes, without its strings and its payload.
const ENTRY_BYTES: usize = 320;
/// The estimated size of a topic's settings in bytes, without their strings.
const SETTINGS_BYTES: usize = 128;

/// An LRU cache of topics, whose capacity is a number of bytes.
///
/// The cache also remembers the paths that have no topic, so that repeated reads of one do not reach the store.
pub struct Cache {
    /// The least recently used entry is at the front.
    entries: LinkedHashMap<TopicKey, TopicState>,
    bytes: usize,
    capacity: usize,
    /// The keys that were evicted or removed since [`Self::take_removals`] was last called. This is `None` unless
    /// [`Self::track_removals`] was called.
    removals: Option<Vec<TopicKey>>,
}

impl Cache {
    pub fn new(capacity: usize) -> Self {
        Self { entries: LinkedHashMap::new(), bytes: 0, capacity, removals: None }
    }

    /// Returns an entry, and makes it the most recently used.
    pub fn get(&mut self, key: &TopicKey) -> Option<TopicState> {
        self.entries.to_back(key).cloned()
    }

    /// Returns an entry without counting that as a use.
    pub fn peek(&self, key: &TopicKey) -> Option<&TopicState> {
        self.entries.get(key)
    }

    pub fn contains(&self, key: &TopicKey) -> bool {
        self.entries.contains_key(key)
    }

    /// Returns an equal key that shares its path's allocation with the cache, or `key` itself if it is not cached.
    pub fn shared_key(&self, key: TopicKey) -> TopicKey {
        match self.entries.get_key_value(&key) {
            Some((cached_key, _)) => cached_key.clone(),
            None => key,
        }
    }

    /// Adds or replaces an entry, and evicts others until the cache is within its capacity.
    pub fn insert(&mut self, key: TopicKey, state: TopicState) {
        self.bytes += entry_size(&key, &state);
        if let Some(replaced) = self.entries.insert(key.clone(), state) {
            self.bytes -= entry_size(&key, &replaced);
        }
        while self.bytes > self.capacity
            && let Some((evicted_key, evicted)) = self.entries.pop_front()
        {
            self.account_for_removal(evicted_key, &evicted);
        }
    }

    pub fn remove(&mut self, key: &TopicKey) {
        if let Some((key, state)) = self.entries.remove_entry(key) {
            self.account_for_removal(key, &state);
        }
    }

    pub fn remove_tenant(&mut self, tenant: TenantId) {
        if let Some(removals) = &mut self.removals {
            removals.extend(self.entries.keys().filter(|key| key.tenant == tenant).cloned());
        }
        self.entries.retain(|key, _| key.tenant != tenant);
        self.bytes = self.entries.iter().map(|(key, state)| entry_size(key, state)).sum();
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Starts to collect the keys that leave the cache. A node of a cluster may lose its interest in those topics.
    pub fn track_removals(&mut self) {
        self.removals = Some(vec![]);
    }

    pub fn has_removals(&self) -> bool {
        self.removals.as_ref().is_some_and(|removals| !removals.is_empty())
    }

    pub fn take_removals(&mut self) -> Vec<TopicKey> {
        self.removals.as_mut().map(std::mem::take).unwrap_or_default()
    }

    fn account_for_removal(&mut self, key: TopicKey, state: &TopicState) {
        self.bytes -= entry_size(&key, state);
        if let Some(removals) = &mut self.removals {
            removals.push(key);
        }
    }
}

/// Estimates the memory that an entry takes.
fn entry_size(key: &TopicKey, state: &TopicState) -> usize {
    let mut size = ENTRY_BYTES + key.path.as_str().len();
    let Some(topic) = state else { return size };
    size += topic.attributes.len();
    if let Some(value) = &topic.value {
        size += value.payload.len();
    }
    if let Some(settings) = &topic.settings {
        size += SETTINGS_BYTES;
        size += settings.resource_type.as_deref().map_or(0, str::len);
        size += settings.topic_type.as_deref().map_or(0, str::len);
    }
    size
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::path::TopicPath;

    #[test]
    fn the_least_recently_used_entry_is_evicted() {
        let key = |name: &str| TopicKey { tenant: TenantId(1), path: TopicPath::parse(name).unwrap() };
        let mut cache = Cache::new(2 * (ENTRY_BYTES + 1));
        for name in ["a", "b", "b"] {
            cache.insert(key(name), None);
        }
        assert!(cache.get(&key("a")).is_some());

        cache.insert(key("c"), None);
        assert_eq!(["a", "b", "c"].map(|name| cache.get(&key(name)).is_some()), [true, false, true]);

        cache.remove_tenant(TenantId(1));
        assert_eq!(cache.bytes(), 0);
    }
}
