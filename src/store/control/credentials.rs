//! The `credentials` table: the devices' certificates and pre-shared keys. A credential is "on record" if it has a row
//! here. A certificate from an external CA may have none until the device first connects with it.
//!
//! Reads go through the view `credential_standing`, which shows a certificate as revoked if its CA is distrusted.

use openssl::x509::X509;
use sqlx::FromRow;

use super::{
    devices::Device,
    tenants::Tenant,
    transaction::{Changed, Connection, ControlTransaction},
};
use crate::{
    model::identity::{DeviceId, Secret, Serial},
    pki,
    store::postgres::statement::{Rows, Scalar, Statement, statements},
    util::time::Timestamp,
};

statements! {
    const SELECT_OF_DEVICE: Rows<CredentialRecord> =
        "SELECT key, serial, created, not_after, ends FROM credential_standing WHERE device_id = $1 ORDER BY created";

    const SELECT_HOLDER: Scalar<String> =
        "SELECT d.name FROM credentials c JOIN devices d ON d.id = c.device_id
            WHERE c.tenant_id = $1 AND c.serial = $2";

    /// Counts the devices of tenant `$1` whose credentials that are valid at `$3` all have the issuer `$2`.
    const COUNT_DEPENDENT_DEVICES: Scalar<i64> = "
        SELECT count(*) FROM (
            SELECT FROM credential_standing WHERE tenant_id = $1 AND coalesce(least(ends, not_after) > $3, true)
            GROUP BY device_id HAVING bool_and(issuer IS NOT DISTINCT FROM $2)) devices";

    /// Inserts the credentials whose columns are the arrays `$3` to `$8`, except those that are revoked or on record.
    const INSERT: Statement = "
        INSERT INTO credentials (tenant_id, created, device_id, key, serial, issuer, not_after, sealed_psk)
        SELECT $1::int8, $2, * FROM unnest($3::int8[], $4::bytea[], $5::bytea[], $6::int8[], $7::int8[], $8::bytea[])
            n(device_id, key, serial, issuer, not_after, sealed_psk)
        WHERE NOT EXISTS (SELECT FROM revoked_serials r WHERE r.tenant_id = $1 AND r.serial = n.serial
                          AND (r.issuer = n.issuer OR r.device_id = n.device_id) OFFSET 0)
        ON CONFLICT DO NOTHING";

    const END_ALL: Statement = "UPDATE credentials SET ends = least(ends, $2) WHERE device_id = $1";
}

/// A credential to put on record.
pub enum NewCredential {
    Certificate { fingerprint: [u8; 32], serial: Serial, not_after: Timestamp },
    Psk { identity: String, key: Secret },
}

/// A credential on record, without its secret. Times are milliseconds since the Unix epoch.
#[derive(FromRow)]
pub struct CredentialRecord {
    /// A certificate's fingerprint, or a PSK identity.
    pub key: Vec<u8>,
    /// A certificate's serial number, or `None` for a pre-shared key.
    pub serial: Option<Vec<u8>>,
    pub created: i64,
    pub not_after: Option<i64>,
    /// When its overlap after a rotation ends, or 0 once it is revoked.
    pub ends: Option<i64>,
}

/// Returns the device's credentials, oldest first.
pub async fn list(connection: &mut Connection, device: &Device) -> anyhow::Result<Vec<CredentialRecord>> {
    Ok(SELECT_OF_DEVICE.query().bind(device.id().0).fetch_all(connection).await?)
}

/// Returns the name of the device that has a certificate with this serial number on record.
pub async fn holder_of(
    connection: &mut Connection,
    tenant: &Tenant,
    serial: &[u8],
) -> anyhow::Result<Option<String>> {
    Ok(SELECT_HOLDER.query().bind(tenant.id().0).bind(serial).fetch_optional(connection).await?)
}

/// Counts the devices that have a valid certificate from `ca` on record, and no other valid credential.
pub async fn count_dependent_devices(
    connection: &mut Connection,
    tenant: &Tenant,
    ca: &X509,
) -> anyhow::Result<i64> {
    let query = COUNT_DEPENDENT_DEVICES.query().bind(tenant.id().0).bind(pki::issuer_id(ca)?);
    Ok(query.bind(Timestamp::now().0).fetch_one(connection).await?)
}

/// Puts credentials on record, and returns how many it stored. It skips those that are revoked or on record already.
pub async fn insert(
    transaction: &mut ControlTransaction<'_>,
    tenant: &Tenant,
    credentials: &[(DeviceId, NewCredential)],
) -> anyhow::Result<u64> {
    let mut columns = Columns::default();
    for (device, credential) in credentials {
        columns.devices.push(device.0);
        match credential {
            NewCredential::Certificate { fingerprint, serial, not_after } => {
                columns.keys.push(fingerprint);
                columns.serials.push(Some(&serial.number));
                columns.issuers.push(Some(serial.issuer));
                columns.expiries.push(Some(not_after.0));
                columns.sealed_psks.push(None);
            }
            NewCredential::Psk { identity, key } => {
                let sealed = transaction.store.vault.seal(&psk_purpose(*device), key.expose())?;
                columns.keys.push(identity.as_bytes());
                columns.serials.push(None);
                columns.issuers.push(None);
                columns.expiries.push(None);
                columns.sealed_psks.push(Some(sealed));
            }
        }
    }
    let query = INSERT
        .query()
        .bind(tenant.id().0)
        .bind(transaction.now.0)
        .bind(columns.devices)
        .bind(columns.keys)
        .bind(columns.serials)
        .bind(columns.issuers)
        .bind(columns.expiries)
        .bind(columns.sealed_psks);
    Ok(query.execute(transaction.connection()).await?.rows_affected())
}

/// The array parameters of [`INSERT`].
#[derive(Default)]
struct Columns<'a> {
    devices: Vec<i64>,
    keys: Vec<&'a [u8]>,
    serials: Vec<Option<&'a [u8]>>,
    issuers: Vec<Option<i64>>,
    expiries: Vec<Option<i64>>,
    sealed_psks: Vec<Option<Vec<u8>>>,
}

/// Makes all of the device's credentials on record stop working at `end`, except those that already end earlier, and
/// makes brokers check the device's sessions again.
pub async fn end_all(
    transaction: &mut ControlTransaction<'_>,
    device: &Device,
    end: Timestamp,
) -> anyhow::Result<()> {
    // An end that is not in the future is stored as 0, so that it also holds on a broker whose clock is behind.
    let end = if end <= transaction.now { 0 } else { end.0 };
    END_ALL.query().bind(device.id().0).bind(end).execute(transaction.connection()).await?;
    transaction.mark(Changed::Device(device.id()));
    Ok(())
}

/// The associated data under which a pre-shared key is encrypted. Stored keys open only with this exact text.
pub(in crate::store) fn psk_purpose(device: DeviceId) -> String {
    format!("pre-shared key of device {}", device.0)
}
