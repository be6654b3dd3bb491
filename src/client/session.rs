//! [`Client`], through which callers make requests and subscribe, and which reconnects after a broker's crash.

use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::time::{sleep, sleep_until};

use super::{
    blockwise,
    dtls::DtlsTransport,
    error::ClientError,
    messaging::MessageLayer,
    observe::{self, ReceivedNotification},
    target::Target,
    transport::Transport,
};
use crate::{
    coap::{Code, Message, Options},
    dtls::ClientCredentials,
};

/// The delay between two attempts to reach a broker that is down or cannot serve.
const RETRY_DELAY: Duration = Duration::from_secs(2);

/// A CoAP client for one server. It makes one request at a time.
///
/// A caller begins with [`Client::connect`], makes requests with [`Client::get`] and [`Client::send`], and ends
/// with [`Client::close`]. To follow values, it calls [`Client::subscribe`] once for each resource, and then
/// [`Client::next`] in a loop. Only a client that waits for its subscriptions reconnects; an ordinary request
/// fails with [`ClientError::NoAnswer`].
pub struct Client<T = DtlsTransport> {
    messages: MessageLayer<T>,
    /// How to reconnect. It is `None` for a client that [`Client::new`] has made on the caller's own transport, and
    /// such a client cannot reconnect.
    connect_params: Option<ConnectParams>,
}

/// What it takes to open another DTLS session with the same broker.
struct ConnectParams {
    target: Target,
    credentials: ClientCredentials,
}

impl<T: Transport> Client<T> {
    /// Makes a client on any transport. It waits up to `timeout` for each answer.
    pub fn new(transport: T, timeout: Duration) -> Self {
        Self { messages: MessageLayer::new(transport, timeout), connect_params: None }
    }

    /// Sends a GET, and returns the successful response with its whole body.
    pub async fn get(&mut self, options: &Options) -> Result<Message, ClientError> {
        blockwise::download(&mut self.messages, options).await
    }

    /// Sends a request with a body, in blocks if it needs them, and returns the successful response.
    pub async fn send(
        &mut self,
        method: Code,
        options: &Options,
        body: Bytes,
    ) -> Result<Message, ClientError> {
        blockwise::upload(&mut self.messages, method, options, body).await
    }

    /// Like [`Self::get`] or [`Self::send`], but repeats the request while the server's error says when to try
    /// again, and that time is within the timeout.
    pub async fn request_with_retries(
        &mut self,
        method: Code,
        options: &Options,
        body: Bytes,
    ) -> Result<Message, ClientError> {
        let deadline = Instant::now() + self.messages.timeout;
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
            if retry_at > deadline {
                return outcome;
            }
            sleep_until(retry_at.into()).await;
        }
    }

    /// Finds out whether the server still has the session.
    pub async fn ping(&mut self) -> Result<(), ClientError> {
        self.messages.ping().await
    }

    /// Returns how many messages were retransmitted since the last call.
    pub fn take_retransmissions(&mut self) -> u64 {
        self.messages.take_retransmissions()
    }
}

impl Client<DtlsTransport> {
    /// Opens a DTLS session with `target`'s host. `timeout` applies to the handshake and to each later answer.
    pub async fn connect(
        target: Target,
        credentials: ClientCredentials,
        timeout: Duration,
    ) -> Result<Self, ClientError> {
        let transport = DtlsTransport::connect(&target, &credentials, timeout).await?;
        Ok(Self::from_session(transport, target, credentials, timeout))
    }

    /// Makes a client on an established session. `target` and `credentials` are kept for reconnecting.
    pub fn from_session(
        transport: DtlsTransport,
        target: Target,
        credentials: ClientCredentials,
        timeout: Duration,
    ) -> Self {
        Self { connect_params: Some(ConnectParams { target, credentials }), ..Self::new(transport, timeout) }
    }

    pub fn transport(&self) -> &DtlsTransport {
        &self.messages.transport
    }

    pub fn into_transport(self) -> DtlsTransport {
        self.messages.transport
    }

    /// Ends the session, and with it all subscriptions.
    pub async fn close(self) {
        self.messages.transport.close().await;
    }

    /// Subscribes to a resource. Its current value comes from [`Self::next`], like every later one.
    pub async fn subscribe(&mut self, options: Options) -> Result<(), ClientError> {
        observe::subscribe(&mut self.messages, options).await
    }

    /// Sets the options with which a subscription resumes. After a reconnection, the subscription that has the
    /// `current` options is registered with the `next` ones.
    pub fn set_resume_options(&mut self, current: &Options, next: Options) {
        self.messages.subscriptions.set_resume_options(current, next);
    }

    /// Waits for the next whole value of any subscription. Dropping the future while it waits loses no value.
    ///
    /// After `keepalive` of silence, a ping keeps a NAT open and finds out whether the broker is still there. If
    /// it is not, the client reconnects and registers its subscriptions again.
    pub async fn next(&mut self, keepalive: Duration) -> Result<ReceivedNotification, ClientError> {
        loop {
            match observe::poll(&mut self.messages, keepalive).await {
                Ok(Some(notification)) => return Ok(notification),
                Ok(None) => {}
                Err(ClientError::NoAnswer) => self.reconnect().await?,
                Err(error) => return Err(error),
            }
        }
    }

    /// Returns whether a request that failed with `error` should be repeated, after reconnecting or waiting as
    /// needed. Only a client with subscriptions waits for the broker like that, as [`Self::next`] does.
    pub(super) async fn prepare_retry(&mut self, error: &ClientError) -> Result<bool, ClientError> {
        if self.messages.subscriptions.is_empty() {
            return Ok(false);
        }
        match error {
            ClientError::NoAnswer => self.reconnect().await?,
            ClientError::Response { code, .. } if code.class() == 5 => sleep(RETRY_DELAY).await,
            _ => return Ok(false),
        }
        Ok(true)
    }

    /// Replaces the session. An unreachable broker is tried for ever, but an aborted handshake is an error.
    async fn reconnect(&mut self) -> Result<(), ClientError> {
        tracing::warn!("the broker does not answer; connecting again");
        let ConnectParams { target, credentials } =
            self.connect_params.as_ref().ok_or(ClientError::NoAnswer)?;
        self.messages.transport = loop {
            match DtlsTransport::connect(target, credentials, self.messages.timeout).await {
                Ok(transport) => break transport,
                Err(ClientError::Unreachable(_)) => sleep(RETRY_DELAY).await,
                Err(error) => return Err(error),
            }
        };
        self.messages.subscriptions.reset_for_new_session();
        Ok(())
    }
}
