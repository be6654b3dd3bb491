//! Who follows a filter, and who follows a partition.

use std::collections::{BTreeSet, HashMap};

use super::{Broker, Event, PartitionId, Record, events::Queued};
use crate::{
    identity::TenantId,
    path::{ONE, REST, TopicFilter},
    policy::{Action, Scope},
};

/// What a subscriber can follow besides a single topic.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Interest {
    /// Each publish that matches comes as an [`Event::Matched`]. The subscriber checks its rights.
    Filter(TopicFilter),
    /// New records are announced by [`Event::Stirred`].
    Partition(PartitionId),
}

/// One tenant's followers.
#[derive(Default)]
pub struct Followers<S> {
    filters: Branch<S>,
    partitions: BTreeSet<(PartitionId, S)>,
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

impl<W, S: Copy + Default + Ord> Broker<W, S> {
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
    }

    pub fn unfollow(&mut self, tenant: TenantId, interest: &Interest, subscriber: S) {
        let Some(tenant) = self.tenants.get_mut(&tenant) else { return };
        tenant.activity.subscriptions -= u64::from(match interest {
            Interest::Filter(filter) => tenant.followers.filters.remove(filter.segments(), subscriber),
            Interest::Partition(partition) => tenant.followers.partitions.remove(&(*partition, subscriber)),
        });
    }

    /// `record` is made only if some filter is followed.
    pub(super) fn match_filters(&mut self, tenant: TenantId, record: impl FnOnce() -> Record) {
        let Some(tenant) = self.tenants.get(&tenant).filter(|own| !own.followers.filters.children.is_empty())
        else {
            return;
        };
        let (record, mut found) = (record(), vec![]);
        tenant.followers.filters.find(
            record.topic.segments(),
            !record.topic.as_str().starts_with('$'),
            &mut found,
        );
        self.events.push_back(Queued::Matches(found, record));
    }

    pub(super) fn stir_partition(&mut self, tenant: TenantId, partition: PartitionId) {
        let Some(tenant) = self.tenants.get(&tenant) else { return };
        let all = tenant.followers.partitions.range((partition, S::default())..);
        let own = all.take_while(|(of, _)| *of == partition);
        self.events.extend(own.map(|(_, subscriber)| Queued::One(Event::Stirred(*subscriber))));
    }

    /// Tells the tenant's followers that they may have missed something.
    pub(super) fn stir_all(&mut self, tenant: TenantId) {
        let Some(Followers { filters, partitions }) = self.tenants.get(&tenant).map(|own| &own.followers)
        else {
            return;
        };
        let mut all: Vec<S> = partitions.iter().map(|(_, subscriber)| *subscriber).collect();
        filters.all(&mut all);
        self.events.extend(all.into_iter().map(|subscriber| Queued::One(Event::Stirred(subscriber))));
    }
}
