//! The statements of admission: they read what is on record about credentials, and put new ones on record.

use std::time::Duration;

use sqlx::{FromRow, PgConnection};

use super::connection::FeedConnection;
use crate::{
    model::identity::{Credential, DeviceId},
    node::CredentialLookup,
    store::postgres::{
        advisory_locks::IMPORT_LOCK_CLASS,
        failure::with_timeout,
        statement::{Rows, Statement, statements},
    },
    util::time::Timestamp,
};

/// How long a statement may take. Past that, its connection counts as lost.
const TIMEOUT: Duration = Duration::from_secs(5);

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
    /// `is_chain_revoked` is true if a certificate of the chain is revoked. That is so if `revoked_serials` has the
    /// certificate's issuer together with its serial number, or with `\x00` or `\x0000`, which stand for every
    /// certificate of a removed CA and of a revoked CA. The device's own certificate, which comes first, is also
    /// revoked if its serial number is revoked for that device.
    ///
    /// Every table is read by equality on an index, in a subquery that PostgreSQL cannot merge into a join. So the plan
    /// is the same whatever the statistics say. With `IN` or `OR`, a plan that was made for an empty `revoked_serials`
    /// would read all of the tenant's rows for each certificate.
    const SELECT_CREDENTIALS: Rows<CredentialRow> = "
        SELECT (SELECT version FROM control WHERE single) AS version, t.changed AS tenant_changed, t.policy_version,
               d.id, d.tenant_id, d.name, d.roles, d.revoked, d.removed, c.device_id IS NOT NULL AS recorded, c.ends,
               c.sealed_psk, EXISTS (
                   SELECT FROM generate_series(k.chain_from, k.chain_to) link,
                       LATERAL unnest(ARRAY[($7::bytea[])[link], '\\x00', '\\x0000']) s(serial),
                       LATERAL (SELECT FROM revoked_serials
                                WHERE tenant_id = k.tenant_id AND serial = s.serial AND issuer = ($6::int8[])[link]
                                LIMIT 1) r
               ) OR EXISTS (
                   SELECT FROM revoked_serials
                   WHERE tenant_id = k.tenant_id AND serial = ($7::bytea[])[k.chain_from] AND issuer = 0
                     AND device_id = d.id OFFSET 0
               ) AS is_chain_revoked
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
        LEFT JOIN LATERAL (
            SELECT changed, policy_version FROM tenants WHERE id = coalesce(k.tenant_id, d.tenant_id) LIMIT 1) t ON true
        ORDER BY k.n";

    /// Enrols devices and records certificates, at the time `$1`.
    ///
    /// It adds the devices with the names `$3` to the tenants `$2`, each with the role in its tenant's `auto_enroll`
    /// and with an entry in the audit trail. It brings back a removed device of that name, but changes neither a
    /// revoked one nor one that exists. It skips a tenant that is importing devices, which holds a lock of the class
    /// `$9`. The import may have the same name in it, and waiting for its commit would hold up the enrolments of all
    /// tenants.
    ///
    /// It records the certificates with the fingerprints `$4` for the devices `$5`, with their serial numbers `$6`,
    /// ends of validity `$7` and issuers `$8`. It skips one that is on record, or whose device is gone.
    ///
    /// The rows are sorted, so that all nodes lock them in the same order.
    const INSERT_NEW_ROWS: Statement = "
        WITH enrolled AS (
            INSERT INTO devices AS d (tenant_id, name, roles, created)
            SELECT n.tenant_id, n.name, ARRAY[t.auto_enroll], $1::int8
            FROM (SELECT DISTINCT * FROM unnest($2::int8[], $3::text[])) n(tenant_id, name),
                 LATERAL (SELECT auto_enroll FROM tenants WHERE id = n.tenant_id AND auto_enroll IS NOT NULL
                          AND pg_try_advisory_xact_lock_shared($9, id::bit(32)::int4) OFFSET 0) t
            ORDER BY 1, 2
            ON CONFLICT (tenant_id, name) DO UPDATE
            SET roles = excluded.roles, created = excluded.created, removed = false WHERE d.removed AND NOT d.revoked
            RETURNING tenant_id, name, roles),
        audited AS (
            INSERT INTO audit (time, tenant, actor, action, detail)
            SELECT $1, t.name, 'broker', 'device auto-enroll', e.name || ' with role ' || e.roles[1]
            FROM enrolled e, LATERAL (SELECT name FROM tenants WHERE id = e.tenant_id OFFSET 0) t)
        INSERT INTO credentials (key, tenant_id, device_id, created, serial, not_after, issuer)
        SELECT n.key, d.tenant_id, d.id, $1, n.serial, n.not_after, n.issuer
        FROM unnest($4::bytea[], $5::int8[], $6::bytea[], $7::int8[], $8::int8[])
             n(key, device_id, serial, not_after, issuer),
             LATERAL (SELECT id, tenant_id FROM devices WHERE id = n.device_id OFFSET 0) d
        ORDER BY 1
        ON CONFLICT DO NOTHING";
}

/// What is on record about a credential and its device. The six fields from `id` on are the device's, and are `None` if
/// the credential belongs to no device.
#[derive(Default, FromRow)]
pub struct CredentialRow {
    /// The version of the last change by an operator that this row reflects.
    pub version: i64,
    /// The version of the last change to the credential's tenant, or `None` if it has no tenant.
    pub tenant_changed: Option<i64>,
    /// The version of that tenant's policy.
    pub policy_version: Option<i64>,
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
    pub is_chain_revoked: bool,
}

/// What is put on record for a certificate.
#[derive(Clone, Copy)]
pub enum NewRow {
    /// The device that the certificate names, which is enrolled.
    Device,
    /// The certificate itself, for this device, so that operators can list and revoke it.
    Certificate(DeviceId),
}

/// Returns one row for each lookup, in order, in one round trip.
pub async fn read(
    connection: &mut FeedConnection,
    lookups: &[&CredentialLookup],
) -> sqlx::Result<Vec<CredentialRow>> {
    loop {
        let result = async { with_timeout(TIMEOUT, select(connection.get().await?, lookups)).await }.await;
        if !connection.should_retry(&result) {
            return result;
        }
    }
}

/// Stores the new rows for these certificates, in one round trip. Storing one again changes nothing.
pub async fn store(
    connection: &mut FeedConnection,
    rows: &[(&Credential, NewRow)],
    now: Timestamp,
) -> sqlx::Result<()> {
    loop {
        let result = async { with_timeout(TIMEOUT, insert(connection.get().await?, rows, now)).await }.await;
        if !connection.should_retry(&result) {
            return result;
        }
    }
}

async fn select(
    connection: &mut PgConnection,
    lookups: &[&CredentialLookup],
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

async fn insert(
    connection: &mut PgConnection,
    rows: &[(&Credential, NewRow)],
    now: Timestamp,
) -> sqlx::Result<()> {
    let mut tenants = vec![];
    let mut names = vec![];
    let mut fingerprints: Vec<&[u8]> = vec![];
    let mut devices = vec![];
    let mut serials = vec![];
    let mut expiries = vec![];
    let mut issuers = vec![];
    for (credential, new) in rows {
        let Credential::Certificate(certificate) = credential else { continue };
        match new {
            NewRow::Device => {
                tenants.push(certificate.tenant.0);
                names.push(certificate.name.as_deref().ok());
            }
            NewRow::Certificate(device) => {
                fingerprints.push(&certificate.fingerprint[..]);
                devices.push(device.0);
                serials.push(certificate.chain.first().map(|serial| &*serial.number));
                expiries.push(certificate.not_after.0);
                issuers.push(certificate.chain.first().map(|serial| serial.issuer));
            }
        }
    }
    INSERT_NEW_ROWS
        .query()
        .bind(now.0)
        .bind(tenants)
        .bind(names)
        .bind(fingerprints)
        .bind(devices)
        .bind(serials)
        .bind(expiries)
        .bind(issuers)
        .bind(IMPORT_LOCK_CLASS)
        .execute(connection)
        .await?;
    Ok(())
}
