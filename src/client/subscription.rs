//! Follows one topic: in order, without repeats, and across a broker's crash.

use std::time::{Duration, Instant};

use bytes::Bytes;

use super::{Client, ClientError, Target, successful};
use crate::{
    coap::{Code, Kind, Message, Options, Token, is_newer},
    dtls::ClientCredentials,
    random,
};

/// After this long any Observe number counts as newer (RFC 7641 3.4).
const REORDER_WINDOW: Duration = Duration::from_secs(128);
/// The pause between two attempts to reach a broker that has gone.
const RETRY_PAUSE: Duration = Duration::from_secs(2);

pub struct Subscription<'a> {
    client: &'a mut Client,
    target: &'a Target,
    credentials: &'a ClientCredentials,
    /// After this much silence a ping keeps a NAT open, and finds out whether the broker is still there.
    keepalive: Duration,
    newest: Option<(u32, Instant)>,
    /// The ETag of the last value that was handed out.
    delivered: Vec<Token>,
}

impl<'a> Subscription<'a> {
    pub async fn start(
        client: &'a mut Client,
        target: &'a Target,
        credentials: &'a ClientCredentials,
        keepalive: Duration,
    ) -> Result<Self, ClientError> {
        let mut subscription =
            Self { client, target, credentials, keepalive, newest: None, delivered: vec![] };
        subscription.register().await.map(|()| subscription)
    }

    /// The next value, whole. An error ends the subscription.
    pub async fn next(&mut self) -> Result<Message, ClientError> {
        loop {
            match self.wait().await {
                Ok(Some(value)) => return Ok(value),
                Ok(None) => {}
                Err(ClientError::NoAnswer) => self.reconnect().await?,
                // What the broker said before it closed the session comes first.
                Err(ClientError::Closed) if !self.client.notifications.is_empty() => {}
                Err(error) => return Err(error),
            }
        }
    }

    async fn wait(&mut self) -> Result<Option<Message>, ClientError> {
        let Some(notification) = self.client.notifications.pop_front() else {
            if self.client.receive(Instant::now() + self.keepalive).await?.is_none() {
                self.client.exchange(Message::empty(Kind::Confirmable, 0)).await?;
            }
            return Ok(None);
        };
        let notification = successful(notification)?;
        let Some(number) = notification.options.observe else { return Err(ClientError::NotObservable) };
        if self
            .newest
            .is_some_and(|(newest, when)| !is_newer(number, newest) && when.elapsed() < REORDER_WINDOW)
        {
            return Ok(None);
        }
        self.newest = Some((number, Instant::now()));
        if !self.delivered.is_empty() && notification.options.etags == self.delivered {
            return Ok(None);
        }
        // If the value has changed or gone meanwhile, the next notification says so.
        let value = match self.client.complete(notification, &self.target.options()).await {
            Err(ClientError::Response { code: Code::NOT_FOUND, .. }) => None,
            other => other?,
        };
        value.iter().for_each(|value| self.delivered.clone_from(&value.options.etags));
        Ok(value)
    }

    async fn register(&mut self) -> Result<(), ClientError> {
        let (token, options) =
            (Token::from(random::bytes()), Options { observe: Some(0), ..self.target.options() });
        (self.client.observing, self.newest) = (Some(token), None);
        let request = Message {
            kind: Kind::Confirmable,
            code: Code::GET,
            id: 0,
            token,
            options,
            payload: Bytes::new(),
        };
        self.client.exchange(request).await.map(drop)
    }

    async fn reconnect(&mut self) -> Result<(), ClientError> {
        tracing::warn!("the broker does not answer; connecting again");
        loop {
            let outcome = match Client::connect(self.target, self.credentials, self.client.patience).await {
                Ok(client) => {
                    *self.client = client;
                    self.register().await
                }
                Err(error) => Err(error),
            };
            match outcome {
                Err(ClientError::Unreachable(_) | ClientError::NoAnswer) => {
                    tokio::time::sleep(RETRY_PAUSE).await
                }
                other => return other,
            }
        }
    }
}
