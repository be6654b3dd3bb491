//! The certificates and pre-shared keys that are on record for devices.

use sqlx::FromRow;

use super::{devices::Device, tenants::Tenant, transaction::ControlTransaction, verdict::no};
use crate::{
    model::identity::{DeviceId, Secret, Serial},
    store::postgres::database::Store,
    util::time::Timestamp,
};

pub enum NewCredential {
    Certificate { fingerprint: [u8; 32], serial: Serial, not_after: Timestamp },
    Psk { identity: String, key: Secret },
}

#[derive(FromRow)]
pub struct CredentialRecord {
    /// A certificate's fingerprint, or a PSK identity.
    pub key: Vec<u8>,
    /// `None` for a pre-shared key.
    pub serial: Option<Vec<u8>>,
    pub created: i64,
    pub not_after: Option<i64>,
    /// When its rotation overlap ends, or 0 once it is revoked.
    pub ends: Option<i64>,
}

impl Store {
    /// Oldest first.
    pub async fn credentials(&self, device: &Device) -> anyhow::Result<Vec<CredentialRecord>> {
        let query = sqlx::query_as(
            "SELECT key, serial, created, not_after, ends FROM credential_standing WHERE device_id = $1 ORDER BY created",
        );
        Ok(query.bind(device.id().0).fetch_all(&self.pool).await?)
    }
}

impl ControlTransaction<'_> {
    pub async fn add_credentials(
        &mut self,
        tenant: &Tenant,
        credentials: &[(DeviceId, NewCredential)],
    ) -> anyhow::Result<()> {
        let (mut keys, mut serials, mut expiries, mut sealed) = (vec![], vec![], vec![], vec![]);
        for (device, credential) in credentials {
            let (key, serial, not_after, psk) = match credential {
                NewCredential::Certificate { fingerprint, serial, not_after } => {
                    (&fingerprint[..], Some(serial), Some(not_after.0), None)
                }
                NewCredential::Psk { identity, key } => (identity.as_bytes(), None, None, Some(key)),
            };
            keys.push(key);
            serials.push(serial);
            expiries.push(not_after);
            sealed
                .push(psk.map(|psk| self.store.vault.seal(&psk_purpose(*device), psk.expose())).transpose()?);
        }
        let query = "
            INSERT INTO credentials (tenant_id, created, device_id, key, serial, issuer, not_after, sealed_psk)
            SELECT $1, $2, * FROM unnest($3::int8[], $4::bytea[], $5::bytea[], $6::int8[], $7::int8[], $8::bytea[])
                n(device_id, key, serial, issuer, not_after, sealed_psk)
            WHERE NOT EXISTS (SELECT FROM revoked_serials r WHERE r.tenant_id = $1 AND r.serial = n.serial
                              AND (r.issuer = n.issuer OR r.device_id = n.device_id))
            ON CONFLICT DO NOTHING";
        let added = sqlx::query(query)
            .bind(tenant.id().0)
            .bind(self.now.0)
            .bind(credentials.iter().map(|(device, _)| device.0).collect::<Vec<_>>())
            .bind(keys)
            .bind(serials.iter().map(|serial| serial.map(|serial| &*serial.number)).collect::<Vec<_>>())
            .bind(serials.iter().map(|serial| serial.map(|serial| serial.issuer)).collect::<Vec<_>>())
            .bind(expiries)
            .bind(sealed)
            .execute(self.connection())
            .await?;
        if added.rows_affected() < credentials.len() as u64 {
            return Err(no(
                "this certificate is already on record: it belongs to a device, or it was revoked",
            ));
        }
        Ok(())
    }

    /// Ends every credential that the device has on record, at `when` or before.
    pub async fn end_credentials(&mut self, device: &Device, when: Timestamp) -> anyhow::Result<()> {
        // What ends now is stored as having ended long ago, so that it holds on a broker whose clock is behind.
        let when = if when <= self.now { 0 } else { when.0 };
        let query = sqlx::query("UPDATE credentials SET ends = least(ends, $2) WHERE device_id = $1");
        query.bind(device.id().0).bind(when).execute(self.connection()).await?;
        self.touch_device(device).await
    }

    /// The device that has a certificate with this serial number on record.
    pub async fn holder_of(&mut self, tenant: &Tenant, serial: &[u8]) -> anyhow::Result<Option<String>> {
        let query = "SELECT d.name FROM credentials c JOIN devices d ON d.id = c.device_id WHERE c.tenant_id = $1 AND c.serial = $2";
        Ok(sqlx::query_scalar(query)
            .bind(tenant.id().0)
            .bind(serial)
            .fetch_optional(self.connection())
            .await?)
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
            UPDATE credentials SET ends = 0 WHERE device_id = $2 AND serial = $3";
        let query = sqlx::query(query).bind(tenant.id().0).bind(device.id().0).bind(serial);
        let known = query.execute(self.connection()).await?.rows_affected() > 0;
        self.touch_device(device).await.map(|()| known)
    }

    /// Revokes what a CA's revocation list names, and tells how many of them are new.
    pub async fn revoke_listed(
        &mut self,
        tenant: &Tenant,
        issuer: i64,
        serials: &[Vec<u8>],
    ) -> anyhow::Result<u64> {
        let query = "
            WITH ended AS (UPDATE credentials SET ends = 0
                           WHERE tenant_id = $1 AND issuer = $2 AND serial IN (SELECT unnest($3::bytea[])))
            INSERT INTO revoked_serials (tenant_id, serial, issuer, device_id) SELECT $1, unnest($3::bytea[]), $2, 0
            ON CONFLICT DO NOTHING";
        let added = sqlx::query(query)
            .bind(tenant.id().0)
            .bind(issuer)
            .bind(serials)
            .execute(self.connection())
            .await?;
        self.touch_trust(tenant).await.map(|()| added.rows_affected())
    }
}

pub(in crate::store) fn psk_purpose(device: DeviceId) -> String {
    format!("pre-shared key of device {}", device.0)
}
