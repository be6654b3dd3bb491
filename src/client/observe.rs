//! Observe (RFC 7641) within one session: registers subscriptions, and turns their notifications into whole
//! values, in order and without repeats.

use std::time::{Duration, Instant};

use bytes::Bytes;

use super::{
    blockwise,
    error::{ClientError, require_success},
    messaging::MessageLayer,
    transport::Transport,
};
use crate::{
    coap::{Code, Kind, Message, Options, Token},
    util::random,
};

/// A new value of one subscription, or the error that has ended that subscription.
pub struct ReceivedNotification {
    /// The options that the subscription was registered with, by which the caller tells its subscriptions apart.
    pub options: Options,
    pub value: Result<Message, ClientError>,
}

/// Adds a subscription and registers it. If that fails, the subscription is removed again.
pub async fn subscribe(
    messages: &mut MessageLayer<impl Transport>,
    options: Options,
) -> Result<(), ClientError> {
    let token = Token::from(random::bytes());
    messages.subscriptions.add(token, options);
    let mut outcome = register_pending(messages).await;
    // A piggybacked response is in the queue by now. It stays there, since it carries the current value.
    if outcome.is_ok()
        && let Some(first) = messages.subscriptions.queued().find(|queued| queued.token == token)
    {
        outcome = Observed::try_from(first.clone()).map(drop);
    }
    if outcome.is_err() {
        messages.subscriptions.remove(token);
    }
    outcome
}

/// Takes one step towards the next value: handles the oldest queued notification, or else waits for a message
/// and pings the server after `keepalive` of silence. After `None` the caller calls again.
pub async fn poll(
    messages: &mut MessageLayer<impl Transport>,
    keepalive: Duration,
) -> Result<Option<ReceivedNotification>, ClientError> {
    let oldest = messages.subscriptions.queued().next().cloned();
    if let Some(message) = oldest {
        // The message leaves the queue only once it is handled, so that dropping this future loses nothing.
        let notification = handle_notification(messages, message).await?;
        messages.subscriptions.remove_oldest_queued();
        return Ok(notification);
    }
    if messages.subscriptions.is_empty() {
        return Err(ClientError::NoSubscription);
    }
    register_pending(messages).await?;
    let is_queue_empty = messages.subscriptions.queued().next().is_none();
    if is_queue_empty && messages.receive(Instant::now() + keepalive).await?.is_none() {
        messages.ping().await?;
    }
    Ok(None)
}

/// Fetches the rest of a notification's value. Returns `None` if there is nothing to tell the caller.
async fn handle_notification(
    messages: &mut MessageLayer<impl Transport>,
    message: Message,
) -> Result<Option<ReceivedNotification>, ClientError> {
    let token = message.token;
    let Some(subscription) = messages.subscriptions.get(token) else { return Ok(None) };
    let options = subscription.options.clone();
    let Observed { observe, message } = match Observed::try_from(message) {
        Ok(observed) => observed,
        Err(error) => {
            messages.subscriptions.remove(token);
            return Ok(Some(ReceivedNotification { options, value: Err(error) }));
        }
    };
    if subscription.is_late_or_repeated(observe, &message.options.etags) {
        return Ok(None);
    }
    let value = match blockwise::download_rest(messages, message, &options).await {
        Ok(value) => value,
        // If the value has changed or gone, or the right to read it has, the next notification says so.
        Err(ClientError::Response { .. } | ClientError::Closed) => None,
        Err(error) => return Err(error),
    };
    if let Some(subscription) = messages.subscriptions.get_mut(token) {
        subscription.record(observe, value.as_ref());
    }
    Ok(value.map(|value| ReceivedNotification { options, value: Ok(value) }))
}

/// Registers every subscription that the current session does not have yet. The responses are queued like any
/// other notification.
async fn register_pending(messages: &mut MessageLayer<impl Transport>) -> Result<(), ClientError> {
    while let Some(subscription) = messages.subscriptions.first_unregistered() {
        let token = subscription.token;
        let options = Options { observe: Some(0), ..subscription.options.clone() };
        let request = Message {
            kind: Kind::Confirmable,
            code: Code::GET,
            id: 0,
            token,
            options,
            payload: Bytes::new(),
        };
        messages.send_confirmable(request).await?;
        if let Some(subscription) = messages.subscriptions.get_mut(token) {
            subscription.is_registered = true;
        }
    }
    Ok(())
}

/// A successful response with an Observe option. Any other response ends its subscription (RFC 7641 3.2).
struct Observed {
    observe: u32,
    message: Message,
}

impl TryFrom<Message> for Observed {
    type Error = ClientError;

    fn try_from(message: Message) -> Result<Self, ClientError> {
        let message = require_success(message)?;
        let observe = message.options.observe.ok_or(ClientError::NotObservable)?;
        Ok(Self { observe, message })
    }
}
