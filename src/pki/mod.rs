//! X.509 certificates: issuing them, reading them, and finding the tenant that a chain belongs to.
//!
//! The admin commands issue and check certificates, and a broker verifies a device's chain with [`Anchors`] in each
//! handshake. The `parse_` functions take bytes, and the `read_` functions do the same for a path.

mod anchors;
mod chain;
mod checks;
mod cost;
mod files;
mod identity_dir;
mod inspect;
mod issue;
mod parse;
pub mod ssl_reason;
mod tls;

pub use self::{
    anchors::{Anchor, Anchors},
    chain::{Hierarchy, overlap, signed},
    checks::{AUTH_LEVEL, check_authority, check_key, check_own_key, is_authority, take_leaf},
    cost::{MAX_HANDSHAKE_BYTES, check_chain_length, check_named_curves, has_costly_key},
    files::{read_certificates, read_key_pair},
    identity_dir::{IdentityDir, IdentityFile, WrittenFiles},
    inspect::{
        device_name, fingerprint, issuer_id, key_hash, not_after, not_before, p256_key, serial, subject,
    },
    issue::{KeyPair, Profile, new_key},
    parse::{MAX_CRL_BYTES, MAX_FILE_BYTES, parse_certificates, parse_request, parse_revocation_lists},
    tls::{costly_key_error, peer_alert, peer_chain, present, ssl_reason_code},
};

#[cfg(test)]
mod released_format;
