//! What an error from PostgreSQL says about the statement that caused it.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// The connection is lost, and the statement may or may not have been committed.
    Unknown,
    /// It was undone, as any write would be now: the disk is full, or the server is read-only.
    Unwritable,
    /// It was undone, because someone else holds a lock that it needs.
    Locked,
    /// It was undone, and one of its rows may be to blame.
    Row,
}

impl Failure {
    pub fn of(error: &sqlx::Error) -> Self {
        use sqlx::postgres::{PgDatabaseError, PgSeverity};
        if matches!(error, sqlx::Error::Decode(_)) {
            return Self::Row;
        }
        let error = error.as_database_error().and_then(|error| error.try_downcast_ref::<PgDatabaseError>());
        // Anything graver than ERROR ends the session, perhaps after the commit.
        match error.filter(|error| error.severity() == PgSeverity::Error).map(|error| error.code().as_bytes())
        {
            None | Some([b'0', b'8', ..]) => Self::Unknown,
            Some(b"55P03" | b"40P01" | b"40001") => Self::Locked,
            // Read-only; then access rules, resources, an operator's intervention and the system.
            Some(b"25006" | [b'4', b'2', ..] | [b'5', b'3' | b'7' | b'8', ..]) => Self::Unwritable,
            Some(_) => Self::Row,
        }
    }
}

/// For the log. The server's own words may quote a row, and so a payload.
pub fn describe(error: &sqlx::Error) -> String {
    match error.as_database_error() {
        Some(refusal) if Failure::of(error) == Failure::Row => {
            let constraint = refusal.constraint().map(|name| format!(", constraint {name:?}"));
            format!("SQLSTATE {}{}", refusal.code().unwrap_or_default(), constraint.unwrap_or_default())
        }
        _ => error.to_string(),
    }
}
