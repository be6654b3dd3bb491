//! When a confirmable message is sent again (RFC 7252 4.2).

use std::time::{Duration, Instant};

/// The first timeout lies at random between this and one and a half times this.
const ACK_TIMEOUT_MS: u64 = 2000;
/// How often a message is retransmitted before its sender gives up.
pub const MAX_RETRANSMIT: u8 = 4;

/// The retransmission timer of one confirmable message. Call [`Self::start`] when the message is first sent, and
/// [`Self::retry`] each time that `deadline` passes.
#[derive(Clone, Copy, Debug)]
pub struct Backoff {
    pub deadline: Instant,
    interval: Duration,
    retransmissions: u8,
}

impl Backoff {
    pub fn start(now: Instant) -> Self {
        let interval = Duration::from_millis(fastrand::u64(ACK_TIMEOUT_MS..=ACK_TIMEOUT_MS * 3 / 2));
        Self { deadline: now + interval, interval, retransmissions: 0 }
    }

    /// Doubles the timeout. Returns true if the message is to be sent again, and false if its sender should give
    /// up.
    pub fn retry(&mut self, now: Instant) -> bool {
        self.interval *= 2;
        self.deadline = now + self.interval;
        self.retransmissions += 1;
        self.retransmissions <= MAX_RETRANSMIT
    }
}
