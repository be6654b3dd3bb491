//! Decides which device a credential belongs to, and whether that device may have a session.

use super::{
    credential_rows::{CredentialRow, NewRow},
    lookups::PendingLookup,
    tenant_cache::{CachedTenant, TenantCache},
};
use crate::{
    model::identity::{Admission, AuthCause, AuthError, Credential, DeviceId, Principal, TenantId},
    node::LookupPurpose,
    store::{control::credentials::psk_purpose, postgres::Vault},
    util::time::Timestamp,
};

/// Returns what has to be stored before the lookup gets its answer, given what [`decide`] has made of `row`.
///
/// Once a peer has proven that it holds a certificate's key, its device is enrolled where the tenant allows that, and
/// the certificate is put on record when it is first seen.
pub fn row_to_store(
    pending: &PendingLookup,
    row: &CredentialRow,
    answer: &Result<Admission, AuthError>,
    tenant: &CachedTenant,
) -> Option<NewRow> {
    let Credential::Certificate(certificate) = &*pending.lookup.credential else { return None };
    if pending.lookup.purpose != LookupPurpose::Proven {
        return None;
    }
    match answer {
        Ok(admission) => (!row.recorded).then_some(NewRow::Certificate(admission.principal.device)),
        Err(error) => {
            let may_enroll = tenant.row.auto_enroll.is_some() && certificate.name.is_ok();
            (error.cause == AuthCause::NotEnrolled && may_enroll && !pending.has_tried_enrolment)
                .then_some(NewRow::Device)
        }
    }
}

/// Decides on one credential from its row. The order of the checks decides which cause is reported.
pub fn decide(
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
    if row.is_chain_revoked || valid_until <= now {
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
