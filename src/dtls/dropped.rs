/// Why a datagram or a record was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Dropped {
    Malformed,
    UnknownSession,
    Replayed,
    NotAuthentic,
    TooManyHandshakes,
    /// It is for another node, and too large or one too many.
    NotForwarded,
}

impl Dropped {
    pub const ALL: [Self; 6] = [
        Self::Malformed,
        Self::UnknownSession,
        Self::Replayed,
        Self::NotAuthentic,
        Self::TooManyHandshakes,
        Self::NotForwarded,
    ];

    pub fn label(self) -> &'static str {
        match self {
            Self::Malformed => "malformed",
            Self::UnknownSession => "unknown_session",
            Self::Replayed => "replayed",
            Self::NotAuthentic => "not_authentic",
            Self::TooManyHandshakes => "too_many_handshakes",
            Self::NotForwarded => "not_forwarded",
        }
    }
}
