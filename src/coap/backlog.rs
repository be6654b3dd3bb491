//! The messages that wait for their turn to be sent to one peer.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::{block::Block, message::Token, observe::MAX_OBSERVATIONS, response::Response};
use crate::util::{
    budget::{Budget, Lease},
    time::Timestamp,
};

/// The most waiting messages, and the bytes of their payloads past which no other is added.
const MAX_MESSAGES: usize = 2 * MAX_OBSERVATIONS;
const MAX_BYTES: usize = 1 << 20;
/// How many messages may wait without being paid for. A payload is paid for by whoever hands it in.
const UNCHARGED_MESSAGES: usize = 8;
/// The most waiting responses. A peer that lets more pile up has stopped acknowledging; it loses the oldest.
const MAX_WAITING_RESPONSES: usize = 256;

/// A message that the server starts.
#[derive(Clone, Serialize, Deserialize)]
pub struct Outgoing {
    pub token: Token,
    pub role: Role,
    pub response: Response,
    pub confirmable: bool,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Role {
    /// With the time from which its Max-Age counts.
    Notification(Timestamp),
    /// Ends an observation.
    Final,
    /// Answers a request that was acknowledged earlier.
    Separate { block1: Option<Block>, block2: Option<Block> },
}

impl Outgoing {
    pub fn belongs_to(&self, observation: Token) -> bool {
        self.token == observation && !matches!(self.role, Role::Separate { .. })
    }

    pub fn is_notification(&self) -> bool {
        matches!(self.role, Role::Notification(_))
    }

    /// What is left of its Max-Age.
    pub fn max_age(&self, now: Timestamp) -> Option<u32> {
        let waited = if let Role::Notification(since) = self.role { now.since(since).as_secs() } else { 0 };
        self.response.max_age.map(|seconds| seconds.saturating_sub(u32::try_from(waited).unwrap_or(u32::MAX)))
    }

    /// A value with Max-Age 0 is meant to be relayed all the same.
    pub fn has_expired(&self, now: Timestamp) -> bool {
        self.max_age(now) == Some(0) && self.response.max_age != Some(0)
    }
}

/// Outgoing messages in order.
#[derive(Default)]
pub struct Backlog {
    queue: VecDeque<Outgoing>,
    bytes: usize,
    /// Pays for room for this many more than the free ones.
    reserved: Option<Reservation>,
}

/// Room for messages beyond [`UNCHARGED_MESSAGES`], and the lease that charges it to a budget.
struct Reservation {
    messages: usize,
    _lease: Lease,
}

impl Backlog {
    /// Makes room for a notification, if the limits and the budget allow it.
    pub fn reserve_notification(&mut self, budget: &Budget) -> bool {
        if self.queue.len() >= MAX_MESSAGES || self.bytes >= MAX_BYTES {
            return false;
        }
        if self.queue.len()
            >= UNCHARGED_MESSAGES + self.reserved.as_ref().map_or(0, |reserved| reserved.messages)
        {
            // The queue's capacity doubles too.
            let messages = 2 * self.queue.len();
            let lease = budget.lease(messages * size_of::<Outgoing>());
            self.reserved = lease.map(|lease| Reservation { messages, _lease: lease });
            return self.reserved.is_some();
        }
        true
    }

    /// Whether it is short enough for an observer to be sent what it has missed.
    pub fn is_short(&self) -> bool {
        self.queue.len() < UNCHARGED_MESSAGES && self.bytes < MAX_BYTES / 16
    }

    pub fn push(&mut self, message: Outgoing) {
        let is_separate = |waiting: &Outgoing| matches!(waiting.role, Role::Separate { .. });
        if is_separate(&message)
            && self.queue.iter().filter(|waiting| is_separate(waiting)).count() >= MAX_WAITING_RESPONSES
        {
            self.take_first(is_separate);
        }
        self.bytes += message.response.payload.len();
        self.queue.push_back(message);
    }

    pub fn push_front(&mut self, message: Outgoing) {
        self.bytes += message.response.payload.len();
        self.queue.push_front(message);
    }

    pub fn take_first(&mut self, ready: impl FnMut(&Outgoing) -> bool) -> Option<Outgoing> {
        let message = self.queue.remove(self.queue.iter().position(ready)?)?;
        self.bytes -= message.response.payload.len();
        self.shrink_if_short();
        Some(message)
    }

    pub fn retain(&mut self, keep: impl FnMut(&Outgoing) -> bool) {
        self.queue.retain(keep);
        self.bytes = self.queue.iter().map(|message| message.response.payload.len()).sum();
        self.shrink_if_short();
    }

    fn shrink_if_short(&mut self) {
        if self.queue.len() < UNCHARGED_MESSAGES && self.queue.capacity() > UNCHARGED_MESSAGES {
            self.reserved = None;
            self.queue.shrink_to(UNCHARGED_MESSAGES);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Outgoing> {
        self.queue.iter()
    }

    pub fn into_messages(self) -> impl Iterator<Item = Outgoing> {
        self.queue.into_iter()
    }
}
