//! Policies, kept as the text that was applied, one row for each version.

use super::{Admin, Tenant};

impl Admin<'_> {
    /// Makes `source`, which must have passed its checks, the tenant's policy. Returns its version.
    pub async fn apply_policy(&mut self, tenant: &Tenant, source: &str, note: &str) -> anyhow::Result<i64> {
        let query = "
            WITH raised AS (UPDATE tenants SET policy_version = policy_version + 1, changed = $2 WHERE id = $1
                            RETURNING id, policy_version)
            INSERT INTO policies (tenant_id, version, source, applied, actor, note)
            SELECT id, policy_version, $3, $4, $5, $6 FROM raised RETURNING version";
        let query =
            sqlx::query_scalar(query).bind(tenant.id().0).bind(self.version).bind(source).bind(self.now.0);
        Ok(query.bind(self.actor.clone()).bind(note).fetch_one(self.connection()).await?)
    }
}
