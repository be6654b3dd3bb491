use std::time::Instant;

use crate::coap::{
    backoff::Backoff,
    call::{Call, Unanswered},
    message::{Message, Token},
    request::Reply,
};

#[expect(clippy::large_enum_variant, reason = "it is boxed as a whole")]
pub(super) enum CallState {
    Open(Call, SentRequest),
    Ended(Result<Answer, Unanswered>),
}

pub(super) struct SentRequest {
    pub(super) id: u16,
    pub(super) token: Token,
    pub(super) bytes: Vec<u8>,
    /// `None` once it is acknowledged.
    pub(super) backoff: Option<Backoff>,
    /// A transmission is owed.
    pub(super) due: bool,
    pub(super) expires: Instant,
}

/// A response with its whole body.
pub struct Answer {
    pub message: Message,
    /// For [`Endpoint::confirm`], unless it came on an acknowledgement.
    pub receipt: Option<Reply>,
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
            *self = Self::Ended(Err(Unanswered::Silence));
        } else if let Some(backoff) = sent_request.backoff.as_mut().filter(|backoff| backoff.deadline <= now)
        {
            sent_request.due = backoff.retry(now);
        }
    }
}
