//! Imports certificate revocation lists (RFC 5280 section 5). Imports are cumulative: a later list never reinstates a
//! certificate that an earlier one has revoked.

use std::{cmp::Ordering, collections::HashSet};

use openssl::{
    error::ErrorStack,
    x509::{CrlReason, ReasonCode, X509, X509Crl, X509RevokedRef},
};
use serde::Serialize;

use super::{
    error::{AdminError, Result},
    lookup,
    operator::Operator,
    outcome::Committed,
    upload::Upload,
};
use crate::{
    model::identity::Serial,
    pki::{self, Hierarchy},
    store::control::{
        self, revocations::Distrust, tenants::Tenant, transaction::ControlTransaction, trust::TrustedCa,
    },
    util::text::counted,
};

/// The longest serial number in a list. RFC 5280 allows 20 bytes, and some CAs exceed that.
const MAX_SERIAL_BYTES: usize = 256;

/// The revocation lists of one file. They are parsed, but their signatures are not yet checked.
pub struct RevocationLists {
    label: String,
    lists: Vec<X509Crl>,
    intermediates: Vec<X509>,
}

impl RevocationLists {
    /// `issuer_file` holds the lists' signer with its chain. It is needed if the signer is an intermediate below a
    /// trusted CA.
    pub fn parse(file: Upload, issuer_file: Option<Upload>) -> Result<Self> {
        let label = file.label();
        let lists = file.parse(pki::MAX_CRL_BYTES, pki::parse_revocation_lists)?;
        let intermediates = match issuer_file {
            Some(file) => file.into_certificates()?,
            None => Vec::new(),
        };
        Ok(Self { label, lists, intermediates })
    }

    /// Returns the CAs that may sign a list: first the trusted ones, and then those of the given intermediates that
    /// have a chain to a trusted one.
    fn acceptable_signers(&self, trusted: &[TrustedCa]) -> Vec<X509> {
        let is_signed_by_trusted = |ca| trusted.iter().any(|top| pki::signed(&top.certificate, ca));
        let signed_by_trusted: Vec<bool> = self.intermediates.iter().map(is_signed_by_trusted).collect();
        let below_trusted = Hierarchy::new(self.intermediates.clone()).inherit(&signed_by_trusted);

        let mut signers: Vec<X509> = trusted.iter().map(|ca| ca.certificate.clone()).collect();
        for (ca, is_below_trusted) in self.intermediates.iter().zip(below_trusted) {
            if is_below_trusted {
                signers.push(ca.clone());
            }
        }
        signers
    }

    /// Checks that one of `signers` has signed each list, and returns what the lists revoke.
    fn into_serials(self, signers: &[X509]) -> Result<Vec<Serial>> {
        let mut serials = Vec::new();
        for list in self.lists {
            let Some(signer) = signer_of(&list, signers) else {
                return Err(AdminError::refused(format!(
                    "{} is not signed by a CA that this tenant trusts; if an intermediate signed it, give that with --issuer",
                    self.label
                )));
            };
            let issuer = pki::issuer_id(signer)?;
            for entry in list.get_revoked().into_iter().flatten().filter(|entry| !is_remove_from_crl(entry)) {
                let number = entry.serial_number().to_bn()?.to_vec();
                if number.len() > MAX_SERIAL_BYTES {
                    return Err(AdminError::invalid(format!(
                        "{} names a serial number of more than {MAX_SERIAL_BYTES} bytes",
                        self.label
                    )));
                }
                serials.push(Serial { issuer, number: number.into() });
            }
        }
        Ok(serials)
    }
}

/// What an import has revoked.
#[derive(Serialize)]
pub struct ImportedLists {
    /// How many certificates the lists name.
    pub listed: usize,
    /// How many of those were not revoked before.
    pub new: u64,
    pub tenant: String,
    /// The subjects of the CAs that were trusted, and are revoked by the lists.
    pub untrusted: Vec<String>,
}

/// Revokes every certificate that the lists name, and stops trusting the CAs among them. It does all of that
/// or nothing.
pub async fn import(
    operator: &Operator<'_>,
    tenant: &str,
    file: RevocationLists,
) -> Result<Committed<ImportedLists>> {
    let mut transaction = operator.begin(tenant).await?;
    let tenant = lookup::tenant(transaction.connection(), tenant).await?;
    let trusted = control::trust::list(transaction.connection(), &tenant).await?;
    let signers = file.acceptable_signers(&trusted);
    let label = file.label.clone();
    let serials = file.into_serials(&signers)?;
    let new = control::revocations::revoke_listed(&mut transaction, &tenant, &serials).await?;
    let untrusted = distrust_revoked(&mut transaction, &tenant, &trusted, &Hierarchy::new(signers)).await?;
    let result = ImportedLists { listed: serials.len(), new, tenant: tenant.name.clone(), untrusted };

    let mut detail = format!("{} listed, {} of them new", counted(result.listed, "certificate"), result.new);
    for subject in &result.untrusted {
        detail += &format!("; CA \"{subject}\" is among them or below one, and no longer trusted");
    }
    transaction.commit(&tenant.name, "tenant trust crl", &format!("{label}: {detail}")).await?;
    Ok(Committed { result, detail })
}

/// Stops trusting the revoked CAs among `trusted`, and returns their subjects. `known` has to begin with the CAs of
/// `trusted`, in the same order.
///
/// Verification stops at a trust anchor and does not check whether the anchor itself is revoked, so a revoked anchor
/// has to be removed.
async fn distrust_revoked(
    transaction: &mut ControlTransaction<'_>,
    tenant: &Tenant,
    trusted: &[TrustedCa],
    known: &Hierarchy,
) -> Result<Vec<String>> {
    let mut removed_ids = HashSet::new();
    let mut subjects = Vec::new();
    // Removing an anchor revokes its key, and with that any CA below another certificate for the same key.
    loop {
        let removed_before = removed_ids.len();
        let revoked = control::revocations::revoked_cas(transaction.connection(), tenant, known).await?;
        for (ca, is_revoked) in trusted.iter().zip(revoked) {
            if is_revoked && removed_ids.insert(ca.id) {
                control::revocations::distrust_ca(transaction, tenant, ca, Distrust::Revoked).await?;
                subjects.push(pki::subject(&ca.certificate));
            }
        }
        if removed_ids.len() == removed_before {
            return Ok(subjects);
        }
    }
}

fn signer_of<'a>(list: &X509Crl, candidates: &'a [X509]) -> Option<&'a X509> {
    // Each check hashes the whole list, so the CAs that have the name of the list's issuer are tried first.
    let (named, others): (Vec<&X509>, Vec<&X509>) = candidates
        .iter()
        .partition(|ca| ca.subject_name().try_cmp(list.issuer_name()).is_ok_and(Ordering::is_eq));
    let has_signed = |ca: &&X509| ca.public_key().is_ok_and(|key| list.verify(&key).unwrap_or(false));
    let signer = named.into_iter().chain(others).find(has_signed);
    // Each failed check leaves errors in OpenSSL's queue, where they would fail the thread's next call.
    drop(ErrorStack::get());
    signer
}

/// Whether the entry releases a certificate from hold, which a delta CRL does with the reason `removeFromCRL`.
fn is_remove_from_crl(entry: &X509RevokedRef) -> bool {
    let reason = entry.extension::<ReasonCode>().ok().flatten().and_then(|(_, code)| code.get_i64().ok());
    reason == Some(CrlReason::REMOVE_FROM_CRL.as_raw().into())
}
