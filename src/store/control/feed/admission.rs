//! Decides which device a credential belongs to, and whether that device may have a session.

use std::slice;

use sqlx::PgConnection;

use super::{
    credential_rows::{self, CredentialRow, NewCertificate},
    tenant_cache::{CachedTenant, TenantCache},
};
use crate::{
    model::identity::{Admission, AuthCause, AuthError, Credential, DeviceId, Principal, TenantId},
    node::{CredentialLookup, LookupPurpose},
    store::{
        control::credentials::psk_purpose,
        postgres::{
            Vault,
            failure::{Failure, describe},
        },
    },
    util::time::Timestamp,
};

/// Answers each lookup, in order. The outer error means that the connection is lost.
///
/// If a peer has proven that it holds a certificate's key, this also enrols its device where the tenant allows that,
/// and puts the certificate on record when it is first seen.
pub async fn admit(
    connection: &mut PgConnection,
    vault: &Vault,
    tenants: &TenantCache,
    lookups: &[CredentialLookup],
    now: Timestamp,
) -> sqlx::Result<Vec<Result<Admission, AuthError>>> {
    let mut answers = Vec::with_capacity(lookups.len());
    let mut new_certificates = Vec::new();
    for (lookup, mut row) in lookups.iter().zip(credential_rows::read(connection, lookups).await?) {
        let mut answer = decide(&lookup.credential, &row, vault, tenants, now);
        if lookup.purpose == LookupPurpose::Proven
            && let Credential::Certificate(certificate) = &*lookup.credential
        {
            if answer.as_ref().is_err_and(|error| error.cause == AuthCause::NotEnrolled)
                && let Some(tenant) = tenants.get(certificate.tenant)
                && let Some(role) = &tenant.row.auto_enroll
                && let Ok(name) = &certificate.name
            {
                let enrolled = credential_rows::enroll(connection, certificate.tenant, name, role, now).await;
                if let Err(error) = enrolled {
                    answers.push(Err(storage_error(error)?));
                    continue;
                }
                row = credential_rows::read(connection, slice::from_ref(lookup)).await?.pop().unwrap_or(row);
                answer = decide(&lookup.credential, &row, vault, tenants, now);
            }
            if !row.recorded
                && let Ok(admission) = &answer
            {
                let device = admission.principal.device;
                new_certificates.push(NewCertificate { index: answers.len(), certificate, device });
            }
        }
        answers.push(answer);
    }
    record_or_refuse(connection, &new_certificates, &mut answers, now).await?;
    Ok(answers)
}

/// Stores the new certificates in one statement or, if that fails, one by one. If a certificate cannot be stored, only
/// its own lookup is refused.
async fn record_or_refuse(
    connection: &mut PgConnection,
    certificates: &[NewCertificate<'_>],
    answers: &mut [Result<Admission, AuthError>],
    now: Timestamp,
) -> sqlx::Result<()> {
    if certificates.is_empty() {
        return Ok(());
    }
    match credential_rows::record(connection, certificates, now).await {
        Err(error) if Failure::of(&error) != Failure::ConnectionLost => {}
        result => return result,
    }
    for certificate in certificates {
        if let Err(error) = credential_rows::record(connection, slice::from_ref(certificate), now).await {
            let error = storage_error(error)?;
            if let Some(answer) = answers.get_mut(certificate.index) {
                *answer = Err(error);
            }
        }
    }
    Ok(())
}

/// Turns a statement that PostgreSQL has refused into the answer to one lookup. A lost connection stays an error.
fn storage_error(error: sqlx::Error) -> sqlx::Result<AuthError> {
    if Failure::of(&error) == Failure::ConnectionLost {
        return Err(error);
    }
    Ok(AuthCause::StoreDown.with_detail(format!("a new credential cannot be stored: {}", describe(&error))))
}

/// Decides on one credential from its row. The order of the checks decides which cause is reported.
fn decide(
    credential: &Credential,
    row: &CredentialRow,
    vault: &Vault,
    tenants: &TenantCache,
    now: Timestamp,
) -> Result<Admission, AuthError> {
    let tenant = &tenant_of(credential, row, tenants)?.row;
    let certificate = match credential {
        Credential::Certificate(certificate) => Some(certificate),
        Credential::Psk(_) => None,
    };
    let not_after = certificate.map_or(Timestamp::NEVER, |certificate| certificate.not_after);
    let valid_until = row.ends.map_or(not_after, |ends| not_after.min(Timestamp(ends)));
    let certified_name = certificate.and_then(|certificate| certificate.name.as_ref().ok());
    let name = row.name.as_deref().or(certified_name.map(|name| &**name)).unwrap_or_default();
    let refuse = |cause: AuthCause, what: &str| {
        Err(cause.with_detail(format!("device {name:?} of tenant {:?} {what}", tenant.name)))
    };

    if tenant.suspended {
        return refuse(AuthCause::Suspended, "is refused while the tenant is suspended");
    }
    if row.id.is_none()
        && let Some(Err(reason)) = certificate.map(|certificate| &certificate.name)
    {
        let detail = format!("a certificate of tenant {:?} names no device: {reason}", tenant.name);
        return Err(AuthCause::BadName.with_detail(detail));
    }
    if row.revoked == Some(true) {
        return refuse(AuthCause::Revoked, "is revoked");
    }
    if not_after <= now {
        let what = format!("has a certificate that expired at {not_after}");
        return refuse(AuthCause::CertificateExpired, &what);
    }
    if row.listed || valid_until <= now {
        return refuse(AuthCause::Revoked, "used a credential that was revoked or replaced, or whose CA was");
    }
    let (Some(id), Some(roles), Some(false)) = (row.id, &row.roles, row.removed) else {
        return refuse(AuthCause::NotEnrolled, "is not enrolled");
    };

    let device = DeviceId(id);
    let psk = row.sealed_psk.as_ref().map(|sealed| vault.open(&psk_purpose(device), sealed)).transpose();
    let psk = psk.map_err(|error| AuthCause::UnknownPskIdentity.with_detail(error.to_string()))?;
    let principal = Principal {
        tenant: tenant.id(),
        device,
        // A session keeps both its certificate and its principal, so they share the name where they can.
        name: match certified_name {
            Some(certified) if **certified == *name => certified.clone(),
            _ => name.into(),
        },
        roles: roles.as_slice().into(),
        valid_until,
        key: certificate.and_then(|certificate| certificate.key.clone()),
    };
    Ok(Admission { principal, psk })
}

/// Returns the credential's tenant. A certificate belongs to the tenant whose CA has issued it, as long as that CA is
/// trusted. A pre-shared key belongs to its device's tenant.
fn tenant_of<'a>(
    credential: &Credential,
    row: &CredentialRow,
    tenants: &'a TenantCache,
) -> Result<&'a CachedTenant, AuthError> {
    match credential {
        Credential::Certificate(certificate) => tenants
            .get(certificate.tenant)
            .filter(|tenant| tenant.anchors.iter().any(|anchor| anchor.id == certificate.anchor))
            .ok_or_else(|| AuthCause::UnknownCa.with_detail("the certificate's CA is no longer trusted")),
        Credential::Psk(_) => row
            .tenant_id
            .and_then(|id| tenants.get(TenantId(id)))
            .ok_or_else(|| AuthCause::UnknownPskIdentity.with_detail("no device has this PSK identity")),
    }
}
