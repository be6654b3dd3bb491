//! Sessions between a clean stop and the next start.

use sqlx::Connection;

use super::writer::Writer;
use crate::model::identity::Secret;

pub(in crate::store) const PURPOSE: &str = "saved sessions";

/// Only the broker that has their node's seat may touch them. One that runs alone takes those of all nodes.
impl Writer {
    /// Stores all of `chunks`, encrypted, or none.
    pub async fn save_sessions(
        &mut self,
        chunks: impl Iterator<Item = anyhow::Result<Secret>>,
    ) -> anyhow::Result<()> {
        let mut connection = self.take_connection().await?;
        // It may have been ended while the broker was winding down.
        if connection.ping().await.is_err() {
            connection = self.take_connection().await?;
        }
        let mut transaction = connection.begin().await?;
        for chunk in chunks {
            let sealed = self.seat.store.vault.seal(PURPOSE, chunk?.expose())?;
            sqlx::query("INSERT INTO saved_sessions (sealed, node) VALUES ($1, $2)")
                .bind(sealed)
                .bind(i16::from(self.seat.node.0))
                .execute(&mut *transaction)
                .await?;
        }
        transaction.commit().await?;
        Ok(connection.close().await?)
    }

    /// The next chunk. It is gone from the database by then, so a later crash cannot bring it back.
    pub async fn take_saved_sessions(&self) -> anyhow::Result<Option<anyhow::Result<Secret>>> {
        let query = "DELETE FROM saved_sessions WHERE id = (SELECT min(id) FROM saved_sessions WHERE node = $1 OR NOT $2)
            RETURNING sealed";
        let query = sqlx::query_scalar(query).bind(i16::from(self.seat.node.0)).bind(self.seat.is_clustered);
        let sealed: Vec<Vec<u8>> = query.fetch_all(&self.seat.store.pool).await?;
        Ok(sealed.first().map(|sealed| self.seat.store.vault.open(PURPOSE, sealed)))
    }
}
