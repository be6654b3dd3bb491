//! What a key or a CA must be like before it is taken into use.

use openssl::{
    error::ErrorStack,
    nid::Nid,
    pkey::{HasPublic, Id, PKeyRef},
    x509::{X509, X509VerifyResult},
};

use super::inspect;
use crate::util::time::Timestamp;

/// The strength that `AUTH_LEVEL` asks of a key.
const MIN_SECURITY_BITS: u32 = 112;
const TOO_WEAK: &str = "has too weak a key; use at least RSA 2048 or P-256";

/// Whether a handshake can be signed with `key`. The error completes the sentence "certificate X ...".
pub fn check_key(key: &PKeyRef<impl HasPublic>) -> Result<(), &'static str> {
    let curve = key.ec_key().ok().and_then(|key| key.group().curve_name());
    match key.id() {
        Id::RSA if key.security_bits() < MIN_SECURITY_BITS => Err(TOO_WEAK),
        Id::RSA => Ok(()),
        _ if matches!(curve, Some(Nid::X9_62_PRIME256V1 | Nid::SECP384R1 | Nid::SECP521R1)) => Ok(()),
        _ => Err("has a kind of key that is not offered; use P-256, P-384, P-521 or RSA"),
    }
}

/// The error completes the sentence "certificate X ...".
pub fn check_authority(certificate: &X509, now: Timestamp) -> Result<(), String> {
    let unreadable = |_| "cannot be read".to_owned();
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

pub fn is_authority(certificate: &X509) -> bool {
    let text = String::from_utf8_lossy(&certificate.to_text().unwrap_or_default()).into_owned();
    let mut constraints =
        text.lines().skip_while(|line| !line.trim_start().starts_with("X509v3 Basic Constraints"));
    // A self-signed version 1 certificate has no extensions to say that it is a CA.
    constraints.nth(1).is_some_and(|line| line.trim_start().starts_with("CA:TRUE"))
        || (certificate.version() == 0 && signed(certificate, certificate))
}

/// Takes out of a file's certificates the first that is no CA, or else the first.
pub fn take_leaf(chain: &mut Vec<X509>) -> Option<X509> {
    let place = chain.iter().position(|link| !is_authority(link)).unwrap_or(0);
    (place < chain.len()).then(|| chain.remove(place))
}

/// Whether a chain to one of the two CAs could also verify to the other, as far as `known` shows.
pub fn overlap(one: &X509, other: &X509, known: &[X509]) -> bool {
    let same_key =
        one.public_key().is_ok_and(|key| other.public_key().is_ok_and(|theirs| key.public_eq(&theirs)));
    same_key || leads_to(one, other, known) || leads_to(other, one, known)
}

/// Whether `top` has signed `start`, or one of `known` that leads up from it.
pub fn leads_to(start: &X509, top: &X509, known: &[X509]) -> bool {
    upwards(start, known).any(|link| signed(top, link))
}

/// `start`, and then each one's issuer among `known`.
pub fn upwards<'a>(start: &'a X509, known: &'a [X509]) -> impl Iterator<Item = &'a X509> {
    let above = |link: &&X509| known.iter().find(|issuer| issuer != link && signed(issuer, link));
    std::iter::successors(Some(start), above).take(known.len() + 1)
}

pub fn signed(issuer: &X509, certificate: &X509) -> bool {
    let verifies = issuer.issued(certificate) == X509VerifyResult::OK
        && issuer.public_key().is_ok_and(|key| certificate.verify(&key).unwrap_or(false));
    drop(ErrorStack::get());
    verifies
}
