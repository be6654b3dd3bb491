//! Finds the subscribers that a change concerns, and queues their events.

use std::sync::Arc;

use foldhash::HashMap;

use super::{
    event_queue::{EventQueue, Fanout, FanoutMessage},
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
    /// A tenant has a queue until [`Self::poll`] finds it empty.
    queues: HashMap<TenantId, EventQueue<W, S>>,
}

impl<W, S: SubscriberId> Notifier<W, S> {
    pub fn new() -> Self {
        Self {
            topics: TopicSubscriptions::default(),
            feeds: FeedSubscribers::default(),
            commands: PendingCommands::default(),
            queues: HashMap::default(),
        }
    }

    /// Returns the tenant's next event. Waiting commands come first, and then the queued events.
    pub fn poll(&mut self, tenant: TenantId) -> Option<Event<W, S>> {
        // Sessions hear of a command before its publisher is answered. Otherwise a wake-up that ends after that answer
        // could still miss the command.
        if let Some(session) = self.commands.pop(tenant) {
            return Some(Event::CommandWaiting(session));
        }
        let event = self.queues.get_mut(&tenant)?.pop(&self.topics);
        if event.is_none() {
            self.queues.remove(&tenant);
        }
        event
    }

    /// Queues an event for one of the tenant's sessions.
    pub fn send(&mut self, tenant: TenantId, event: Event<W, S>) {
        self.queues.entry(tenant).or_default().push(event);
    }

    /// Queues a notification for all subscribers of a topic. `notification` is called only if there are any.
    pub(super) fn send_notification(&mut self, key: &TopicKey, notification: impl FnOnce() -> Notification) {
        if !self.topics.has_subscribers(key) {
            return;
        }
        let shared = Arc::new(TopicNotification { key: key.clone(), content: notification() });
        // A value may also reach a subscriber that arrives during the fan-out, because a session drops a value that its
        // subscriber already has. The end of a subscription must not reach such a subscriber, which may be observing a
        // new topic of the same name. So its recipients are listed now.
        let fanout = match shared.content {
            Notification::Value { .. } | Notification::MemoryExhausted => Fanout::to_all(shared),
            Notification::Gone | Notification::OverSubscriberLimit => {
                Fanout::to(self.topics.subscribers(key).collect(), FanoutMessage::Notification(shared))
            }
        };
        self.queues.entry(key.tenant).or_default().push_fanout(fanout);
    }

    /// Queues a publish for these subscribers of filters. `record` is called only if there are any.
    pub fn send_record(&mut self, tenant: TenantId, subscribers: Vec<S>, record: impl FnOnce() -> Record) {
        self.send_to(tenant, subscribers, || FanoutMessage::Record(record()));
    }

    /// Tells all but the first `max_subscribers` of a topic's subscribers that their subscriptions have to end.
    pub fn enforce_limit(&mut self, key: TopicKey, max_subscribers: u64) {
        if self.topics.count(&key) <= max_subscribers {
            return;
        }
        let kept = usize::try_from(max_subscribers).unwrap_or(usize::MAX);
        let excess: Vec<S> = self.topics.subscribers(&key).skip(kept).collect();
        self.send_to(key.tenant, excess, || {
            let content = Notification::OverSubscriberLimit;
            FanoutMessage::Notification(Arc::new(TopicNotification { key, content }))
        });
    }

    /// Tells a partition's subscribers to read its new records from the store.
    pub fn invalidate_partition(&mut self, tenant: TenantId, partition: PartitionId) {
        let subscribers = self.feeds.of_partition(tenant, partition).collect();
        self.send_to(tenant, subscribers, || FanoutMessage::FeedInvalidated { since: None });
    }

    /// Tells the subscribers of the filters that match a topic that they have missed a publish.
    pub fn invalidate_filters(&mut self, key: &TopicKey) {
        self.send_to(key.tenant, self.feeds.matching(key), || FanoutMessage::FeedInvalidated { since: None });
    }

    /// Tells all of a tenant's feed subscribers that they may have missed something, perhaps as early as `since`.
    pub fn invalidate_feeds(&mut self, tenant: TenantId, since: Option<Timestamp>) {
        self.send_to(tenant, self.feeds.of_tenant(tenant), || FanoutMessage::FeedInvalidated { since });
    }

    fn send_to(&mut self, tenant: TenantId, subscribers: Vec<S>, message: impl FnOnce() -> FanoutMessage) {
        if !subscribers.is_empty() {
            self.queues.entry(tenant).or_default().push_fanout(Fanout::to(subscribers, message()));
        }
    }
}
