//! Classifies PostgreSQL's errors, and logs them without the data that they may quote.

use std::{
    sync::{Mutex, PoisonError},
    time::{Duration, Instant},
};

use sqlx::postgres::{PgDatabaseError, PgSeverity};

/// An [`ErrorLog`] writes at most one line in this time, and drops the others.
const LOG_INTERVAL: Duration = Duration::from_secs(10);

/// What an error says about the statement that caused it. The caller decides from this whether to try again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// The connection is lost, and the statement may or may not have been committed.
    ConnectionLost,
    /// The statement was rolled back, as any write would be: the disk is full, or the server is read-only.
    Unwritable,
    /// The statement was rolled back, because another transaction holds a lock that it needs.
    Locked,
    /// The statement was rolled back or its result cannot be parsed, and one of its rows may be the cause.
    BadRow,
}

impl Failure {
    pub fn of(error: &sqlx::Error) -> Self {
        if matches!(error, sqlx::Error::Decode(_)) {
            return Self::BadRow;
        }
        let error = error.as_database_error().and_then(|error| error.try_downcast_ref::<PgDatabaseError>());
        // Anything graver than ERROR ends the session, perhaps after the commit.
        let Some(error) = error.filter(|error| error.severity() == PgSeverity::Error) else {
            return Self::ConnectionLost;
        };
        // The SQLSTATE codes are in appendix A of PostgreSQL's manual.
        match error.code().as_bytes() {
            // A connection exception.
            [b'0', b'8', ..] => Self::ConnectionLost,
            // A lock timeout, a deadlock or a serialization failure.
            b"55P03" | b"40P01" | b"40001" => Self::Locked,
            // 25006 is a read-only transaction. The classes are 42 (syntax error or access rule violation), 53
            // (insufficient resources), 57 (operator intervention) and 58 (system error).
            b"25006" | [b'4', b'2', ..] | [b'5', b'3' | b'7' | b'8', ..] => Self::Unwritable,
            _ => Self::BadRow,
        }
    }
}

/// Describes an error for the log. The server's message about a row may quote the row, and so a payload. Such a
/// message is replaced by its SQLSTATE and the name of the constraint.
pub fn describe(error: &sqlx::Error) -> String {
    match error.as_database_error() {
        Some(from_server) if Failure::of(error) == Failure::BadRow => {
            let constraint = from_server.constraint().map(|name| format!(", constraint {name:?}"));
            format!("SQLSTATE {}{}", from_server.code().unwrap_or_default(), constraint.unwrap_or_default())
        }
        _ => error.to_string(),
    }
}

/// Runs a statement, or several, and turns a timeout into an I/O error.
pub async fn with_timeout<T>(
    limit: Duration,
    work: impl Future<Output = sqlx::Result<T>>,
) -> sqlx::Result<T> {
    match tokio::time::timeout(limit, work).await {
        Ok(result) => result,
        Err(_elapsed) => Err(sqlx::Error::Io(std::io::ErrorKind::TimedOut.into())),
    }
}

/// A rate-limited log for one kind of error that every request can repeat. It writes at most one line in
/// [`LOG_INTERVAL`].
pub struct ErrorLog {
    last_line: Mutex<Option<Instant>>,
}

impl ErrorLog {
    pub const fn new() -> Self {
        Self { last_line: Mutex::new(None) }
    }

    /// Writes the warning "`what`: cause", with the cause as [`describe`] gives it.
    pub fn warn(&self, what: impl std::fmt::Display, error: &sqlx::Error) {
        self.write(format_args!("{what}: {}", describe(error)));
    }

    /// Writes a warning, unless one was written within [`LOG_INTERVAL`]. The text must not quote an error's own
    /// message, and should use [`describe`] instead.
    pub fn write(&self, warning: impl std::fmt::Display) {
        let mut last_line = self.last_line.lock().unwrap_or_else(PoisonError::into_inner);
        if last_line.is_none_or(|written| written.elapsed() >= LOG_INTERVAL) {
            *last_line = Some(Instant::now());
            drop(last_line);
            tracing::warn!("{warning}");
        }
    }
}
