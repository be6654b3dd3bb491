//! Reads the audit trail (`audit`) and the refusals that brokers have recorded for devices (`denials`).

use sqlx::FromRow;

use super::{tenants::Tenant, transaction::Connection};
use crate::{
    store::postgres::statement::{Rows, statements},
    util::time::Timestamp,
};

statements! {
    /// Reads the newest `$5` entries since the time `$2`, of the tenant named `$1` or, if that is NULL, of all. If `$3`
    /// is true, it includes operators' changes. If `$4` is true, it includes denials, except those of a removed tenant.
    const SELECT_ENTRIES: Rows<AuditRow> = "
        SELECT * FROM (
            SELECT false AS is_denial, id, time, time AS first, 1::int8 AS count, tenant, actor, action, detail
            FROM audit WHERE $3
            UNION ALL
            SELECT true, 0, last, first, count, t.name, d.name COLLATE \"default\", action COLLATE \"default\",
                target COLLATE \"default\"
            FROM denials JOIN devices d ON d.id = device_id JOIN tenants t ON t.id = d.tenant_id
            WHERE $4 AND t.name NOT LIKE '/%') entries
        WHERE coalesce(tenant = $1, true) AND time >= $2 ORDER BY time DESC, id DESC LIMIT $5";

    /// Reads the latest denial of the device named `$2` in tenant `$1`. It ignores denials from before the device's
    /// `created`, which belong to a removed device with the same name.
    const SELECT_LAST_DENIAL: Rows<DenialRow> = "
        SELECT last, action, target, detail FROM denials JOIN devices d ON d.id = device_id
        WHERE d.tenant_id = $1 AND d.name = $2 AND last >= d.created ORDER BY last DESC LIMIT 1";
}

/// Which entries [`list`] returns.
pub struct AuditQuery<'a> {
    /// A tenant's name, or `None` for all tenants.
    pub tenant: Option<&'a str>,
    pub since: Timestamp,
    pub include_changes: bool,
    pub include_denials: bool,
    pub limit: u64,
}

/// An operator's change, or a device's denial with all its repeats.
#[derive(FromRow)]
pub struct AuditRow {
    pub is_denial: bool,
    /// When it last happened.
    pub time: i64,
    /// When it first happened.
    pub first: i64,
    pub count: i64,
    pub tenant: String,
    /// The operator who made the change, or the device that was denied.
    pub actor: String,
    pub action: String,
    pub detail: String,
}

/// A handshake, a request or a fetched value of a device that a broker has refused.
#[derive(FromRow)]
pub struct DenialRow {
    /// When it last happened.
    pub last: i64,
    /// A policy action, or `connect` for a handshake, or `sensor` for a value that the broker fetched from the device.
    pub action: String,
    /// The topic or, for `connect`, the cause.
    pub target: String,
    pub detail: String,
}

/// Returns the newest entries that match, oldest first.
pub async fn list(connection: &mut Connection, query: &AuditQuery<'_>) -> anyhow::Result<Vec<AuditRow>> {
    let mut rows = SELECT_ENTRIES
        .query()
        .bind(query.tenant)
        .bind(query.since.0)
        .bind(query.include_changes)
        .bind(query.include_denials)
        .bind(i64::try_from(query.limit).unwrap_or(i64::MAX))
        .fetch_all(connection)
        .await?;
    rows.reverse();
    Ok(rows)
}

pub async fn last_denial(
    connection: &mut Connection,
    tenant: &Tenant,
    device: &str,
) -> anyhow::Result<Option<DenialRow>> {
    Ok(SELECT_LAST_DENIAL.query().bind(tenant.id().0).bind(device).fetch_optional(connection).await?)
}
