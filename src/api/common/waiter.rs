//! The two values that the API passes to the broker and gets back in its events. A [`Waiter`] identifies a request that
//! waits for the store, and a [`Subscriber`] identifies an observation.

use super::pending::{
    PendingConfiguration, PendingCursor, PendingDirectoryOp, PendingListing, PendingPage,
    PendingSensorPublish, PendingWrite,
};
use crate::{
    broker::{self, CommandId, Event, PartitionId},
    coap::{Request, Token},
    model::{identity::SessionId, path::TopicPath},
};

/// The broker, with the API's types for its waiters and subscribers.
pub type Broker = broker::Broker<Waiter, Subscriber>;

/// A session that waits for the store, and what it will do with the answer.
pub struct Waiter {
    pub session: SessionId,
    pub(in crate::api) task: Task,
}

impl Waiter {
    /// The waiter of an external session, such as a Kafka connection, whose batch for `partition` is being stored. The
    /// node handles its events without the API.
    pub fn external(session: SessionId, partition: PartitionId) -> Self {
        Self { session, task: Task::External(partition) }
    }

    /// Returns the partition of the batch that an external session waits for, or `None` for any other waiter.
    pub fn external_partition(&self) -> Option<PartitionId> {
        match self.task {
            Task::External(partition) => Some(partition),
            _ => None,
        }
    }
}

/// The work that continues when the store has answered. `SessionApi::handle` dispatches on it.
///
/// The larger variants are boxed, so that a publish, which is by far the most frequent, stays small.
pub enum Task {
    // These tasks continue with `Event::Written`.
    /// A publish, a creation or a removal below `/ps` or `/mq`.
    Write(PendingWrite),
    Configure(Box<PendingConfiguration>),
    Directory(Box<PendingDirectoryOp>),
    /// The device client has asked the store for the device's next command. `reported` is the answered command that the
    /// same write removes from its queue.
    NextCommand {
        reported: Option<CommandId>,
    },
    SensorPublish(PendingSensorPublish),

    // These tasks continue with `Event::Loaded`, because the topic was not in the cache.
    /// A GET on a topic.
    Read(Box<Request>),
    /// A GET or a FETCH on a topic's configuration.
    ReadConfiguration(Box<Request>),
    /// An observation that has fallen behind needs the topic's current value. No request waits.
    CatchUp(Token, TopicPath),

    // These tasks continue with `Event::QueryFinished`.
    Listing(Box<PendingListing>),
    Page(Box<PendingPage>),
    Cursor(PendingCursor),
    /// A feed subscription has asked for its next page. No request waits.
    FeedPage {
        subscription_id: u64,
    },

    /// See [`Waiter::external`].
    External(PartitionId),
}

/// One observation of one session. The broker requires that the default value sorts before all others.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Subscriber {
    pub session: SessionId,
    pub(in crate::api) token: Token,
}

impl Subscriber {
    /// The subscriber of an external session, such as a Kafka connection, which has no CoAP token.
    pub fn external(session: SessionId) -> Self {
        Self { session, token: Token::default() }
    }
}

/// The session that an event is meant for.
pub fn addressee(event: &Event<Waiter, Subscriber>) -> SessionId {
    match event {
        Event::Written(waiter, _) | Event::Loaded(waiter, _) | Event::QueryFinished(waiter, _) => {
            waiter.session
        }
        Event::Notify(subscriber, _)
        | Event::FilterMatched(subscriber, _)
        | Event::FeedInvalidated { subscriber, .. } => subscriber.session,
        Event::CommandWaiting(session) | Event::Unregistered(session) => *session,
    }
}
