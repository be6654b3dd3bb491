//! Devices and their credentials.

use openssl::x509::X509Ref;
use sqlx::{FromRow, PgConnection};

use super::{Admin, Store, Tenant};
use crate::{
    identity::{DeviceId, Secret},
    pki,
    time::Timestamp,
    verdict::no,
};

#[derive(Debug, FromRow)]
pub struct Device {
    id: i64,
}

impl Device {
    pub fn id(&self) -> DeviceId {
        DeviceId(self.id)
    }
}

pub enum NewCredential {
    Certificate { fingerprint: [u8; 32], serial: Box<[u8]>, not_after: Timestamp },
    Psk { identity: String, key: Secret },
}

impl NewCredential {
    pub fn of(certificate: &X509Ref) -> anyhow::Result<Self> {
        let (fingerprint, not_after) = (pki::fingerprint(certificate)?, pki::not_after(certificate)?);
        Ok(Self::Certificate { fingerprint, serial: pki::serial(certificate)?.number, not_after })
    }
}

impl Store {
    pub async fn device(&self, tenant: &Tenant, name: &str) -> anyhow::Result<Device> {
        named(&mut *self.pool.acquire().await?, tenant, name).await
    }
}

impl Admin<'_> {
    pub async fn device(&mut self, tenant: &Tenant, name: &str) -> anyhow::Result<Device> {
        named(self.connection(), tenant, name).await
    }

    /// Enrols names with their roles. A removed device's name can be used again, but not its credentials.
    pub async fn add_devices(
        &mut self,
        tenant: &Tenant,
        devices: &[(String, Vec<String>)],
    ) -> anyhow::Result<Vec<DeviceId>> {
        let query = "
            WITH added AS (
                INSERT INTO devices AS d (tenant_id, name, roles, created)
                SELECT $1, name, string_to_array(roles, '/'), $4 FROM unnest($2::text[], $3::text[]) n(name, roles)
                ON CONFLICT (tenant_id, name) DO UPDATE
                SET roles = excluded.roles, created = excluded.created, revoked = false, removed = false WHERE d.removed
                RETURNING id, name),
            ended AS (UPDATE credentials SET ends = 0 WHERE device_id IN (SELECT id FROM added))
            SELECT added.id FROM unnest($2::text[]) WITH ORDINALITY n(name, place) LEFT JOIN added USING (name) ORDER BY place";
        // No name holds a slash.
        let (names, roles): (Vec<&str>, Vec<String>) =
            devices.iter().map(|(name, roles)| (&**name, roles.join("/"))).unzip();
        let query = sqlx::query_scalar(query).bind(tenant.id().0).bind(&names).bind(roles).bind(self.now.0);
        let ids: Vec<Option<i64>> = query.fetch_all(self.connection()).await?;
        let taken = |name| no(format!("device {name:?} already exists in tenant {:?}", tenant.name));
        ids.into_iter().zip(names).map(|(id, name)| id.map(DeviceId).ok_or_else(|| taken(name))).collect()
    }

    pub async fn add_credentials(
        &mut self,
        tenant: &Tenant,
        credentials: &[(DeviceId, NewCredential)],
    ) -> anyhow::Result<()> {
        let (mut keys, mut serials, mut expiries, mut sealed) =
            (Vec::<&[u8]>::new(), Vec::new(), Vec::new(), Vec::new());
        for (device, credential) in credentials {
            let (key, serial, not_after, psk) = match credential {
                NewCredential::Certificate { fingerprint, serial, not_after } => {
                    (&fingerprint[..], Some(&**serial), Some(not_after.0), None)
                }
                NewCredential::Psk { identity, key } => (identity.as_bytes(), None, None, Some(key)),
            };
            keys.push(key);
            serials.push(serial);
            expiries.push(not_after);
            sealed
                .push(psk.map(|psk| self.store.vault.seal(&psk_purpose(*device), psk.expose())).transpose()?);
        }
        let query = "INSERT INTO credentials (tenant_id, created, device_id, key, serial, not_after, sealed_psk)
            SELECT $1, $2, * FROM unnest($3::int8[], $4::bytea[], $5::bytea[], $6::int8[], $7::bytea[]) ON CONFLICT DO NOTHING";
        let devices: Vec<i64> = credentials.iter().map(|(device, _)| device.0).collect();
        let query =
            sqlx::query(query).bind(tenant.id().0).bind(self.now.0).bind(devices).bind(keys).bind(serials);
        if query.bind(expiries).bind(sealed).execute(self.connection()).await?.rows_affected()
            < credentials.len() as u64
        {
            return Err(no(
                "this certificate is already on record: it belongs to a device, or it was revoked",
            ));
        }
        Ok(())
    }

    /// Bars the device, whatever it shows.
    pub async fn revoke_device(&mut self, device: &Device) -> anyhow::Result<()> {
        sqlx::query("UPDATE devices SET revoked = true WHERE id = $1")
            .bind(device.id)
            .execute(self.connection())
            .await?;
        self.end_credentials(device, self.now).await
    }

    /// Ends every credential that the device has on record, at `when` or before.
    pub async fn end_credentials(&mut self, device: &Device, when: Timestamp) -> anyhow::Result<()> {
        let query = sqlx::query("UPDATE credentials SET ends = least(ends, $2) WHERE device_id = $1");
        query.bind(device.id).bind(stored_end(when, self.now)).execute(self.connection()).await?;
        self.touch_device(device).await
    }

    /// Revokes one certificate of the device, and tells whether it was on record.
    pub async fn revoke_serial(
        &mut self,
        tenant: &Tenant,
        device: &Device,
        serial: &[u8],
    ) -> anyhow::Result<bool> {
        let query = "
            WITH listed AS (INSERT INTO revoked_serials (tenant_id, serial, issuer, device_id) VALUES ($1, $3, 0, $2)
                            ON CONFLICT DO NOTHING)
            UPDATE credentials SET ends = $4 WHERE device_id = $2 AND serial = $3";
        let query = sqlx::query(query)
            .bind(tenant.id().0)
            .bind(device.id)
            .bind(serial)
            .bind(stored_end(self.now, self.now));
        let known = query.execute(self.connection()).await?.rows_affected() > 0;
        self.touch_device(device).await.map(|()| known)
    }

    /// Makes running brokers check the device's sessions again.
    async fn touch_device(&mut self, device: &Device) -> anyhow::Result<()> {
        sqlx::query("UPDATE devices SET changed = $2 WHERE id = $1")
            .bind(device.id)
            .bind(self.version)
            .execute(self.connection())
            .await?;
        Ok(())
    }
}

/// What ends now is stored as having ended long ago, so that it holds on a broker whose clock is behind.
fn stored_end(when: Timestamp, now: Timestamp) -> i64 {
    if when <= now { 0 } else { when.0 }
}

pub(super) fn psk_purpose(device: DeviceId) -> String {
    format!("pre-shared key of device {}", device.0)
}

async fn named(connection: &mut PgConnection, tenant: &Tenant, name: &str) -> anyhow::Result<Device> {
    let query = sqlx::query_as("SELECT * FROM devices WHERE tenant_id = $1 AND name = $2 AND NOT removed");
    let device = query.bind(tenant.id().0).bind(name).fetch_optional(connection).await?;
    device.ok_or_else(|| no(format!("device {name:?} does not exist in tenant {:?}", tenant.name)))
}
