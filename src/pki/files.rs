//! Reads certificates and keys from files, in any of the forms that `parse` accepts.

use std::path::Path;

use anyhow::Context;
use openssl::x509::X509;
use zeroize::Zeroizing;

use super::{
    issue::KeyPair,
    parse::{MAX_FILE_BYTES, parse_certificates, parse_key},
};
use crate::util::text;

/// Reads one or more certificates, and returns them in the file's order.
pub fn read_certificates(path: &Path) -> anyhow::Result<Vec<X509>> {
    parse_certificates(&path.display().to_string(), &read(path)?)
}

/// Reads a private key and finds its certificate. The other certificates of that file become the chain.
pub fn read_key_pair(certificate_file: &Path, key_file: &Path) -> anyhow::Result<KeyPair> {
    let mut chain = read_certificates(certificate_file)?;
    let key = parse_key(&key_file.display().to_string(), &read(key_file)?)?;
    let index = chain
        .iter()
        .position(|certificate| certificate.public_key().is_ok_and(|public| public.public_eq(&key)))
        .with_context(|| {
            format!("{} is not the key of {}", key_file.display(), certificate_file.display())
        })?;
    Ok(KeyPair { certificate: chain.remove(index), chain, key })
}

/// Reads a file into a buffer that is wiped on drop, since even a certificate's file may hold the key too.
fn read(path: &Path) -> anyhow::Result<Zeroizing<Vec<u8>>> {
    text::read_bytes(path, MAX_FILE_BYTES).map(Zeroizing::new)
}
