//! Certificates: issuing them, reading them, and finding the tenant that a chain belongs to.

mod anchors;
mod files;
mod inspect;
mod issue;
mod tls;
mod vetting;

use openssl::{
    pkey::{PKey, Private},
    x509::X509,
};

pub use self::{
    anchors::{Anchor, Anchors},
    files::{
        IdentityDir, WrittenFiles, read_certificates, read_key_pair, read_request, read_revocation_lists,
    },
    inspect::{
        device_name, fingerprint, issuer_id, key_hash, not_after, not_before, p256_key, serial, subject,
    },
    issue::{Profile, new_key},
    tls::{peer_chain, present},
    vetting::{check_authority, check_key, is_authority, leads_to, overlap, signed, take_leaf, upwards},
};

/// OpenSSL's level 2: keys of at least 112 bits of strength (RSA 2048, P-224), and no SHA-1 or MD5.
pub const AUTH_LEVEL: i32 = 2;

/// A certificate with its private key.
#[derive(Clone)]
pub struct KeyPair {
    pub certificate: X509,
    /// The intermediates to send with it.
    pub chain: Vec<X509>,
    pub key: PKey<Private>,
}

#[cfg(test)]
mod released_format;
