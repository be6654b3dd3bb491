//! The master key, under which private keys, pre-shared keys and saved sessions are stored.

use std::{io::Write, path::Path};

use anyhow::{Context, anyhow, ensure};
use data_encoding::HEXLOWER;
use openssl::{pkey::PKey, x509::X509};
use ring::{aead, error::Unspecified, hkdf};
use zeroize::Zeroizing;

use super::ownership::give_to_owner_of;
use crate::{
    model::identity::Secret,
    pki::KeyPair,
    util::{atomic_file::AtomicFile, random, text},
};

/// A master key file with less key material than this, or more bytes than the maximum, is refused.
const MIN_KEY_BYTES: usize = 32;
const MAX_KEY_BYTES: usize = 4096;

/// Encrypts what the store keeps secret, with ChaCha20-Poly1305 under a key that is derived from the master key.
///
/// The store reads the master key once when it opens. The labels of the derivation are part of the stored format.
pub struct Vault {
    encryption_key: aead::LessSafeKey,
    /// The root from which HKDF derives every key.
    root: hkdf::Prk,
}

impl Vault {
    /// Reads a master key file, which holds any random text or bytes. If the file is ASCII text, its encoding and the
    /// surrounding white space are ignored, so that the key survives being copied with an editor.
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        let bytes =
            Zeroizing::new(text::read_bytes(path, MAX_KEY_BYTES).context("cannot use the master key")?);
        let text = text::decode(&bytes).ok().filter(|text| text.is_ascii()).map(Zeroizing::new);
        let material = text.as_ref().map_or(bytes.as_slice(), |text| text.trim().as_bytes());
        ensure!(
            material.len() >= MIN_KEY_BYTES,
            "the master key {} is shorter than {MIN_KEY_BYTES} bytes",
            path.display()
        );
        let root = hkdf::Salt::new(hkdf::HKDF_SHA256, b"coapost master key").extract(material);
        let key = root
            .expand(&[b"store"], &aead::CHACHA20_POLY1305)
            .map_err(|Unspecified| anyhow!("cannot derive a key"))?;
        Ok(Self { encryption_key: aead::LessSafeKey::new(key.into()), root })
    }

    /// Derives 32 bytes for a use outside the store, which `info` names.
    pub fn derive(&self, info: &[&[u8]]) -> anyhow::Result<Secret> {
        let mut bytes = vec![0; 32];
        let filled = self.root.expand(info, hkdf::HKDF_SHA256).and_then(|key| key.fill(&mut bytes));
        filled.map_err(|Unspecified| anyhow!("cannot derive a key"))?;
        Ok(Secret::new(bytes))
    }

    pub fn read_or_create(path: &Path) -> anyhow::Result<Self> {
        if !path.exists() {
            create(path).with_context(|| format!("cannot create the master key {}", path.display()))?;
        }
        Self::read(path)
    }

    /// Encrypts a value, and returns its ciphertext, tag and nonce. The result decrypts only for the same `purpose`,
    /// so it cannot be moved to another row.
    pub fn seal(&self, purpose: &str, plaintext: &[u8]) -> anyhow::Result<Vec<u8>> {
        let nonce = random::bytes::<{ aead::NONCE_LEN }>();
        let mut sealed = Vec::with_capacity(plaintext.len() + aead::MAX_TAG_LEN + nonce.len());
        sealed.extend_from_slice(plaintext);
        let outcome = self.encryption_key.seal_in_place_append_tag(
            aead::Nonce::assume_unique_for_key(nonce),
            aead::Aad::from(purpose),
            &mut sealed,
        );
        outcome.map_err(|Unspecified| anyhow!("cannot encrypt the {purpose}"))?;
        sealed.extend(nonce);
        Ok(sealed)
    }

    /// Decrypts what [`Self::seal`] has returned for the same `purpose`.
    pub fn open(&self, purpose: &str, sealed: &[u8]) -> anyhow::Result<Secret> {
        let opened = sealed.split_last_chunk().and_then(|(body, nonce)| {
            let mut body = Zeroizing::new(body.to_vec());
            let plaintext = self.encryption_key.open_in_place(
                aead::Nonce::assume_unique_for_key(*nonce),
                aead::Aad::from(purpose),
                &mut body,
            );
            Some(Secret::new(plaintext.ok()?.to_vec()))
        });
        opened.with_context(|| format!("the stored {purpose} does not open under this master key"))
    }

    /// Encrypts the private key of `pair`, as PKCS#8.
    pub fn seal_key(&self, purpose: &str, pair: &KeyPair) -> anyhow::Result<Vec<u8>> {
        self.seal(purpose, &Zeroizing::new(pair.key.private_key_to_pkcs8()?))
    }

    /// Joins a certificate in DER with the private key that [`Self::seal_key`] has encrypted.
    pub fn open_key_pair(&self, purpose: &str, certificate: &[u8], sealed: &[u8]) -> anyhow::Result<KeyPair> {
        let key = PKey::private_key_from_pkcs8(self.open(purpose, sealed)?.expose())?;
        Ok(KeyPair { certificate: X509::from_der(certificate)?, chain: vec![], key })
    }
}

/// Writes a new master key file. The key is whole and on disk before anything is stored under it.
fn create(path: &Path) -> std::io::Result<()> {
    let mut key = AtomicFile::create(path)?;
    key.file.write_all(Zeroizing::new(HEXLOWER.encode(&random::bytes::<32>())).as_bytes())?;
    key.file.write_all(b"\n")?;
    give_to_owner_of(key.directory(), &key.file)?;
    key.finish()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sealed_value_opens_only_for_its_purpose_and_under_its_key_however_that_was_saved() {
        let directory = tempfile::tempdir().unwrap();
        let [original, copy, other] = ["a", "b", "c"].map(|name| directory.path().join(name));
        let sealed = Vault::read_or_create(&original).unwrap().seal("x", b"secret").unwrap();
        std::fs::write(
            &copy,
            format!("\u{feff}{} \r\n\r\n", std::fs::read_to_string(original).unwrap().trim()),
        )
        .unwrap();
        let vault = Vault::read(&copy).unwrap();
        assert_eq!(vault.open("x", &sealed).unwrap().expose(), b"secret");
        assert!(vault.open("y", &sealed).is_err() && vault.open("x", &sealed[..5]).is_err());
        assert!(Vault::read_or_create(&other).unwrap().open("x", &sealed).is_err());
    }
}

#[cfg(test)]
mod released_format;
