//! The public client: a device's session with a broker.

use std::{path::Path, time::Duration};

use anyhow::{Context, anyhow};
use bytes::Bytes;

use super::{
    error::{Error, IntoPublic},
    topic::parse_topic,
};
use crate::{
    client::{self, ReceivedNotification, Target, topic_of, topic_options},
    coap::{Code, Message, Options},
    model::path::TopicPath,
    pki::IdentityDir,
};

/// How long the handshake and each answer may take.
const TIMEOUT: Duration = Duration::from_secs(15);
/// How long a client that waits for notifications stays silent before it pings, to keep a NAT's mapping open.
const KEEPALIVE: Duration = Duration::from_secs(25);

/// A session with a broker. It needs a Tokio runtime.
///
/// Topics are written as in a policy, below `/ps`: `sensors/t1/temperature`.
pub struct Client(pub(super) client::Client);

/// A topic's value.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Value {
    /// The topic that was asked for.
    pub topic: String,
    /// The CoAP content format.
    pub format: Option<u16>,
    /// The payload as it was published, or the plaintext once a [`Group`](super::Group) has opened it.
    pub payload: Vec<u8>,
    /// The publisher that sealed it, once a [`Group`](super::Group) has opened it.
    pub sender: Option<String>,
}

impl Client {
    /// Connects to `coaps://HOST[:PORT]` with the identity directory that `coapost device add` wrote.
    pub async fn connect(url: &str, identity: impl AsRef<Path>) -> Result<Self, Error> {
        let target: Target = url.parse().map_err(|reason: String| anyhow!(reason)).into_public()?;
        let credentials = client::credentials(&IdentityDir(identity.as_ref().into())).into_public()?;
        client::Client::connect(target, credentials, TIMEOUT).await.map(Self).into_public()
    }

    /// Returns once the broker has committed the value. A missing topic is created, if the policy allows it.
    pub async fn publish(&mut self, topic: &str, format: u16, payload: &[u8]) -> Result<(), Error> {
        let options = Options { format: Some(format), ..topic_options(&parse_topic(topic)?) };
        self.0.send(Code::PUT, &options, Bytes::copy_from_slice(payload)).await.map(drop).into_public()
    }

    /// The topic's current value.
    pub async fn get(&mut self, topic: &str) -> Result<Value, Error> {
        let topic = parse_topic(topic)?;
        self.0.get(&topic_options(&topic)).await.map(|message| value(&topic, message)).into_public()
    }

    /// Subscribes for as long as the session lasts. The current value, and each new one, come from [`Self::next`].
    pub async fn subscribe(&mut self, topic: &str) -> Result<(), Error> {
        self.0.subscribe(topic_options(&parse_topic(topic)?)).await.into_public()
    }

    /// Waits for the next value of any subscription.
    ///
    /// While it waits, the client pings the broker to keep a NAT's mapping open, and connects and subscribes again
    /// after a broker's crash. The future can be dropped, as in `tokio::select!`, without losing a value. An error with
    /// a [code](Error::code) ends only the subscription that it names.
    pub async fn next(&mut self) -> Result<Value, Error> {
        let ReceivedNotification { options, value: message } = self.0.next(KEEPALIVE).await.into_public()?;
        let topic = topic_of(&options).into_public()?;
        message
            .map(|message| value(&topic, message))
            .with_context(|| format!("the subscription to {topic} has ended"))
            .into_public()
    }

    /// Ends the session. If a client is only dropped, its session counts towards the device's limit until the broker
    /// evicts it as the session that has been idle longest.
    pub async fn close(self) {
        self.0.close().await;
    }
}

fn value(topic: &TopicPath, message: Message) -> Value {
    Value {
        topic: topic.to_string(),
        format: message.options.format,
        payload: message.payload.into(),
        sender: None,
    }
}
