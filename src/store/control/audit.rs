//! Reads the audit log and the refusals of devices.

use sqlx::FromRow;

use super::tenants::Tenant;
use crate::{store::postgres::database::Store, util::time::Timestamp};

/// A change, or a refusal with its repeats.
#[derive(FromRow)]
pub struct AuditEntry {
    pub is_denial: bool,
    pub time: i64,
    pub first: i64,
    pub count: i64,
    pub tenant: String,
    /// An operator, or the device that was refused.
    pub actor: String,
    pub action: String,
    pub detail: String,
}

pub struct AuditQuery<'a> {
    pub tenant: Option<&'a str>,
    pub since: Timestamp,
    pub changes: bool,
    pub denials: bool,
    pub limit: u64,
}

/// A device's latest refusal.
#[derive(FromRow)]
pub struct LastRefusal {
    pub last: i64,
    pub action: String,
    pub target: String,
    pub detail: String,
}

impl Store {
    /// The newest entries, oldest first.
    pub async fn audit(&self, asked: &AuditQuery<'_>) -> anyhow::Result<Vec<AuditEntry>> {
        let query = "
            SELECT * FROM (
                SELECT false AS is_denial, id, time, time AS first, 1::int8 AS count, tenant, actor, action, detail
                FROM audit WHERE $3
                UNION ALL
                SELECT true, 0, last, first, count, t.name, d.name COLLATE \"default\", action COLLATE \"default\", target COLLATE \"default\"
                FROM denials JOIN devices d ON d.id = device_id JOIN tenants t ON t.id = d.tenant_id WHERE $4) entries
            WHERE coalesce(tenant = $1, true) AND time >= $2 ORDER BY time DESC, id DESC LIMIT $5";
        let query = sqlx::query_as(query)
            .bind(asked.tenant)
            .bind(asked.since.0)
            .bind(asked.changes)
            .bind(asked.denials);
        let mut entries =
            query.bind(i64::try_from(asked.limit).unwrap_or(i64::MAX)).fetch_all(&self.pool).await?;
        entries.reverse();
        Ok(entries)
    }

    pub async fn last_refusal(&self, tenant: &Tenant, device: &str) -> anyhow::Result<Option<LastRefusal>> {
        let query = "SELECT last, action, target, detail FROM denials JOIN devices d ON d.id = device_id
            WHERE d.tenant_id = $1 AND d.name = $2 AND last >= d.created ORDER BY last DESC LIMIT 1";
        Ok(sqlx::query_as(query).bind(tenant.id().0).bind(device).fetch_optional(&self.pool).await?)
    }
}
