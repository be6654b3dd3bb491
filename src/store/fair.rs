//! A queue in which tenants take turns, so that one tenant's backlog does not delay another.

use std::{collections::VecDeque, time::Instant};

use hashlink::LinkedHashMap;

use crate::identity::TenantId;

/// Each tenant's items keep their order. No tenant's queue is empty.
pub struct FairQueue<T>(LinkedHashMap<TenantId, VecDeque<(Instant, T)>>);

impl<T> Default for FairQueue<T> {
    fn default() -> Self {
        Self(LinkedHashMap::new())
    }
}

impl<T> FairQueue<T> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn push(&mut self, tenant: TenantId, since: Instant, item: T) {
        match self.0.get_mut(&tenant) {
            Some(queue) => queue.push_back((since, item)),
            None => drop(self.0.insert(tenant, [(since, item)].into())),
        }
    }

    /// The oldest item of the tenant whose turn it is.
    pub fn pop(&mut self) -> Option<T> {
        let tenant = *self.0.front()?.0;
        let queue = self.0.to_back(&tenant)?;
        let item = queue.pop_front();
        if queue.is_empty() {
            self.0.pop_back();
        }
        item.map(|(_, item)| item)
    }

    /// Hands over the items that have waited since before `limit`.
    pub fn expire(&mut self, limit: Instant, mut take: impl FnMut(T)) {
        self.0.retain(|_, queue| {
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
        assert_eq!([(); 4].map(|()| queue.pop().unwrap()), [0, 10, 1, 11]);
        let mut expired = vec![];
        queue.expire(late, |number| expired.push(number));
        assert_eq!((expired, queue.pop(), queue.is_empty()), (vec![2, 3, 4], Some(12), true));
    }
}
