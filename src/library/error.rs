//! The one error type.

use std::fmt;

use crate::{client::ClientError, model::identity::AuthCause, seal::SealError, store::control::verdict::No};

/// Why a call failed. Its text names the cause, and never holds a key or a plaintext.
#[derive(Debug)]
pub struct Error(pub(crate) anyhow::Error);

/// What kind of [`Error`] it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The broker or the group said no. For a response from the broker, [`Error::code`] tells more.
    Refused,
    /// The broker cannot be reached, or cannot serve right now. Trying again may help.
    Unavailable,
    /// A sealed value is under a key that this member does not have.
    UnknownKey,
    /// A sealed value was altered or moved, or is not from one of the group's publishers.
    BadSignature,
    /// A sealed value was accepted before, or is older than one that was.
    Replay,
    /// A value is no sealed object.
    Malformed,
    /// The member's bundle is not the owner's, is meant for someone else, or is older than one seen before.
    BadBundle,
    /// Anything else, such as a file that cannot be read or an argument that is not valid.
    Other,
}

impl Error {
    /// What kind of error it is.
    pub fn kind(&self) -> ErrorKind {
        match (self.0.downcast_ref(), self.0.downcast_ref()) {
            (Some(SealError::UnknownKey), _) => ErrorKind::UnknownKey,
            (Some(SealError::UnknownSender | SealError::BadSignature | SealError::NotAuthentic), _) => {
                ErrorKind::BadSignature
            }
            (Some(SealError::Replay), _) => ErrorKind::Replay,
            (Some(SealError::Malformed(_)), _) => ErrorKind::Malformed,
            (Some(SealError::Bundle(_)), _) => ErrorKind::BadBundle,
            (Some(SealError::Refused(_)), _) => ErrorKind::Refused,
            (_, Some(ClientError::Response { code, .. })) if code.class() == 4 => ErrorKind::Refused,
            (_, Some(ClientError::Handshake(refusal))) if refusal.is_peer_internal_error() => {
                ErrorKind::Unavailable
            }
            (_, Some(ClientError::Handshake(refusal))) if refusal.cause != AuthCause::Protocol => {
                ErrorKind::Refused
            }
            (_, Some(ClientError::NotObservable | ClientError::Closed)) => ErrorKind::Refused,
            (_, Some(ClientError::Response { .. } | ClientError::Unreachable(_) | ClientError::NoAnswer)) => {
                ErrorKind::Unavailable
            }
            _ if self.0.is::<No>() => ErrorKind::Refused,
            _ => ErrorKind::Other,
        }
    }

    /// The code of the broker's response, if there was one: `(4, 4)` is 4.04.
    pub fn code(&self) -> Option<(u8, u8)> {
        let ClientError::Response { code, .. } = self.0.downcast_ref()? else { return None };
        Some((code.class(), code.0 & 31))
    }
}

/// The causes in order, without those that the one before has already put into its own words.
impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut causes: Vec<String> = self.0.chain().map(ToString::to_string).collect();
        causes.dedup_by(|cause, before| before.contains(cause.as_str()));
        f.write_str(&causes.join(": "))
    }
}

impl std::error::Error for Error {}

/// Stands in for `From`, which would put the internal error types into the public API.
pub trait Publicly<T> {
    fn publicly(self) -> Result<T, Error>;
}

impl<T, E: Into<anyhow::Error>> Publicly<T> for Result<T, E> {
    fn publicly(self) -> Result<T, Error> {
        self.map_err(|error| Error(error.into()))
    }
}
