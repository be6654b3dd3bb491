//! Devices: their names, roles and standing.

use sqlx::{FromRow, PgConnection};

use super::{tenants::Tenant, transaction::ControlTransaction, verdict::no};
use crate::{
    broker::Registration,
    model::identity::DeviceId,
    policy::Subject,
    store::{
        postgres::database::Store,
        write::{
            commands::{self, Queue},
            directory,
        },
    },
    util::time::Timestamp,
};

/// `expires` is when its last credential on record ends, or 0 if all are revoked. A pre-shared key has no end.
const SELECT: &str = "
    SELECT d.*, s.seen, s.address, c.* FROM devices d LEFT JOIN sightings s ON s.device_id = d.id, LATERAL (
        SELECT CASE WHEN bool_and(least(not_after, ends) IS NOT NULL) THEN max(least(not_after, ends)) END AS expires,
               coalesce(bool_or(serial IS NULL AND ends IS NULL), false) AS has_psk
        FROM credential_standing WHERE device_id = d.id AND created >= d.created) c
    WHERE d.tenant_id = $1 AND NOT d.removed AND d.name BETWEEN $2 AND $3 ORDER BY d.name";

#[derive(Debug, FromRow)]
pub struct Device {
    id: i64,
    pub name: String,
    pub roles: Vec<String>,
    pub created: i64,
    pub revoked: bool,
    pub seen: Option<i64>,
    pub address: Option<String>,
    pub expires: Option<i64>,
    pub has_psk: bool,
}

impl Device {
    pub fn id(&self) -> DeviceId {
        DeviceId(self.id)
    }

    pub fn subject(&self) -> Subject<'_> {
        Subject { name: &self.name, roles: &self.roles }
    }
}

impl Store {
    pub async fn device(&self, tenant: &Tenant, name: &str) -> anyhow::Result<Device> {
        named(&mut *self.pool.acquire().await?, tenant, name).await
    }

    /// In the order of their names.
    pub async fn devices(&self, tenant: &Tenant) -> anyhow::Result<Vec<Device>> {
        let (first, last) = crate::model::path::TopicPath::default().bounds_below();
        Ok(sqlx::query_as(SELECT).bind(tenant.id().0).bind(first).bind(last).fetch_all(&self.pool).await?)
    }

    /// Those of `names` that are in use.
    pub async fn taken_names(&self, tenant: &Tenant, names: &[&str]) -> anyhow::Result<Vec<String>> {
        let query = sqlx::query_scalar(
            "SELECT name FROM devices WHERE tenant_id = $1 AND name = ANY ($2) AND NOT removed",
        );
        Ok(query.bind(tenant.id().0).bind(names).fetch_all(&self.pool).await?)
    }
}

impl ControlTransaction<'_> {
    pub async fn device(&mut self, tenant: &Tenant, name: &str) -> anyhow::Result<Device> {
        named(self.connection(), tenant, name).await
    }

    /// Enrols names with their roles. A removed device's name can be used again, but not its credentials.
    pub async fn add_devices(
        &mut self,
        tenant: &Tenant,
        devices: &[Subject<'_>],
    ) -> anyhow::Result<Vec<DeviceId>> {
        let query = "
            WITH added AS (
                INSERT INTO devices AS d (tenant_id, name, roles, created)
                SELECT $1, name, string_to_array(roles, '/'), $4 FROM unnest($2::text[], $3::text[]) n(name, roles)
                ON CONFLICT (tenant_id, name) DO UPDATE
                SET roles = excluded.roles, created = excluded.created, revoked = false, removed = false WHERE d.removed
                RETURNING id, name),
            ended AS (UPDATE credentials SET ends = 0 WHERE device_id IN (SELECT id FROM added))
            SELECT name, id FROM added";
        // No name holds a slash.
        let (names, roles): (Vec<&str>, Vec<String>) =
            devices.iter().map(|device| (device.name, device.roles.join("/"))).unzip();
        let query = sqlx::query_as(query).bind(tenant.id().0).bind(&names).bind(roles).bind(self.now.0);
        let added: std::collections::HashMap<String, i64> =
            query.fetch_all(self.connection()).await?.into_iter().collect();
        let taken = |name| no(format!("device {name:?} already exists in tenant {:?}", tenant.name));
        names
            .into_iter()
            .map(|name| added.get(name).map(|id| DeviceId(*id)).ok_or_else(|| taken(name)))
            .collect()
    }

    pub async fn set_roles(&mut self, device: &Device, roles: &[String]) -> anyhow::Result<()> {
        sqlx::query("UPDATE devices SET roles = $2 WHERE id = $1")
            .bind(device.id)
            .bind(roles)
            .execute(self.connection())
            .await?;
        self.touch_device(device).await
    }

    /// Bars the device, whatever it shows.
    pub async fn revoke_device(&mut self, device: &Device) -> anyhow::Result<()> {
        sqlx::query("UPDATE devices SET revoked = true WHERE id = $1")
            .bind(device.id)
            .execute(self.connection())
            .await?;
        self.shut_out(device).await
    }

    /// Frees the name, and revokes the credentials on record for good.
    pub async fn remove_device(&mut self, device: &Device) -> anyhow::Result<()> {
        let query = "WITH unseen AS (DELETE FROM sightings WHERE device_id = $1)
            UPDATE devices SET removed = true WHERE id = $1";
        sqlx::query(query).bind(device.id).execute(self.connection()).await?;
        self.shut_out(device).await
    }

    /// Its registration runs out at once, and a broker then removes that with its queues.
    async fn shut_out(&mut self, device: &Device) -> anyhow::Result<()> {
        let query = sqlx::query("UPDATE registrations SET expires = 0 WHERE device_id = $1");
        query.bind(device.id).execute(self.connection()).await?;
        self.end_credentials(device, Timestamp(0)).await
    }

    /// Makes running brokers check the device's sessions again.
    pub(in crate::store) async fn touch_device(&mut self, device: &Device) -> anyhow::Result<()> {
        sqlx::query("UPDATE devices SET changed = $2 WHERE id = $1")
            .bind(device.id)
            .bind(self.version)
            .execute(self.connection())
            .await?;
        Ok(())
    }
}

async fn named(connection: &mut PgConnection, tenant: &Tenant, name: &str) -> anyhow::Result<Device> {
    let device =
        sqlx::query_as(SELECT).bind(tenant.id().0).bind(name).bind(name).fetch_optional(connection).await?;
    device.ok_or_else(|| no(format!("device {name:?} does not exist in tenant {:?}", tenant.name)))
}

impl Store {
    pub async fn queues(&self, device: &Device) -> anyhow::Result<Vec<Queue>> {
        Ok(commands::queues(&mut *self.pool.acquire().await?, device.id().0, Timestamp::now()).await?)
    }
}

impl Store {
    pub async fn registration(&self, device: &Device) -> anyhow::Result<Option<Registration>> {
        let found = directory::find(&mut *self.pool.acquire().await?, device.id().0).await?;
        Ok(found.filter(|registration| registration.expires > Timestamp::now()))
    }
}
