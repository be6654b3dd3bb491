//! Schedules the reloading of stale topics, whose subscribers may have missed a change.

use std::{
    collections::{BTreeSet, VecDeque},
    time::{Duration, Instant},
};

use foldhash::HashMap;
use hashlink::LinkedHashSet;

use super::subscriptions::{SubscriberId, TopicSubscriptions};
use crate::{
    broker::topic::TopicKey,
    model::{identity::TenantId, path::TopicPath},
};

/// The most topics that are being reloaded at one time, in all and for one tenant. Further stale topics wait.
const MAX_REPAIRS: usize = 1024;
const MAX_REPAIRS_OF_TENANT: usize = 256;
/// How long a tenant's repairs pause after one of their loads has failed.
const RETRY_DELAY: Duration = Duration::from_millis(500);

/// The topics that are stale or being repaired. Tenants take turns, one topic at a time.
///
/// A *repair* reloads a topic from the store and sends the result to the topic's subscribers. It has three steps:
/// [`Self::mark_stale`] queues the topic, [`Self::start_next`] returns it when its load should start, and
/// [`Self::finish`] tells the caller whether a finished load was a repair.
#[derive(Default)]
pub struct Repairs {
    /// Only a tenant with a topic that is stale or being repaired has an entry.
    tenants: HashMap<TenantId, TenantRepairs>,
    /// The tenants that can start a repair, in the order of their turns.
    ready: LinkedHashSet<TenantId>,
    /// The paused tenants with the times at which they go on, earliest first.
    paused: VecDeque<(Instant, TenantId)>,
    in_progress: usize,
}

#[derive(Default)]
struct TenantRepairs {
    stale: BTreeSet<TopicPath>,
    scan: Option<Scan>,
    /// The topics whose next finished load goes to their subscribers.
    in_progress: BTreeSet<TopicPath>,
    is_paused: bool,
}

/// A pass through all of a tenant's topics that have subscribers, from the last path to the first.
#[derive(Default)]
struct Scan {
    /// The topic whose repair was started last.
    position: Option<TopicPath>,
    /// Whether all topics have become stale again since the pass began, so that another pass has to follow. If the pass
    /// restarted at once instead, frequent changes could keep it from ever ending.
    repeats: bool,
}

impl Repairs {
    pub fn mark_stale(&mut self, key: TopicKey) {
        self.update(key.tenant, |tenant| tenant.stale.insert(key.path));
    }

    /// Marks all of a tenant's topics that have subscribers as stale. They are looked up only as their turns come.
    pub fn mark_all_stale(&mut self, tenant: TenantId) {
        self.update(tenant, |tenant| {
            let scan = tenant.scan.get_or_insert_default();
            scan.repeats = scan.position.is_some();
        });
    }

    /// Returns when [`Self::start_next`] has to be called, or `None` if it has to wait for a load or has nothing to do.
    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        if !self.ready.is_empty() && self.in_progress < MAX_REPAIRS {
            return Some(now);
        }
        self.paused.front().map(|(until, _)| *until)
    }

    /// Starts a repair if one is due, and returns the topic that the caller has to load.
    pub fn start_next<S: SubscriberId>(
        &mut self,
        subscriptions: &TopicSubscriptions<S>,
        now: Instant,
    ) -> Option<TopicKey> {
        while let Some((_, id)) = self.paused.pop_front_if(|(until, _)| *until <= now) {
            self.update(id, |tenant| tenant.is_paused = false);
        }
        while self.in_progress < MAX_REPAIRS {
            let id = self.ready.pop_front()?;
            if let Some(path) = self.update(id, |tenant| tenant.start_next(id, subscriptions)) {
                return Some(TopicKey { tenant: id, path });
            }
        }
        None
    }

    /// Makes a load of this topic that is already under way count as a repair.
    pub fn adopt_load(&mut self, key: TopicKey) {
        self.update(key.tenant, |tenant| tenant.in_progress.insert(key.path));
    }

    /// Notes that a load of the topic has ended, and returns whether that load was a repair.
    pub fn finish(&mut self, key: &TopicKey) -> bool {
        self.tenants.contains_key(&key.tenant)
            && self.update(key.tenant, |tenant| tenant.in_progress.remove(&key.path))
    }

    /// Marks a topic as stale again after its load has failed, and pauses its tenant's repairs.
    pub fn retry_later(&mut self, key: TopicKey, now: Instant) {
        let was_paused = self.update(key.tenant, |tenant| {
            tenant.stale.insert(key.path);
            std::mem::replace(&mut tenant.is_paused, true)
        });
        if !was_paused {
            self.paused.push_back((now + RETRY_DELAY, key.tenant));
        }
    }

    /// Changes a tenant's repairs, and then updates the other fields to match.
    fn update<T>(&mut self, id: TenantId, change: impl FnOnce(&mut TenantRepairs) -> T) -> T {
        let tenant = self.tenants.entry(id).or_default();
        self.in_progress -= tenant.in_progress.len();
        let result = change(tenant);
        self.in_progress += tenant.in_progress.len();

        let has_stale = !tenant.stale.is_empty() || tenant.scan.is_some();
        if has_stale && !tenant.is_paused && tenant.in_progress.len() < MAX_REPAIRS_OF_TENANT {
            // Unlike `insert`, `replace` keeps the position of a tenant that is already in the set.
            self.ready.replace(id);
        } else {
            self.ready.remove(&id);
        }
        if !has_stale && tenant.in_progress.is_empty() {
            self.tenants.remove(&id);
        }
        result
    }
}

impl TenantRepairs {
    fn start_next<S: SubscriberId>(
        &mut self,
        id: TenantId,
        subscriptions: &TopicSubscriptions<S>,
    ) -> Option<TopicPath> {
        let path = self.stale.pop_first().or_else(|| self.advance_scan(id, subscriptions))?;
        self.in_progress.insert(path.clone());
        Some(path)
    }

    /// Returns the scan's next topic, or `None` at the end of a pass.
    fn advance_scan<S: SubscriberId>(
        &mut self,
        id: TenantId,
        subscriptions: &TopicSubscriptions<S>,
    ) -> Option<TopicPath> {
        let scan = self.scan.as_mut()?;
        let next = subscriptions.topic_before(id, scan.position.take());
        match &next {
            Some(path) => scan.position = Some(path.clone()),
            None => self.scan = scan.repeats.then(Scan::default),
        }
        next
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LARGE: TenantId = TenantId(1);
    const SMALL: TenantId = TenantId(2);

    fn key(tenant: TenantId, number: usize) -> TopicKey {
        TopicKey { tenant, path: TopicPath::parse(&format!("{number:05}")).unwrap() }
    }

    /// Gives the large tenant 1,000 topics and the small one a single topic, each with two subscribers.
    fn subscriptions() -> TopicSubscriptions<u8> {
        let mut subscriptions = TopicSubscriptions::default();
        for key in (0..1000).map(|number| key(LARGE, number)).chain([key(SMALL, 0)]) {
            subscriptions.insert(&key, 1);
            subscriptions.insert(&key, 2);
        }
        subscriptions
    }

    #[test]
    fn a_tenants_repair_waits_neither_for_another_tenants_topics_nor_for_its_failures() {
        let subscriptions = subscriptions();
        let now = Instant::now();
        let mut repairs = Repairs::default();
        repairs.mark_all_stale(LARGE);
        let started: Vec<_> = std::iter::from_fn(|| repairs.start_next(&subscriptions, now)).collect();
        assert_eq!(started.len(), MAX_REPAIRS_OF_TENANT);
        assert!(repairs.finish(&started[0]));
        repairs.retry_later(started[0].clone(), now);

        repairs.mark_all_stale(SMALL);
        assert_eq!(repairs.start_next(&subscriptions, now), Some(key(SMALL, 0)));
        assert_eq!(repairs.start_next(&subscriptions, now), None);
        assert_eq!(repairs.deadline(now), Some(now + RETRY_DELAY));
        assert_eq!(repairs.start_next(&subscriptions, now + RETRY_DELAY).as_ref(), started.first());
    }

    #[test]
    fn changes_during_a_pass_cause_one_more_pass() {
        let subscriptions = subscriptions();
        let now = Instant::now();
        let mut repairs = Repairs::default();
        repairs.mark_all_stale(LARGE);
        let mut repaired = vec![];
        while let Some(key) = repairs.start_next(&subscriptions, now) {
            assert!(repairs.finish(&key));
            repaired.push(key);
            if repaired.len() < 500 {
                repairs.mark_all_stale(LARGE);
            }
        }
        let pass: Vec<_> = (0..1000).rev().map(|number| key(LARGE, number)).collect();
        assert_eq!(repaired, [pass.clone(), pass].concat());
        assert!(repairs.tenants.is_empty());
    }
}
