//! The difference between a command that says no (exit code 1) and one that could not run (exit code 2).

/// The request was understood and turned down: denied, not found, already there, or a test that failed.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct No(pub String);

pub fn no(message: impl Into<String>) -> anyhow::Error {
    No(message.into()).into()
}
