//! The error type of the public API, and how internal errors are classified by their type.

use std::fmt;

use crate::{admin::AdminError, client::ClientError, model::identity::AuthCause, seal::SealError};

/// Why a call failed. Its text names the cause, and never holds a key or a plaintext.
#[derive(Debug)]
pub struct Error(pub(crate) anyhow::Error);

/// What kind of [`Error`] it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The broker or the sealing group has refused the operation. For a response from the broker, [`Error::code`] tells
    /// more.
    Refused,
    /// The broker cannot be reached, or cannot serve right now. Trying again may help.
    Unavailable,
    /// A sealed value is encrypted under a key that this member does not have.
    UnknownKey,
    /// A sealed value was altered or moved, or is not from one of the group's publishers.
    BadSignature,
    /// A sealed value was accepted before, or is older than one that was.
    Replay,
    /// A value that was to be opened does not have the format of a sealed value.
    Malformed,
    /// The bundle from which the member gets the group's keys is not from the group's owner, is meant for someone else,
    /// or is older than one seen before.
    BadBundle,
    /// Anything else, such as a file that cannot be read or an argument that is not valid.
    Other,
}

impl Error {
    /// What kind of error it is.
    pub fn kind(&self) -> ErrorKind {
        let seal = self.0.downcast_ref().and_then(kind_of_seal_error);
        let client = self.0.downcast_ref().and_then(kind_of_client_error);
        let admin = self.0.downcast_ref().map(kind_of_admin_error);

        seal.or(client).or(admin).unwrap_or(ErrorKind::Other)
    }

    /// The code of the broker's response, if there was one: `(4, 4)` is 4.04.
    pub fn code(&self) -> Option<(u8, u8)> {
        let ClientError::Response { code, .. } = self.0.downcast_ref()? else { return None };
        Some((code.class(), code.0 & 31))
    }
}

fn kind_of_seal_error(error: &SealError) -> Option<ErrorKind> {
    match error {
        SealError::UnknownKey => Some(ErrorKind::UnknownKey),
        SealError::UnknownSender | SealError::BadSignature | SealError::NotAuthentic => {
            Some(ErrorKind::BadSignature)
        }
        SealError::Replay => Some(ErrorKind::Replay),
        SealError::Malformed(_) => Some(ErrorKind::Malformed),
        SealError::Bundle(_) => Some(ErrorKind::BadBundle),
        SealError::Refused(_) => Some(ErrorKind::Refused),
        _ => None,
    }
}

fn kind_of_client_error(error: &ClientError) -> Option<ErrorKind> {
    match error {
        ClientError::Response { code, .. } if code.class() == 4 => Some(ErrorKind::Refused),
        ClientError::Handshake(error) if error.is_peer_internal_error() => Some(ErrorKind::Unavailable),
        ClientError::Handshake(error) if error.cause != AuthCause::Protocol => Some(ErrorKind::Refused),
        ClientError::NotObservable | ClientError::Closed => Some(ErrorKind::Refused),
        ClientError::Response { .. } | ClientError::Unreachable(_) | ClientError::NoAnswer => {
            Some(ErrorKind::Unavailable)
        }
        _ => None,
    }
}

fn kind_of_admin_error(error: &AdminError) -> ErrorKind {
    match error {
        AdminError::NotFound(_) | AdminError::Conflict(_) | AdminError::Refused(_) => ErrorKind::Refused,
        AdminError::Invalid(_) | AdminError::Internal(_) => ErrorKind::Other,
    }
}

/// Prints the chain of causes in order. A cause is left out if the message before it already quotes it.
impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut causes: Vec<String> = self.0.chain().map(ToString::to_string).collect();
        causes.dedup_by(|cause, before| before.contains(cause.as_str()));
        f.write_str(&causes.join(": "))
    }
}

impl std::error::Error for Error {}

/// Converts an internal error into the public one. `From` would do so too, but would expose the internal types.
pub trait IntoPublic<T> {
    fn into_public(self) -> Result<T, Error>;
}

impl<T, E: Into<anyhow::Error>> IntoPublic<T> for Result<T, E> {
    fn into_public(self) -> Result<T, Error> {
        self.map_err(|error| Error(error.into()))
    }
}
