//! Policies, kept as the text that was applied, one row for each version.

use sqlx::{FromRow, PgConnection};

use super::{tenants::Tenant, transaction::ControlTransaction, verdict::no};
use crate::store::postgres::database::Store;

#[derive(FromRow)]
pub struct PolicyVersion {
    pub version: i64,
    pub applied: i64,
    pub actor: String,
    pub note: String,
    /// SHA-256 of its text.
    pub digest: Vec<u8>,
}

impl Store {
    /// The text of one version. Version 0, before any was applied, is empty.
    pub async fn policy(&self, tenant: &Tenant, version: i64) -> anyhow::Result<String> {
        source(&mut *self.pool.acquire().await?, tenant, version).await
    }

    pub async fn policy_history(&self, tenant: &Tenant) -> anyhow::Result<Vec<PolicyVersion>> {
        history(&mut *self.pool.acquire().await?, tenant).await
    }
}

impl ControlTransaction<'_> {
    pub async fn policy(&mut self, tenant: &Tenant, version: i64) -> anyhow::Result<String> {
        source(self.connection(), tenant, version).await
    }

    pub async fn policy_history(&mut self, tenant: &Tenant) -> anyhow::Result<Vec<PolicyVersion>> {
        history(self.connection(), tenant).await
    }

    /// Makes `source`, which must have passed its checks, the tenant's policy. Returns its version.
    pub async fn apply_policy(&mut self, tenant: &Tenant, source: &str, note: &str) -> anyhow::Result<i64> {
        let query = "
            WITH raised AS (UPDATE tenants SET policy_version = policy_version + 1, changed = $2 WHERE id = $1
                            RETURNING id, policy_version)
            INSERT INTO policies (tenant_id, version, source, digest, applied, actor, note)
            SELECT id, policy_version, $3, $4, $5, $6, $7 FROM raised RETURNING version";
        let query = sqlx::query_scalar(query).bind(tenant.id().0).bind(self.version).bind(source);
        let query =
            query.bind(openssl::sha::sha256(source.as_bytes())).bind(self.now.0).bind(self.actor.clone());
        Ok(query.bind(note).fetch_one(self.connection()).await?)
    }
}

async fn source(connection: &mut PgConnection, tenant: &Tenant, version: i64) -> anyhow::Result<String> {
    let query = sqlx::query_scalar("SELECT source FROM policies WHERE tenant_id = $1 AND version = $2");
    let found = query.bind(tenant.id().0).bind(version).fetch_optional(connection).await?;
    let missing = || {
        no(format!(
            "tenant {:?} has no policy version {version}; `coapost policy history` lists them",
            tenant.name
        ))
    };
    found.or_else(|| (version == 0).then(String::new)).ok_or_else(missing)
}

/// Oldest first.
async fn history(connection: &mut PgConnection, tenant: &Tenant) -> anyhow::Result<Vec<PolicyVersion>> {
    let query = sqlx::query_as(
        "SELECT version, applied, actor, note, digest FROM policies WHERE tenant_id = $1 ORDER BY version",
    );
    Ok(query.bind(tenant.id().0).fetch_all(connection).await?)
}
