//! Tenants and their settings.

use sqlx::{FromRow, PgConnection};

use super::{transaction::ControlTransaction, verdict::no};
use crate::{
    model::{identity::TenantId, limits::Limits},
    store::postgres::database::Store,
    util::text::closest,
};

/// How many topics of a removed tenant go in one transaction.
const CLEARING_STEP: i64 = 2000;

#[derive(Clone, Debug, FromRow)]
pub struct Tenant {
    id: i64,
    pub name: String,
    pub created: i64,
    pub suspended: bool,
    /// The role of a device that enrols itself.
    pub auto_enroll: Option<String>,
    publish_rate: i64,
    tenant_publish_rate: i64,
    max_topics: i64,
    max_sessions: i64,
    max_bytes: i64,
    max_payload: i64,
    max_device_sessions: i64,
    pub policy_version: i64,
    pub(in crate::store) trust_changed: i64,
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

/// What a tenant has.
#[derive(Clone, Copy, FromRow, serde::Serialize)]
pub struct Holdings {
    pub devices: i64,
    pub topics: i64,
    pub bytes: i64,
}

impl Store {
    /// All of them or the one with `name`, in the order of their names.
    pub async fn tenants(&self, name: Option<&str>) -> anyhow::Result<Vec<(Tenant, Holdings)>> {
        let query = "
            SELECT t.*, u.topics, u.bytes, (SELECT count(*) FROM devices WHERE tenant_id = t.id AND NOT removed) AS devices
            FROM tenants t JOIN usage u ON u.tenant_id = t.id WHERE coalesce(t.name = $1, true) ORDER BY t.name";
        let rows = sqlx::query(query).bind(name).fetch_all(&self.pool).await?;
        rows.iter().map(|row| Ok((Tenant::from_row(row)?, Holdings::from_row(row)?))).collect()
    }

    /// Deletes a suspended tenant's topics in steps, so that no other tenant's commit waits for it.
    pub async fn clear_topics(&self, tenant: &Tenant) -> anyhow::Result<()> {
        // Children sort after their parents and go first, so what is left after an interruption is still a tree.
        let query = "
            WITH gone AS (
                DELETE FROM topics WHERE tenant_id = (SELECT tenant_id FROM usage WHERE tenant_id = $1 FOR NO KEY UPDATE)
                    AND path = ANY (ARRAY(SELECT path FROM topics WHERE tenant_id = $1 ORDER BY path DESC LIMIT $2))
                RETURNING length(payload) AS size)
            UPDATE usage SET topics = topics - (SELECT count(*) FROM gone), bytes = bytes - (SELECT coalesce(sum(size), 0) FROM gone)
            WHERE tenant_id = $1 AND EXISTS (SELECT FROM gone)";
        while sqlx::query(query)
            .bind(tenant.id)
            .bind(CLEARING_STEP)
            .execute(&self.pool)
            .await?
            .rows_affected()
            > 0
        {}
        Ok(())
    }

    pub async fn tenant(&self, name: &str) -> anyhow::Result<Tenant> {
        named(&mut *self.pool.acquire().await?, name).await
    }
}

impl ControlTransaction<'_> {
    pub async fn tenant(&mut self, name: &str) -> anyhow::Result<Tenant> {
        named(self.connection(), name).await
    }

    /// A tenant with the default limits, no trust anchor and no rules.
    pub async fn add_tenant(&mut self, name: &str) -> anyhow::Result<Tenant> {
        let query = "
            WITH added AS (
                INSERT INTO tenants (name, created, changed, trust_changed, publish_rate, tenant_publish_rate, max_topics,
                                     max_sessions, max_bytes, max_payload, max_device_sessions)
                VALUES ($1, $2, $3, $3, $4[1], $4[2], $4[3], $4[4], $4[5], $4[6], $4[7])
                ON CONFLICT (name) DO NOTHING RETURNING *),
            counted AS (INSERT INTO usage (tenant_id) SELECT id FROM added)
            SELECT * FROM added";
        let query = sqlx::query_as(query)
            .bind(name)
            .bind(self.now.0)
            .bind(self.version)
            .bind(columns(Limits::default()));
        query
            .fetch_optional(self.connection())
            .await?
            .ok_or_else(|| no(format!("tenant {name:?} already exists")))
    }

    /// With all that it has. Only its audit entries stay.
    pub async fn remove_tenant(&mut self, tenant: &Tenant) -> anyhow::Result<()> {
        for query in [
            "SELECT FROM usage WHERE tenant_id = $1 FOR UPDATE",
            "DELETE FROM records WHERE partition_id = ANY (ARRAY(
                SELECT p.id FROM partitions p JOIN streams s ON s.id = stream_id WHERE tenant_id = $1))",
            "DELETE FROM tenants WHERE id = $1",
        ] {
            sqlx::query(query).bind(tenant.id).execute(self.connection()).await?;
        }
        Ok(())
    }

    /// Stores `limits`, and what `tenant` says about suspension and auto-enrolment.
    pub async fn update_tenant(&mut self, tenant: &Tenant, limits: Limits) -> anyhow::Result<()> {
        let query = "
            UPDATE tenants SET suspended = $2, auto_enroll = $3, changed = $4, publish_rate = $5[1],
                tenant_publish_rate = $5[2], max_topics = $5[3], max_sessions = $5[4], max_bytes = $5[5],
                max_payload = $5[6], max_device_sessions = $5[7]
            WHERE id = $1";
        let query = sqlx::query(query).bind(tenant.id).bind(tenant.suspended).bind(&tenant.auto_enroll);
        query.bind(self.version).bind(columns(limits)).execute(self.connection()).await?;
        Ok(())
    }
}

fn columns(limits: Limits) -> [i64; 7] {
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

async fn named(connection: &mut PgConnection, name: &str) -> anyhow::Result<Tenant> {
    if let Some(tenant) = sqlx::query_as("SELECT * FROM tenants WHERE name = $1")
        .bind(name)
        .fetch_optional(&mut *connection)
        .await?
    {
        return Ok(tenant);
    }
    let names: Vec<String> = sqlx::query_scalar("SELECT name FROM tenants").fetch_all(connection).await?;
    let hint =
        closest(name, names.iter().map(String::as_str)).map(|meant| format!("; did you mean {meant:?}?"));
    Err(no(format!("tenant {name:?} does not exist{}", hint.unwrap_or_default())))
}
