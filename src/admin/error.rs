//! The error of every admin use case.

use openssl::error::ErrorStack;

pub type Result<T> = std::result::Result<T, AdminError>;

/// Why a use case failed, classified by what is at fault. A front end chooses its exit code or status from the variant
/// alone.
///
/// Each variant holds a message for the operator with its chain of causes. `?` on an error of the store or of OpenSSL
/// gives [`Self::Internal`], so an error that the request has caused must be mapped explicitly.
#[derive(Debug, thiserror::Error)]
pub enum AdminError {
    /// The request names something that does not exist.
    #[error(transparent)]
    NotFound(anyhow::Error),
    /// What the request would create exists already, or someone else's change has come in between.
    #[error(transparent)]
    Conflict(anyhow::Error),
    /// The request is well formed, but a rule, a quota or a check of its content forbids it.
    #[error(transparent)]
    Refused(anyhow::Error),
    /// The request is malformed, or one of its files cannot be read.
    #[error(transparent)]
    Invalid(anyhow::Error),
    /// The database or the system has failed, and the request is not to blame.
    #[error(transparent)]
    Internal(#[from] anyhow::Error),
}

impl AdminError {
    pub(super) fn not_found(message: impl Into<String>) -> Self {
        Self::NotFound(anyhow::Error::msg(message.into()))
    }

    pub(super) fn conflict(message: impl Into<String>) -> Self {
        Self::Conflict(anyhow::Error::msg(message.into()))
    }

    pub(super) fn refused(message: impl Into<String>) -> Self {
        Self::Refused(anyhow::Error::msg(message.into()))
    }

    pub(super) fn invalid(message: impl Into<String>) -> Self {
        Self::Invalid(anyhow::Error::msg(message.into()))
    }

    pub(super) fn internal(cause: impl Into<anyhow::Error>) -> Self {
        Self::Internal(cause.into())
    }
}

impl From<ErrorStack> for AdminError {
    fn from(error: ErrorStack) -> Self {
        Self::internal(error)
    }
}
