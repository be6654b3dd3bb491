//! The `tenants` table, with each tenant's row in `usage`.
//!
//! A removed tenant keeps its row until `write::retention` has deleted all that it has stored. Its name is then a slash
//! and its id, which no other name can be, and the statements here leave it out.

use serde::Serialize;
use sqlx::FromRow;

use super::transaction::{Changed, Connection, ControlTransaction};
use crate::{
    model::{identity::TenantId, limits::Limits},
    store::postgres::statement::{Rows, Scalar, Statement, statements},
};

statements! {
    const SELECT_BY_NAME: Rows<Tenant> = "SELECT * FROM tenants WHERE name = $1 AND name NOT LIKE '/%'";

    const SELECT_NAMES: Scalar<String> = "SELECT name FROM tenants WHERE name NOT LIKE '/%'";

    /// Reads the tenant named `$1` or, if that is NULL, all tenants. The devices are counted in one pass, since a count
    /// for each tenant could read the whole table each time.
    const SELECT_WITH_USAGE: Rows<TenantWithUsage> = "
        SELECT t.*, u.topics, u.bytes, coalesce(d.count, 0) AS devices
        FROM tenants t JOIN usage u ON u.tenant_id = t.id LEFT JOIN (
            SELECT tenant_id, count(*) FROM devices
            WHERE NOT removed AND ($1::text IS NULL OR tenant_id = (SELECT id FROM tenants WHERE name = $1)) GROUP BY 1
        ) d ON d.tenant_id = t.id
        WHERE coalesce(t.name = $1, true) AND t.name NOT LIKE '/%' ORDER BY t.name";

    /// Inserts the tenant named `$1` with its usage row. `$3` holds the limits in the order of [`limit_columns`]. No
    /// row is returned if the name is taken.
    const INSERT: Rows<Tenant> = "
        WITH added AS (
            INSERT INTO tenants (name, created, changed, trust_changed, publish_rate, tenant_publish_rate, max_topics,
                                 max_sessions, max_bytes, max_payload, max_device_sessions)
            VALUES ($1, $2, 0, 0, ($3::int8[])[1], $3[2], $3[3], $3[4], $3[5], $3[6], $3[7])
            ON CONFLICT (name) DO NOTHING RETURNING *),
        counted AS (INSERT INTO usage (tenant_id) SELECT id FROM added)
        SELECT * FROM added";

    /// Stores the settings of tenant `$1`. `$4` holds the limits in the order of [`limit_columns`].
    const UPDATE: Statement = "
        UPDATE tenants SET suspended = $2, auto_enroll = $3, publish_rate = ($4::int8[])[1],
            tenant_publish_rate = $4[2], max_topics = $4[3], max_sessions = $4[4], max_bytes = $4[5],
            max_payload = $4[6], max_device_sessions = $4[7]
        WHERE id = $1";

    /// Marks the tenant as removed, and deletes its trust anchors so that another tenant can trust the same CAs.
    const SET_REMOVED: Statement = "
        WITH distrusted AS (DELETE FROM anchors WHERE tenant_id = $1)
        UPDATE tenants SET name = '/' || id, suspended = true, auto_enroll = NULL WHERE id = $1";
}

/// A row of `tenants`. Times are milliseconds since the Unix epoch.
#[derive(Clone, Debug, FromRow)]
#[cfg_attr(test, derive(Default))]
pub struct Tenant {
    pub(super) id: i64,
    pub name: String,
    pub created: i64,
    pub suspended: bool,
    /// The role of a device that enrols itself, or `None` if no device may.
    pub auto_enroll: Option<String>,
    publish_rate: i64,
    tenant_publish_rate: i64,
    max_topics: i64,
    max_sessions: i64,
    max_bytes: i64,
    max_payload: i64,
    max_device_sessions: i64,
    /// The version of the policy in force. It is 0 until the first policy is applied.
    pub policy_version: i64,
    /// The version of the last change to the tenant's trust anchors or revocation lists.
    pub(in crate::store) trust_changed: i64,
    /// The version of the last change that an operator made to the tenant's topics.
    pub(in crate::store) topics_changed: i64,
}

impl Tenant {
    pub fn id(&self) -> TenantId {
        TenantId(self.id)
    }

    pub fn limits(&self) -> Limits {
        Limits {
            publish_rate: self.publish_rate as u64,
            tenant_publish_rate: self.tenant_publish_rate as u64,
            max_topics: self.max_topics as u64,
            max_sessions: self.max_sessions as u64,
            max_bytes: self.max_bytes as u64,
            max_payload: self.max_payload as u64,
            max_device_sessions: self.max_device_sessions as u64,
        }
    }
}

#[derive(FromRow)]
pub struct TenantWithUsage {
    #[sqlx(flatten)]
    pub tenant: Tenant,
    #[sqlx(flatten)]
    pub usage: TenantUsage,
}

/// How much a tenant has stored. The field names appear in `--json`.
#[derive(Clone, Copy, FromRow, Serialize)]
pub struct TenantUsage {
    pub devices: i64,
    pub topics: i64,
    pub bytes: i64,
}

pub async fn find(connection: &mut Connection, name: &str) -> anyhow::Result<Option<Tenant>> {
    Ok(SELECT_BY_NAME.query().bind(name).fetch_optional(connection).await?)
}

pub async fn names(connection: &mut Connection) -> anyhow::Result<Vec<String>> {
    Ok(SELECT_NAMES.query().fetch_all(connection).await?)
}

/// Returns all tenants in the order of their names, or only the one with `name`.
pub async fn list(connection: &mut Connection, name: Option<&str>) -> anyhow::Result<Vec<TenantWithUsage>> {
    Ok(SELECT_WITH_USAGE.query().bind(name).fetch_all(connection).await?)
}

/// Inserts a tenant without a trust anchor or a policy. Returns `None` if the name is taken.
pub async fn insert(
    transaction: &mut ControlTransaction<'_>,
    name: &str,
    limits: Limits,
) -> anyhow::Result<Option<Tenant>> {
    let query = INSERT.query().bind(name).bind(transaction.now.0).bind(limit_columns(limits));
    let inserted = query.fetch_optional(transaction.connection()).await?;
    if let Some(tenant) = &inserted {
        transaction.mark(Changed::Trust(tenant.id()));
    }
    Ok(inserted)
}

/// Stores `limits`, and the fields `suspended` and `auto_enroll` of `tenant`.
pub async fn update(
    transaction: &mut ControlTransaction<'_>,
    tenant: &Tenant,
    limits: Limits,
) -> anyhow::Result<()> {
    let query = UPDATE.query().bind(tenant.id).bind(tenant.suspended).bind(&tenant.auto_enroll);
    query.bind(limit_columns(limits)).execute(transaction.connection()).await?;
    transaction.mark(Changed::Tenant(tenant.id()));
    Ok(())
}

/// Marks the tenant as removed. Its devices are refused from then on, and another tenant can use its name and its CAs.
/// Its other rows stay until [`crate::store::write::purge_removed_tenant`] deletes them, which can take long.
pub async fn set_removed(transaction: &mut ControlTransaction<'_>, tenant: &Tenant) -> anyhow::Result<()> {
    SET_REMOVED.query().bind(tenant.id).execute(transaction.connection()).await?;
    transaction.mark(Changed::Trust(tenant.id()));
    Ok(())
}

/// The limits as one array parameter, in the order in which [`INSERT`] and [`UPDATE`] index it.
fn limit_columns(limits: Limits) -> [i64; 7] {
    let Limits {
        publish_rate,
        tenant_publish_rate,
        max_topics,
        max_sessions,
        max_bytes,
        max_payload,
        max_device_sessions,
    } = limits;
    [publish_rate, tenant_publish_rate, max_topics, max_sessions, max_bytes, max_payload, max_device_sessions]
        .map(|limit| i64::try_from(limit).unwrap_or(i64::MAX))
}
