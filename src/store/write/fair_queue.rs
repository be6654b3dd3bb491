//! A queue in which tenants take turns, so that one tenant's backlog does not delay another.

use std::{
    collections::{HashMap, VecDeque},
    time::Instant,
};

use hashlink::{LinkedHashMap, linked_hash_map::Entry};

use crate::model::identity::TenantId;

/// A round-robin queue over tenants, in which each tenant's items keep their order.
///
/// The queue has no limit of its own. The broker bounds the jobs that it has under way, and the writer takes out
/// those that have waited too long with [`Self::expire`].
pub struct FairQueue<T> {
    /// The items of each tenant that has any. The first tenant has the next turn.
    queues: LinkedHashMap<TenantId, VecDeque<Queued<T>>>,
    /// The tenants that [`Self::pop`] skips, each with the time at which its suspension ends.
    suspended: HashMap<TenantId, Instant>,
}

#[derive(Debug, PartialEq)]
pub struct Queued<T> {
    /// When the broker handed the item over.
    pub since: Instant,
    pub item: T,
}

impl<T> Default for FairQueue<T> {
    fn default() -> Self {
        Self { queues: LinkedHashMap::new(), suspended: HashMap::new() }
    }
}

impl<T> FairQueue<T> {
    /// Tells whether [`Self::pop`] would return an item.
    pub fn is_ready(&self) -> bool {
        self.next_tenant().is_some()
    }

    pub fn push(&mut self, tenant: TenantId, since: Instant, item: T) {
        self.queue_of(tenant).push_back(Queued { since, item });
    }

    /// Puts a popped item back in front of its tenant's others.
    pub fn put_back(&mut self, tenant: TenantId, since: Instant, item: T) {
        self.queue_of(tenant).push_front(Queued { since, item });
    }

    /// Takes the oldest item of the tenant whose turn it is, and moves that tenant to the end.
    pub fn pop(&mut self) -> Option<Queued<T>> {
        let queue = self.queues.to_back(&self.next_tenant()?)?;
        let item = queue.pop_front();
        if queue.is_empty() {
            self.queues.pop_back();
        }
        item
    }

    /// Moves the tenant to the end, and passes it over until `until`.
    pub fn suspend(&mut self, tenant: TenantId, until: Instant) {
        self.queues.to_back(&tenant);
        self.suspended.insert(tenant, until);
    }

    /// Ends the suspensions that are over, and tells when the next one ends.
    pub fn resume_due(&mut self, now: Instant) -> Option<Instant> {
        self.suspended.retain(|_, until| *until > now);
        self.suspended.values().min().copied()
    }

    /// Takes out the items that were queued before `limit`, and passes each to `on_expired`.
    pub fn expire(&mut self, limit: Instant, mut on_expired: impl FnMut(T)) {
        self.queues.retain(|_, queue| {
            while let Some(queued) = queue.pop_front_if(|queued| queued.since < limit) {
                on_expired(queued.item);
            }
            !queue.is_empty()
        });
    }

    fn next_tenant(&self) -> Option<TenantId> {
        self.queues.keys().find(|tenant| !self.suspended.contains_key(tenant)).copied()
    }

    /// Returns the tenant's queue, and adds one if it has none. The map's own `or_default` would move the tenant to the
    /// end, and so cost it its turn.
    fn queue_of(&mut self, tenant: TenantId) -> &mut VecDeque<Queued<T>> {
        match self.queues.entry(tenant) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => entry.insert(VecDeque::new()),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_second_tenant_waits_for_one_item_of_a_backlog_and_only_the_backlog_expires() {
        let mut queue = FairQueue::default();
        let early = Instant::now();
        let late = early + Duration::from_secs(1);
        for number in 0..5 {
            queue.push(TenantId(1), early, number);
        }
        for number in 10..13 {
            queue.push(TenantId(2), late, number);
        }
        assert_eq!([(); 4].map(|()| queue.pop().unwrap().item), [0, 10, 1, 11]);

        let mut expired = vec![];
        queue.expire(late, |number| expired.push(number));
        assert_eq!(expired, [2, 3, 4]);

        queue.suspend(TenantId(2), late);
        assert_eq!(queue.resume_due(early), Some(late));
        assert_eq!(queue.pop(), None);
        assert_eq!(queue.resume_due(late), None);
        assert_eq!(queue.pop(), Some(Queued { since: late, item: 12 }));
        assert!(!queue.is_ready());
    }
}
