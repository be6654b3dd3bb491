//! The master key, under which private keys, pre-shared keys and saved sessions are stored.

use std::{io::Write, path::Path};

use anyhow::{Context, anyhow, ensure};
use data_encoding::HEXLOWER;
use openssl::{pkey::PKey, x509::X509};
use ring::{aead, hkdf};
use zeroize::Zeroizing;

use super::private::give_to_owner_of;
use crate::{
    model::identity::Secret,
    pki::KeyPair,
    util::{atomic_file::AtomicFile, random, text},
};

const MIN_KEY_BYTES: usize = 32;
const MAX_KEY_BYTES: usize = 4096;

pub struct Vault(aead::LessSafeKey, hkdf::Prk);

impl Vault {
    /// The file holds any random text or bytes. Text counts without its encoding and surrounding white space.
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
        let secret = hkdf::Salt::new(hkdf::HKDF_SHA256, b"coapost master key").extract(material);
        let key = secret
            .expand(&[b"store"], &aead::CHACHA20_POLY1305)
            .map_err(|_| anyhow!("cannot derive a key"))?;
        Ok(Self(aead::LessSafeKey::new(key.into()), secret))
    }

    /// 32 bytes for a use outside the store, which `info` names.
    pub fn derive(&self, info: &[&[u8]]) -> anyhow::Result<Secret> {
        let mut bytes = vec![0; 32];
        let filled = self.1.expand(info, hkdf::HKDF_SHA256).and_then(|key| key.fill(&mut bytes));
        filled.map(|()| Secret::new(bytes)).map_err(|_| anyhow!("cannot derive a key"))
    }

    pub fn read_or_create(path: &Path) -> anyhow::Result<Self> {
        if !path.exists() {
            create(path).with_context(|| format!("cannot create the master key {}", path.display()))?;
        }
        Self::read(path)
    }

    /// The result opens only for the same `purpose`, so it cannot be moved to another row.
    pub fn seal(&self, purpose: &str, plaintext: &[u8]) -> anyhow::Result<Vec<u8>> {
        let nonce = random::bytes::<{ aead::NONCE_LEN }>();
        let mut sealed = Vec::with_capacity(plaintext.len() + aead::MAX_TAG_LEN + nonce.len());
        sealed.extend_from_slice(plaintext);
        let outcome = self.0.seal_in_place_append_tag(
            aead::Nonce::assume_unique_for_key(nonce),
            aead::Aad::from(purpose),
            &mut sealed,
        );
        outcome.map_err(|_| anyhow!("cannot encrypt the {purpose}"))?;
        sealed.extend(nonce);
        Ok(sealed)
    }

    pub fn open(&self, purpose: &str, sealed: &[u8]) -> anyhow::Result<Secret> {
        let opened = sealed.split_last_chunk().and_then(|(body, nonce)| {
            let mut body = Zeroizing::new(body.to_vec());
            let plaintext = self.0.open_in_place(
                aead::Nonce::assume_unique_for_key(*nonce),
                aead::Aad::from(purpose),
                &mut body,
            );
            Some(Secret::new(plaintext.ok()?.to_vec()))
        });
        opened.with_context(|| format!("the stored {purpose} does not open under this master key"))
    }

    pub fn seal_key(&self, purpose: &str, pair: &KeyPair) -> anyhow::Result<Vec<u8>> {
        self.seal(purpose, &Zeroizing::new(pair.key.private_key_to_pkcs8()?))
    }

    pub fn open_key_pair(&self, purpose: &str, certificate: &[u8], sealed: &[u8]) -> anyhow::Result<KeyPair> {
        let key = PKey::private_key_from_pkcs8(self.open(purpose, sealed)?.expose())?;
        Ok(KeyPair { certificate: X509::from_der(certificate)?, chain: vec![], key })
    }
}

/// The key is whole and on disk before anything is stored under it.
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
