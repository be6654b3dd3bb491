//! The statements of admission: they read what is on record about credentials, and put new ones on record.

use sqlx::{FromRow, PgConnection};

use crate::{
    model::identity::{Credential, DeviceId, TenantId, VerifiedCertificate},
    node::CredentialLookup,
    store::postgres::{
        advisory_locks::IMPORT_LOCK_CLASS,
        statement::{Rows, Statement, statements},
    },
    util::time::Timestamp,
};

statements! {
    /// Returns one row for each credential, in order, whether or not anything is on record about it.
    ///
    /// `$1` is a PSK identity or a certificate's fingerprint. For a certificate, `$2` is its tenant and `$3` the
    /// device that it names; for a PSK both are NULL. The issuers `$6` and the serial numbers `$7` hold the chains of
    /// all certificates, one after the other, and a credential's chain is the elements from `$4` to `$5`.
    ///
    /// A credential that is on record belongs to the device that it was recorded for. Any other certificate belongs to
    /// the device that it names.
    ///
    /// `listed` is true if a certificate of the chain is revoked. That is so if `revoked_serials` has the certificate's
    /// issuer together with its serial number, or with `\x00` or `\x0000`, which stand for every certificate of a
    /// removed CA and of a revoked CA. The device's own certificate, which comes first, is also revoked if its serial
    /// number is revoked for that device.
    const SELECT_CREDENTIALS: Rows<CredentialRow> = "
        SELECT d.id, d.tenant_id, d.name, d.roles, d.revoked, d.removed, c.device_id IS NOT NULL AS recorded, c.ends,
               c.sealed_psk, EXISTS (
                   SELECT FROM generate_series(k.chain_from, k.chain_to) link, LATERAL (
                       SELECT FROM revoked_serials
                       WHERE tenant_id = k.tenant_id AND serial IN (($7::bytea[])[link], '\\x00', '\\x0000')
                         AND (issuer = ($6::int8[])[link] OR device_id = d.id AND link = k.chain_from) OFFSET 0) r
               ) AS listed
        FROM unnest($1::bytea[], $2::int8[], $3::text[], $4::int4[], $5::int4[])
             WITH ORDINALITY k(key, tenant_id, name, chain_from, chain_to, n)
        LEFT JOIN LATERAL (
            SELECT * FROM credentials
            WHERE key = k.key AND CASE WHEN k.tenant_id IS NULL THEN sealed_psk IS NOT NULL
                                       ELSE tenant_id = k.tenant_id AND sealed_psk IS NULL END LIMIT 1) c ON true
        LEFT JOIN LATERAL (
            SELECT * FROM devices WHERE id = c.device_id
            UNION ALL SELECT * FROM devices WHERE c.device_id IS NULL AND tenant_id = k.tenant_id AND name = k.name
            LIMIT 1) d ON true
        ORDER BY k.n";

    /// Adds the device `$2` with the role `$3` to tenant `$1` at the time `$4`, with a line in the audit trail. It
    /// brings back a removed device of that name, but changes neither a revoked one nor one that exists.
    ///
    /// It does nothing while the tenant imports devices, which holds a lock of the class `$5`. The import may have the
    /// same name in it, and waiting for its commit would hold up the lookups of all tenants.
    const ENROLL_DEVICE: Statement = "
        WITH enrolled AS (
            INSERT INTO devices AS d (tenant_id, name, roles, created) SELECT id, $2, ARRAY[$3], $4 FROM tenants
            WHERE id = $1 AND pg_try_advisory_xact_lock_shared($5, id::bit(32)::int4)
            ON CONFLICT (tenant_id, name) DO UPDATE SET roles = excluded.roles, created = excluded.created, removed = false
            WHERE d.removed AND NOT d.revoked RETURNING 1)
        INSERT INTO audit (time, tenant, actor, action, detail)
        SELECT $4, name, 'broker', 'device auto-enroll', $2 || ' with role ' || $3 FROM tenants, enrolled WHERE id = $1";

    /// Records, at the time `$5`, the certificates with the fingerprints `$1` for the devices `$2`, with their serial
    /// numbers `$3`, ends of validity `$4` and issuers `$6`. It skips one that is on record, or whose device is gone.
    const INSERT_CERTIFICATES: Statement = "
        INSERT INTO credentials (key, tenant_id, device_id, created, serial, not_after, issuer)
        SELECT n.key, d.tenant_id, d.id, $5, n.serial, n.not_after, n.issuer
        FROM unnest($1::bytea[], $2::int8[], $3::bytea[], $4::int8[], $6::int8[]) n(key, device_id, serial, not_after, issuer),
             LATERAL (SELECT id, tenant_id FROM devices WHERE id = n.device_id OFFSET 0) d
        ON CONFLICT DO NOTHING";
}

/// What is on record about a credential and its device. The first six fields are the device's, and are `None` if the
/// credential belongs to no device.
#[derive(FromRow)]
pub struct CredentialRow {
    pub id: Option<i64>,
    pub tenant_id: Option<i64>,
    pub name: Option<String>,
    pub roles: Option<Vec<String>>,
    pub revoked: Option<bool>,
    pub removed: Option<bool>,
    /// Whether the credential itself is on record.
    pub recorded: bool,
    /// When the credential stops working because it was replaced or revoked.
    pub ends: Option<i64>,
    pub sealed_psk: Option<Vec<u8>>,
    /// Whether a certificate of the chain is revoked.
    pub listed: bool,
}

/// An admitted certificate that is not on record yet.
pub struct NewCertificate<'a> {
    /// The index of its lookup in the batch.
    pub index: usize,
    pub certificate: &'a VerifiedCertificate,
    pub device: DeviceId,
}

/// Returns one row for each lookup, in order.
pub async fn read(
    connection: &mut PgConnection,
    lookups: &[CredentialLookup],
) -> sqlx::Result<Vec<CredentialRow>> {
    let mut keys: Vec<&[u8]> = vec![];
    let mut tenants = vec![];
    let mut names = vec![];
    let mut chain_starts = vec![];
    let mut chain_ends = vec![];
    let mut issuers = vec![];
    let mut serials: Vec<&[u8]> = vec![];
    for lookup in lookups {
        // PostgreSQL's arrays count from 1.
        chain_starts.push(serials.len() as i32 + 1);
        match &*lookup.credential {
            Credential::Certificate(certificate) => {
                keys.push(&certificate.fingerprint[..]);
                tenants.push(Some(certificate.tenant.0));
                names.push(certificate.name.as_deref().ok());
                for serial in &certificate.chain {
                    issuers.push(serial.issuer);
                    serials.push(&serial.number);
                }
            }
            Credential::Psk(identity) => {
                keys.push(identity);
                tenants.push(None);
                names.push(None);
            }
        }
        chain_ends.push(serials.len() as i32);
    }
    SELECT_CREDENTIALS
        .query()
        .bind(keys)
        .bind(tenants)
        .bind(names)
        .bind(chain_starts)
        .bind(chain_ends)
        .bind(issuers)
        .bind(serials)
        .fetch_all(connection)
        .await
}

pub async fn enroll(
    connection: &mut PgConnection,
    tenant: TenantId,
    name: &str,
    role: &str,
    now: Timestamp,
) -> sqlx::Result<()> {
    let query = ENROLL_DEVICE.query().bind(tenant.0).bind(name).bind(role).bind(now.0);
    query.bind(IMPORT_LOCK_CLASS).execute(connection).await?;
    Ok(())
}

/// Puts certificates from a tenant's external CA on record, so that operators can list and revoke them.
pub async fn record(
    connection: &mut PgConnection,
    new: &[NewCertificate<'_>],
    now: Timestamp,
) -> sqlx::Result<()> {
    let certificates = || new.iter().map(|new| new.certificate);
    let serials = || certificates().map(|certificate| certificate.chain.first());
    INSERT_CERTIFICATES
        .query()
        .bind(certificates().map(|certificate| &certificate.fingerprint[..]).collect::<Vec<_>>())
        .bind(new.iter().map(|new| new.device.0).collect::<Vec<_>>())
        .bind(serials().map(|serial| serial.map(|serial| &*serial.number)).collect::<Vec<_>>())
        .bind(certificates().map(|certificate| certificate.not_after.0).collect::<Vec<_>>())
        .bind(now.0)
        .bind(serials().map(|serial| serial.map(|serial| serial.issuer)).collect::<Vec<_>>())
        .execute(connection)
        .await?;
    Ok(())
}
