//! Decides which device a credential belongs to, and whether it is in good standing.

use std::collections::HashMap;

use sqlx::{FromRow, PgConnection};

use super::{credentials::psk_purpose, feed::Known};
use crate::{
    model::identity::{
        Admission, AuthCause, AuthError, Credential, DeviceId, Principal, TenantId, VerifiedCertificate,
    },
    node::{CredentialLookup, LookupPurpose},
    store::postgres::{
        failure::{Failure, describe},
        vault::Vault,
    },
    util::time::Timestamp,
};

/// A credential that is on record belongs to the device that it was recorded for. Any other certificate
/// belongs to the device that it names.
const QUERY: &str = "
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

#[derive(FromRow)]
struct CredentialRow {
    id: Option<i64>,
    tenant_id: Option<i64>,
    name: Option<String>,
    roles: Option<Vec<String>>,
    revoked: Option<bool>,
    removed: Option<bool>,
    recorded: bool,
    ends: Option<i64>,
    sealed_psk: Option<Vec<u8>>,
    /// A certificate of its chain is on a revocation list.
    listed: bool,
}

pub async fn admit(
    connection: &mut PgConnection,
    vault: &Vault,
    tenants: &HashMap<TenantId, Known>,
    lookups: &[CredentialLookup],
    now: Timestamp,
) -> sqlx::Result<Vec<Result<Admission, AuthError>>> {
    let mut answers = Vec::with_capacity(lookups.len());
    let mut first_seen = Vec::new();
    for (lookup, mut standing) in lookups.iter().zip(read(connection, lookups).await?) {
        let mut answer = judge(&lookup.credential, &standing, vault, tenants, now);
        if let (Credential::Certificate(certificate), LookupPurpose::Proven) =
            (&*lookup.credential, lookup.purpose)
        {
            let role = tenants.get(&certificate.tenant).and_then(|tenant| tenant.row.auto_enroll.as_deref());
            let is_new = answer.as_ref().is_err_and(|refusal| refusal.cause == AuthCause::NotEnrolled);
            if let (true, Some(role), Ok(name)) = (is_new, role, &certificate.name) {
                if let Some(refusal) =
                    unrecorded(enroll(connection, certificate.tenant, name, role, now).await)?
                {
                    answers.push(Err(refusal));
                    continue;
                }
                standing = read(connection, std::slice::from_ref(lookup)).await?.pop().unwrap_or(standing);
                answer = judge(&lookup.credential, &standing, vault, tenants, now);
            }
            first_seen.extend(
                answer
                    .iter()
                    .filter(|_| !standing.recorded)
                    .map(|yes| (answers.len(), certificate, yes.principal.device)),
            );
        }
        answers.push(answer);
    }
    if !first_seen.is_empty() && unrecorded(record(connection, &first_seen, now).await)?.is_some() {
        for one @ (place, ..) in first_seen {
            if let Some((refusal, answer)) =
                unrecorded(record(connection, &[one], now).await)?.zip(answers.get_mut(place))
            {
                *answer = Err(refusal);
            }
        }
    }
    Ok(answers)
}

/// A device that cannot be put on record is refused, and fails no other lookup.
fn unrecorded(outcome: sqlx::Result<()>) -> sqlx::Result<Option<AuthError>> {
    match outcome {
        Err(error) if Failure::of(&error) != Failure::Unknown => Ok(Some(
            AuthCause::StoreDown.because(format!("a new credential cannot be stored: {}", describe(&error))),
        )),
        other => other.map(|()| None),
    }
}

async fn read(
    connection: &mut PgConnection,
    lookups: &[CredentialLookup],
) -> sqlx::Result<Vec<CredentialRow>> {
    let (mut keys, mut tenants, mut names) = (Vec::<&[u8]>::new(), Vec::new(), Vec::new());
    let (mut from, mut to, mut issuers, mut serials) =
        (Vec::new(), Vec::new(), Vec::new(), Vec::<&[u8]>::new());
    for lookup in lookups {
        let (key, certificate) = match &*lookup.credential {
            Credential::Certificate(certificate) => (&certificate.fingerprint[..], Some(certificate)),
            Credential::Psk(identity) => (&**identity, None),
        };
        keys.push(key);
        tenants.push(certificate.map(|certificate| certificate.tenant.0));
        names.push(certificate.and_then(|certificate| certificate.name.as_deref().ok()));
        from.push(serials.len() as i32 + 1);
        for link in certificate.iter().flat_map(|certificate| &certificate.chain) {
            issuers.push(link.issuer);
            serials.push(&link.number);
        }
        to.push(serials.len() as i32);
    }
    sqlx::query_as(QUERY)
        .bind(keys)
        .bind(tenants)
        .bind(names)
        .bind(from)
        .bind(to)
        .bind(issuers)
        .bind(serials)
        .fetch_all(connection)
        .await
}

fn judge(
    credential: &Credential,
    standing: &CredentialRow,
    vault: &Vault,
    tenants: &HashMap<TenantId, Known>,
    now: Timestamp,
) -> Result<Admission, AuthError> {
    let (tenant, not_after) = match credential {
        Credential::Certificate(certificate) => {
            let trusts =
                |tenant: &&Known| tenant.anchors.iter().any(|anchor| anchor.id == certificate.anchor);
            let tenant = tenants.get(&certificate.tenant).filter(trusts);
            (
                tenant.ok_or_else(|| {
                    AuthCause::UnknownCa.because("the certificate's CA is no longer trusted")
                })?,
                certificate.not_after,
            )
        }
        Credential::Psk(_) => {
            let tenant = standing.tenant_id.and_then(|id| tenants.get(&TenantId(id)));
            (
                tenant.ok_or_else(|| {
                    AuthCause::UnknownPskIdentity.because("no device has this PSK identity")
                })?,
                Timestamp::NEVER,
            )
        }
    };
    let valid_until = standing.ends.map_or(not_after, |ends| not_after.min(Timestamp(ends)));
    let claimed =
        if let Credential::Certificate(certificate) = credential { Some(&certificate.name) } else { None };
    let name = standing.name.as_deref().or(claimed.and_then(|name| name.as_deref().ok())).unwrap_or_default();
    let refuse = |cause: AuthCause, what: &str| {
        Err(cause.because(format!("device {name:?} of tenant {:?} {what}", tenant.row.name)))
    };
    if tenant.row.suspended {
        return refuse(AuthCause::Suspended, "is refused while the tenant is suspended");
    }
    if let (None, Some(Err(why))) = (standing.id, claimed) {
        return Err(AuthCause::BadName
            .because(format!("a certificate of tenant {:?} names no device: {why}", tenant.row.name)));
    }
    if standing.revoked == Some(true) {
        return refuse(AuthCause::Revoked, "is revoked");
    }
    if not_after <= now {
        return refuse(
            AuthCause::CertificateExpired,
            &format!("has a certificate that expired at {not_after}"),
        );
    }
    if standing.listed || valid_until <= now {
        return refuse(AuthCause::Revoked, "used a credential that was revoked or replaced, or whose CA was");
    }
    let (Some(id), Some(roles), Some(false)) = (standing.id, &standing.roles, standing.removed) else {
        return refuse(AuthCause::NotEnrolled, "is not enrolled");
    };
    let device = DeviceId(id);
    let psk = standing.sealed_psk.as_ref().map(|sealed| vault.open(&psk_purpose(device), sealed)).transpose();
    let psk = psk.map_err(|error| AuthCause::UnknownPskIdentity.because(error.to_string()))?;
    let principal = Principal {
        tenant: tenant.row.id(),
        device,
        name: claimed
            .into_iter()
            .flatten()
            .find(|own| ***own == *name)
            .map_or_else(|| name.into(), Clone::clone),
        roles: roles.as_slice().into(),
        valid_until,
        key: if let Credential::Certificate(certificate) = credential {
            certificate.key.clone()
        } else {
            None
        },
    };
    Ok(Admission { principal, psk })
}

async fn enroll(
    connection: &mut PgConnection,
    tenant: TenantId,
    name: &str,
    role: &str,
    now: Timestamp,
) -> sqlx::Result<()> {
    let query = "
        WITH enrolled AS (
            INSERT INTO devices AS d (tenant_id, name, roles, created) SELECT id, $2, ARRAY[$3], $4 FROM tenants WHERE id = $1
            ON CONFLICT (tenant_id, name) DO UPDATE SET roles = excluded.roles, created = excluded.created, removed = false
            WHERE d.removed AND NOT d.revoked RETURNING 1)
        INSERT INTO audit (time, tenant, actor, action, detail)
        SELECT $4, name, 'broker', 'device auto-enroll', $2 || ' with role ' || $3 FROM tenants, enrolled WHERE id = $1";
    sqlx::query(query).bind(tenant.0).bind(name).bind(role).bind(now.0).execute(connection).await.map(drop)
}

/// Puts certificates from a tenant's own CA on record, so that they can be listed and revoked.
async fn record(
    connection: &mut PgConnection,
    seen: &[(usize, &VerifiedCertificate, DeviceId)],
    now: Timestamp,
) -> sqlx::Result<()> {
    let query = "
        INSERT INTO credentials (key, tenant_id, device_id, created, serial, not_after, issuer)
        SELECT n.key, d.tenant_id, d.id, $5, n.serial, n.not_after, n.issuer
        FROM unnest($1::bytea[], $2::int8[], $3::bytea[], $4::int8[], $6::int8[]) n(key, device_id, serial, not_after, issuer),
             LATERAL (SELECT id, tenant_id FROM devices WHERE id = n.device_id OFFSET 0) d
        ON CONFLICT DO NOTHING";
    let certificates = || seen.iter().map(|(_, certificate, _)| *certificate);
    sqlx::query(query)
        .bind(certificates().map(|certificate| &certificate.fingerprint[..]).collect::<Vec<_>>())
        .bind(seen.iter().map(|(.., device)| device.0).collect::<Vec<_>>())
        .bind(
            certificates()
                .map(|certificate| certificate.chain.first().map(|own| &*own.number))
                .collect::<Vec<_>>(),
        )
        .bind(certificates().map(|certificate| certificate.not_after.0).collect::<Vec<_>>())
        .bind(now.0)
        .bind(
            certificates()
                .map(|certificate| certificate.chain.first().map(|own| own.issuer))
                .collect::<Vec<_>>(),
        )
        .execute(connection)
        .await
        .map(drop)
}
