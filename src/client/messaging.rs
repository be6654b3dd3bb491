//! CoAP's message layer (RFC 7252 4), and the matching of responses to requests (RFC 7252 5.3).

use std::time::{Duration, Instant};

use bytes::Bytes;

use super::{
    error::{ClientError, require_success},
    subscriptions::Subscriptions,
    transport::Transport,
};
use crate::coap::{Backoff, Code, Kind, Message, Options, Token};

/// Exchanges single messages with one server, one confirmable message at a time.
///
/// There is no background task: the transport is read only during a call. A notification that arrives during
/// any call is acknowledged and queued in `subscriptions`.
pub struct MessageLayer<T> {
    pub transport: T,
    /// How long to wait for an acknowledgement, and then again for a separate response.
    pub timeout: Duration,
    pub subscriptions: Subscriptions,
    last_message_id: u16,
    retransmissions: u64,
}

impl<T: Transport> MessageLayer<T> {
    pub fn new(transport: T, timeout: Duration) -> Self {
        Self {
            transport,
            timeout,
            subscriptions: Subscriptions::default(),
            last_message_id: fastrand::u16(..),
            retransmissions: 0,
        }
    }

    /// Returns how many messages were retransmitted since the last call.
    pub fn take_retransmissions(&mut self) -> u64 {
        std::mem::take(&mut self.retransmissions)
    }

    /// Sends an empty confirmable message, which a server that still has the session answers with a Reset.
    pub async fn ping(&mut self) -> Result<(), ClientError> {
        self.send_confirmable(Message::empty(Kind::Confirmable, 0)).await?;
        Ok(())
    }

    /// Sends one request and returns its response, piggybacked or separate. Any code but 2.xx is an error.
    pub async fn request(
        &mut self,
        code: Code,
        options: Options,
        payload: Bytes,
    ) -> Result<Message, ClientError> {
        let token = Token::fresh();
        let request = Message { kind: Kind::Confirmable, code, id: 0, token, options, payload };
        let mut response = self.send_confirmable(request).await?;
        let deadline = Instant::now() + self.timeout;
        while response.code == Code::EMPTY || response.token != token {
            response = self.receive(deadline).await?.ok_or(ClientError::NoAnswer)?;
        }
        require_success(response)
    }

    /// Gives `message` the next message id, and retransmits it until it is acknowledged or answered. Returns
    /// whichever of the two came first.
    pub async fn send_confirmable(&mut self, message: Message) -> Result<Message, ClientError> {
        self.last_message_id = self.last_message_id.wrapping_add(1);
        let message = Message { id: self.last_message_id, ..message };
        let encoded = message.encode();
        let mut backoff = Backoff::start(Instant::now());
        let deadline = Instant::now() + self.timeout;
        self.transport.send(&encoded).await;
        loop {
            let Some(reply) = self.receive(backoff.deadline.min(deadline)).await? else {
                if Instant::now() >= deadline || !backoff.retry(Instant::now()) {
                    return Err(ClientError::NoAnswer);
                }
                self.retransmissions += 1;
                self.transport.send(&encoded).await;
                continue;
            };
            if matches!(reply.kind, Kind::Acknowledgement | Kind::Reset) && reply.id == message.id {
                let is_ping = message.code == Code::EMPTY;
                if reply.kind == Kind::Reset && !is_ping {
                    return Err(ClientError::Protocol("it rejected the request"));
                }
                return Ok(reply);
            }
            if reply.code.is_response() && reply.token == message.token {
                return Ok(reply);
            }
        }
    }

    /// Returns the next message, or `None` at `deadline`. A notification is also queued in `subscriptions`.
    ///
    /// A confirmable response is acknowledged. Any other confirmable message gets a Reset, because the client
    /// serves no resources.
    pub async fn receive(&mut self, deadline: Instant) -> Result<Option<Message>, ClientError> {
        while let Some(bytes) = self.transport.receive(deadline).await? {
            let Ok(message) = Message::decode(&bytes) else { continue };
            if self.subscriptions.is_notification(&message) {
                if self.subscriptions.is_queue_full() {
                    continue;
                }
                self.subscriptions.enqueue(message.clone());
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
