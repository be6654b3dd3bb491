use std::time::Instant;

use crate::coap::{
    backoff::Backoff,
    call::{Call, Unanswered},
    message::{Message, Token},
    request::Reply,
};

#[expect(clippy::large_enum_variant, reason = "it is boxed as a whole")]
pub(super) enum Calling {
    Open(Call, Asked),
    Ended(Result<Answer, Unanswered>),
}

pub(super) struct Asked {
    pub(super) id: u16,
    pub(super) token: Token,
    pub(super) bytes: Vec<u8>,
    /// `None` once it is acknowledged.
    pub(super) backoff: Option<Backoff>,
    /// A transmission is owed.
    pub(super) due: bool,
    pub(super) gives_up: Instant,
}

/// A response with its whole body.
pub struct Answer {
    pub message: Message,
    /// For [`Endpoint::confirm`], unless it came on an acknowledgement.
    pub receipt: Option<Reply>,
}

impl Calling {
    pub fn deadline(&self) -> Option<Instant> {
        let Self::Open(_, asked) = self else { return None };
        Some(asked.backoff.map_or(asked.gives_up, |backoff| backoff.deadline.min(asked.gives_up)))
    }

    pub fn on_timeout(&mut self, now: Instant) {
        let Self::Open(_, asked) = self else { return };
        if asked.gives_up <= now {
            *self = Self::Ended(Err(Unanswered::Silence));
        } else if let Some(backoff) = asked.backoff.as_mut().filter(|backoff| backoff.deadline <= now) {
            asked.due = backoff.retry(now);
        }
    }
}
