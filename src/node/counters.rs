//! What the broker counts. Every datagram and every session ends in one of these outcomes.

use std::collections::BTreeMap;

use crate::{coap::Code, dtls::Dropped, model::identity::AuthCause};

#[derive(Clone, Debug, Default)]
pub struct Counters {
    pub datagrams_received: u64,
    pub datagrams_sent: u64,
    pub send_errors: u64,
    pub dropped: BTreeMap<Dropped, u64>,
    pub full_handshakes: u64,
    pub resumed_handshakes: u64,
    pub failed_handshakes: BTreeMap<AuthCause, u64>,
    pub restored_sessions: u64,
    pub address_changes: u64,
    pub forwarded_records: u64,
    pub ended: BTreeMap<EndCause, u64>,
    pub malformed_messages: u64,
    pub acknowledgements: u64,
    pub requests: u64,
    pub denials: u64,
    /// Notifications and repeats included.
    pub responses: BTreeMap<Code, u64>,
}

impl Counters {
    pub fn sent(&mut self, message: &[u8]) {
        if let Some(code) = message.get(1).map(|code| Code(*code)).filter(|code| code.is_response()) {
            *self.responses.entry(code).or_default() += 1;
        }
    }
}

/// Why a session ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum EndCause {
    ClosedByPeer,
    /// A new session has authenticated at its address.
    Replaced,
    Idle,
    Evicted,
    Expired,
    /// Its device, credential or tenant has lost its standing.
    Refused,
    WornOut,
}

impl EndCause {
    pub const ALL: [Self; 7] = [
        Self::ClosedByPeer,
        Self::Replaced,
        Self::Idle,
        Self::Evicted,
        Self::Expired,
        Self::Refused,
        Self::WornOut,
    ];

    pub fn label(self) -> &'static str {
        match self {
            Self::ClosedByPeer => "closed_by_peer",
            Self::Replaced => "replaced",
            Self::Idle => "idle",
            Self::Evicted => "evicted",
            Self::Expired => "expired",
            Self::Refused => "refused",
            Self::WornOut => "worn_out",
        }
    }
}
