//! The state and the timers of the one request that an endpoint can have open to its peer.

use std::time::Instant;

use crate::coap::{
    backoff::Backoff,
    call::{Call, CallError},
    message::{Message, Token},
    request::Reply,
};

/// Where the endpoint's call stands.
#[expect(clippy::large_enum_variant, reason = "it is boxed as a whole")]
pub(super) enum CallState {
    /// The call waits for the response to its latest message.
    Open(Call, SentRequest),
    /// The call is over, and its result waits for `Endpoint::take_call_result`.
    Ended(Result<PeerResponse, CallError>),
}

/// The latest message of a call, kept for retransmission.
pub(super) struct SentRequest {
    pub(super) id: u16,
    pub(super) token: Token,
    pub(super) bytes: Vec<u8>,
    /// The retransmission timer, which is `None` once the peer has acknowledged the message.
    pub(super) backoff: Option<Backoff>,
    /// The message is to be sent, for the first time or again, at the next flush.
    pub(super) due: bool,
    /// When the call fails for lack of a response.
    pub(super) expires: Instant,
}

/// A response from the peer. The response to a call has its whole body.
pub struct PeerResponse {
    pub message: Message,
    /// The handle with which the receiver has to acknowledge or reject the response. It is `None` for a response
    /// that was piggybacked on an acknowledgement.
    pub ack_handle: Option<Reply>,
}

impl CallState {
    pub fn deadline(&self) -> Option<Instant> {
        let Self::Open(_, sent_request) = self else { return None };
        Some(
            sent_request
                .backoff
                .map_or(sent_request.expires, |backoff| backoff.deadline.min(sent_request.expires)),
        )
    }

    pub fn on_timeout(&mut self, now: Instant) {
        let Self::Open(_, sent_request) = self else { return };
        if sent_request.expires <= now {
            *self = Self::Ended(Err(CallError::Timeout));
        } else if let Some(backoff) = sent_request.backoff.as_mut().filter(|backoff| backoff.deadline <= now)
        {
            sent_request.due = backoff.retry(now);
        }
    }
}
