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

/// Whether a chain to one of the two CAs could also verify to the other: they share a key, or one has signed the other.
pub fn overlap(one: &X509, other: &X509) -> bool {
    let has_same_key =
        one.public_key().is_ok_and(|key| other.public_key().is_ok_and(|other_key| key.public_eq(&other_key)));
    has_same_key || signed(one, other) || signed(other, one)
}

/// A list of CAs that knows for each one which other CA of the list has signed it, if any. The signatures are checked
/// only once, in [`Self::new`].
pub struct Hierarchy {
    cas: Vec<X509>,
    /// For each CA, the index of the first other one that has signed it.
    issuers: Vec<Option<usize>>,
}

impl Hierarchy {
    pub fn new(cas: Vec<X509>) -> Self {
        let issuer_of = |ca: &X509| cas.iter().position(|issuer| signed(issuer, ca) && issuer != ca);
        let issuers = cas.iter().map(issuer_of).collect();
        Self { cas, issuers }
    }

    /// Yields each CA with its issuer, in the order in which they were given.
    pub fn with_issuers(&self) -> impl Iterator<Item = (&X509, Option<&X509>)> {
        self.cas.iter().zip(self.issuers.iter().map(|issuer| self.cas.get((*issuer)?)))
    }

    /// Takes one flag for each CA, in the order of the CAs. Returns for each CA whether its own flag is set, or that of
    /// any CA above it in its chain.
    pub fn inherit(&self, flags: &[bool]) -> Vec<bool> {
        let is_flagged = |start: usize| {
            let chain = std::iter::successors(Some(start), |index| *self.issuers.get(*index)?);
            // The limit ends a loop of CAs that have signed each other.
            chain.take(self.cas.len()).any(|index| flags.get(index) == Some(&true))
        };
        (0..self.cas.len()).map(is_flagged).collect()
    }
}
