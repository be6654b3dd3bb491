//! A CoAP client over DTLS, with block-wise transfer and Observe.

mod dtls;
mod feed;
mod observe;
mod sealed;
mod target;
mod udp;

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use anyhow::Context;
use bytes::Bytes;

use self::observe::Watch;
pub use self::{
    dtls::{Channel, Transport, any_address},
    feed::FeedReader,
    observe::Notified,
    sealed::{Group, distribute},
    target::{COAP, COAPS, Target},
    udp::Plain,
};
use crate::{
    coap::{Backoff, Block, Code, Kind, Message, Options, Token},
    dtls::ClientCredentials,
    model::{
        identity::{AuthCause, AuthError},
        limits::PAYLOAD_CEILING,
        path::TopicPath,
    },
    pki::IdentityDir,
    util::text::printable,
};

/// The most notifications that wait while a request is under way. More go unacknowledged and come again.
const MAX_NOTIFICATIONS: usize = 256;
/// The largest value, at the end of a page of other records.
const MAX_BODY: u64 = PAYLOAD_CEILING + (8 << 20);
/// How often a download starts over because the value changed under it.
const MAX_RESTARTS: usize = 8;

#[derive(Debug, thiserror::Error)]
pub enum ClientError {
    #[error("cannot reach {0}")]
    Unreachable(String),
    #[error("the handshake failed: {}", handshake_failure(.0))]
    Handshake(AuthError),
    #[error("the broker does not answer")]
    NoAnswer,
    #[error("the broker has ended the session")]
    Closed,
    #[error("this cannot be subscribed to: it is a parent, or the session has too many subscriptions")]
    NotObservable,
    #[error("nothing is subscribed to")]
    NoSubscription,
    #[error("the broker broke the protocol: {0}")]
    Protocol(&'static str),
    #[error("{0}")]
    Unexpected(&'static str),
    #[error("{code} {diagnostic}{}", .retry_after.map(|seconds| format!("; try again in {seconds} s")).unwrap_or_default())]
    Response { code: Code, diagnostic: String, retry_after: Option<u32> },
}

fn handshake_failure(refusal: &AuthError) -> String {
    let detail = refusal.detail.replace("the peer", "the broker");
    match refusal.cause {
        AuthCause::PeerAlert | AuthCause::PeerRejectedCertificate => {
            // What follows the alert's name is advice about a device.
            format!("{}; its log names the cause", detail.split(';').next().unwrap_or_default())
        }
        _ => detail,
    }
}

pub struct Client<C = Transport> {
    transport: C,
    /// How long it waits for each answer.
    patience: Duration,
    next_id: u16,
    /// For connecting again.
    redial: Option<(Target, ClientCredentials)>,
    watches: Vec<Watch>,
    notifications: VecDeque<Message>,
    retransmissions: u64,
}

pub fn credentials(directory: &IdentityDir) -> anyhow::Result<ClientCredentials> {
    anyhow::ensure!(
        directory.0.is_dir(),
        "{} is no identity directory; `coapost device add --out` writes one",
        directory.0.display()
    );
    let credentials = match directory.has_psk() {
        true => directory.read_psk().map(|(identity, key)| ClientCredentials::psk(&identity, key))?,
        false => directory
            .read_certificate()
            .map(|(pair, trusted)| ClientCredentials::certificate(&pair, &trusted))?,
    };
    credentials.with_context(|| format!("OpenSSL cannot use the identity in {}", directory.0.display()))
}

pub fn topic_options(topic: &TopicPath) -> Options {
    Options {
        path: ["ps"].into_iter().chain(topic.segments()).map(Vec::from).collect(),
        ..Options::default()
    }
}

pub fn topic_of(options: &Options) -> anyhow::Result<TopicPath> {
    match options.path.split_first() {
        Some((first, rest @ [_, ..])) if first == b"ps" => {
            Ok(TopicPath::from_segments(rest.iter().map(Vec::as_slice))?)
        }
        _ => anyhow::bail!("the URL names no topic below /ps"),
    }
}

impl Client {
    pub async fn connect(
        target: Target,
        credentials: ClientCredentials,
        patience: Duration,
    ) -> Result<Self, ClientError> {
        Ok(Self::over(
            Transport::connect(&target, &credentials, patience).await?,
            target,
            credentials,
            patience,
        ))
    }

    pub fn over(
        transport: Transport,
        target: Target,
        credentials: ClientCredentials,
        patience: Duration,
    ) -> Self {
        Self { redial: Some((target, credentials)), ..Self::on(transport, patience) }
    }

    pub fn into_transport(self) -> Transport {
        self.transport
    }

    pub fn transport(&self) -> &Transport {
        &self.transport
    }

    pub async fn close(self) {
        self.transport.close().await;
    }
}

impl<C: Channel> Client<C> {
    pub fn on(transport: C, patience: Duration) -> Self {
        let (next_id, notifications) = (fastrand::u16(..), VecDeque::new());
        Self {
            transport,
            patience,
            next_id,
            redial: None,
            watches: vec![],
            notifications,
            retransmissions: 0,
        }
    }

    /// How many messages it has had to send again since the last call.
    pub fn take_retransmissions(&mut self) -> u64 {
        std::mem::take(&mut self.retransmissions)
    }

    /// Finds out whether the session still exists at the other end.
    pub async fn ping(&mut self) -> Result<(), ClientError> {
        self.exchange(Message::empty(Kind::Confirmable, 0)).await.map(drop)
    }

    /// Like [`Self::get`] or [`Self::send`], but waits and tries again when the broker asks for that.
    pub async fn persist(
        &mut self,
        method: Code,
        options: &Options,
        body: Bytes,
    ) -> Result<Message, ClientError> {
        let end = Instant::now() + self.patience;
        loop {
            let outcome = if method == Code::GET {
                self.get(options).await
            } else {
                self.send(method, options, body.clone()).await
            };
            let Err(ClientError::Response { retry_after: Some(seconds), .. }) = outcome else {
                return outcome;
            };
            let retry_at = Instant::now() + Duration::from_secs(seconds.max(1).into());
            if retry_at > end {
                return outcome;
            }
            tokio::time::sleep_until(retry_at.into()).await;
        }
    }

    /// A successful response with its whole body.
    pub async fn get(&mut self, options: &Options) -> Result<Message, ClientError> {
        for _ in 0..MAX_RESTARTS {
            let first = self.request(Code::GET, options.clone(), Bytes::new()).await?;
            if let Some(whole) = self.complete(first, options).await? {
                return Ok(whole);
            }
        }
        Err(ClientError::Protocol("the value changes faster than it can be fetched"))
    }

    /// Sends a body, in blocks if it needs them, and returns the successful response.
    pub async fn send(
        &mut self,
        method: Code,
        options: &Options,
        body: Bytes,
    ) -> Result<Message, ClientError> {
        let head: usize = options.path.iter().chain(&options.query).map(|part| part.len() + 2).sum();
        let mut block = Block::first(self.transport.max_message().saturating_sub(head).max(128));
        if body.len() <= block.size() {
            return self.request(method, options.clone(), body).await;
        }
        loop {
            let end = body.len().min(block.offset() + block.size());
            let (block1, size1) = (Some(Block { more: end < body.len(), ..block }), Some(body.len() as u32));
            let response = self
                .request(
                    method,
                    Options { block1, size1, ..options.clone() },
                    body.slice(block.offset()..end),
                )
                .await?;
            if end == body.len() {
                return Ok(response);
            }
            block =
                Block { number: block.number + 1, ..block }.at_most(response.options.block1.unwrap_or(block));
        }
    }

    /// Fetches the rest of the body that `first` begins. `None` if the value has changed meanwhile.
    async fn complete(&mut self, first: Message, options: &Options) -> Result<Option<Message>, ClientError> {
        let (mut body, mut last) = (first.payload.to_vec(), first.options.block2);
        while let Some(block) = last.filter(|block| block.more) {
            let block2 = Some(Block { number: block.number + 1, more: false, ..block });
            let next = self.request(Code::GET, Options { block2, ..options.clone() }, Bytes::new()).await?;
            if next.options.etags != first.options.etags {
                return Ok(None);
            }
            last = next.options.block2;
            if last.is_none_or(|block| block.offset() != body.len()) || body.len() as u64 > MAX_BODY {
                return Err(ClientError::Protocol("a block does not fit the ones before it"));
            }
            body.extend_from_slice(&next.payload);
        }
        Ok(Some(Message { payload: body.into(), ..first }))
    }

    async fn request(
        &mut self,
        code: Code,
        options: Options,
        payload: Bytes,
    ) -> Result<Message, ClientError> {
        let token = Token::fresh();
        let request = Message { kind: Kind::Confirmable, code, id: 0, token, options, payload };
        let mut response = self.exchange(request).await?;
        let end = Instant::now() + self.patience;
        while response.code == Code::EMPTY || response.token != token {
            response = self.receive(end).await?.ok_or(ClientError::NoAnswer)?;
        }
        successful(response)
    }

    /// Sends a confirmable message until it is acknowledged or answered, and returns whichever came first.
    async fn exchange(&mut self, message: Message) -> Result<Message, ClientError> {
        self.next_id = self.next_id.wrapping_add(1);
        let message = Message { id: self.next_id, ..message };
        let (bytes, mut backoff, end) =
            (message.encode(), Backoff::start(Instant::now()), Instant::now() + self.patience);
        self.transport.send(&bytes).await;
        loop {
            match self.receive(backoff.deadline.min(end)).await? {
                Some(answer)
                    if matches!(answer.kind, Kind::Acknowledgement | Kind::Reset)
                        && answer.id == message.id =>
                {
                    return match answer.kind == Kind::Reset && message.code != Code::EMPTY {
                        true => Err(ClientError::Protocol("it rejected the request")),
                        false => Ok(answer),
                    };
                }
                Some(answer) if answer.code.is_response() && answer.token == message.token => {
                    return Ok(answer);
                }
                Some(_) => {}
                None if Instant::now() < end && backoff.retry(Instant::now()) => {
                    self.retransmissions += 1;
                    self.transport.send(&bytes).await;
                }
                None => return Err(ClientError::NoAnswer),
            }
        }
    }

    /// The next message, acknowledged if it asks for that. A notification is also kept in `notifications`.
    async fn receive(&mut self, deadline: Instant) -> Result<Option<Message>, ClientError> {
        while let Some(bytes) = self.transport.receive(deadline).await? {
            let Ok(message) = Message::decode(&bytes) else { continue };
            if message.code.is_response() && self.watches.iter().any(|watch| watch.token == message.token) {
                if self.notifications.len() == MAX_NOTIFICATIONS {
                    continue;
                }
                self.notifications.push_back(message.clone());
            }
            if message.kind == Kind::Confirmable {
                let kind = if message.code.is_response() { Kind::Acknowledgement } else { Kind::Reset };
                self.transport.send(&Message::empty(kind, message.id).encode()).await;
            }
            return Ok(Some(message));
        }
        Ok(None)
    }
}

fn successful(response: Message) -> Result<Message, ClientError> {
    if response.code.is_success() {
        return Ok(response);
    }
    let diagnostic = printable(&String::from_utf8_lossy(&response.payload));
    Err(ClientError::Response { code: response.code, diagnostic, retry_after: response.options.max_age })
}
