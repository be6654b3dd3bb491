//! Every tenant's trust anchors, and the verification of a device's chain against them.
//!
//! OpenSSL first builds the chain from names alone. It then checks the signatures from the anchor down, and stops at
//! the first that is wrong. So a key that the peer has sent is used to check a signature only after its own certificate
//! has been verified up to a tenant's CA.

use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, OnceLock},
};

use openssl::{
    error::ErrorStack,
    stack::Stack,
    x509::{
        X509, X509PurposeId, X509Ref, X509StoreContext, X509VerifyResult,
        store::X509StoreBuilder,
        verify::{X509VerifyFlags, X509VerifyParam},
    },
};
use openssl_sys as ffi;

use super::{
    checks::AUTH_LEVEL,
    cost::{COSTLY_KEY, check_chain_length, has_costly_key},
    inspect,
};
use crate::{
    model::identity::{AuthCause, AuthError, DeviceHint, TenantId, VerifiedCertificate},
    util::time::Timestamp,
};

/// Once this many signatures of one chain have been checked for a tenant, its further anchors are not tried. Only a
/// tenant with many CAs of one name, which no key identifier tells apart, comes near this.
const MAX_SIGNATURES_PER_TENANT: usize = 32;

/// A CA certificate that one tenant trusts. It need not be a root.
pub struct Anchor {
    pub id: i64,
    pub tenant: TenantId,
    /// OpenSSL's hash of the subject name, by which a chain finds it.
    pub subject_hash: u32,
    der: Vec<u8>,
    /// Parsing is slow, so the certificate is parsed only once a chain names this anchor.
    parsed: OnceLock<Option<X509>>,
}

impl Anchor {
    pub fn new(id: i64, tenant: TenantId, subject_hash: u32, der: Vec<u8>) -> Self {
        Self { id, tenant, subject_hash, der, parsed: OnceLock::new() }
    }

    /// Returns `None` if the stored certificate cannot be parsed.
    pub fn certificate(&self) -> Option<&X509> {
        self.parsed.get_or_init(|| X509::from_der(&self.der).ok()).as_ref()
    }
}

/// The trust anchors of all tenants, indexed by subject. A handshake learns a device's tenant from
/// [`Anchors::verify`], since the device does not name one.
#[derive(Default)]
pub struct Anchors {
    by_subject: HashMap<u32, Vec<Arc<Anchor>>>,
}

impl FromIterator<Arc<Anchor>> for Anchors {
    fn from_iter<I: IntoIterator<Item = Arc<Anchor>>>(anchors: I) -> Self {
        let mut index = Self::default();
        for anchor in anchors {
            index.by_subject.entry(anchor.subject_hash).or_default().push(anchor);
        }
        index
    }
}

impl Anchors {
    /// Finds the one tenant whose anchor `leaf` verifies to, with the help of the untrusted `others`.
    pub fn verify(
        &self,
        leaf: &X509,
        others: &[X509],
        now: Timestamp,
    ) -> Result<VerifiedCertificate, AuthError> {
        let outcome = self.search(leaf, others, now).unwrap_or_else(|error| {
            Err(AuthCause::BadCertificate.with_detail(format!("cannot be read: {error}")))
        });
        // A failed signature check leaves errors in OpenSSL's queue, where they would fail the thread's next handshake.
        drop(ErrorStack::get());
        // The error names the certificate, and its hint lets the store record the refusal for the right device.
        outcome.map_err(|AuthError { cause, detail, hint, peer_alert }| {
            let key = inspect::fingerprint(leaf).ok().map(Into::into);
            let hint = Some(Box::new(DeviceHint { key, ..*hint.unwrap_or_default() }));
            AuthError {
                cause,
                detail: format!("certificate \"{}\" {detail}", inspect::subject(leaf)),
                hint,
                peer_alert,
            }
        })
    }

    /// Tries each anchor that may have issued a certificate of the chain. The outer error is a failure of OpenSSL.
    fn search(
        &self,
        leaf: &X509,
        others: &[X509],
        now: Timestamp,
    ) -> Result<Result<VerifiedCertificate, AuthError>, ErrorStack> {
        if let Err(error) = check_chain_length(1 + others.len()) {
            return Ok(Err(error));
        }
        if has_costly_key(leaf) {
            return Ok(Err(AuthCause::BadCertificate.with_detail(COSTLY_KEY)));
        }
        let issuer = inspect::describe(leaf.issuer_name());
        let mut outcome = Err(AuthCause::UnknownCa
            .with_detail(format!("has no chain from its issuer \"{issuer}\" to a tenant's CA")));
        let mut untrusted = Stack::new()?;
        for other in others {
            // A CA with a costly key is left out instead of failing the verification, because the chain may not need
            // it. For example, a device may send its root along.
            if has_costly_key(other) {
                let detail = format!("has a CA \"{}\" that {COSTLY_KEY}", inspect::subject(other));
                outcome = Err(AuthCause::BadCertificate.with_detail(detail));
            } else {
                untrusted.push(other.clone())?;
            }
        }

        let mut tried = HashSet::new();
        let mut signatures_by_tenant = HashMap::new();
        for certificate in [leaf].into_iter().chain(others) {
            for anchor in self.by_subject.get(&certificate.issuer_name_hash()).into_iter().flatten() {
                let signatures = signatures_by_tenant.entry(anchor.tenant).or_insert(0);
                if *signatures >= MAX_SIGNATURES_PER_TENANT {
                    continue;
                }
                let Some(ca) = anchor.certificate() else { continue };
                if !may_have_issued(ca, certificate) || !tried.insert(anchor.id) {
                    continue;
                }
                outcome = match (outcome, verify_to(anchor, ca, leaf, &untrusted, now, signatures)?) {
                    (Ok(one), Ok(another)) if one.tenant != another.tenant => {
                        return Ok(Err(
                            AuthCause::AmbiguousTenant.with_detail("verifies to the CAs of two tenants")
                        ));
                    }
                    // Of two anchors of one tenant, the one whose chain is valid for longer counts.
                    (Ok(one), Ok(another)) if another.not_after > one.not_after => Ok(another),
                    (Ok(verified), _) | (_, Ok(verified)) => Ok(verified),
                    // Any other cause tells the operator more than an unknown CA does.
                    (Err(earlier), Err(error)) => {
                        Err(if error.cause == AuthCause::UnknownCa { earlier } else { error })
                    }
                };
            }
        }
        Ok(outcome)
    }
}

/// Rules out another CA with the same subject by its key identifier, without the cost of a signature check.
fn may_have_issued(ca: &X509Ref, certificate: &X509Ref) -> bool {
    ca.issued(certificate) == X509VerifyResult::OK
}

/// Verifies `leaf` with `ca`, the certificate of `anchor`, as the only trusted one. Adds to `signatures` the number of
/// signatures that OpenSSL may have checked, and at least one.
fn verify_to(
    anchor: &Anchor,
    ca: &X509,
    leaf: &X509,
    untrusted: &Stack<X509>,
    now: Timestamp,
    signatures: &mut usize,
) -> Result<Result<VerifiedCertificate, AuthError>, ErrorStack> {
    let mut parameters = X509VerifyParam::new()?;
    parameters.set_flags(X509VerifyFlags::PARTIAL_CHAIN)?;
    parameters.set_purpose(X509PurposeId::SSL_CLIENT)?;
    parameters.set_auth_level(AUTH_LEVEL);
    parameters.set_time(now.seconds());
    let mut store = X509StoreBuilder::new()?;
    store.set_param(&parameters)?;
    store.add_cert(ca.clone())?;
    X509StoreContext::new()?.init(&store.build(), leaf, untrusted, |context| {
        let is_verified = context.verify_cert()?;
        let below_anchor = context.chain().map_or(0, |chain| chain.len().saturating_sub(1));
        let has_wrong_signature = context.error().as_raw() == ffi::X509_V_ERR_CERT_SIGNATURE_FAILURE;
        let unchecked = if has_wrong_signature { context.error_depth() as usize } else { 0 };
        *signatures += below_anchor.saturating_sub(unchecked).max(1);
        if !is_verified {
            let failed = context.current_cert().unwrap_or(leaf);
            let mut error = explain(context.error(), failed, context.error_depth())?;
            // OpenSSL checks the leaf's dates after all signatures of the chain, so the name in it can be believed.
            if context.error_depth() == 0
                && matches!(error.cause, AuthCause::CertificateExpired | AuthCause::CertificateNotYetValid)
            {
                let named = inspect::device_name(leaf).ok().map(|name| (anchor.tenant, name.into()));
                error.hint = Some(Box::new(DeviceHint { named, ..DeviceHint::default() }));
            }
            return Ok(Err(error));
        }
        let chain: Vec<&X509Ref> = context.chain().into_iter().flatten().collect();
        let Some((_, issued @ [_, ..])) = chain.split_last() else {
            return Ok(Err(
                AuthCause::BadCertificate.with_detail("is a tenant's CA, not a device's certificate")
            ));
        };
        let expiries: Result<Vec<_>, _> =
            chain.iter().map(|certificate| inspect::not_after(certificate)).collect();
        Ok(Ok(VerifiedCertificate {
            tenant: anchor.tenant,
            anchor: anchor.id,
            name: inspect::device_name(leaf).map(Into::into).map_err(Into::into),
            fingerprint: inspect::fingerprint(leaf)?,
            key: inspect::p256_key(leaf).map(Arc::new),
            chain: issued
                .iter()
                .zip(chain.iter().skip(1))
                .map(|(certificate, issuer)| inspect::serial(certificate, issuer))
                .collect::<Result<_, _>>()?,
            not_after: expiries?.into_iter().min().unwrap_or(now),
        }))
    })
}

/// Turns OpenSSL's error for the certificate at `depth` in the chain into the end of a sentence about the leaf.
fn explain(error: X509VerifyResult, failed: &X509Ref, depth: u32) -> Result<AuthError, ErrorStack> {
    let which_ca =
        if depth == 0 { String::new() } else { format!("has a CA \"{}\" that ", inspect::subject(failed)) };
    Ok(match error.as_raw() {
        ffi::X509_V_ERR_CERT_HAS_EXPIRED => AuthCause::CertificateExpired
            .with_detail(format!("{which_ca}expired at {}", inspect::not_after(failed)?)),
        ffi::X509_V_ERR_CERT_NOT_YET_VALID => AuthCause::CertificateNotYetValid
            .with_detail(format!("{which_ca}is not valid before {}", inspect::not_before(failed)?)),
        ffi::X509_V_ERR_EE_KEY_TOO_SMALL
        | ffi::X509_V_ERR_CA_KEY_TOO_SMALL
        | ffi::X509_V_ERR_CA_MD_TOO_WEAK => {
            AuthCause::WeakCertificate.with_detail(format!("{which_ca}is too weak: {}", error.error_string()))
        }
        ffi::X509_V_ERR_UNABLE_TO_GET_ISSUER_CERT
        | ffi::X509_V_ERR_UNABLE_TO_GET_ISSUER_CERT_LOCALLY
        | ffi::X509_V_ERR_DEPTH_ZERO_SELF_SIGNED_CERT
        | ffi::X509_V_ERR_SELF_SIGNED_CERT_IN_CHAIN
        | ffi::X509_V_ERR_CERT_SIGNATURE_FAILURE => AuthCause::UnknownCa.with_detail(error.error_string()),
        _ => {
            AuthCause::BadCertificate.with_detail(format!("{which_ca}is unusable: {}", error.error_string()))
        }
    })
}
