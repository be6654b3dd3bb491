//! A cache of topics, in which a tenant's new entries evict only its own or those of a tenant that uses at least about
//! as many bytes.

use std::collections::BTreeSet;

use foldhash::HashMap;
use hashlink::LinkedHashMap;

use crate::{
    broker::topic::{TopicKey, TopicState},
    model::identity::TenantId,
};

/// The estimated size of an entry in bytes, without its strings and its payload.
const ENTRY_BYTES: usize = 320;
/// The estimated size of a topic's settings in bytes, without their strings.
const SETTINGS_BYTES: usize = 128;
/// The most discarded entries that one call of [`Cache::free_discarded`] frees.
const FREED_PER_STEP: usize = 256;

/// A cache of topics, whose capacity is a number of bytes. When it is full, it evicts the least recently used entry of
/// the tenant that holds the most.
///
/// The cache also remembers the paths that have no topic, so that repeated reads of one do not reach the store.
pub struct Cache {
    /// Only a tenant with entries is here.
    tenants: HashMap<TenantId, TenantCache>,
    /// The ids of `tenants`, sorted by the [`size_class`] of the bytes that each uses.
    by_size: BTreeSet<(usize, TenantId)>,
    /// The entries that [`Self::remove_tenant`] has discarded, and that are not freed yet. No list is empty.
    discarded: Vec<Entries>,
    /// The size of all entries, including the discarded ones.
    bytes: usize,
    capacity: usize,
    /// The keys that were evicted or removed since [`Self::take_removals`] was last called. This is `None` unless
    /// [`Self::track_removals`] was called.
    removals: Option<Vec<TopicKey>>,
}

/// One tenant's cached topics, with the least recently used at the front.
type Entries = LinkedHashMap<TopicKey, TopicState>;

#[derive(Default)]
struct TenantCache {
    entries: Entries,
    bytes: usize,
}

impl Cache {
    pub fn new(capacity: usize) -> Self {
        Self {
            tenants: HashMap::default(),
            by_size: BTreeSet::new(),
            discarded: vec![],
            bytes: 0,
            capacity,
            removals: None,
        }
    }

    /// Returns an entry, and makes it the most recently used.
    pub fn get(&mut self, key: &TopicKey) -> Option<TopicState> {
        self.tenants.get_mut(&key.tenant)?.entries.to_back(key).cloned()
    }

    /// Returns an entry without counting that as a use.
    pub fn peek(&self, key: &TopicKey) -> Option<&TopicState> {
        self.tenants.get(&key.tenant)?.entries.get(key)
    }

    pub fn contains(&self, key: &TopicKey) -> bool {
        self.peek(key).is_some()
    }

    /// Returns an equal key that shares its path's allocation with the cache, or `key` itself if it is not cached.
    pub fn shared_key(&self, key: TopicKey) -> TopicKey {
        match self.tenants.get(&key.tenant).and_then(|tenant| tenant.entries.get_key_value(&key)) {
            Some((cached_key, _)) => cached_key.clone(),
            None => key,
        }
    }

    /// Adds or replaces an entry, and evicts others until the cache is within its capacity.
    pub fn insert(&mut self, key: TopicKey, state: TopicState) {
        let added = entry_size(&key, &state);
        let replaced = self.tenants.entry(key.tenant).or_default().entries.insert(key.clone(), state);
        self.resize(key.tenant, added, replaced.map_or(0, |replaced| entry_size(&key, &replaced)));
        while self.bytes > self.capacity && (self.free_one_discarded() || self.evict_one()) {}
    }

    pub fn remove(&mut self, key: &TopicKey) {
        let Some(tenant) = self.tenants.get_mut(&key.tenant) else { return };
        if let Some((key, state)) = tenant.entries.remove_entry(key) {
            self.resize(key.tenant, 0, entry_size(&key, &state));
            self.note_removal(key);
        }
    }

    /// Discards all of a tenant's entries, so that no lookup finds them. It frees up to [`FREED_PER_STEP`] of them, and
    /// later calls of [`Self::free_discarded`] free the rest.
    pub fn remove_tenant(&mut self, id: TenantId) {
        if let Some(tenant) = self.tenants.remove(&id) {
            self.by_size.remove(&(size_class(tenant.bytes), id));
            self.discarded.push(tenant.entries);
            self.free_discarded();
        }
    }

    pub fn has_discarded(&self) -> bool {
        !self.discarded.is_empty()
    }

    /// Frees some of the entries that [`Self::remove_tenant`] has left.
    pub fn free_discarded(&mut self) {
        for _ in 0..FREED_PER_STEP {
            if !self.free_one_discarded() {
                break;
            }
        }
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

    /// Frees one discarded entry, and returns whether there was one.
    fn free_one_discarded(&mut self) -> bool {
        let Some((key, state)) = self.discarded.last_mut().and_then(Entries::pop_front) else { return false };
        self.discarded.pop_if(|entries| entries.is_empty());
        self.bytes -= entry_size(&key, &state);
        self.note_removal(key);
        true
    }

    /// Evicts the least recently used entry of the tenant that uses the most bytes, and returns whether there was one.
    fn evict_one(&mut self) -> bool {
        let largest = self.by_size.last().and_then(|(_, id)| self.tenants.get(id));
        let Some((key, _)) = largest.and_then(|tenant| tenant.entries.front()) else { return false };
        self.remove(&key.clone());
        true
    }

    /// Accounts for the bytes that were added to and removed from a tenant's entries.
    fn resize(&mut self, id: TenantId, added: usize, removed: usize) {
        let Some(tenant) = self.tenants.get_mut(&id) else { return };
        let old_class = size_class(tenant.bytes);
        tenant.bytes = tenant.bytes + added - removed;
        self.bytes = self.bytes + added - removed;
        let new_class = size_class(tenant.bytes);
        if new_class == old_class {
            return;
        }
        self.by_size.remove(&(old_class, id));
        if tenant.entries.is_empty() {
            self.tenants.remove(&id);
        } else {
            self.by_size.insert((new_class, id));
        }
    }

    fn note_removal(&mut self, key: TopicKey) {
        if let Some(removals) = &mut self.removals {
            removals.push(key);
        }
    }
}

/// Rounds a size down by up to a sixteenth, so that most changes to the cache need no update of [`Cache::by_size`].
fn size_class(bytes: usize) -> usize {
    let dropped_bits = bytes.checked_ilog2().unwrap_or(0).saturating_sub(4);
    bytes >> dropped_bits << dropped_bits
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

    fn numbered(tenant: i64, number: usize) -> TopicKey {
        TopicKey { tenant: TenantId(tenant), path: TopicPath::parse(&format!("{number:05}")).unwrap() }
    }

    #[test]
    fn a_tenant_that_reads_ever_new_topics_evicts_only_its_own() {
        let mut cache = Cache::new(100 * (ENTRY_BYTES + 5));
        for number in 0..40 {
            cache.insert(numbered(2, number), None);
        }
        for number in 0..1000 {
            cache.insert(numbered(1, number), None);
        }
        let count = |tenant| (0..1000).filter(|number| cache.contains(&numbered(tenant, *number))).count();
        assert_eq!([count(1), count(2)], [60, 40]);
    }

    #[test]
    fn a_removed_tenants_entries_are_gone_at_once_and_freed_in_steps() {
        let mut cache = Cache::new(usize::MAX);
        cache.track_removals();
        cache.insert(numbered(2, 0), None);
        for number in 0..10 * FREED_PER_STEP {
            cache.insert(numbered(1, number), None);
        }
        cache.remove_tenant(TenantId(1));
        assert!((0..10 * FREED_PER_STEP).all(|number| !cache.contains(&numbered(1, number))));

        for _ in 0..10 {
            assert_eq!(cache.take_removals().len(), FREED_PER_STEP);
            cache.free_discarded();
        }
        assert_eq!((cache.has_discarded(), cache.bytes()), (false, ENTRY_BYTES + 5));
    }
}
