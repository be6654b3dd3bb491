//! The queue of events that wait for the sessions.

use std::{collections::VecDeque, sync::Arc};

use crate::broker::{event::Event, notification::TopicNotification, record::Record};

/// Events in the order in which the sessions have to get them.
///
/// A message for many subscribers takes one entry, and becomes an event for each of them only when that event is
/// taken. The queue stays short, because the broker applies its next report only once the queue is empty.
pub struct EventQueue<W, S> {
    entries: VecDeque<Entry<W, S>>,
}

enum Entry<W, S> {
    Single(Event<W, S>),
    /// One message with the subscribers that have not got it yet. They are served from the last to the first.
    Fanout {
        subscribers: Vec<S>,
        message: FanoutMessage,
    },
}

/// The message that a fan-out delivers to each of its subscribers.
pub enum FanoutMessage {
    /// For the subscribers of a topic.
    Notification(Arc<TopicNotification>),
    /// For the subscribers of the filters that match a publish.
    Record(Record),
}

impl<W, S> EventQueue<W, S> {
    pub fn new() -> Self {
        Self { entries: VecDeque::new() }
    }

    pub fn push(&mut self, event: Event<W, S>) {
        self.entries.push_back(Entry::Single(event));
    }

    pub fn push_fanout(&mut self, subscribers: Vec<S>, message: FanoutMessage) {
        self.entries.push_back(Entry::Fanout { subscribers, message });
    }

    pub fn pop(&mut self) -> Option<Event<W, S>> {
        loop {
            if let Entry::Fanout { subscribers, message } = self.entries.front_mut()?
                && let Some(subscriber) = subscribers.pop()
            {
                return Some(message.event_for(subscriber));
            }
            match self.entries.pop_front()? {
                Entry::Single(event) => return Some(event),
                // This fan-out has served all of its subscribers.
                Entry::Fanout { .. } => {}
            }
        }
    }

    /// Whether the queue has no entry. A fan-out that has served its last subscriber counts until the next `pop`.
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }
}

impl FanoutMessage {
    fn event_for<W, S>(&self, subscriber: S) -> Event<W, S> {
        match self {
            Self::Notification(notification) => Event::Notify(subscriber, notification.clone()),
            Self::Record(record) => Event::FilterMatched(subscriber, record.clone()),
        }
    }
}
