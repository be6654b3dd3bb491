//! The checks that a key or a CA certificate has to pass before coapost accepts it.

use openssl::{
    nid::Nid,
    pkey::{HasPublic, Id, PKeyRef},
    x509::X509,
};

use super::{
    chain::signed,
    cost::{COSTLY_KEY, has_costly_key, is_costly},
    inspect,
};
use crate::util::time::Timestamp;

/// OpenSSL's security level 2: keys of at least 112 bits of strength (RSA 2048, P-224), and no SHA-1 or MD5.
pub const AUTH_LEVEL: i32 = 2;
/// The strength that [`AUTH_LEVEL`] asks of a key.
const MIN_SECURITY_BITS: u32 = 112;
const TOO_WEAK: &str = "has too weak a key; use at least RSA 2048 or P-256";

/// Checks that the broker would accept a device's handshake that is signed with `key`. The error completes the sentence
/// "certificate X ...".
pub fn check_key(key: &PKeyRef<impl HasPublic>) -> Result<(), &'static str> {
    if is_costly(key) {
        return Err(COSTLY_KEY);
    }
    check_own_key(key)
}

/// Checks that a handshake can be signed with `key`. The error completes the sentence "certificate X ...".
pub fn check_own_key(key: &PKeyRef<impl HasPublic>) -> Result<(), &'static str> {
    let curve = key.ec_key().ok().and_then(|key| key.group().curve_name());
    match key.id() {
        Id::RSA if key.security_bits() < MIN_SECURITY_BITS => Err(TOO_WEAK),
        Id::RSA => Ok(()),
        _ if matches!(curve, Some(Nid::X9_62_PRIME256V1 | Nid::SECP384R1 | Nid::SECP521R1)) => Ok(()),
        _ => Err("has a kind of key that is not offered; use P-256, P-384, P-521 or RSA"),
    }
}

/// Checks that a certificate can serve as a trust anchor: it is a CA, strong enough, quick to check and not expired.
/// The error completes the sentence "certificate X ...".
pub fn check_authority(certificate: &X509, now: Timestamp) -> Result<(), String> {
    let unreadable = |_| "cannot be read".to_owned();
    if has_costly_key(certificate) {
        return Err(COSTLY_KEY.into());
    }
    if !is_authority(certificate) {
        return Err("is no CA; give the certificate of the CA that signs the devices' certificates".into());
    }
    if certificate.public_key().map_err(unreadable)?.security_bits() < MIN_SECURITY_BITS {
        return Err(TOO_WEAK.into());
    }
    match inspect::not_after(certificate).map_err(unreadable)? {
        expiry if expiry <= now => Err(format!("expired at {expiry}")),
        _ => Ok(()),
    }
}

/// Whether the certificate is that of a CA.
pub fn is_authority(certificate: &X509) -> bool {
    // The openssl crate has no accessor for the basic constraints, so they are read from OpenSSL's text form.
    let text = String::from_utf8_lossy(&certificate.to_text().unwrap_or_default()).into_owned();
    let mut constraints =
        text.lines().skip_while(|line| !line.trim_start().starts_with("X509v3 Basic Constraints"));
    // A self-signed version 1 certificate has no extensions to say that it is a CA.
    constraints.nth(1).is_some_and(|line| line.trim_start().starts_with("CA:TRUE"))
        || (certificate.version() == 0 && signed(certificate, certificate))
}

/// Removes and returns the end-entity certificate of a file: the first that is no CA, or else the very first.
pub fn take_leaf(chain: &mut Vec<X509>) -> Option<X509> {
    let index = chain.iter().position(|certificate| !is_authority(certificate)).unwrap_or(0);
    (index < chain.len()).then(|| chain.remove(index))
}
