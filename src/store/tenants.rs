//! Tenants and their settings.

use sqlx::{FromRow, PgConnection};

use super::{Admin, Store};
use crate::{broker::Limits, identity::TenantId, text::closest, verdict::no};

#[derive(Clone, Debug, FromRow)]
pub struct Tenant {
    id: i64,
    pub name: String,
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
    pub(super) trust_changed: i64,
    pub(super) topics_changed: i64,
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

impl Store {
    pub async fn tenant(&self, name: &str) -> anyhow::Result<Tenant> {
        named(&mut *self.pool.acquire().await?, name).await
    }
}

impl Admin<'_> {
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

    /// Stores `limits`, and what `tenant` says about suspension and auto-enrolment.
    pub async fn update_tenant(&mut self, tenant: &Tenant, limits: Limits) -> anyhow::Result<Tenant> {
        let query = "
            UPDATE tenants SET suspended = $2, auto_enroll = $3, changed = $4, publish_rate = $5[1],
                tenant_publish_rate = $5[2], max_topics = $5[3], max_sessions = $5[4], max_bytes = $5[5],
                max_payload = $5[6], max_device_sessions = $5[7]
            WHERE id = $1 RETURNING *";
        let query = sqlx::query_as(query).bind(tenant.id).bind(tenant.suspended).bind(&tenant.auto_enroll);
        Ok(query.bind(self.version).bind(columns(limits)).fetch_one(self.connection()).await?)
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
