//! The topics that were used last, and the paths that were last found empty, within a number of bytes.

use std::sync::Arc;

use hashlink::LinkedHashMap;

use crate::{
    broker::{Topic, TopicKey, TopicState},
    model::identity::TenantId,
};

/// What an entry takes besides its texts and its payload.
const ENTRY_BYTES: usize = 320;
const SETTINGS_BYTES: usize = 128;

pub struct Cache {
    entries: LinkedHashMap<TopicKey, TopicState>,
    bytes: usize,
    capacity: usize,
    /// If it is set, the keys that leave collect here.
    pub departed: Option<Vec<TopicKey>>,
}

impl Cache {
    pub fn new(capacity: usize) -> Self {
        Self { entries: LinkedHashMap::new(), bytes: 0, capacity, departed: None }
    }

    pub fn get(&mut self, key: &TopicKey) -> Option<TopicState> {
        self.entries.to_back(key).cloned()
    }

    /// It does not count as a use.
    pub fn peek(&self, key: &TopicKey) -> Option<&TopicState> {
        self.entries.get(key)
    }

    /// The cache's own copy of the key, whose path can be shared.
    pub fn key(&self, key: &TopicKey) -> Option<&TopicKey> {
        self.entries.get_key_value(key).map(|(own, _)| own)
    }

    pub fn insert(&mut self, key: TopicKey, found: TopicState) {
        self.bytes += size(&key, &found);
        if let Some(old) = self.entries.insert(key.clone(), found) {
            self.bytes -= size(&key, &old);
        }
        while self.bytes > self.capacity
            && let Some((key, old)) = self.entries.pop_front()
        {
            self.depart(key, &old);
        }
    }

    pub fn forget(&mut self, key: &TopicKey) {
        if let Some((key, old)) = self.entries.remove_entry(key) {
            self.depart(key, &old);
        }
    }

    pub fn forget_tenant(&mut self, tenant: TenantId) {
        if let Some(departed) = &mut self.departed {
            departed.extend(self.entries.keys().filter(|key| key.tenant == tenant).cloned());
        }
        self.entries.retain(|key, _| key.tenant != tenant);
        self.bytes = self.entries.iter().map(|(key, found)| size(key, found)).sum();
    }

    fn depart(&mut self, key: TopicKey, old: &TopicState) {
        self.bytes -= size(&key, old);
        if let Some(departed) = &mut self.departed {
            departed.push(key);
        }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }
}

fn size(key: &TopicKey, found: &TopicState) -> usize {
    let own = |topic: &Arc<Topic>| {
        let texts = [&topic.settings().resource_type, &topic.settings().topic_type].into_iter().flatten();
        let settings = topic
            .settings
            .as_ref()
            .map_or(0, |_| SETTINGS_BYTES + texts.map(|text| text.len()).sum::<usize>());
        settings + topic.attributes.len() + topic.value.as_ref().map_or(0, |value| value.payload.len())
    };
    ENTRY_BYTES + key.path.as_str().len() + found.as_ref().map_or(0, own)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::path::TopicPath;

    #[test]
    fn the_entry_used_longest_ago_makes_room() {
        let key = |name: &str| TopicKey { tenant: TenantId(1), path: TopicPath::parse(name).unwrap() };
        let mut cache = Cache::new(2 * (ENTRY_BYTES + 1));
        for name in ["a", "b", "b"] {
            cache.insert(key(name), None);
        }
        assert!(cache.get(&key("a")).is_some());
        cache.insert(key("c"), None);
        assert_eq!(["a", "b", "c"].map(|name| cache.get(&key(name)).is_some()), [true, false, true]);
        cache.forget_tenant(TenantId(1));
        assert_eq!(cache.bytes(), 0);
    }
}
