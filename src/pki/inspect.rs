//! The facts that the broker takes from a certificate.

use openssl::{
    asn1::{Asn1Time, Asn1TimeRef},
    error::ErrorStack,
    nid::Nid,
    sha::sha256,
    x509::{X509NameRef, X509Ref},
};

use crate::{
    model::identity::{PublicKey, Serial, check_name},
    util::{der::children, text::printable, time::Timestamp},
};

/// The device that a certificate names: its one CN or, without a CN, its first DNS or URI alternative name.
pub fn device_name(certificate: &X509Ref) -> Result<String, String> {
    let mut common = certificate.subject_name().entries_by_nid(Nid::COMMONNAME);
    let name = match (common.next(), common.next()) {
        (Some(_), Some(_)) => return Err("the subject has two common names".into()),
        (Some(only), None) => only.data().to_string().map_err(|_| "the common name is not text")?,
        (None, _) => {
            let names = certificate.subject_alt_names();
            let first = names.iter().flatten().find_map(|name| name.dnsname().or(name.uri()));
            first.ok_or("there is no common name, and no DNS or URI alternative name")?.to_owned()
        }
    };
    check_name(&name).map(|()| name)
}

/// The certificate's subject, in a form that is safe to print.
pub fn subject(certificate: &X509Ref) -> String {
    describe(certificate.subject_name())
}

/// Formats a distinguished name for a message. A peer chooses the name, so it is shortened and escaped.
pub fn describe(name: &X509NameRef) -> String {
    let entries = name.entries().take(8).map(|entry| {
        let value: String = entry.data().to_string().unwrap_or_default().chars().take(64).collect();
        format!("{}={value}", entry.object().nid().short_name().unwrap_or("?"))
    });
    printable(&entries.collect::<Vec<_>>().join(", "))
}

/// The SHA-256 of `tbsCertificate`. The signature is left out, because ECDSA signatures are malleable: anyone can turn
/// a valid one into a different valid one.
pub fn fingerprint(certificate: &X509Ref) -> Result<[u8; 32], ErrorStack> {
    let der = certificate.to_der()?;
    Ok(sha256(children(&der).next().unwrap_or(&der)))
}

/// Identifies a certificate as a revocation list does: by its issuer and its serial number.
pub fn serial(certificate: &X509Ref, issuer: &X509Ref) -> Result<Serial, ErrorStack> {
    Ok(Serial { issuer: issuer_id(issuer)?, number: certificate.serial_number().to_bn()?.to_vec().into() })
}

/// The first 8 bytes of a CA's [`key_hash`]. Stored revocations name the CA by it, so its definition may never change.
pub fn issuer_id(authority: &X509Ref) -> Result<i64, ErrorStack> {
    Ok(key_hash(authority)?.first_chunk().copied().map_or(0, i64::from_be_bytes))
}

/// The SHA-256 of `subjectPublicKeyInfo`.
pub fn key_hash(certificate: &X509Ref) -> Result<[u8; 32], ErrorStack> {
    let der = certificate.to_der()?;
    Ok(sha256(key_info(&der).unwrap_or(&der)))
}

/// The certificate's public key, if it is an uncompressed point on P-256.
pub fn p256_key(certificate: &X509Ref) -> Option<PublicKey> {
    /// How `subjectPublicKeyInfo` begins for an uncompressed point on that curve.
    const START: &[u8] = b"\x30\x59\x30\x13\x06\x07\x2a\x86\x48\xce\x3d\x02\x01\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07\x03\x42\x00";
    key_info(&certificate.to_der().ok()?)?.strip_prefix(START)?.try_into().ok().map(PublicKey)
}

/// Cuts `subjectPublicKeyInfo` out of a certificate's DER, which is far quicker than having OpenSSL encode the key.
fn key_info(der: &[u8]) -> Option<&[u8]> {
    // The optional version has the tag 0xa0. The serial number, algorithm, issuer, validity and subject follow it.
    children(children(der).next()?).skip_while(|field| field.first() == Some(&0xa0)).nth(5)
}

pub fn not_after(certificate: &X509Ref) -> Result<Timestamp, ErrorStack> {
    timestamp(certificate.not_after())
}

pub fn not_before(certificate: &X509Ref) -> Result<Timestamp, ErrorStack> {
    timestamp(certificate.not_before())
}

fn timestamp(time: &Asn1TimeRef) -> Result<Timestamp, ErrorStack> {
    let since_epoch = Asn1Time::from_unix(0)?.diff(time)?;
    Ok(Timestamp((i64::from(since_epoch.days) * 86_400 + i64::from(since_epoch.secs)) * 1000))
}
