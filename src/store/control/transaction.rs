//! An operator's change: one transaction that is ordered with all others, audited, and announced to brokers.

use nix::unistd::{User, getuid};
use sqlx::{PgConnection, Postgres, Transaction};

use crate::{store::postgres::database::Store, util::time::Timestamp};

/// Where a committed change is announced.
pub const CHANNEL: &str = "coapost";

/// Dropped without [`ControlTransaction::commit`], it changes nothing.
pub struct ControlTransaction<'a> {
    pub(in crate::store) store: &'a Store,
    transaction: Transaction<'static, Postgres>,
    /// What the rows that it changes are marked with.
    pub(in crate::store) version: i64,
    pub actor: String,
    pub now: Timestamp,
}

impl Store {
    /// Waits until no other change is under way.
    pub async fn admin(&self) -> anyhow::Result<ControlTransaction<'_>> {
        let mut transaction = self.pool.begin_with("BEGIN ISOLATION LEVEL READ COMMITTED").await?;
        let query = sqlx::query_scalar("UPDATE control SET version = version + 1 RETURNING version");
        let version = query.fetch_one(&mut *transaction).await?;
        Ok(ControlTransaction { store: self, transaction, version, actor: actor(), now: Timestamp::now() })
    }
}

impl ControlTransaction<'_> {
    pub(in crate::store) fn connection(&mut self) -> &mut PgConnection {
        &mut self.transaction
    }

    /// Commits the change together with its line in the audit log.
    pub async fn commit(mut self, tenant: &str, action: &str, detail: &str) -> anyhow::Result<()> {
        let query = sqlx::query(
            "INSERT INTO audit (time, tenant, actor, action, detail) VALUES ($1, $2, $3, $4, $5)",
        );
        query
            .bind(self.now.0)
            .bind(tenant)
            .bind(&self.actor)
            .bind(action)
            .bind(detail)
            .execute(&mut *self.transaction)
            .await?;
        sqlx::query("SELECT pg_notify($1, '')").bind(CHANNEL).execute(&mut *self.transaction).await?;
        Ok(self.transaction.commit().await?)
    }
}

/// The operating system's name for whoever runs this command.
fn actor() -> String {
    let user =
        User::from_uid(getuid()).ok().flatten().map_or_else(|| format!("uid {}", getuid()), |user| user.name);
    match std::env::var("SUDO_USER") {
        Ok(original) if original != user => format!("{original} as {user}"),
        _ => user,
    }
}
