//! Finds out which certificate has signed which. These functions check signatures only, and not dates or constraints.

use openssl::{
    error::ErrorStack,
    x509::{X509, X509VerifyResult},
};

/// Whether `issuer` has signed `certificate`.
pub fn signed(issuer: &X509, certificate: &X509) -> bool {
    let verifies = issuer.issued(certificate) == X509VerifyResult::OK
        && issuer.public_key().is_ok_and(|key| certificate.verify(&key).unwrap_or(false));
    // A failed check leaves errors in OpenSSL's queue, where they would fail the thread's next call.
    drop(ErrorStack::get());
    verifies
}

/// Yields `start`, its issuer among `known`, the issuer of that one, and so on.
pub fn issuer_chain<'a>(start: &'a X509, known: &'a [X509]) -> impl Iterator<Item = &'a X509> {
    let issuer_of = |certificate: &&X509| {
        known.iter().find(|issuer| issuer != certificate && signed(issuer, certificate))
    };
    // The limit ends a loop of CAs that have signed each other.
    std::iter::successors(Some(start), issuer_of).take(known.len() + 1)
}

/// Whether `top` has signed `start`, directly or through intermediates among `known`.
pub fn leads_to(start: &X509, top: &X509, known: &[X509]) -> bool {
    issuer_chain(start, known).any(|certificate| signed(top, certificate))
}

/// Whether a chain to one of the two CAs could also verify to the other, as far as the intermediates in `known` show.
pub fn overlap(one: &X509, other: &X509, known: &[X509]) -> bool {
    let has_same_key =
        one.public_key().is_ok_and(|key| other.public_key().is_ok_and(|other_key| key.public_eq(&other_key)));
    has_same_key || leads_to(one, other, known) || leads_to(other, one, known)
}
