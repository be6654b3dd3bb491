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
    pki,
    store::postgres::statement::{Scalar, Statement, statements},
};

statements! {
    /// Tells whether any of the pairs of an issuer in `$2` and a serial number in `$3` is revoked.
    const SELECT_ANY_REVOKED: Scalar<bool> = "
        SELECT EXISTS (SELECT FROM revoked_serials JOIN unnest($2::int8[], $3::bytea[]) n(issuer, serial)
                       USING (issuer, serial) WHERE tenant_id = $1)";

    /// Revokes the serial number `$3` for the device `$2`. The row count is that of the credentials that it ends.
    const REVOKE_FOR_DEVICE: Statement = "
        WITH listed AS (INSERT INTO revoked_serials (tenant_id, serial, issuer, device_id) VALUES ($1, $3, 0, $2)
                        ON CONFLICT DO NOTHING)
        UPDATE credentials SET ends = 0 WHERE device_id = $2 AND serial = $3";

    /// Revokes the serial numbers `$3` of the issuer `$2`. The row count is that of those not revoked before.
    const REVOKE_FOR_ISSUER: Statement = "
        WITH ended AS (UPDATE credentials SET ends = 0
                       WHERE tenant_id = $1 AND issuer = $2 AND serial IN (SELECT unnest($3::bytea[])))
        INSERT INTO revoked_serials (tenant_id, serial, issuer, device_id) SELECT $1, unnest($3::bytea[]), $2, 0
        ON CONFLICT DO NOTHING";

    /// Deletes the anchor `$1`, and records the reserved serial number `$2` for its issuer id `$3` unless the tenant
    /// has another anchor with the same key.
    const DELETE_ANCHOR: Statement = "
        WITH gone AS (DELETE FROM anchors WHERE id = $1 RETURNING tenant_id, key_hash)
        INSERT INTO revoked_serials (tenant_id, serial, issuer, device_id) SELECT tenant_id, $2, $3, 0 FROM gone
        WHERE NOT EXISTS (SELECT FROM anchors a WHERE a.tenant_id = gone.tenant_id AND a.key_hash = gone.key_hash AND a.id <> $1)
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

/// Tells whether a revocation list has named any CA of `chain`, in which each CA is signed by the next.
pub async fn is_any_ca_revoked(
    connection: &mut Connection,
    tenant: &Tenant,
    chain: &[&X509],
) -> anyhow::Result<bool> {
    let mut issuers = Vec::new();
    let mut serials = Vec::new();
    for (index, ca) in chain.iter().enumerate() {
        if let Some(issuer) = chain.get(index + 1) {
            let Serial { issuer, number } = pki::serial(ca, issuer)?;
            issuers.push(issuer);
            serials.push(number.into_vec());
        }
        issuers.push(pki::issuer_id(ca)?);
        serials.push(Distrust::Revoked.reserved_serial().to_vec());
    }
    let query = SELECT_ANY_REVOKED.query().bind(tenant.id().0).bind(issuers).bind(serials);
    Ok(query.fetch_one(connection).await?)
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

/// Revokes certificates that `issuer` has signed, and returns how many of them were not revoked before.
pub async fn revoke_for_issuer(
    transaction: &mut ControlTransaction<'_>,
    tenant: &Tenant,
    issuer: &X509,
    serials: &[Vec<u8>],
) -> anyhow::Result<u64> {
    let query = REVOKE_FOR_ISSUER.query().bind(tenant.id().0).bind(pki::issuer_id(issuer)?).bind(serials);
    let added = query.execute(transaction.connection()).await?.rows_affected();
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
