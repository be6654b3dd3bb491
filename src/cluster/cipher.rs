//! Seals what crosses NATS: AES-256-GCM, with the subject as additional data.
//!
//! Each run of a node derives a key of its own from the cluster's secret and a random name, and counts its nonces.
//! A message is the ciphertext with its tag, then the format, that name and the nonce.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::anyhow;
use hashlink::LruCache;
use ring::{
    aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey},
    hkdf,
};
use zeroize::Zeroizing;

use crate::{model::identity::Secret, util::random};

const FORMAT: u8 = 1;
/// How many senders' keys are kept. Another's is derived again.
const KEPT_KEYS: usize = 512;

type Name = [u8; 16];

pub struct Sealer {
    name: Name,
    key: LessSafeKey,
    count: AtomicU64,
}

impl Sealer {
    pub fn new(secret: &Secret) -> anyhow::Result<Self> {
        let name = random::bytes();
        Ok(Self { name, key: key_of(secret, &name)?, count: AtomicU64::new(0) })
    }

    pub fn seal(&self, subject: &str, message: &mut Vec<u8>) -> Option<()> {
        let count = self.count.fetch_add(1, Relaxed).to_be_bytes();
        self.key.seal_in_place_append_tag(nonce_of(count), Aad::from(subject), message).ok()?;
        message.push(FORMAT);
        message.extend(self.name);
        message.extend(count);
        Some(())
    }
}

pub struct Opener {
    secret: Secret,
    keys: LruCache<Name, LessSafeKey>,
}

impl Opener {
    pub fn new(secret: &Secret) -> Self {
        Self { secret: secret.clone(), keys: LruCache::new(KEPT_KEYS) }
    }

    pub fn open<'a>(&mut self, subject: &[u8], message: &'a mut [u8]) -> Option<&'a [u8]> {
        let (rest, count) = message.split_last_chunk_mut()?;
        let (rest, name): (_, &mut Name) = rest.split_last_chunk_mut()?;
        let (_, sealed) = rest.split_last_mut().filter(|(format, _)| **format == FORMAT)?;
        let (nonce, aad) = (nonce_of(*count), Aad::from(subject));
        if let Some(key) = self.keys.get(name) {
            return key.open_in_place(nonce, aad, sealed).ok().map(|opened| &*opened);
        }
        let key = key_of(&self.secret, name).ok()?;
        let opened = key.open_in_place(nonce, aad, sealed).ok()?;
        self.keys.insert(*name, key);
        Some(opened)
    }
}

fn nonce_of(count: [u8; 8]) -> Nonce {
    let [a, b, c, d, e, f, g, h] = count;
    let nonce: [u8; NONCE_LEN] = [0, 0, 0, 0, a, b, c, d, e, f, g, h];
    Nonce::assume_unique_for_key(nonce)
}

fn key_of(secret: &Secret, name: &Name) -> anyhow::Result<LessSafeKey> {
    let bytes = Zeroizing::new(derive::<32>(secret, &[b"messages", name])?);
    UnboundKey::new(&AES_256_GCM, &*bytes).map(LessSafeKey::new).map_err(|_| anyhow!("cannot derive a key"))
}

/// HKDF-SHA-256.
pub fn derive<const N: usize>(secret: &Secret, info: &[&[u8]]) -> anyhow::Result<[u8; N]> {
    struct Length(usize);
    impl hkdf::KeyType for Length {
        fn len(&self) -> usize {
            self.0
        }
    }
    let (mut bytes, secret) = ([0; N], hkdf::Prk::new_less_safe(hkdf::HKDF_SHA256, secret.expose()));
    let filled = secret.expand(info, Length(N)).and_then(|key| key.fill(&mut bytes));
    filled.map(|()| bytes).map_err(|_| anyhow!("cannot derive a key"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_opens_only_unchanged_under_its_subject_and_its_clusters_secret() {
        let (secret, mut sealed, mut again) = (Secret::new(vec![1; 32]), b"text".to_vec(), b"text".to_vec());
        let (sealer, mut opener) = (Sealer::new(&secret).unwrap(), Opener::new(&secret));
        sealer.seal("a", &mut sealed).and(sealer.seal("a", &mut again)).unwrap();
        assert_ne!(sealed[..4], again[..4]);
        for message in [&sealed, &again] {
            assert_eq!(opener.open(b"a", &mut message.clone()), Some(&b"text"[..]));
        }
        assert_eq!(opener.open(b"b", &mut sealed.clone()), None);
        assert_eq!(Opener::new(&Secret::new(vec![2; 32])).open(b"a", &mut sealed.clone()), None);
        for place in 0..sealed.len() {
            let mut changed = sealed.clone();
            changed[place] ^= 1;
            assert_eq!(
                (opener.open(b"a", &mut changed), opener.open(b"a", &mut sealed[..place].to_vec())),
                (None, None)
            );
        }
        assert_eq!(opener.keys.len(), 1);
    }
}
