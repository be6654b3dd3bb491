//! Encrypts and authenticates what crosses NATS, with AES-256-GCM and the subject as additional data.
//!
//! Each time a node starts, it picks a random sender id and derives a key from that id and the cluster's secret. No two
//! runs share a key, so a simple counter serves as the nonce. An encrypted message is laid out like this:
//!
//! ```text
//! ciphertext | tag (16 bytes) | format version (1) | sender id (16) | counter (8)
//! ```

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::anyhow;
use hashlink::LruCache;
use ring::{
    aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey},
    error::Unspecified,
    hkdf,
};
use zeroize::Zeroizing;

use crate::{model::identity::Secret, util::random};

const FORMAT_VERSION: u8 = 1;
/// How many senders' keys a receiver caches. The key of any other sender is derived again.
const MAX_CACHED_KEYS: usize = 512;

/// Identifies one run of one node.
type SenderId = [u8; 16];

/// Encrypts this node's messages. Any thread may use it.
pub struct Encryptor {
    sender: SenderId,
    key: LessSafeKey,
    counter: AtomicU64,
}

impl Encryptor {
    pub fn new(secret: &Secret) -> anyhow::Result<Self> {
        let sender = random::bytes();
        Ok(Self { sender, key: sender_key(secret, &sender)?, counter: AtomicU64::new(0) })
    }

    /// Encrypts `message` in place, and appends what a receiver needs to decrypt it.
    pub fn encrypt(&self, subject: &str, message: &mut Vec<u8>) -> Result<(), Unspecified> {
        let counter = self.counter.fetch_add(1, Relaxed).to_be_bytes();
        self.key.seal_in_place_append_tag(nonce_of(counter), Aad::from(subject), message)?;
        message.push(FORMAT_VERSION);
        message.extend(self.sender);
        message.extend(counter);
        Ok(())
    }
}

/// Decrypts the messages of all other nodes.
pub struct Decryptor {
    secret: Secret,
    keys: LruCache<SenderId, LessSafeKey>,
}

impl Decryptor {
    pub fn new(secret: &Secret) -> Self {
        Self { secret: secret.clone(), keys: LruCache::new(MAX_CACHED_KEYS) }
    }

    /// Decrypts `message` in place. Returns `None` unless a node of this cluster has sent it under this subject.
    pub fn decrypt<'a>(&mut self, subject: &[u8], message: &'a mut [u8]) -> Option<&'a [u8]> {
        let (rest, counter) = message.split_last_chunk_mut()?;
        let (rest, sender): (_, &mut SenderId) = rest.split_last_chunk_mut()?;
        let (version, ciphertext) = rest.split_last_mut()?;
        if *version != FORMAT_VERSION {
            return None;
        }
        let nonce = nonce_of(*counter);
        if let Some(key) = self.keys.get(sender) {
            return Some(key.open_in_place(nonce, Aad::from(subject), ciphertext).ok()?);
        }
        // A key is cached only once it has decrypted an authentic message, so that forged sender ids cannot push out
        // the real ones.
        let key = sender_key(&self.secret, sender).ok()?;
        let plaintext = key.open_in_place(nonce, Aad::from(subject), ciphertext).ok()?;
        self.keys.insert(*sender, key);
        Some(plaintext)
    }
}

/// Derives `N` bytes from the cluster's secret with HKDF-Expand and SHA-256 (RFC 5869).
pub fn derive<const N: usize>(secret: &Secret, info: &[&[u8]]) -> anyhow::Result<[u8; N]> {
    struct OutputLength(usize);

    impl hkdf::KeyType for OutputLength {
        fn len(&self) -> usize {
            self.0
        }
    }

    let mut output = [0; N];
    hkdf::Prk::new_less_safe(hkdf::HKDF_SHA256, secret.expose())
        .expand(info, OutputLength(N))
        .and_then(|material| material.fill(&mut output))
        .map_err(|Unspecified| anyhow!("cannot derive a key"))?;
    Ok(output)
}

fn sender_key(secret: &Secret, sender: &SenderId) -> anyhow::Result<LessSafeKey> {
    let bytes = Zeroizing::new(derive::<32>(secret, &[b"messages", sender])?);
    let key = UnboundKey::new(&AES_256_GCM, &*bytes).map_err(|Unspecified| anyhow!("cannot derive a key"))?;
    Ok(LessSafeKey::new(key))
}

/// The nonce is four zero bytes and the counter.
fn nonce_of(counter: [u8; 8]) -> Nonce {
    let mut nonce = [0; NONCE_LEN];
    let [_, _, _, _, tail @ ..] = &mut nonce;
    *tail = counter;
    Nonce::assume_unique_for_key(nonce)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_decrypts_only_unchanged_under_its_subject_and_its_clusters_secret() {
        let secret = Secret::new(vec![1; 32]);
        let encryptor = Encryptor::new(&secret).unwrap();
        let mut decryptor = Decryptor::new(&secret);
        let mut first = b"text".to_vec();
        let mut second = b"text".to_vec();
        encryptor.encrypt("a", &mut first).unwrap();
        encryptor.encrypt("a", &mut second).unwrap();
        assert_ne!(first[..4], second[..4]);
        for message in [&first, &second] {
            assert_eq!(decryptor.decrypt(b"a", &mut message.clone()), Some(&b"text"[..]));
        }

        assert_eq!(decryptor.decrypt(b"b", &mut first.clone()), None);
        let mut other_cluster = Decryptor::new(&Secret::new(vec![2; 32]));
        assert_eq!(other_cluster.decrypt(b"a", &mut first.clone()), None);
        for index in 0..first.len() {
            let mut changed = first.clone();
            changed[index] ^= 1;
            assert_eq!(decryptor.decrypt(b"a", &mut changed), None);
            let mut truncated = first[..index].to_vec();
            assert_eq!(decryptor.decrypt(b"a", &mut truncated), None);
        }
        assert_eq!(decryptor.keys.len(), 1);
    }
}
