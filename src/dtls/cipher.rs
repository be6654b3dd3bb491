//! The AEAD ciphers and their key block (RFC 5246 6.3, RFC 5288, RFC 6655, RFC 7905), on ring and OpenSSL.

use std::cell::RefCell;

use openssl::{cipher::Cipher as Evp, cipher_ctx::CipherCtx, error::ErrorStack};
use ring::{aead, hmac};
use serde::{Deserialize, Serialize};
use zeroize::{ZeroizeOnDrop, Zeroizing};

/// The AEAD cipher that protects a session's records. It is saved with the session, so the variants' names are part
/// of the stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Cipher {
    Aes128Ccm8,
    Aes128Gcm,
    ChaCha20Poly1305,
}

impl Cipher {
    /// How many bytes of the nonce travel in the record.
    pub fn explicit_nonce_len(self) -> usize {
        if self == Self::ChaCha20Poly1305 { 0 } else { 8 }
    }

    pub fn tag_len(self) -> usize {
        if self == Self::Aes128Ccm8 { 8 } else { 16 }
    }

    fn key_len(self) -> usize {
        if self == Self::ChaCha20Poly1305 { 32 } else { 16 }
    }

    /// Expands the master secret with the SHA-256 PRF (RFC 5246 5). Returns the client's write key, and then the
    /// server's.
    pub fn key_block(self, master: &[u8], client_random: &[u8], server_random: &[u8]) -> [TrafficKey; 2] {
        let seed = [b"key expansion", server_random, client_random].concat();
        let secret = hmac::Key::new(hmac::HMAC_SHA256, master);
        let mut block = Zeroizing::new(Vec::with_capacity(96));
        let mut a = hmac::sign(&secret, &seed);
        while block.len() < 96 {
            let mut round = hmac::Context::with_key(&secret);
            round.update(a.as_ref());
            round.update(&seed);
            block.extend_from_slice(round.sign().as_ref());
            a = hmac::sign(&secret, a.as_ref());
        }
        let mut keys = [TrafficKey::default(), TrafficKey::default()];
        let mut block = block.iter();
        let mut fill = |to: &mut [u8], length: usize| {
            for (to, from) in to.iter_mut().take(length).zip(&mut block) {
                *to = *from;
            }
        };
        // The key block holds both keys first, and then both IVs.
        for key in &mut keys {
            fill(&mut key.key, self.key_len());
        }
        for key in &mut keys {
            fill(&mut key.iv, 12 - self.explicit_nonce_len());
        }
        keys
    }

    /// Encrypts `text` in place and fills `tag`.
    pub fn seal(
        self,
        key: &TrafficKey,
        counter: [u8; 8],
        aad: &[u8],
        text: &mut [u8],
        tag: &mut [u8],
    ) -> Option<()> {
        let nonce = key.nonce(counter);
        if self == Self::Aes128Ccm8 {
            return ccm(Direction::Seal, key.key.get(..16)?, &nonce, aad, text, tag);
        }
        let nonce = aead::Nonce::assume_unique_for_key(nonce);
        let made = self.ring_key(key)?.seal_in_place_separate_tag(nonce, aead::Aad::from(aad), text).ok()?;
        tag.copy_from_slice(made.as_ref());
        Some(())
    }

    /// Checks the tag at the end of `sealed` and decrypts the rest in place.
    pub fn open(self, key: &TrafficKey, counter: [u8; 8], aad: &[u8], sealed: &mut [u8]) -> Option<()> {
        let nonce = key.nonce(counter);
        if self == Self::Aes128Ccm8 {
            let (text, tag) = sealed.split_at_mut_checked(sealed.len().checked_sub(8)?)?;
            return ccm(Direction::Open, key.key.get(..16)?, &nonce, aad, text, tag);
        }
        let nonce = aead::Nonce::assume_unique_for_key(nonce);
        self.ring_key(key)?.open_in_place(nonce, aead::Aad::from(aad), sealed).ok().map(drop)
    }

    /// Builds ring's key schedule. It is rebuilt for each record, which keeps an idle session small.
    fn ring_key(self, key: &TrafficKey) -> Option<aead::LessSafeKey> {
        let algorithm = if self == Self::Aes128Gcm { &aead::AES_128_GCM } else { &aead::CHACHA20_POLY1305 };
        aead::UnboundKey::new(algorithm, key.key.get(..self.key_len())?).ok().map(aead::LessSafeKey::new)
    }
}

/// The key and the IV for one direction of a session, each padded with zeros to the largest size that a cipher
/// needs.
#[derive(Clone, Default, ZeroizeOnDrop, Serialize, Deserialize)]
pub struct TrafficKey {
    #[serde(with = "serde_bytes")]
    key: [u8; 32],
    #[serde(with = "serde_bytes")]
    iv: [u8; 12],
}

impl TrafficKey {
    /// The nonce for a record. Because the IV is padded with zeros, one XOR gives both AES's `salt || counter` and
    /// ChaCha20's `iv ^ counter`.
    fn nonce(&self, counter: [u8; 8]) -> [u8; 12] {
        let mut nonce = self.iv;
        for (byte, counter) in nonce.iter_mut().skip(4).zip(counter) {
            *byte ^= counter;
        }
        nonce
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Direction {
    Seal,
    Open,
}

/// One OpenSSL context for each direction, made at its first use.
struct CcmContexts {
    seal: Option<CipherCtx>,
    open: Option<CipherCtx>,
}

thread_local! {
    /// ring has no CCM, so OpenSSL does it. Setting up a context costs more than a record, so each thread keeps its
    /// own.
    static CCM: RefCell<CcmContexts> = const { RefCell::new(CcmContexts { seal: None, open: None }) };
}

/// Encrypts or decrypts `text` in place with AES-128-CCM-8. Sealing fills `tag`, and opening checks it.
fn ccm(
    direction: Direction,
    key: &[u8],
    nonce: &[u8],
    aad: &[u8],
    text: &mut [u8],
    tag: &mut [u8],
) -> Option<()> {
    let init = |context: &mut CipherCtx, cipher, key, nonce| match direction {
        Direction::Seal => context.encrypt_init(cipher, key, nonce),
        Direction::Open => context.decrypt_init(cipher, key, nonce),
    };
    let run = |contexts: &mut CcmContexts| -> Result<(), ErrorStack> {
        let slot = if direction == Direction::Seal { &mut contexts.seal } else { &mut contexts.open };
        let context = match slot {
            Some(context) => context,
            None => {
                let mut context = CipherCtx::new()?;
                init(&mut context, Some(Evp::aes_128_ccm()), None, None)?;
                context.set_iv_length(12)?;
                context.set_tag_length(8)?;
                slot.insert(context)
            }
        };
        init(context, None, Some(key), Some(nonce))?;
        if direction == Direction::Open {
            context.set_tag(tag)?;
        }
        context.set_data_len(text.len())?;
        context.cipher_update(aad, None)?;
        // When opening, this is also where the tag is checked.
        context.cipher_update_inplace(text, text.len())?;
        if direction == Direction::Seal {
            context.tag(tag)?;
        }
        Ok(())
    };
    CCM.with_borrow_mut(run).ok()
}
