//! What the broker tells the sessions.

use std::sync::Arc;

use super::{
    error::BrokerError,
    notification::TopicNotification,
    query::QueryResult,
    record::Record,
    topic::TopicState,
    write::{WriteError, WriteOutcome},
};
use crate::{model::identity::SessionId, util::time::Timestamp};

/// An answer or a notification for one session, as `Broker::poll_event` returns it.
///
/// `W` is the waiter that the caller passed along with its request, and `S` is the subscriber that it passed when it
/// subscribed.
pub enum Event<W, S> {
    /// A write has been committed, or has failed.
    Written(W, Result<WriteOutcome, WriteError>),
    /// A topic has been loaded from the store.
    Loaded(W, Result<TopicState, BrokerError>),
    /// A query has a result.
    QueryFinished(W, Result<QueryResult, BrokerError>),
    /// Something has happened to the subscriber's topic.
    Notify(S, Arc<TopicNotification>),
    /// A publish matches the subscriber's filter. The receiver has to check that the device may see the topic.
    FilterMatched(S, Record),
    /// The store may hold records that this feed subscriber has not been told of, so the subscriber has to query it.
    FeedInvalidated {
        subscriber: S,
        /// The time from which publishes may have been missed, if that is known.
        since: Option<Timestamp>,
    },
    /// A command waits for the session's device.
    CommandWaiting(SessionId),
    /// The session no longer carries a registration, because that registration has ended or moved to another session.
    Unregistered(SessionId),
}
