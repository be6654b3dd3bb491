//! The parts of a node's state, and the operations that span several of them.

use super::{
    cache::Cache, inbox::Inbox, notifier::Notifier, repairs::Repairs, requests::StoreRequests,
    subscriptions::SubscriberId, tenants::Tenants,
};
use crate::{
    broker::{
        error::BrokerError,
        event::Event,
        notification::Notification,
        topic::{TopicKey, TopicState},
    },
    model::identity::TenantId,
    util::time::Now,
};

/// All of a broker's state except the replica, which only a node of a cluster needs.
///
/// The broker owns this state, and lends it to the replica whenever a change in a cluster has to be applied.
pub struct LocalState<W, S> {
    pub tenants: Tenants,
    pub cache: Cache,
    /// The requests that wait for the store.
    pub requests: StoreRequests<W>,
    /// The reports that wait to be applied.
    pub inbox: Inbox,
    /// The subscribers, and the events that wait for the sessions.
    pub notifier: Notifier<W, S>,
    /// The topics that have to be read again for their subscribers.
    pub repairs: Repairs,
}

impl<W, S: SubscriberId> LocalState<W, S> {
    pub fn new(cache_bytes: usize) -> Self {
        Self {
            tenants: Tenants::new(),
            cache: Cache::new(cache_bytes),
            requests: StoreRequests::new(),
            inbox: Inbox::default(),
            notifier: Notifier::new(),
            repairs: Repairs::default(),
        }
    }

    pub fn has_subscribers(&self, key: &TopicKey) -> bool {
        self.notifier.topics.has_subscribers(key)
    }

    /// Whether a change to the topic matters here, because the topic is cached, being loaded or subscribed to.
    pub fn uses_topic(&self, key: &TopicKey) -> bool {
        self.cache.contains(key) || self.requests.is_loading(key) || self.has_subscribers(key)
    }

    /// Sends a notification to the topic's subscribers. `notification` is called only if there are any.
    ///
    /// A value is charged to the tenant's outgoing budget once, however many subscribers share it.
    pub fn notify(&mut self, key: &TopicKey, notification: impl FnOnce() -> Notification) {
        self.notifier.send_notification(key, || {
            let mut notification = notification();
            if let Notification::Value { value, .. } = &mut notification {
                let budgets = self.tenants.budgets(key.tenant).ok();
                match budgets.and_then(|budgets| budgets.outgoing.hold(&value.payload)) {
                    Some(charged) => value.payload = charged,
                    None => return Notification::MemoryExhausted,
                }
            }
            notification
        });
    }

    /// Caches what a load has found, completes the topic's repair if there is one, and answers the load's waiters.
    pub fn finish_load(&mut self, key: &TopicKey, loaded: Result<TopicState, BrokerError>, now: Now) {
        if let Ok(state) = &loaded {
            self.cache.insert(key.clone(), state.clone());
        }
        let loaded = loaded.map(|state| state.filter(|topic| !topic.has_expired(now.wall)));
        if self.repairs.finish(key) {
            match &loaded {
                Ok(state) => self.update_subscribers(key, state, now),
                Err(_) => self.repairs.retry_later(key.clone(), now.instant),
            }
        }
        for waiter in self.requests.finish_load(key) {
            self.notifier.send(key.tenant, Event::Loaded(waiter, loaded.clone()));
        }
    }

    /// Gives a topic's subscribers its stored state. A session drops a value that its subscriber already has.
    fn update_subscribers(&mut self, key: &TopicKey, state: &TopicState, now: Now) {
        let Some(topic) = state.as_ref().filter(|topic| topic.is_observable(now.wall)) else {
            self.notify(key, || Notification::Gone);
            return;
        };
        if let Some(max_subscribers) = topic.settings().max_subscribers {
            self.notifier.enforce_limit(key.clone(), max_subscribers);
        }
        if let Some((value, max_age)) = topic.current(now.wall) {
            // The publish that may have been missed could have asked for an acknowledgement.
            let confirmable = true;
            self.notify(key, || Notification::of_value(topic, value, max_age, confirmable));
        }
    }

    /// Handles a topic that may be out of date. Without subscribers it is only dropped from the cache. With
    /// subscribers it is read again, and its cached copy stays in use until the store has answered.
    pub fn invalidate_topic(&mut self, key: TopicKey) {
        if self.has_subscribers(&key) {
            self.repairs.mark_stale(key);
        } else {
            self.cache.remove(&key);
        }
    }

    /// Drops all of a tenant's topics from the cache, and schedules a reload of those that have subscribers.
    pub fn invalidate_all_topics(&mut self, tenant: TenantId) {
        self.cache.remove_tenant(tenant);
        self.repairs.mark_all_stale(tenant);
    }

    /// Handles a topic that an operator has changed. If the topic has a new value, the filters that match it and the
    /// partitions that record it are invalidated too.
    pub fn handle_stale_topic(&mut self, key: TopicKey, has_new_value: bool) {
        if has_new_value {
            self.notifier.invalidate_filters(&key);
            if let Some(streams) = self.tenants.streams(key.tenant) {
                for partition in streams.partitions_of(&key.path) {
                    self.notifier.invalidate_partition(key.tenant, partition);
                }
            }
        }
        self.cache.remove(&key);
        if self.has_subscribers(&key) {
            self.repairs.mark_stale(key);
        }
    }

    /// Handles a write to this topic that may or may not have been committed.
    pub fn handle_unknown_commit(&mut self, key: TopicKey) {
        // The write may have created parents.
        for ancestor in key.ancestors() {
            self.cache.remove(&ancestor);
        }
        self.cache.remove(&key);
        self.inbox.invalidate_feeds_later(key.tenant);
        if self.has_subscribers(&key) {
            self.repairs.mark_stale(key);
        }
    }
}
