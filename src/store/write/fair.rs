//! A queue in which tenants take turns, so that one tenant's backlog does not delay another.

use std::{
    collections::{HashMap, VecDeque},
    time::Instant,
};

use hashlink::{LinkedHashMap, linked_hash_map::Entry};

use crate::model::identity::TenantId;

/// Each tenant's items keep their order.
pub struct FairQueue<T> {
    /// None is empty. The first has the next turn.
    queues: LinkedHashMap<TenantId, VecDeque<(Instant, T)>>,
    /// Tenants that have used up their turns for now.
    resting: HashMap<TenantId, Instant>,
}

impl<T> Default for FairQueue<T> {
    fn default() -> Self {
        Self { queues: LinkedHashMap::new(), resting: HashMap::new() }
    }
}

impl<T> FairQueue<T> {
    fn next_tenant(&self) -> Option<TenantId> {
        self.queues.keys().find(|tenant| !self.resting.contains_key(tenant)).copied()
    }

    pub fn is_ready(&self) -> bool {
        self.next_tenant().is_some()
    }

    pub fn push(&mut self, tenant: TenantId, since: Instant, item: T) {
        self.queue(tenant).push_back((since, item));
    }

    /// Undoes a [`Self::pop`].
    pub fn put_back(&mut self, tenant: TenantId, since: Instant, item: T) {
        self.queue(tenant).push_front((since, item));
    }

    /// Unlike the map's own `or_default`, it does not cost the tenant its place.
    fn queue(&mut self, tenant: TenantId) -> &mut VecDeque<(Instant, T)> {
        match self.queues.entry(tenant) {
            Entry::Occupied(queue) => queue.into_mut(),
            Entry::Vacant(place) => place.insert(VecDeque::new()),
        }
    }

    /// The oldest item of the tenant whose turn it is.
    pub fn pop(&mut self) -> Option<(Instant, T)> {
        let queue = self.queues.to_back(&self.next_tenant()?)?;
        let item = queue.pop_front();
        if queue.is_empty() {
            self.queues.pop_back();
        }
        item
    }

    /// Sends the tenant to the end of the line, and passes it over until `until`.
    pub fn rest(&mut self, tenant: TenantId, until: Instant) {
        self.queues.to_back(&tenant);
        self.resting.insert(tenant, until);
    }

    /// Ends the rests that are over, and tells when the next one is.
    pub fn wake(&mut self, now: Instant) -> Option<Instant> {
        self.resting.retain(|_, until| *until > now);
        self.resting.values().min().copied()
    }

    /// Hands over the items that have waited since before `limit`.
    pub fn expire(&mut self, limit: Instant, mut take: impl FnMut(T)) {
        self.queues.retain(|_, queue| {
            std::iter::from_fn(|| queue.pop_front_if(|(since, _)| *since < limit))
                .for_each(|(_, item)| take(item));
            !queue.is_empty()
        });
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_newcomer_waits_for_one_item_of_a_backlog_and_only_the_backlog_expires() {
        let (mut queue, early) = (FairQueue::default(), Instant::now());
        let late = early + Duration::from_secs(1);
        (0..5).for_each(|number| queue.push(TenantId(1), early, number));
        (10..13).for_each(|number| queue.push(TenantId(2), late, number));
        assert_eq!([(); 4].map(|()| queue.pop().unwrap().1), [0, 10, 1, 11]);
        let mut expired = vec![];
        queue.expire(late, |number| expired.push(number));
        assert_eq!(expired, [2, 3, 4]);
        queue.rest(TenantId(2), late);
        assert_eq!((queue.wake(early), queue.pop()), (Some(late), None));
        assert_eq!((queue.wake(late), queue.pop(), queue.is_ready()), (None, Some((late, 12)), false));
    }
}
