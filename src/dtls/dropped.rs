//! The reasons for which a datagram is dropped without an answer.

/// Why a datagram or a record was dropped. Each reason is counted under its own label in the metrics.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Dropped {
    Malformed,
    UnknownSession,
    Replayed,
    NotAuthentic,
    TooManyHandshakes,
    /// The datagram is for another node of the cluster, but is too large or over the rate for forwarding.
    NotForwarded,
    /// The record is authentic, but too many messages of its device or its tenant wait for their turn.
    Overloaded,
}

impl Dropped {
    pub const ALL: [Self; 7] = [
        Self::Malformed,
        Self::UnknownSession,
        Self::Replayed,
        Self::NotAuthentic,
        Self::TooManyHandshakes,
        Self::NotForwarded,
        Self::Overloaded,
    ];

    /// The name of this reason in the metrics, which must stay the same across releases.
    pub fn label(self) -> &'static str {
        match self {
            Self::Malformed => "malformed",
            Self::UnknownSession => "unknown_session",
            Self::Replayed => "replayed",
            Self::NotAuthentic => "not_authentic",
            Self::TooManyHandshakes => "too_many_handshakes",
            Self::NotForwarded => "not_forwarded",
            Self::Overloaded => "overloaded",
        }
    }
}
