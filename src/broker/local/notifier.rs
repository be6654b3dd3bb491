//! Finds the subscribers that a change concerns, and queues their events.

use std::{collections::BTreeSet, sync::Arc};

use super::{
    event_queue::{EventQueue, FanoutMessage},
    feeds::FeedSubscribers,
    pending_commands::PendingCommands,
    subscriptions::{SubscriberId, TopicSubscriptions},
};
use crate::{
    broker::{
        event::Event,
        notification::{Notification, TopicNotification},
        record::Record,
        stream::PartitionId,
        topic::TopicKey,
    },
    model::identity::TenantId,
    util::time::Timestamp,
};

/// Holds the subscribers of topics and feeds, and the events that the sessions have not been given yet.
///
/// The other methods queue events, and [`Self::poll`] hands them out.
pub struct Notifier<W, S> {
    pub topics: TopicSubscriptions<S>,
    pub feeds: FeedSubscribers<S>,
    pub commands: PendingCommands,
    queue: EventQueue<W, S>,
    /// The tenants whose feed subscribers are all to be invalidated once the queue is empty.
    stale_feeds: BTreeSet<TenantId>,
}

impl<W, S: SubscriberId> Notifier<W, S> {
    pub fn new() -> Self {
        Self {
            topics: TopicSubscriptions::default(),
            feeds: FeedSubscribers::default(),
            commands: PendingCommands::default(),
            queue: EventQueue::new(),
            stale_feeds: BTreeSet::new(),
        }
    }

    /// Whether [`Self::poll`] has work to do.
    pub fn has_events(&self) -> bool {
        !self.queue.is_empty() || !self.stale_feeds.is_empty() || self.commands.is_ready()
    }

    /// Returns the next event. Queued events come first, then deferred invalidations, and then waiting commands.
    pub fn poll(&mut self) -> Option<Event<W, S>> {
        loop {
            if let Some(event) = self.queue.pop() {
                return Some(event);
            }
            match self.stale_feeds.pop_first() {
                Some(tenant) => self.invalidate_feeds(tenant, None),
                None => return self.commands.pop().map(Event::CommandWaiting),
            }
        }
    }

    /// Queues an event for one session.
    pub fn send(&mut self, event: Event<W, S>) {
        self.queue.push(event);
    }

    /// Queues a notification for all subscribers of a topic. `notification` is called only if there are any.
    pub(super) fn send_notification(&mut self, key: &TopicKey, notification: impl FnOnce() -> Notification) {
        let subscribers: Vec<S> = self.topics.subscribers(key).collect();
        if !subscribers.is_empty() {
            let shared = Arc::new(TopicNotification { key: key.clone(), content: notification() });
            self.queue.push_fanout(subscribers, FanoutMessage::Notification(shared));
        }
    }

    /// Queues a publish for these subscribers of filters. `record` is called only if there are any.
    pub fn send_record(&mut self, subscribers: Vec<S>, record: impl FnOnce() -> Record) {
        if !subscribers.is_empty() {
            self.queue.push_fanout(subscribers, FanoutMessage::Record(record()));
        }
    }

    /// Tells all but the first `max_subscribers` of a topic's subscribers that their subscriptions have to end.
    pub fn enforce_limit(&mut self, key: TopicKey, max_subscribers: u64) {
        let kept = usize::try_from(max_subscribers).unwrap_or(usize::MAX);
        let excess: Vec<S> = self.topics.subscribers(&key).skip(kept).collect();
        let shared = Arc::new(TopicNotification { key, content: Notification::OverSubscriberLimit });
        self.queue.push_fanout(excess, FanoutMessage::Notification(shared));
    }

    /// Tells a partition's subscribers to read its new records from the store.
    pub fn invalidate_partition(&mut self, tenant: TenantId, partition: PartitionId) {
        for subscriber in self.feeds.of_partition(tenant, partition) {
            self.queue.push(Event::FeedInvalidated { subscriber, since: None });
        }
    }

    /// Tells the subscribers of the filters that match a topic that they have missed a publish.
    pub fn invalidate_filters(&mut self, key: &TopicKey) {
        for subscriber in self.feeds.matching(key) {
            self.queue.push(Event::FeedInvalidated { subscriber, since: None });
        }
    }

    /// Tells all of a tenant's feed subscribers that they may have missed something, perhaps as early as `since`.
    pub fn invalidate_feeds(&mut self, tenant: TenantId, since: Option<Timestamp>) {
        for subscriber in self.feeds.of_tenant(tenant) {
            self.queue.push(Event::FeedInvalidated { subscriber, since });
        }
    }

    /// Defers [`Self::invalidate_feeds`] until the event queue is empty, so that many calls in a row cause one
    /// invalidation.
    pub fn invalidate_feeds_later(&mut self, tenant: TenantId) {
        self.stale_feeds.insert(tenant);
    }
}
