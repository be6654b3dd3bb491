//! Turns a failed read into the [`BrokerError`] that the device is answered with. The cause goes only to the log.

use std::time::Duration;

use crate::{
    broker::BrokerError,
    store::postgres::failure::{ErrorLog, with_timeout},
};

/// How long a statement may take while a device waits for it. Then the read fails.
const STATEMENT_TIMEOUT: Duration = Duration::from_millis(2500);

static FAILED_READS: ErrorLog = ErrorLog::new();
static DAMAGED_ROWS: ErrorLog = ErrorLog::new();

/// Runs a statement that a device waits for. Any failure is logged, and becomes [`BrokerError::StoreDown`].
pub async fn run_statement<T>(statement: impl Future<Output = sqlx::Result<T>>) -> Result<T, BrokerError> {
    with_timeout(STATEMENT_TIMEOUT, statement).await.map_err(|error| {
        FAILED_READS.warn("a read from the database has failed", &error);
        BrokerError::StoreDown
    })
}

/// Logs why a stored row cannot be parsed, and returns `answer`, which is what the device gets.
pub fn damaged_row(error: &sqlx::Error, answer: BrokerError) -> BrokerError {
    DAMAGED_ROWS.warn("a row in the database is damaged", error);
    answer
}

#[cfg(test)]
#[allow(clippy::disallowed_methods, reason = "the statement is meant to fail")]
mod tests {
    use std::{fs, sync::Arc};

    use sqlx::ConnectOptions;

    use super::*;
    use crate::store::postgres::testing::with_postgres;

    #[tokio::test]
    async fn a_failed_read_is_logged_once_with_its_cause_and_without_the_data() {
        let log = tempfile::NamedTempFile::new().unwrap();
        let subscriber = tracing_subscriber::fmt().with_writer(Arc::new(log.reopen().unwrap())).finish();
        let _guard = tracing::subscriber::set_default(subscriber);

        with_postgres(async |options| {
            let mut connection = options.connect().await.unwrap();
            let statement = || sqlx::query("SELECT $1::text::int8").bind("secret payload");
            let raw = statement().execute(&mut connection).await.unwrap_err();
            assert!(raw.to_string().contains("secret payload"), "{raw}");
            for _ in 0..3 {
                let result = run_statement(statement().execute(&mut connection)).await;
                assert!(matches!(result, Err(BrokerError::StoreDown)));
            }
        })
        .await;

        let log = fs::read_to_string(log.path()).unwrap();
        assert_eq!(log.matches("a read from the database has failed: SQLSTATE 22P02").count(), 1, "{log}");
        assert!(!log.contains("secret"), "{log}");
    }
}
