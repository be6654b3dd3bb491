//! Who follows a filter, and who follows a partition.

use std::{
    collections::{BTreeSet, HashMap},
    hash::Hash,
};

use crate::{
    broker::{Broker, Event, Interest, PartitionId, Record, Tenant, TopicKey, events::Queued},
    model::{
        filter::{ONE, REST, TopicFilter},
        identity::TenantId,
    },
    policy::{Action, Scope},
    util::time::Timestamp,
};

/// What a subscriber can follow besides a single topic.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Feed {
    /// Each publish that matches comes as an [`Event::Matched`]. The subscriber checks its rights.
    Filter(TopicFilter),
    /// New records are announced by [`Event::Invalidated`].
    Partition(PartitionId),
}

/// One tenant's followers.
#[derive(Default)]
pub struct FeedSubscribers<S> {
    filters: Branch<S>,
    partitions: BTreeSet<(PartitionId, S)>,
}

impl<S: Copy + Default + Ord> FeedSubscribers<S> {
    fn of_partition(&self, partition: PartitionId) -> impl Iterator<Item = S> {
        let from_first = self.partitions.range((partition, S::default())..);
        from_first.take_while(move |(of, _)| *of == partition).map(|(_, subscriber)| *subscriber)
    }
}

/// No topic has a segment that is named like a wildcard, so those are children like any other.
#[derive(Default)]
struct Branch<S> {
    children: HashMap<Box<str>, Branch<S>>,
    here: BTreeSet<S>,
}

impl<S: Copy + Default + Ord> Branch<S> {
    fn remove<'a>(&mut self, mut filter: impl Iterator<Item = &'a str>, subscriber: S) -> bool {
        let Some(name) = filter.next() else { return self.here.remove(&subscriber) };
        let Some(child) = self.children.get_mut(name) else { return false };
        let was_there = child.remove(filter, subscriber);
        if child.here.is_empty() && child.children.is_empty() {
            self.children.remove(name);
        }
        was_there
    }

    fn find<'a>(&self, mut topic: impl Iterator<Item = &'a str> + Clone, wild: bool, found: &mut Vec<S>) {
        let child = |name| self.children.get(name).filter(|_| wild);
        found.extend(child(REST).into_iter().flat_map(|rest| &rest.here));
        let Some(name) = topic.next() else { return found.extend(&self.here) };
        for child in self.children.get(name).into_iter().chain(child(ONE)) {
            child.find(topic.clone(), true, found);
        }
    }

    fn all(&self, found: &mut Vec<S>) {
        found.extend(&self.here);
        self.children.values().for_each(|child| child.all(found));
    }
}

impl<W, S: Copy + Default + Hash + Ord> Broker<W, S> {
    /// Without a partition it follows the scope's filter.
    pub fn follow(&mut self, scope: &Scope, partition: Option<PartitionId>, subscriber: S) {
        let Some(tenant) = self.tenants.get_mut(&scope.tenant()) else { return };
        let is_new = match (scope.action(), partition) {
            (Action::Replay, Some(partition)) => tenant.followers.partitions.insert((partition, subscriber)),
            (Action::Subscribe, None) => {
                let (root, segments) = (&mut tenant.followers.filters, scope.filter().segments());
                segments
                    .fold(root, |branch, name| branch.children.entry(name.into()).or_default())
                    .here
                    .insert(subscriber)
            }
            _ => false,
        };
        tenant.activity.subscriptions += u64::from(is_new);
        let interest = || partition.map_or_else(|| Feed::Filter(scope.filter().clone()), Feed::Partition);
        self.reconsider(|| Interest::Feed(scope.tenant(), interest()));
    }

    pub fn unsubscribe_feed(&mut self, tenant: TenantId, interest: &Feed, subscriber: S) {
        self.reconsider(|| Interest::Feed(tenant, interest.clone()));
        let Some(tenant) = self.tenants.get_mut(&tenant) else { return };
        tenant.activity.subscriptions -= u64::from(match interest {
            Feed::Filter(filter) => tenant.followers.filters.remove(filter.segments(), subscriber),
            Feed::Partition(partition) => tenant.followers.partitions.remove(&(*partition, subscriber)),
        });
    }

    pub(in crate::broker) fn is_followed(&self, tenant: TenantId, interest: &Feed) -> bool {
        self.tenants.get(&tenant).is_some_and(|Tenant { followers, .. }| match interest {
            Feed::Filter(filter) => (filter.segments())
                .try_fold(&followers.filters, |branch, name| branch.children.get(name))
                .is_some_and(|branch| !branch.here.is_empty()),
            Feed::Partition(partition) => followers.of_partition(*partition).next().is_some(),
        })
    }

    /// Those whose filters match the topic.
    pub(in crate::broker) fn followers_of(&self, TopicKey { tenant, path }: &TopicKey) -> Vec<S> {
        let mut found = vec![];
        if let Some(tenant) =
            self.tenants.get(tenant).filter(|own| !own.followers.filters.children.is_empty())
        {
            tenant.followers.filters.find(path.segments(), !path.as_str().starts_with('$'), &mut found);
        }
        found
    }

    pub(in crate::broker) fn tell_followers(&mut self, followers: Vec<S>, record: impl FnOnce() -> Record) {
        if !followers.is_empty() {
            self.events.push_back(Queued::Matches(followers, record()));
        }
    }

    /// The partitions that a publish to the topic goes to, if any of the tenant's is followed.
    pub(in crate::broker) fn followed_partitions(&self, key: &TopicKey) -> impl Iterator<Item = PartitionId> {
        let tenant = self.tenants.get(&key.tenant).filter(|own| !own.followers.partitions.is_empty());
        tenant.into_iter().flat_map(|own| own.streams.partitions_of(&key.path))
    }

    /// Tells whether it has any follower.
    pub(in crate::broker) fn stir_partition(&mut self, tenant: TenantId, partition: PartitionId) -> bool {
        let (before, tenant) = (self.events.len(), self.tenants.get(&tenant));
        let own = tenant.into_iter().flat_map(|own| own.followers.of_partition(partition));
        self.events.extend(own.map(|subscriber| Queued::One(Event::Invalidated(subscriber, None))));
        self.events.len() > before
    }

    /// Tells the tenant's followers that they may have missed something.
    pub(in crate::broker) fn stir_all(&mut self, tenant: TenantId, since: Option<Timestamp>) {
        let Some(FeedSubscribers { filters, partitions }) =
            self.tenants.get(&tenant).map(|own| &own.followers)
        else {
            return;
        };
        let mut all: Vec<S> = partitions.iter().map(|(_, subscriber)| *subscriber).collect();
        filters.all(&mut all);
        self.events
            .extend(all.into_iter().map(|subscriber| Queued::One(Event::Invalidated(subscriber, since))));
    }
}
