//! Parses certificates, requests, revocation lists and keys, in whatever form a tool or an editor left them.
//!
//! Each function takes the bytes of a file in PEM or DER, and a `label` by which its messages name that file.

use anyhow::{Context, bail, ensure};
use openssl::{
    pkey::{PKey, Private, Public},
    x509::{X509, X509Crl, X509Req},
};
use rustls_pki_types::pem::{PemObject, SectionKind};
use zeroize::Zeroizing;

use crate::{model::identity::Secret, util::text};

/// The largest file of certificates, of a key or of a request. Callers refuse a larger one before they parse it.
pub const MAX_FILE_BYTES: usize = 1 << 20;
/// The same limit for a file of revocation lists. It allows over a million entries.
pub const MAX_CRL_BYTES: usize = 64 << 20;
/// The most revocation lists in one file.
const MAX_CRLS: usize = 1000;

/// Parses one or more certificates, and returns them in the file's order.
pub fn parse_certificates(label: &str, bytes: &[u8]) -> anyhow::Result<Vec<X509>> {
    let parse = |der: &Secret| {
        X509::from_der(der.expose()).ok().with_context(|| format!("{label} is no certificate in PEM or DER"))
    };
    der_sections(label, bytes, &[SectionKind::Certificate], "certificate")?.iter().map(parse).collect()
}

/// Returns the public key of a certificate request, which must be signed with that key.
pub fn parse_request(label: &str, bytes: &[u8]) -> anyhow::Result<PKey<Public>> {
    let sections = der_sections(label, bytes, &[SectionKind::Csr], "certificate request")?;
    let request = sections.first().and_then(|der| X509Req::from_der(der.expose()).ok());
    let request = request.with_context(|| format!("{label} is no certificate request in PEM or DER"))?;
    let key = request.public_key().ok().filter(|key| request.verify(key).unwrap_or(false));
    key.with_context(|| format!("the signature of the request {label} does not verify"))
}

/// Parses one or more revocation lists. Their signatures are not checked.
pub fn parse_revocation_lists(label: &str, bytes: &[u8]) -> anyhow::Result<Vec<X509Crl>> {
    let parse = |der: &Secret| {
        X509Crl::from_der(der.expose())
            .ok()
            .with_context(|| format!("{label} is no revocation list in PEM or DER"))
    };
    let sections = der_sections(label, bytes, &[SectionKind::Crl], "revocation list")?;
    ensure!(sections.len() <= MAX_CRLS, "{label} holds more than the limit of {MAX_CRLS} revocation lists");
    sections.iter().map(parse).collect()
}

/// Parses the first private key of a file. An encrypted key is refused.
pub fn parse_key(label: &str, bytes: &[u8]) -> anyhow::Result<PKey<Private>> {
    let kinds = [SectionKind::PrivateKey, SectionKind::EcPrivateKey, SectionKind::RsaPrivateKey];
    let sections = der_sections(label, bytes, &kinds, "private key")?;
    let key = sections.first().and_then(|der| PKey::private_key_from_der(der.expose()).ok());
    key.with_context(|| format!("{label} is no private key in PEM or DER"))
}

/// Returns the DER of each PEM section of one of `kinds`, which messages call `noun`. A file that is not PEM is
/// taken as one DER object. Any file may hold a private key, so every copy is wiped.
fn der_sections(label: &str, bytes: &[u8], kinds: &[SectionKind], noun: &str) -> anyhow::Result<Vec<Secret>> {
    // The text around the sections may be in any code page.
    let text = Zeroizing::new(text::decode(bytes).unwrap_or_else(|_| String::from_utf8_lossy(bytes).into()));
    if !text.contains("-----BEGIN ") {
        return Ok(vec![Secret::new(bytes.to_vec())]);
    }
    let trimmed = Zeroizing::new(text.lines().flat_map(|line| [line.trim(), "\n"]).collect::<String>());
    // Windows and Java give a request the PEM label `NEW CERTIFICATE REQUEST`.
    let pem = Zeroizing::new(trimmed.replace(" NEW CERTIFICATE REQUEST", " CERTIFICATE REQUEST"));
    if kinds.contains(&SectionKind::PrivateKey) && pem.contains("ENCRYPTED") {
        bail!("{label} holds an encrypted key; decrypt it first");
    }
    let mut sections = Vec::new();
    for section in <(SectionKind, Vec<u8>)>::pem_slice_iter(pem.as_bytes()) {
        let (kind, der) = section.ok().with_context(|| format!("{label} has a damaged PEM section"))?;
        let der = Secret::new(der);
        if kinds.contains(&kind) {
            sections.push(der);
        }
    }
    ensure!(!sections.is_empty(), "{label} holds no {noun}");
    Ok(sections)
}
