//! Observations of single topics.
//!
//! Each publish normally becomes one notification. If a notification cannot be queued, the observer falls behind,
//! and [`catch_up`] later sends it the topic's current value in place of all that it has missed.

use std::{
    num::{NonZeroU32, NonZeroU64},
    time::Duration,
};

use super::{
    cancel::{cancel_observation, unsubscribe_topic},
    feed::FeedSubscriptions,
};
use crate::{
    api::common::{context::SessionContext, options::etag_of, resource::Resource, waiter::Task},
    broker::{BrokerError, Notification, TopicNotification, TopicState, Value},
    coap::{Code, Reply, Response, SecureChannel, Token},
    model::path::TopicPath,
    policy::{Action, Permit},
};

/// A session catches up on one topic at a time. While that topic is being loaded, the next one waits for at most
/// this long. The store answers well within it.
const LOAD_TIMEOUT: Duration = Duration::from_secs(10);
/// How long catching up waits after it has failed because the store is down or the tenant's memory is exhausted.
const RETRY_DELAY: Duration = Duration::from_secs(2);

// The diagnostics of the 4.04 that ends an observation.
const TOPIC_GONE: &str = "the topic was removed or has expired, or it is half created again";
const OVER_SUBSCRIBER_LIMIT: &str = "the topic's max-subscribers was lowered";
const OBSERVER_CHECK_FAILED: &str =
    "a notification was not acknowledged, and the topic has an observer-check";

/// Starts an observation of the permit's topic, in place of any other with the same token. Without a
/// `first_response`, the request is only acknowledged, and the first notification is its response.
pub fn subscribe(
    context: &mut SessionContext<'_, impl SecureChannel>,
    feeds: &mut FeedSubscriptions,
    reply: Reply,
    permit: &Permit,
    first_response: Option<Response>,
) {
    cancel_observation(context, feeds, reply.token);
    let subscriber = context.subscriber(reply.token);
    let path = context.broker.subscribe(permit, subscriber);
    context.endpoint.observe(reply, Resource::Topic(path), first_response, context.now, context.channel);
}

/// The 2.05 that carries a topic's value, as the response to a read or as a notification.
pub fn value_response(format: u16, value: &Value, max_age: Option<u32>) -> Response {
    Response {
        format: Some(format),
        etag: Some(etag_of(value.tag)),
        max_age,
        payload: value.payload.clone(),
        ..Response::new(Code::CONTENT)
    }
}

/// Passes the broker's notification on to the observer with `token`.
pub fn notify(
    context: &mut SessionContext<'_, impl SecureChannel>,
    token: Token,
    notification: &TopicNotification,
) {
    let path = &notification.key.path;
    // The token may have been reused for another topic since the notification was queued.
    if !observes(context, token, path) {
        return;
    }
    match &notification.content {
        Notification::Value { value, format, max_age, confirmable, observer_check } => {
            set_observer_check(context, token, *observer_check);
            send_value(context, token, path, value_response(*format, value, *max_age), *confirmable);
        }
        Notification::MemoryExhausted => context.endpoint.mark_behind(token),
        Notification::Gone => end(context, token, path, TOPIC_GONE),
        Notification::OverSubscriberLimit => end(context, token, path, OVER_SUBSCRIBER_LIMIT),
    }
}

/// Ends the observations for which the peer has not acknowledged a confirmable notification, if their topics have an
/// observer-check.
pub fn end_lapsed(context: &mut SessionContext<'_, impl SecureChannel>) {
    for (token, resource) in context.endpoint.failed_observer_checks() {
        if let Resource::Topic(path) = resource {
            end(context, token, &path, OBSERVER_CHECK_FAILED);
        }
    }
}

/// Sends current values to the observers that have fallen behind, for as long as the endpoint can take them. A topic
/// that is not in the cache is loaded, and the session then calls [`complete_catch_up`].
pub fn catch_up(context: &mut SessionContext<'_, impl SecureChannel>) {
    while let Some((token, resource)) = context.endpoint.next_lagging_observation() {
        let Resource::Topic(path) = resource else { continue };
        let Ok(permit) = context.access.permit(Action::Subscribe, &path) else { continue };
        if let Some(state) = context.broker.cached_topic(&permit, context.now) {
            complete_catch_up(context, token, &path, Ok(state));
        } else {
            let waiter = context.waiter(Task::CatchUp(token, path.clone()));
            match context.broker.load(&permit, waiter) {
                Ok(()) => context.endpoint.pause_catching_up(Some(context.now.instant + LOAD_TIMEOUT)),
                Err(error) => complete_catch_up(context, token, &path, Err(error)),
            }
        }
        context.flush_endpoint();
    }
}

/// Sends the `loaded` value to an observer that was behind. If that fails, the observer stays behind.
pub fn complete_catch_up(
    context: &mut SessionContext<'_, impl SecureChannel>,
    token: Token,
    path: &TopicPath,
    loaded: Result<TopicState, BrokerError>,
) {
    let mut retry_at = None;
    if observes(context, token, path) {
        let sent = loaded.and_then(|state| send_current_value(context, token, path, state));
        if sent.is_err() {
            context.endpoint.mark_behind(token);
            retry_at = Some(context.now.instant + RETRY_DELAY);
        }
    }
    context.endpoint.pause_catching_up(retry_at);
}

/// Ends the observations that the device's new rights do not cover, with a 4.01.
pub fn apply_rights(context: &mut SessionContext<'_, impl SecureChannel>) {
    for (token, path) in observed_topics(context) {
        if let Err(denied) = context.access.permit(Action::Subscribe, &path) {
            context.endpoint.revoke(token, Response::error(Code::UNAUTHORIZED, denied.to_string()));
            unsubscribe_topic(context, token, &path);
        }
    }
}

/// Subscribes again for those observations of a restored session that its rights still cover.
pub fn restore(context: &mut SessionContext<'_, impl SecureChannel>) {
    for (token, path) in observed_topics(context) {
        if let Ok(permit) = context.access.permit(Action::Subscribe, &path) {
            let subscriber = context.subscriber(token);
            context.broker.resubscribe(&permit, subscriber);
        }
    }
}

fn send_current_value(
    context: &mut SessionContext<'_, impl SecureChannel>,
    token: Token,
    path: &TopicPath,
    state: TopicState,
) -> Result<(), BrokerError> {
    let Some(topic) = state.filter(|topic| topic.is_observable(context.now.wall)) else {
        end(context, token, path, TOPIC_GONE);
        return Ok(());
    };
    set_observer_check(context, token, topic.settings().observer_check);
    if let Some((value, max_age)) = topic.current(context.now.wall) {
        let payload = context.outgoing_budget()?.hold(&value.payload).ok_or(BrokerError::MemoryExhausted)?;
        let response = Response { payload, ..value_response(topic.format, value, max_age) };
        let confirmable = true;
        send_value(context, token, path, response, confirmable);
    }
    Ok(())
}

/// Queues a notification, unless the observer already has this value.
fn send_value(
    context: &mut SessionContext<'_, impl SecureChannel>,
    token: Token,
    path: &TopicPath,
    response: Response,
    confirmable: bool,
) {
    // A new format means that the topic was removed and created again, and that this node missed the removal, because
    // it happened while the node was down or at another node.
    if context.endpoint.has_other_format(token, response.format) {
        end(context, token, path, TOPIC_GONE);
    } else if response.etag.is_some_and(|etag| context.endpoint.needs_value(token, etag))
        && let Ok(budget) = context.broker.outgoing_budget(context.tenant())
    {
        context.endpoint.notify(token, response, confirmable, budget, context.now);
    }
}

/// Sets the most seconds that may pass between two confirmable notifications.
fn set_observer_check(
    context: &mut SessionContext<'_, impl SecureChannel>,
    token: Token,
    seconds: Option<NonZeroU64>,
) {
    let seconds = seconds.map(|seconds| seconds.try_into().unwrap_or(NonZeroU32::MAX));
    context.endpoint.set_observer_check(token, seconds);
}

/// Ends an observation with a 4.04, which follows the notifications that are already queued.
fn end(
    context: &mut SessionContext<'_, impl SecureChannel>,
    token: Token,
    path: &TopicPath,
    diagnostic: &str,
) {
    context.endpoint.finish(token, Response::error(Code::NOT_FOUND, diagnostic));
    unsubscribe_topic(context, token, path);
}

/// Whether `token` belongs to an observation of the topic at `path`.
fn observes(context: &SessionContext<'_, impl SecureChannel>, token: Token, path: &TopicPath) -> bool {
    matches!(context.endpoint.observed(token), Some(Resource::Topic(observed)) if observed == path)
}

fn observed_topics(context: &SessionContext<'_, impl SecureChannel>) -> Vec<(Token, TopicPath)> {
    let topics = context.endpoint.observations().filter_map(|(token, resource)| match resource {
        Resource::Topic(path) => Some((token, path.clone())),
        Resource::Listing(_) | Resource::Fetched(..) | Resource::Feed(_) => None,
    });
    topics.collect()
}
