//! The subscriptions to feeds, which are topic filters and the partitions of streams.

use std::collections::{BTreeSet, HashMap};

use super::subscriptions::SubscriberId;
use crate::{
    broker::{stream::PartitionId, topic::TopicKey},
    model::{
        filter::{MULTI_LEVEL, SINGLE_LEVEL, TopicFilter},
        identity::TenantId,
    },
};

/// What a session can subscribe to besides a single topic.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Feed {
    /// Each publish that matches comes as an `Event::FilterMatched`. The subscriber has to check its right to the
    /// topic.
    Filter(TopicFilter),
    /// New records are announced by an `Event::FeedInvalidated`, and the subscriber reads them from the store.
    Partition(PartitionId),
}

/// Who subscribes to which feed. The sessions limit how many subscriptions each of them has.
#[derive(Default)]
pub struct FeedSubscribers<S> {
    /// Only a tenant with a subscription has an entry.
    tenants: foldhash::HashMap<TenantId, TenantFeeds<S>>,
}

#[derive(Default)]
struct TenantFeeds<S> {
    filters: FilterNode<S>,
    /// The order keeps the subscribers of a partition next to each other.
    partitions: BTreeSet<(PartitionId, S)>,
}

impl<S: SubscriberId> FeedSubscribers<S> {
    /// Adds a subscription to a filter, and returns whether it is new.
    pub fn insert_filter(&mut self, tenant: TenantId, filter: &TopicFilter, subscriber: S) -> bool {
        let mut node = &mut self.tenants.entry(tenant).or_default().filters;
        for segment in filter.segments() {
            node = node.children.entry(segment.into()).or_default();
        }
        node.subscribers.insert(subscriber)
    }

    /// Adds a subscription to a partition, and returns whether it is new.
    pub fn insert_partition(&mut self, tenant: TenantId, partition: PartitionId, subscriber: S) -> bool {
        self.tenants.entry(tenant).or_default().partitions.insert((partition, subscriber))
    }

    /// Removes a subscription, and returns whether it existed.
    pub fn remove(&mut self, tenant: TenantId, feed: &Feed, subscriber: S) -> bool {
        let Some(feeds) = self.tenants.get_mut(&tenant) else { return false };
        let existed = match feed {
            Feed::Filter(filter) => feeds.filters.remove(filter.segments(), subscriber),
            Feed::Partition(partition) => feeds.partitions.remove(&(*partition, subscriber)),
        };
        if feeds.filters.is_empty() && feeds.partitions.is_empty() {
            self.tenants.remove(&tenant);
        }
        existed
    }

    /// Whether anybody subscribes to exactly this feed.
    pub fn has_subscribers(&self, tenant: TenantId, feed: &Feed) -> bool {
        match feed {
            Feed::Filter(filter) => {
                let node = self.tenants.get(&tenant).and_then(|feeds| feeds.filters.find(filter));
                node.is_some_and(|node| !node.subscribers.is_empty())
            }
            Feed::Partition(partition) => self.of_partition(tenant, *partition).next().is_some(),
        }
    }

    /// Whether anybody subscribes to any of the tenant's partitions.
    pub fn has_partition_subscribers(&self, tenant: TenantId) -> bool {
        self.tenants.get(&tenant).is_some_and(|feeds| !feeds.partitions.is_empty())
    }

    /// Returns the subscribers of all filters that match a topic.
    pub fn matching(&self, key: &TopicKey) -> Vec<S> {
        let mut subscribers = vec![];
        if let Some(feeds) = self.tenants.get(&key.tenant)
            && !feeds.filters.children.is_empty()
        {
            // As in MQTT, a wildcard at the start of a filter does not match a topic that starts with `$`.
            let wildcards_match = !key.path.as_str().starts_with('$');
            feeds.filters.collect_matching(key.path.segments(), wildcards_match, &mut subscribers);
        }
        subscribers
    }

    pub fn of_partition(&self, tenant: TenantId, partition: PartitionId) -> impl Iterator<Item = S> {
        let from_partition = match self.tenants.get(&tenant) {
            Some(feeds) => feeds.partitions.range((partition, S::default())..),
            None => Default::default(),
        };
        from_partition
            .take_while(move |(entry_partition, _)| *entry_partition == partition)
            .map(|(_, subscriber)| *subscriber)
    }

    /// Returns the subscribers of all of a tenant's feeds.
    pub fn of_tenant(&self, tenant: TenantId) -> Vec<S> {
        let Some(feeds) = self.tenants.get(&tenant) else { return vec![] };
        let mut subscribers: Vec<S> = feeds.partitions.iter().map(|(_, subscriber)| *subscriber).collect();
        feeds.filters.collect_all(&mut subscribers);
        subscribers
    }
}

/// A node in a trie of filters, with one level for each segment.
///
/// No topic has a segment that is spelled like a wildcard, so the wildcards are children like any other.
#[derive(Default)]
struct FilterNode<S> {
    children: HashMap<Box<str>, FilterNode<S>>,
    /// The subscribers of the filter that ends at this node.
    subscribers: BTreeSet<S>,
}

impl<S: SubscriberId> FilterNode<S> {
    fn is_empty(&self) -> bool {
        self.subscribers.is_empty() && self.children.is_empty()
    }

    /// Returns the node at which `filter` ends.
    fn find(&self, filter: &TopicFilter) -> Option<&Self> {
        filter.segments().try_fold(self, |node, segment| node.children.get(segment))
    }

    /// Removes a subscription, along with the nodes that this leaves empty. Returns whether it existed.
    fn remove<'a>(&mut self, mut filter: impl Iterator<Item = &'a str>, subscriber: S) -> bool {
        let Some(segment) = filter.next() else { return self.subscribers.remove(&subscriber) };
        let Some(child) = self.children.get_mut(segment) else { return false };
        let existed = child.remove(filter, subscriber);
        if child.is_empty() {
            self.children.remove(segment);
        }
        existed
    }

    /// Collects the subscribers of the filters from this node down that match the remaining segments of a topic.
    ///
    /// `wildcards_match` applies to this level only. Below it, wildcards always match.
    fn collect_matching<'a>(
        &self,
        mut topic: impl Iterator<Item = &'a str> + Clone,
        wildcards_match: bool,
        subscribers: &mut Vec<S>,
    ) {
        // `#` matches whatever is left of the topic, even if nothing is.
        if wildcards_match && let Some(child) = self.children.get(MULTI_LEVEL) {
            subscribers.extend(&child.subscribers);
        }
        let Some(segment) = topic.next() else {
            subscribers.extend(&self.subscribers);
            return;
        };
        if let Some(child) = self.children.get(segment) {
            child.collect_matching(topic.clone(), true, subscribers);
        }
        if wildcards_match && let Some(child) = self.children.get(SINGLE_LEVEL) {
            child.collect_matching(topic, true, subscribers);
        }
    }

    fn collect_all(&self, subscribers: &mut Vec<S>) {
        subscribers.extend(&self.subscribers);
        for child in self.children.values() {
            child.collect_all(subscribers);
        }
    }
}
