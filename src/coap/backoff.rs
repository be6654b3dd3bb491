//! When a confirmable message is sent again (RFC 7252 4.2).

use std::time::{Duration, Instant};

const ACK_TIMEOUT_MS: u64 = 2000;
pub const MAX_RETRANSMIT: u8 = 4;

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

    /// Call at the deadline. True means send again, false means give up.
    pub fn retry(&mut self, now: Instant) -> bool {
        self.interval *= 2;
        self.deadline = now + self.interval;
        self.retransmissions += 1;
        self.retransmissions <= MAX_RETRANSMIT
    }
}
