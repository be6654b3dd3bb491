//! Opens single connections, and gives connections their session settings.

use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use sqlx::{ConnectOptions, PgConnection, postgres::PgConnectOptions};

use super::statement::{Scalar, Script, statements};

/// How long a process waits for its first connection, or for one from a pool, before it gives up.
pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

statements! {
    /// Switches synchronous commits on if they are off. Any other setting already waits for the local disk.
    const MAKE_DURABLE: Script =
        "SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'";

    /// Makes PostgreSQL plan each statement once, with index scans, and without JIT compilation.
    const TUNE: Script = "SET enable_seqscan = off; SET enable_bitmapscan = off; SET jit = off; \
        SET plan_cache_mode = force_generic_plan; SET default_transaction_isolation = 'read committed'";

    const SHOW_ENCODING: Scalar<String> = "SHOW server_encoding";
}

/// Opens a process's first connection. It checks the database's encoding, and its errors are worded for operators.
pub async fn connect_checked(options: &PgConnectOptions) -> anyhow::Result<PgConnection> {
    let address = match options.get_socket() {
        Some(socket) => socket.display().to_string(),
        None => format!("{}:{}", options.get_host(), options.get_port()),
    };
    let connected = match tokio::time::timeout(CONNECT_TIMEOUT, options.connect()).await {
        Ok(connected) => connected.map_err(anyhow::Error::from),
        Err(_elapsed) => Err(anyhow!("no answer")),
    };
    let mut connection = connected.with_context(|| format!("cannot connect to the database at {address}"))?;
    make_durable(&mut connection).await?;
    let encoding = SHOW_ENCODING.query().fetch_one(&mut connection).await?;
    ensure!(
        matches!(&*encoding, "UTF8" | "SQL_ASCII"),
        "the database's encoding is {encoding}; create it with UTF8"
    );
    Ok(connection)
}

/// Makes commits wait for the disk, whatever the server's default is, because the broker's acknowledgement of a write
/// promises that the write is durable.
pub async fn make_durable(connection: &mut PgConnection) -> sqlx::Result<()> {
    MAKE_DURABLE.run(connection).await
}

/// Sets a connection up for statements that are prepared once, often while the tables are still empty, and that
/// must keep using the indexes when the tables have grown. It also makes commits durable.
pub async fn tune(connection: &mut PgConnection) -> sqlx::Result<()> {
    make_durable(connection).await?;
    TUNE.run(connection).await
}
