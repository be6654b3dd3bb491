//! What a running broker tells the database about itself, and how operators read it and the audit log.

use serde::{Deserialize, Serialize};
use sqlx::{FromRow, PgConnection};

use super::{Store, Tenant};
use crate::{model::identity::TenantId, node::Journal, util::time::Timestamp};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct BrokerReport {
    pub host: String,
    pub pid: u32,
    pub version: String,
    pub listen: Vec<String>,
    /// Whether a node of a cluster reaches NATS.
    pub nats: bool,
    #[serde(flatten)]
    pub load: Load,
    pub requests_per_second: f64,
    pub handshakes_per_second: f64,
    /// Only those with any load.
    pub tenants: Vec<(TenantId, Load)>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Load {
    pub sessions: u64,
    pub subscriptions: u64,
    pub publishes_per_second: f64,
}

impl Load {
    pub fn add(&mut self, other: &Self) {
        self.sessions += other.sessions;
        self.subscriptions += other.subscriptions;
        self.publishes_per_second =
            ((self.publishes_per_second + other.publishes_per_second) * 10.0).round() / 10.0;
    }
}

/// Writes one broker's figures and its journal, on a connection that holds up no commit.
pub struct Recorder {
    store: Store,
    broker: i64,
    connection: Option<PgConnection>,
    written: Option<BrokerReport>,
}

impl Recorder {
    pub(super) fn new(store: &Store, broker: i64) -> Self {
        Self { store: store.clone(), broker, connection: None, written: None }
    }

    /// An idle broker writes nothing.
    pub async fn write(&mut self, report: BrokerReport, journal: &Journal) -> anyhow::Result<()> {
        if journal.is_empty() && self.written.as_ref() == Some(&report) {
            return Ok(());
        }
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => {
                let mut connection = self.store.connect("coapost recorder").await?;
                // Nobody is promised that these survive a crash.
                sqlx::query("SET synchronous_commit = off").execute(&mut connection).await?;
                connection
            }
        };
        super::activity::write(&mut connection, journal).await?;
        let query = sqlx::query("UPDATE brokers SET report = $2 WHERE id = $1").bind(self.broker);
        query.bind(serde_json::to_string(&report)?).execute(&mut connection).await?;
        (self.connection, self.written) = (Some(connection), Some(report));
        Ok(())
    }
}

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

#[cfg(test)]
mod released_format;
