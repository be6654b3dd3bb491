//! The bounds on a node's sessions.

use std::time::Duration;

use crate::dtls::HandshakeLimits;

/// The limits that an operator can set for one node.
#[derive(Clone, Copy, Debug)]
pub struct NodeLimits {
    /// A DTLS session ends when its peer has sent nothing for this long.
    pub idle: Duration,
    /// The most DTLS sessions. At this limit, a new session ends the one that has been idle longest in the tenant with
    /// the most sessions.
    pub sessions: usize,
    /// The size of the topic cache.
    pub cache_bytes: usize,
    pub handshakes: HandshakeLimits,
}

impl Default for NodeLimits {
    fn default() -> Self {
        Self {
            idle: Duration::from_secs(48 * 3600),
            sessions: 2_000_000,
            cache_bytes: 256 << 20,
            handshakes: HandshakeLimits::default(),
        }
    }
}
