//! Turns the outcome of a command into a message on stderr and an exit code. No other file chooses an exit code.

use std::process::ExitCode;

use super::terminal::{self, Declined, StdoutClosed};
use crate::library::{Error, ErrorKind};

/// The exit code for a valid command with a negative result: denied, not found, already there, or a test that failed.
const NEGATIVE_ANSWER: u8 = 1;
/// The exit code for a command that could not run. clap uses the same code for bad usage.
const FAILURE: u8 = 2;

/// The error of a command that ran to its end with a negative result. The process exits with 1.
#[derive(Debug, thiserror::Error)]
pub enum NegativeAnswer {
    /// The message is printed to stderr.
    #[error("{0}")]
    Message(String),
    /// The command has printed the answer as its result, so nothing more is printed.
    #[error("the answer is no")]
    AlreadyPrinted,
}

/// Prints the error, if there is one, and returns the code for the process to exit with.
pub fn report(outcome: anyhow::Result<()>) -> ExitCode {
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    if error.is::<StdoutClosed>() {
        return ExitCode::SUCCESS;
    }
    if matches!(error.downcast_ref(), Some(NegativeAnswer::AlreadyPrinted)) {
        return ExitCode::from(NEGATIVE_ANSWER);
    }
    let is_negative_answer = error.is::<NegativeAnswer>() || error.is::<Declined>();
    let error = Error(error);
    let message = error.to_string();
    if !message.is_empty() {
        terminal::remark(&format!("error: {message}"));
    }
    let is_failure = !is_negative_answer && matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Other);
    ExitCode::from(if is_failure { FAILURE } else { NEGATIVE_ANSWER })
}
