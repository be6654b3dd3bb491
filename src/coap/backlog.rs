//! The queue of notifications and separate responses that wait to be sent to one peer.
//!
//! Only one confirmable message may be unacknowledged at a time, so the others wait here. The limits below keep a
//! slow peer from holding much memory.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::{block::Block, message::Token, observe::MAX_OBSERVATIONS, response::Response};
use crate::util::{
    budget::{Budget, Lease},
    time::Timestamp,
};

/// With this many messages waiting, a further notification is refused. Its observation is marked as behind, and is sent
/// the current value later.
const MAX_MESSAGES: usize = 2 * MAX_OBSERVATIONS;
/// With this many bytes of payload waiting, a further notification is refused in the same way.
const MAX_BYTES: usize = 1 << 20;
/// How many messages may wait before the queue's own memory is charged to a budget. Payloads are charged by the
/// code that hands them in.
const UNCHARGED_MESSAGES: usize = 8;
/// The most separate responses that wait. A peer that lets more pile up has stopped acknowledging, and loses the
/// oldest.
const MAX_WAITING_RESPONSES: usize = 256;

/// A response or a notification that has not yet been given its message id and cut to a block.
#[derive(Clone, Serialize, Deserialize)]
pub struct Outgoing {
    pub token: Token,
    pub role: Role,
    pub response: Response,
    /// Whether the message has to be confirmable. A notification may become confirmable even without this.
    pub confirmable: bool,
}

/// What an [`Outgoing`] message is for.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Role {
    /// A value for an observer, with the time from which its Max-Age counts.
    Notification(Timestamp),
    /// The last response of an observation, which ends it.
    Final,
    /// An ordinary response to a request. It enters the backlog only as a separate response (RFC 7252 5.2.2), but a
    /// piggybacked or non-confirmable response is built with this role too.
    Separate { block1: Option<Block>, block2: Option<Block> },
}

impl Outgoing {
    /// Whether this is a notification or the final response of the observation with this token.
    pub fn belongs_to(&self, observation: Token) -> bool {
        self.token == observation && !matches!(self.role, Role::Separate { .. })
    }

    pub fn is_notification(&self) -> bool {
        matches!(self.role, Role::Notification(_))
    }

    /// The response's Max-Age, less the seconds for which a notification has waited.
    pub fn max_age(&self, now: Timestamp) -> Option<u32> {
        let waited = if let Role::Notification(since) = self.role { now.since(since).as_secs() } else { 0 };
        self.response.max_age.map(|seconds| seconds.saturating_sub(u32::try_from(waited).unwrap_or(u32::MAX)))
    }

    /// Whether the Max-Age ran out while the message waited. A value that was published with Max-Age 0 never
    /// expires here, because it is meant to be relayed all the same.
    pub fn has_expired(&self, now: Timestamp) -> bool {
        self.max_age(now) == Some(0) && self.response.max_age != Some(0)
    }
}

/// The waiting messages in order. Call [`Self::reserve_notification`] before pushing a notification.
#[derive(Default)]
pub struct Backlog {
    queue: VecDeque<Outgoing>,
    /// The total size of the waiting payloads.
    bytes: usize,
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
            // The reservation doubles, as the queue's capacity does.
            let messages = 2 * self.queue.len();
            let lease = budget.lease(messages * size_of::<Outgoing>());
            self.reserved = lease.map(|lease| Reservation { messages, _lease: lease });
            return self.reserved.is_some();
        }
        true
    }

    /// Whether the queue is short enough for an observer that is behind to be sent the current value.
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

    /// Removes and returns the first message for which `ready` is true.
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

    /// Frees the queue's spare capacity, and the reservation for it, once a burst is over.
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
