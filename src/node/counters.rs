//! What a node has counted since its start. `server` turns the counters into metrics.

use std::collections::BTreeMap;

use crate::{coap::Code, dtls::Dropped, model::identity::AuthCause};

/// The node's event counters. Every DTLS record that is not handled is counted in `dropped`, and every DTLS session
/// that ends is counted in `ended`.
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
    /// The empty ACKs that were received. The driver watches this counter to notice when the ACKs of a fan-out are
    /// arriving, and then reads them in batches.
    pub acknowledgements: u64,
    pub requests: u64,
    pub denials: u64,
    /// The responses that were sent, by code. Notifications and retransmissions count too.
    pub responses: BTreeMap<Code, u64>,
}

impl Counters {
    pub fn count_sent_message(&mut self, message: &[u8]) {
        // The second byte of a CoAP message is its code.
        if let Some(code) = message.get(1).map(|code| Code(*code)).filter(|code| code.is_response()) {
            *self.responses.entry(code).or_default() += 1;
        }
    }

    pub fn count_received_message(&mut self, message: &[u8]) {
        // An empty ACK has version 1, type 2 and no token in its first byte, then code 0.00 and a message id.
        if matches!(message, [0x60, 0, _, _]) {
            self.acknowledgements += 1;
        }
    }
}

/// Why a session ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum EndCause {
    ClosedByPeer,
    /// A new session has authenticated at the same address.
    Replaced,
    Idle,
    /// The session had to make room for a new one.
    Evicted,
    /// The credential has expired.
    Expired,
    /// The device or its credential was revoked or removed, or the tenant was suspended or removed.
    Refused,
    RecordNumbersExhausted,
}

impl EndCause {
    pub const ALL: [Self; 7] = [
        Self::ClosedByPeer,
        Self::Replaced,
        Self::Idle,
        Self::Evicted,
        Self::Expired,
        Self::Refused,
        Self::RecordNumbersExhausted,
    ];

    /// The value of the label `cause` in the metrics and the log.
    pub fn label(self) -> &'static str {
        match self {
            Self::ClosedByPeer => "closed_by_peer",
            Self::Replaced => "replaced",
            Self::Idle => "idle",
            Self::Evicted => "evicted",
            Self::Expired => "expired",
            Self::Refused => "refused",
            Self::RecordNumbersExhausted => "worn_out",
        }
    }
}
