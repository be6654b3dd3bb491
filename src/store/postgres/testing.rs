//! A PostgreSQL server for unit tests.

use std::panic::AssertUnwindSafe;

use futures_util::FutureExt;
use sqlx::postgres::PgConnectOptions;

use super::private::PrivateServer;
pub use super::{connection::tune, setup::MIGRATOR};

/// Runs `test` with a PostgreSQL server in a temporary directory, and stops the server even if the test fails.
pub async fn with_postgres(test: impl AsyncFnOnce(&PgConnectOptions)) {
    let directory = tempfile::tempdir().unwrap();
    let server = PrivateServer::join(directory.path()).await.unwrap();
    let result = AssertUnwindSafe(test(&server.options())).catch_unwind().await;
    server.leave().await;
    if let Err(panic) = result {
        std::panic::resume_unwind(panic);
    }
}
