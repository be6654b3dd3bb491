//! The `revoked_serials` table, which revokes certificates whether or not they have a row in `credentials`.
//!
//! A row names a serial number together with either an issuer (from a revocation list) or a device (from
//! `device revoke --serial`). The other of the two columns is 0. Two reserved serial numbers stand for everything
//! that the issuer has signed. They begin with a zero byte, which no real one does.

use openssl::x509::X509;

use super::{
    devices::Device,
    tenants::Tenant,
    transaction::{Changed, Connection, ControlTransaction},
    trust::TrustedCa,
};
use crate::{
    model::identity::Serial,
    pki::{self, Hierarchy},
    store::postgres::statement::{Scalar, Statement, statements},
};

/// How many serial numbers, or how many devices, one statement handles.
const BATCH_SIZE: usize = 10_000;

statements! {
    /// Tells for each CA whether tenant `$1` has revoked it. That is so if `revoked_serials` has the CA's issuer `$2`
    /// with the CA's serial number `$3`, or the CA's own issuer id `$4` with the reserved serial number `$5`. `$2` and
    /// `$3` are NULL for a CA whose issuer is unknown.
    const SELECT_REVOKED_CAS: Scalar<bool> = "
        SELECT EXISTS (SELECT FROM revoked_serials
            WHERE tenant_id = $1 AND serial = k.serial AND issuer = k.issuer OFFSET 0)
            OR EXISTS (SELECT FROM revoked_serials WHERE tenant_id = $1 AND serial = $5 AND issuer = k.own_id OFFSET 0)
        FROM unnest($2::int8[], $3::bytea[], $4::int8[]) WITH ORDINALITY k(issuer, serial, own_id, n) ORDER BY n";

    /// Revokes the serial number `$3` for the device `$2`. The row count is that of the credentials that it ends.
    const REVOKE_FOR_DEVICE: Statement = "
        WITH listed AS (INSERT INTO revoked_serials (tenant_id, serial, issuer, device_id) VALUES ($1, $3, 0, $2)
                        ON CONFLICT DO NOTHING)
        UPDATE credentials SET ends = 0 WHERE device_id = $2 AND serial = $3";

    /// Revokes the serial numbers `$3` of the issuers `$2`. The row count says how many of them were not revoked
    /// before.
    const INSERT_SERIALS: Statement = "
        INSERT INTO revoked_serials (tenant_id, issuer, serial, device_id) SELECT $1, *, 0
            FROM unnest($2::int8[], $3::bytea[])
        ON CONFLICT DO NOTHING";

    /// Ends the certificates on record that a revocation list names, for the first `$3` devices whose names sort after
    /// `$2`. It returns the last of those names, or NULL if there is none.
    const END_LISTED_CREDENTIALS: Scalar<Option<String>> = "
        WITH page AS (SELECT id, name FROM devices WHERE tenant_id = $1 AND name > $2 ORDER BY name LIMIT $3),
        ended AS (
            UPDATE credentials c SET ends = 0 WHERE device_id = ANY (ARRAY(SELECT id FROM page)) AND ends IS DISTINCT
                FROM 0
                AND EXISTS (SELECT FROM revoked_serials
                    WHERE tenant_id = $1 AND serial = c.serial AND issuer = c.issuer OFFSET 0))
        SELECT max(name) FROM page";

    /// Deletes the anchor `$1`, and records the reserved serial number `$2` for its issuer id `$3` unless the tenant
    /// has another anchor with the same key.
    const DELETE_ANCHOR: Statement = "
        WITH gone AS (DELETE FROM anchors WHERE id = $1 RETURNING tenant_id, key_hash)
        INSERT INTO revoked_serials (tenant_id, serial, issuer, device_id) SELECT tenant_id, $2, $3, 0 FROM gone
        WHERE NOT EXISTS (SELECT FROM anchors a
            WHERE a.tenant_id = gone.tenant_id AND a.key_hash = gone.key_hash AND a.id <> $1)
        ON CONFLICT DO NOTHING";

    const DELETE_SERIAL: Statement = "DELETE FROM revoked_serials WHERE tenant_id = $1 AND serial = $2 AND issuer = $3";
}

/// Why a CA has stopped being trusted. Either way, a chain through it is refused even if a CA above it is trusted.
#[derive(Clone, Copy)]
pub enum Distrust {
    /// An operator removed the CA, and may add it again.
    Removed,
    /// A revocation list names the CA or one above it. That is permanent.
    Revoked,
}

impl Distrust {
    /// The serial number that stands for everything the CA has signed.
    fn reserved_serial(self) -> &'static [u8] {
        match self {
            Self::Removed => &[0],
            Self::Revoked => &[0, 0],
        }
    }
}

/// Tells for each of `cas` whether a revocation list has named it, or a CA above it.
pub async fn revoked_cas(
    connection: &mut Connection,
    tenant: &Tenant,
    cas: &Hierarchy,
) -> anyhow::Result<Vec<bool>> {
    let mut issuers = Vec::new();
    let mut serials = Vec::new();
    let mut own_ids = Vec::new();
    for (ca, issuer) in cas.with_issuers() {
        let serial = issuer.map(|issuer| pki::serial(ca, issuer)).transpose()?;
        issuers.push(serial.as_ref().map(|serial| serial.issuer));
        serials.push(serial.map(|serial| serial.number.into_vec()));
        own_ids.push(pki::issuer_id(ca)?);
    }
    let query = SELECT_REVOKED_CAS.query().bind(tenant.id().0).bind(issuers).bind(serials).bind(own_ids);
    let named = query.bind(Distrust::Revoked.reserved_serial()).fetch_all(connection).await?;
    Ok(cas.inherit(&named))
}

/// Revokes one certificate of a device, and tells whether that certificate was on record.
pub async fn revoke_for_device(
    transaction: &mut ControlTransaction<'_>,
    tenant: &Tenant,
    device: &Device,
    serial: &[u8],
) -> anyhow::Result<bool> {
    let query = REVOKE_FOR_DEVICE.query().bind(tenant.id().0).bind(device.id().0).bind(serial);
    let ended = query.execute(transaction.connection()).await?.rows_affected();
    transaction.mark(Changed::Device(device.id()));
    Ok(ended > 0)
}

/// Revokes certificates by their issuers and serial numbers, and returns how many of them were not revoked before.
pub async fn revoke_listed(
    transaction: &mut ControlTransaction<'_>,
    tenant: &Tenant,
    serials: &[Serial],
) -> anyhow::Result<u64> {
    let mut added = 0;
    for batch in serials.chunks(BATCH_SIZE) {
        let issuers: Vec<i64> = batch.iter().map(|serial| serial.issuer).collect();
        let numbers: Vec<&[u8]> = batch.iter().map(|serial| &*serial.number).collect();
        let query = INSERT_SERIALS.query().bind(tenant.id().0).bind(issuers).bind(numbers);
        added += query.execute(transaction.connection()).await?.rows_affected();
    }
    let mut last_name = Some(String::new());
    while let Some(after) = last_name {
        let query = END_LISTED_CREDENTIALS.query().bind(tenant.id().0).bind(after).bind(BATCH_SIZE as i64);
        last_name = query.fetch_one(transaction.connection()).await?;
    }
    transaction.mark(Changed::Trust(tenant.id()));
    Ok(added)
}

/// Deletes a trust anchor. It also revokes every certificate that the CA has signed, unless the tenant has another
/// anchor with the same key.
pub async fn distrust_ca(
    transaction: &mut ControlTransaction<'_>,
    tenant: &Tenant,
    ca: &TrustedCa,
    reason: Distrust,
) -> anyhow::Result<()> {
    let query = DELETE_ANCHOR.query().bind(ca.id).bind(reason.reserved_serial());
    query.bind(pki::issuer_id(&ca.certificate)?).execute(transaction.connection()).await?;
    transaction.mark(Changed::Trust(tenant.id()));
    Ok(())
}

/// Undoes [`Distrust::Removed`] for a CA, so that its certificates are accepted again. It does nothing if the CA was
/// never removed.
pub async fn forget_ca_removal(
    transaction: &mut ControlTransaction<'_>,
    tenant: &Tenant,
    ca: &X509,
) -> anyhow::Result<()> {
    let query = DELETE_SERIAL.query().bind(tenant.id().0).bind(Distrust::Removed.reserved_serial());
    query.bind(pki::issuer_id(ca)?).execute(transaction.connection()).await?;
    Ok(())
}
