//! Follows topics: in order, without repeats, and across a broker's crash.

use std::time::{Duration, Instant};

use bytes::Bytes;

use super::{Client, ClientError, Transport, successful};
use crate::{
    coap::{Code, Kind, Message, Options, Token, is_newer},
    util::random,
};

/// After this long any Observe number counts as newer (RFC 7641 3.4).
const REORDER_WINDOW: Duration = Duration::from_secs(128);
/// The pause between two attempts to reach a broker that has gone.
const RETRY_PAUSE: Duration = Duration::from_secs(2);

pub struct Watch {
    pub token: Token,
    options: Options,
    /// What it is made with in the next session, if that differs.
    resume: Option<Options>,
    /// The current session has acknowledged it.
    registered: bool,
    newest: Option<(u32, Instant)>,
    /// The ETag of the last value that was handed out.
    delivered: Vec<Token>,
}

/// What happened on one subscription. After an error it is over.
pub struct Notified {
    /// Those that it was made with.
    pub options: Options,
    pub value: Result<Message, ClientError>,
}

impl Client {
    /// The current value comes from [`Self::next`], like every later one.
    pub async fn subscribe(&mut self, options: Options) -> Result<(), ClientError> {
        let token = Token::from(random::bytes());
        self.watches.push(Watch {
            token,
            options,
            resume: None,
            registered: false,
            newest: None,
            delivered: vec![],
        });
        let outcome = self.register().await.and_then(|()| {
            let first = self.notifications.iter().find(|notification| notification.token == token);
            first.cloned().map_or(Ok(()), |first| observed(first).map(drop))
        });
        outcome.inspect_err(|_| self.watches.retain(|watch| watch.token != token))
    }

    /// After a reconnection, the subscription that has the `current` options is made with the `next` ones.
    pub fn resume_with(&mut self, current: &Options, next: Options) {
        if let Some(watch) = self
            .watches
            .iter_mut()
            .find(|watch| (&watch.options.path, &watch.options.query) == (&current.path, &current.query))
        {
            watch.resume = Some(next);
        }
    }

    /// Waits for the next whole value of any subscription. After `keepalive` of silence a ping keeps a NAT open,
    /// and finds out whether the broker is still there. Dropped while it waits, it loses nothing.
    pub async fn next(&mut self, keepalive: Duration) -> Result<Notified, ClientError> {
        loop {
            match self.wait(keepalive).await {
                Ok(Some(notified)) => return Ok(notified),
                Ok(None) => {}
                Err(ClientError::NoAnswer) => self.reconnect().await?,
                Err(error) => return Err(error),
            }
        }
    }

    async fn wait(&mut self, keepalive: Duration) -> Result<Option<Notified>, ClientError> {
        if let Some(notification) = self.notifications.front().cloned() {
            let notified = self.take(notification).await?;
            self.notifications.pop_front();
            return Ok(notified);
        }
        if self.watches.is_empty() {
            return Err(ClientError::NoSubscription);
        }
        self.register().await?;
        if self.notifications.is_empty() && self.receive(Instant::now() + keepalive).await?.is_none() {
            self.ping().await?;
        }
        Ok(None)
    }

    async fn take(&mut self, notification: Message) -> Result<Option<Notified>, ClientError> {
        let token = notification.token;
        let Some(watch) = self.watches.iter().find(|watch| watch.token == token) else { return Ok(None) };
        let options = watch.options.clone();
        let (number, notification) = match observed(notification) {
            Ok(observed) => observed,
            Err(error) => {
                self.watches.retain(|watch| watch.token != token);
                return Ok(Some(Notified { options, value: Err(error) }));
            }
        };
        let is_old = watch
            .newest
            .is_some_and(|(newest, when)| !is_newer(number, newest) && when.elapsed() < REORDER_WINDOW);
        if is_old || (!watch.delivered.is_empty() && notification.options.etags == watch.delivered) {
            return Ok(None);
        }
        // If the value has changed, or it or the right to it has gone, the next notification says so.
        let value = match self.complete(notification, &options).await {
            Err(ClientError::Response { .. } | ClientError::Closed) => None,
            other => other?,
        };
        if let Some(watch) = self.watches.iter_mut().find(|watch| watch.token == token) {
            watch.newest = Some((number, Instant::now()));
            value.iter().for_each(|value| watch.delivered.clone_from(&value.options.etags));
        }
        Ok(value.map(|value| Notified { options, value: Ok(value) }))
    }

    async fn register(&mut self) -> Result<(), ClientError> {
        while let Some(watch) = self.watches.iter().find(|watch| !watch.registered) {
            let (token, options) = (watch.token, Options { observe: Some(0), ..watch.options.clone() });
            self.exchange(Message {
                kind: Kind::Confirmable,
                code: Code::GET,
                id: 0,
                token,
                options,
                payload: Bytes::new(),
            })
            .await?;
            self.watches
                .iter_mut()
                .filter(|watch| watch.token == token)
                .for_each(|watch| watch.registered = true);
        }
        Ok(())
    }

    /// Tells whether a client with subscriptions should try again after `error`, and makes it ready to.
    pub(super) async fn recover(&mut self, error: Option<&ClientError>) -> Result<bool, ClientError> {
        match error.filter(|_| !self.watches.is_empty()) {
            Some(ClientError::NoAnswer) => self.reconnect().await?,
            Some(ClientError::Response { code, .. }) if code.class() == 5 => {
                tokio::time::sleep(RETRY_PAUSE).await
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    async fn reconnect(&mut self) -> Result<(), ClientError> {
        tracing::warn!("the broker does not answer; connecting again");
        let (target, credentials) = self.redial.as_ref().ok_or(ClientError::NoAnswer)?;
        self.transport = loop {
            match Transport::connect(target, credentials, self.patience).await {
                Err(ClientError::Unreachable(_)) => tokio::time::sleep(RETRY_PAUSE).await,
                other => break other?,
            }
        };
        self.notifications.clear();
        for watch in &mut self.watches {
            (watch.registered, watch.newest) = (false, None);
            watch.resume.take().into_iter().for_each(|options| watch.options = options);
        }
        Ok(())
    }
}

/// A notification with its Observe number, or why it ends its subscription.
fn observed(notification: Message) -> Result<(u32, Message), ClientError> {
    let notification = successful(notification)?;
    Ok((notification.options.observe.ok_or(ClientError::NotObservable)?, notification))
}
