//! The subscriptions to single topics.

use std::{collections::BTreeSet, hash::Hash};

use foldhash::HashMap;

use crate::{
    broker::topic::TopicKey,
    model::{identity::TenantId, path::TopicPath},
};

/// What the broker needs of the type that names a subscriber.
///
/// The default value has to sort before all others, because it serves as the lower bound of range queries.
pub trait SubscriberId: Copy + Default + Hash + Ord {}

impl<S: Copy + Default + Hash + Ord> SubscriberId for S {}

/// Who subscribes to which topic. The sessions limit how many subscriptions each of them has.
#[derive(Default)]
pub struct TopicSubscriptions<S> {
    /// The order keeps the subscribers of a topic, and the topics of a tenant, next to each other.
    entries: BTreeSet<(TopicKey, S)>,
    /// The number of subscribers of each topic that [`Self::count`] was asked about, for as long as it has any. Only
    /// topics with a subscriber limit are counted, so the others take no memory here.
    counts: HashMap<TopicKey, u64>,
}

impl<S: SubscriberId> TopicSubscriptions<S> {
    /// Adds a subscription, and returns whether it is new.
    pub fn insert(&mut self, key: &TopicKey, subscriber: S) -> bool {
        let is_new = self.entries.insert((key.clone(), subscriber));
        if is_new && let Some(count) = self.counts.get_mut(key) {
            *count += 1;
        }
        is_new
    }

    /// Removes a subscription, and returns whether it existed.
    pub fn remove(&mut self, key: &TopicKey, subscriber: S) -> bool {
        let existed = self.entries.remove(&(key.clone(), subscriber));
        if existed && let Some(count) = self.counts.get_mut(key) {
            *count -= 1;
            if *count == 0 {
                self.counts.remove(key);
            }
        }
        existed
    }

    /// Returns a topic's subscribers in ascending order.
    pub fn subscribers(&self, key: &TopicKey) -> impl Iterator<Item = S> {
        self.subscribers_from(key, S::default())
    }

    /// Returns a topic's subscribers in ascending order, without those before `first`.
    pub fn subscribers_from(&self, key: &TopicKey, first: S) -> impl Iterator<Item = S> {
        self.entries
            .range((key.clone(), first)..)
            .take_while(move |(entry_key, _)| entry_key == key)
            .map(|(_, subscriber)| *subscriber)
    }

    pub fn has_subscribers(&self, key: &TopicKey) -> bool {
        self.subscribers(key).next().is_some()
    }

    /// Returns the number of a topic's subscribers. Only the first call for a topic has to walk through them.
    pub fn count(&mut self, key: &TopicKey) -> u64 {
        if let Some(count) = self.counts.get(key) {
            return *count;
        }
        let count = self.subscribers(key).count() as u64;
        if count > 0 {
            self.counts.insert(key.clone(), count);
        }
        count
    }

    /// Returns the last of the tenant's topics that has subscribers and sorts before `path`. If `path` is `None`, it
    /// returns the last of all the tenant's topics with subscribers.
    pub fn topic_before(&self, tenant: TenantId, path: Option<TopicPath>) -> Option<TopicPath> {
        let end = match path {
            Some(path) => TopicKey { tenant, path },
            None => TopicKey { tenant: TenantId(tenant.0.saturating_add(1)), path: TopicPath::default() },
        };
        let (key, _) = self.entries.range(..(end, S::default())).next_back()?;
        (key.tenant == tenant).then(|| key.path.clone())
    }
}
