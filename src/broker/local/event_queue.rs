//! The queue of events that wait for one tenant's sessions.

use std::{collections::VecDeque, sync::Arc};

use super::subscriptions::{SubscriberId, TopicSubscriptions};
use crate::{
    broker::{event::Event, notification::TopicNotification, record::Record},
    util::time::Timestamp,
};

/// How many of a topic's subscribers the fan-out of a value looks up at a time.
const SUBSCRIBERS_PER_LOOKUP: usize = 256;

/// Events in the order in which the sessions have to get them.
///
/// A message for many subscribers takes one entry, and becomes an event for each of them only when that event is
/// taken. The queue stays short, because the broker applies the tenant's next report only once the queue is empty.
pub struct EventQueue<W, S> {
    entries: VecDeque<Entry<W, S>>,
}

enum Entry<W, S> {
    Single(Event<W, S>),
    Fanout(Fanout<S>),
}

/// One message with the subscribers that have not got it yet.
pub struct Fanout<S> {
    message: FanoutMessage,
    /// The subscribers are served from the last to the first.
    subscribers: Vec<S>,
    /// The subscriber at which the next lookup of the topic's subscribers begins, once `subscribers` is empty. It is
    /// `None` if there are no more to look up. Only a fan-out from [`Self::to_all`] sets it.
    continues_at: Option<S>,
}

/// The message that a fan-out delivers to each of its subscribers.
pub enum FanoutMessage {
    /// For the subscribers of a topic.
    Notification(Arc<TopicNotification>),
    /// For the subscribers of the filters that match a publish.
    Record(Record),
    /// Tells the subscribers of feeds to read from the store what they may have missed.
    FeedInvalidated { since: Option<Timestamp> },
}

impl<W, S> Default for EventQueue<W, S> {
    fn default() -> Self {
        Self { entries: VecDeque::new() }
    }
}

impl<W, S: SubscriberId> EventQueue<W, S> {
    pub fn push(&mut self, event: Event<W, S>) {
        self.entries.push_back(Entry::Single(event));
    }

    pub fn push_fanout(&mut self, fanout: Fanout<S>) {
        self.entries.push_back(Entry::Fanout(fanout));
    }

    pub fn pop(&mut self, subscriptions: &TopicSubscriptions<S>) -> Option<Event<W, S>> {
        loop {
            if let Entry::Fanout(fanout) = self.entries.front_mut()?
                && let Some(event) = fanout.next_event(subscriptions)
            {
                return Some(event);
            }
            match self.entries.pop_front()? {
                Entry::Single(event) => return Some(event),
                // This fan-out has served all of its subscribers.
                Entry::Fanout(_) => {}
            }
        }
    }
}

impl<S: SubscriberId> Fanout<S> {
    pub fn to(subscribers: Vec<S>, message: FanoutMessage) -> Self {
        Self { message, subscribers, continues_at: None }
    }

    /// Makes a fan-out that looks up the topic's subscribers as it goes, so that no step takes longer if they are many.
    /// A subscription that begins meanwhile may get the notification too.
    pub fn to_all(notification: Arc<TopicNotification>) -> Self {
        Self {
            message: FanoutMessage::Notification(notification),
            subscribers: vec![],
            continues_at: Some(S::default()),
        }
    }

    fn next_event<W>(&mut self, subscriptions: &TopicSubscriptions<S>) -> Option<Event<W, S>> {
        if self.subscribers.is_empty()
            && let Some(first) = self.continues_at
            && let FanoutMessage::Notification(notification) = &self.message
        {
            let mut remaining = subscriptions.subscribers_from(&notification.key, first);
            self.subscribers.extend(remaining.by_ref().take(SUBSCRIBERS_PER_LOOKUP));
            self.continues_at =
                if self.subscribers.len() < SUBSCRIBERS_PER_LOOKUP { None } else { remaining.next() };
        }
        let subscriber = self.subscribers.pop()?;
        Some(match &self.message {
            FanoutMessage::Notification(notification) => Event::Notify(subscriber, notification.clone()),
            FanoutMessage::Record(record) => Event::FilterMatched(subscriber, record.clone()),
            FanoutMessage::FeedInvalidated { since } => Event::FeedInvalidated { subscriber, since: *since },
        })
    }
}
