//! One peer's observations (RFC 7641), and the messages that wait for their turn to be sent to it.

use std::collections::{HashSet, VecDeque};

use serde::{Deserialize, Serialize};

use super::{Block, Response, Token};

/// The most observations of one peer.
pub const MAX_OBSERVATIONS: usize = 1024;
/// Past this many waiting messages, or this many of their bytes, only each observation's newest value stays.
const MAX_BACKLOG: usize = 2 * MAX_OBSERVATIONS;
const MAX_BACKLOG_BYTES: usize = 1 << 20;
/// The most waiting responses. A peer that lets more pile up has stopped acknowledging; it loses the oldest.
const MAX_WAITING_RESPONSES: usize = 256;
/// Every so many notifications, one is confirmable.
const CONFIRM_EVERY: u8 = 16;
/// A notification is confirmable if the last confirmed one is this many seconds old (RFC 7641 4.5).
const CONFIRM_AFTER_SECONDS: i64 = 24 * 3600;
pub const SEQUENCE_MASK: u32 = (1 << 24) - 1;

/// Whether Observe number `new` is fresher than `old` (RFC 7641 3.4).
pub fn is_newer(new: u32, old: u32) -> bool {
    (1..1 << 23).contains(&(new.wrapping_sub(old) & SEQUENCE_MASK))
}

#[derive(Serialize, Deserialize)]
pub struct Observation<R> {
    pub token: Token,
    pub resource: R,
    /// The block size that the peer asked for.
    pub block: Option<Block>,
    /// The ETag of the newest value that was sent or is waiting.
    pub latest: Option<Token>,
    /// How many non-confirmable notifications may still follow.
    pub credit: u8,
    /// When the credit was given, in seconds of the wall clock.
    pub credited: i64,
    /// Its final response is waiting, so it takes no more values.
    #[serde(skip)]
    pub ending: bool,
}

impl<R> Observation<R> {
    pub fn renew_credit(&mut self, seconds: i64) {
        (self.credit, self.credited) = (CONFIRM_EVERY - 1, seconds);
    }

    /// Whether the next notification is confirmable, given whether its publisher asked for that.
    pub fn confirms(&mut self, wanted: bool, seconds: i64) -> bool {
        let confirmable = wanted || self.credit == 0 || seconds - self.credited >= CONFIRM_AFTER_SECONDS;
        if confirmable {
            self.renew_credit(seconds);
        } else {
            self.credit -= 1;
        }
        confirmable
    }
}

/// A message that the server starts.
#[derive(Clone)]
pub struct Outgoing {
    pub token: Token,
    pub role: Role,
    pub response: Response,
    pub confirmable: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Notification,
    /// Ends an observation.
    Final,
    /// Answers a request that was acknowledged earlier.
    Separate {
        block1: Option<Block>,
        block2: Option<Block>,
    },
}

impl Outgoing {
    pub fn belongs_to(&self, observation: Token) -> bool {
        self.token == observation && !matches!(self.role, Role::Separate { .. })
    }
}

/// Outgoing messages in order.
#[derive(Default)]
pub struct Backlog {
    queue: VecDeque<Outgoing>,
    bytes: usize,
}

impl Backlog {
    pub fn push(&mut self, message: Outgoing) {
        if message.role != Role::Notification && self.queue.len() >= MAX_WAITING_RESPONSES {
            let is_separate = |waiting: &Outgoing| matches!(waiting.role, Role::Separate { .. });
            if self.queue.iter().filter(|waiting| is_separate(waiting)).count() >= MAX_WAITING_RESPONSES {
                self.take_first(is_separate);
            }
        }
        self.bytes += message.response.payload.len();
        self.queue.push_back(message);
        if self.queue.len() > MAX_BACKLOG || self.bytes > MAX_BACKLOG_BYTES {
            self.keep_newest();
        }
    }

    pub fn push_front(&mut self, message: Outgoing) {
        self.bytes += message.response.payload.len();
        self.queue.push_front(message);
    }

    /// Drops every notification that a later one outdates. The rest become confirmable, so that they arrive.
    pub fn keep_newest(&mut self) {
        let mut seen = HashSet::new();
        self.queue.make_contiguous().reverse();
        self.retain(|message| message.role != Role::Notification || seen.insert(message.token));
        self.queue.make_contiguous().reverse();
        self.queue.iter_mut().for_each(|message| message.confirmable = true);
    }

    pub fn take_first(&mut self, ready: impl FnMut(&Outgoing) -> bool) -> Option<Outgoing> {
        let message = self.queue.remove(self.queue.iter().position(ready)?)?;
        self.bytes -= message.response.payload.len();
        Some(message)
    }

    pub fn retain(&mut self, keep: impl FnMut(&Outgoing) -> bool) {
        self.queue.retain(keep);
        self.bytes = self.queue.iter().map(|message| message.response.payload.len()).sum();
    }

    pub fn iter(&self) -> impl Iterator<Item = &Outgoing> {
        self.queue.iter()
    }

    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }
}
