//! A map that knows which group holds the most entries, so that a full table can evict from that group alone.

use std::{
    collections::{BTreeSet, HashMap},
    hash::{Hash, RandomState},
};

use hashlink::LinkedHashMap;

/// Entries that each belong to a *group* `G`, such as a tenant. A group's entries are in the order of their insertion.
///
/// No operation walks over the entries or the groups. The map has no limit of its own, so its owner has to bound it.
pub struct FairMap<G, K, V> {
    groups: HashMap<G, LinkedHashMap<K, V, RandomState>>,
    /// The groups that have entries, sorted by how many they have.
    by_size: BTreeSet<(usize, G)>,
    len: usize,
}

impl<G, K, V> Default for FairMap<G, K, V> {
    fn default() -> Self {
        Self { groups: HashMap::new(), by_size: BTreeSet::new(), len: 0 }
    }
}

impl<G: Copy + Ord + Hash, K: Eq + Hash, V> FairMap<G, K, V> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn len_of(&self, group: G) -> usize {
        self.groups.get(&group).map_or(0, LinkedHashMap::len)
    }

    pub fn get_mut(&mut self, group: G, key: &K) -> Option<&mut V> {
        self.groups.get_mut(&group)?.get_mut(key)
    }

    /// Makes this the group's newest entry. It replaces one with the same key.
    pub fn insert(&mut self, group: G, key: K, value: V) {
        self.change(group, |entries| entries.insert(key, value));
    }

    pub fn remove(&mut self, group: G, key: &K) {
        self.change(group, |entries| entries.remove(key));
    }

    /// Returns the group that has the most entries.
    pub fn largest(&self) -> Option<G> {
        self.by_size.last().map(|(_, group)| *group)
    }

    /// Returns the group that should lose an entry to make room for one of `group`. That is the largest group, if it
    /// has at least two entries more than `group`.
    pub fn group_to_evict_for(&self, group: G) -> Option<G> {
        self.largest().filter(|largest| self.len_of(*largest) > self.len_of(group) + 1)
    }

    pub fn oldest(&self, group: G) -> Option<&K> {
        self.groups.get(&group)?.front().map(|(key, _)| key)
    }

    pub fn remove_oldest(&mut self, group: G) -> Option<K> {
        self.change(group, LinkedHashMap::pop_front).map(|(key, _)| key)
    }

    /// Yields all entries, group by group, beginning with the smallest group.
    pub fn iter(&self) -> impl Iterator<Item = (&K, &V)> {
        self.by_size.iter().filter_map(|(_, group)| self.groups.get(group)).flatten()
    }

    /// Calls `action` on the group's entries, and brings the counts up to date.
    fn change<R>(&mut self, group: G, action: impl FnOnce(&mut LinkedHashMap<K, V, RandomState>) -> R) -> R {
        let entries = self.groups.entry(group).or_default();
        let before = entries.len();
        let result = action(entries);
        let after = entries.len();

        self.len = self.len + after - before;
        self.by_size.remove(&(before, group));
        if after == 0 {
            self.groups.remove(&group);
        } else {
            self.by_size.insert((after, group));
        }
        result
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_largest_group_gives_up_its_oldest_entries_until_the_groups_are_even() {
        let mut map = FairMap::default();
        for key in [1, 2, 3, 4, 1] {
            map.insert('a', key, ());
        }
        let mut given_up = vec![];
        while let Some(donor) = map.group_to_evict_for('b') {
            given_up.extend(map.remove_oldest(donor));
            map.insert('b', 10 + map.len_of('b'), ());
        }
        assert_eq!(given_up, [2, 3]);

        map.remove('b', &10);
        assert_eq!(map.iter().map(|(key, ())| *key).collect::<Vec<_>>(), [11, 4, 1]);
        map.remove('b', &11);
        assert_eq!((map.len(), map.groups.len(), map.by_size.len()), (2, 1, 1));
    }
}
