//! Imports certificate revocation lists (RFC 5280 section 5). Imports are cumulative: a later list never reinstates a
//! certificate that an earlier one has revoked.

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
    trust,
    upload::Upload,
};
use crate::{
    pki,
    store::control::{self, revocations::Distrust, trust::TrustedCa},
    util::text::counted,
};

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
            Some(file) => file.parse(pki::MAX_FILE_BYTES, pki::parse_certificates)?,
            None => Vec::new(),
        };
        Ok(Self { label, lists, intermediates })
    }

    /// The CAs that may sign a list: the trusted ones, and the given intermediates that lead up to one of them.
    fn acceptable_signers(&self, trusted: &[TrustedCa]) -> Vec<X509> {
        let is_below_trusted =
            |ca: &&X509| trusted.iter().any(|top| pki::leads_to(ca, &top.certificate, &self.intermediates));
        let intermediates = self.intermediates.iter().filter(is_below_trusted);
        trusted.iter().map(|ca| &ca.certificate).chain(intermediates).cloned().collect()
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

/// Revokes every certificate that the lists name, and stops trusting the CAs among them.
pub async fn import(
    operator: &Operator<'_>,
    tenant: &str,
    file: RevocationLists,
) -> Result<Committed<ImportedLists>> {
    let mut transaction = operator.begin(tenant).await?;
    let tenant = lookup::tenant(transaction.connection(), tenant).await?;
    let trusted = control::trust::list(transaction.connection(), &tenant).await?;
    let signers = file.acceptable_signers(&trusted);
    let mut result = ImportedLists { listed: 0, new: 0, tenant: tenant.name.clone(), untrusted: Vec::new() };

    for list in &file.lists {
        let Some(signer) = signer_of(list, &signers) else {
            return Err(AdminError::refused(format!(
                "{} is not signed by a CA that this tenant trusts; if an intermediate signed it, give that with --issuer",
                file.label
            )));
        };
        let serials = revoked_serials(list)?;
        result.listed += serials.len();
        result.new +=
            control::revocations::revoke_for_issuer(&mut transaction, &tenant, signer, &serials).await?;
    }

    // Verification stops at a trust anchor and does not check whether the anchor itself is revoked, so a revoked anchor
    // has to be removed.
    for ca in &trusted {
        if trust::is_revoked(transaction.connection(), &tenant, &ca.certificate, &signers).await? {
            control::revocations::distrust_ca(&mut transaction, &tenant, ca, Distrust::Revoked).await?;
            result.untrusted.push(pki::subject(&ca.certificate));
        }
    }

    let mut detail = format!("{} listed, {} of them new", counted(result.listed, "certificate"), result.new);
    for subject in &result.untrusted {
        detail += &format!("; CA \"{subject}\" is among them or below one, and no longer trusted");
    }
    transaction.commit(&tenant.name, "tenant trust crl", &format!("{}: {detail}", file.label)).await?;
    Ok(Committed { result, detail })
}

fn signer_of<'a>(list: &X509Crl, candidates: &'a [X509]) -> Option<&'a X509> {
    let signer =
        candidates.iter().find(|ca| ca.public_key().is_ok_and(|key| list.verify(&key).unwrap_or(false)));
    // Each failed check leaves errors in OpenSSL's queue, where they would fail the thread's next call.
    drop(ErrorStack::get());
    signer
}

/// Returns the serial numbers that a list revokes. A delta CRL can also release a certificate from hold, with the
/// reason `removeFromCRL`, and such an entry is left out.
fn revoked_serials(list: &X509Crl) -> Result<Vec<Vec<u8>>> {
    let is_off_hold = |entry: &X509RevokedRef| {
        let reason = entry.extension::<ReasonCode>().ok().flatten().and_then(|(_, code)| code.get_i64().ok());
        reason == Some(CrlReason::REMOVE_FROM_CRL.as_raw().into())
    };
    let entries = list.get_revoked().into_iter().flatten().filter(|entry| !is_off_hold(entry));
    entries.map(|entry| Ok(entry.serial_number().to_bn()?.to_vec())).collect()
}
