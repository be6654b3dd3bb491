//! The errors of sealing, opening and managing a group.

/// Why something was not sealed or not opened. In the messages, "it" is the payload.
#[derive(Debug, thiserror::Error)]
pub enum SealError {
    #[error("malformed: {0}")]
    Malformed(&'static str),
    #[error(
        "unknown key: it is sealed for another group, or from before this member was added or after it was removed"
    )]
    UnknownKey,
    #[error("bad signature: its sender is no publisher of this group, or was removed")]
    UnknownSender,
    #[error("bad signature: it was altered, or not signed by its sender")]
    BadSignature,
    #[error("not authentic: it was sealed for another topic, or its headers were altered")]
    NotAuthentic,
    #[error("replay: this identity has already accepted it, or a newer value from its sender")]
    Replay,
    /// A bundle did not verify, or does not follow from the last one that this member accepted.
    #[error("the group's bundle is refused: {0}")]
    Bundle(String),
    /// The operation is not allowed for this identity or this group, or exceeds a limit.
    #[error("{0}")]
    Refused(String),
    /// The identity's own files cannot be used, or a cryptographic library has failed.
    #[error("{0:#}")]
    State(#[from] anyhow::Error),
}
