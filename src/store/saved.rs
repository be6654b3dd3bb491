//! Sessions between a clean stop and the next start.

use sqlx::Connection;

use super::Writer;
use crate::identity::Secret;

const PURPOSE: &str = "saved sessions";

/// Only the broker that holds the database may touch them.
impl Writer {
    /// Stores all of `chunks`, encrypted, or none.
    pub async fn save_sessions(
        &mut self,
        chunks: impl Iterator<Item = anyhow::Result<Secret>>,
    ) -> anyhow::Result<()> {
        let mut connection = self.take_connection().await?;
        let mut transaction = connection.begin().await?;
        for chunk in chunks {
            let sealed = self.store().vault.seal(PURPOSE, chunk?.expose())?;
            sqlx::query("INSERT INTO saved_sessions (sealed) VALUES ($1)")
                .bind(sealed)
                .execute(&mut *transaction)
                .await?;
        }
        transaction.commit().await?;
        Ok(connection.close().await?)
    }

    /// The next chunk. It is gone from the database by then, so a later crash cannot bring it back.
    pub async fn take_saved_sessions(&self) -> anyhow::Result<Option<anyhow::Result<Secret>>> {
        let query =
            "DELETE FROM saved_sessions WHERE id = (SELECT min(id) FROM saved_sessions) RETURNING sealed";
        let sealed: Vec<Vec<u8>> = sqlx::query_scalar(query).fetch_all(&self.store().pool).await?;
        Ok(sealed.first().map(|sealed| self.store().vault.open(PURPOSE, sealed)))
    }
}
