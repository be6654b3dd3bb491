//! Keeps DTLS sessions between a clean stop and the next start, in chunks that are encrypted under the master key.
//!
//! Both functions ask for the [`BrokerLock`], because only the broker that holds a node's lock may touch that node's
//! sessions. A single broker takes those of all nodes.

use sqlx::Connection;

use super::broker_lock::BrokerLock;
use crate::{
    model::identity::Secret,
    store::postgres::statement::{Scalar, Statement, statements},
};

/// The vault authenticates this label with each chunk, so it is part of the stored format.
pub const SAVED_SESSIONS_PURPOSE: &str = "saved sessions";

statements! {
    const INSERT_CHUNK: Statement = "INSERT INTO saved_sessions (sealed, node) VALUES ($1, $2)";

    /// Deletes and returns the oldest chunk of node `$1`. If `$2` is false, the broker is not in a cluster, and takes
    /// the chunks of any node.
    const TAKE_CHUNK: Scalar<Vec<u8>> = "
        DELETE FROM saved_sessions WHERE id = (SELECT min(id) FROM saved_sessions WHERE node = $1 OR NOT $2)
        RETURNING sealed";
}

/// Stores all of `chunks` or none, and then closes the connection that holds the locks.
pub async fn save_sessions(
    lock: &mut BrokerLock,
    chunks: impl Iterator<Item = anyhow::Result<Secret>>,
) -> anyhow::Result<()> {
    let mut connection = lock.take_connection().await?;
    // PostgreSQL may have ended the connection as idle while the broker was stopping.
    if connection.ping().await.is_err() {
        connection = lock.take_connection().await?;
    }
    let mut transaction = connection.begin().await?;
    for chunk in chunks {
        let sealed = lock.store.vault.seal(SAVED_SESSIONS_PURPOSE, chunk?.expose())?;
        INSERT_CHUNK.query().bind(sealed).bind(i16::from(lock.node().0)).execute(&mut *transaction).await?;
    }
    transaction.commit().await?;
    Ok(connection.close().await?)
}

/// Takes the next chunk, if there is one. The inner error is that of a chunk that does not decrypt.
///
/// The chunk is deleted before it is returned, so that a later crash cannot restore its sessions a second time.
pub async fn take_saved_sessions(lock: &BrokerLock) -> anyhow::Result<Option<anyhow::Result<Secret>>> {
    let query = TAKE_CHUNK.query().bind(i16::from(lock.node().0)).bind(lock.is_clustered());
    // `fetch_all` reads the server's whole answer, so it returns only after the commit.
    let taken = query.fetch_all(&lock.store.pool).await?;
    Ok(taken.first().map(|sealed| lock.store.vault.open(SAVED_SESSIONS_PURPOSE, sealed)))
}
