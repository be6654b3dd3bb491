//! The `policies` table, which keeps every version of a tenant's policy as the text that was applied.

use sqlx::FromRow;

use super::{
    tenants::Tenant,
    transaction::{Changed, Connection, ControlTransaction},
};
use crate::store::postgres::statement::{Rows, Scalar, statements};

statements! {
    const SELECT_SOURCE: Scalar<String> = "SELECT source FROM policies WHERE tenant_id = $1 AND version = $2";

    const SELECT_HISTORY: Rows<PolicyVersion> =
        "SELECT version, applied, actor, note, digest FROM policies WHERE tenant_id = $1 ORDER BY version";

    /// Raises the policy version of tenant `$1`, and stores the policy under the new version.
    const INSERT: Scalar<i64> = "
        WITH raised AS (UPDATE tenants SET policy_version = policy_version + 1 WHERE id = $1
                        RETURNING id, policy_version)
        INSERT INTO policies (tenant_id, version, source, digest, applied, actor, note)
        SELECT id, policy_version, $2, $3, $4, $5, $6 FROM raised RETURNING version";
}

/// A row of `policies` without its text.
#[derive(FromRow)]
pub struct PolicyVersion {
    pub version: i64,
    /// When it was applied.
    pub applied: i64,
    pub actor: String,
    /// What made this version, such as `apply FILE`.
    pub note: String,
    /// The SHA-256 of its text.
    pub digest: Vec<u8>,
}

/// Returns the text of one version. Versions count from 1.
pub async fn source(
    connection: &mut Connection,
    tenant: &Tenant,
    version: i64,
) -> anyhow::Result<Option<String>> {
    Ok(SELECT_SOURCE.query().bind(tenant.id().0).bind(version).fetch_optional(connection).await?)
}

/// Returns all versions, oldest first.
pub async fn history(connection: &mut Connection, tenant: &Tenant) -> anyhow::Result<Vec<PolicyVersion>> {
    Ok(SELECT_HISTORY.query().bind(tenant.id().0).fetch_all(connection).await?)
}

/// Makes `source` the tenant's policy, and returns its version. The caller has checked that it compiles.
pub async fn insert(
    transaction: &mut ControlTransaction<'_>,
    tenant: &Tenant,
    source: &str,
    note: &str,
) -> anyhow::Result<i64> {
    transaction.mark(Changed::Tenant(tenant.id()));
    let query = INSERT
        .query()
        .bind(tenant.id().0)
        .bind(source)
        .bind(openssl::sha::sha256(source.as_bytes()))
        .bind(transaction.now.0)
        .bind(transaction.actor)
        .bind(note);
    Ok(query.fetch_one(transaction.connection()).await?)
}
