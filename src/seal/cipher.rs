//! The AEAD algorithms, their nonces, and the keys that are derived for each topic.

use std::{fmt, str::FromStr};

use ciborium::Value;
use openssl::{cipher::Cipher, cipher_ctx::CipherCtx, error::ErrorStack};
use ring::{aead, hkdf};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::{cbor, error::SealError};
use crate::model::{identity::Secret, path::TopicPath};

/// The AEAD algorithm of a group. It is stored and sent as its COSE number (RFC 9053).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "i8", try_from = "i8")]
pub enum Algorithm {
    Ccm = 10,
    Gcm = 1,
    ChaCha = 24,
}

/// Each algorithm's name in the COSE registry.
const NAMES: [(Algorithm, &str); 3] = [
    (Algorithm::Ccm, "AES-CCM-16-64-128"),
    (Algorithm::Gcm, "A128GCM"),
    (Algorithm::ChaCha, "ChaCha20/Poly1305"),
];

impl Algorithm {
    pub fn key_len(self) -> usize {
        if self == Self::ChaCha { 32 } else { 16 }
    }

    pub fn nonce_len(self) -> usize {
        if self == Self::Ccm { 13 } else { 12 }
    }

    pub fn tag_len(self) -> usize {
        if self == Self::Ccm { 8 } else { 16 }
    }

    /// Encrypts `plaintext`, and returns the ciphertext with the tag at its end.
    pub(super) fn seal(
        self,
        key: &Secret,
        nonce: &[u8],
        aad: &[u8],
        plaintext: &[u8],
    ) -> Result<Vec<u8>, SealError> {
        if self == Self::Ccm && plaintext.len() > u16::MAX.into() {
            return Err(SealError::Refused(format!(
                "{self} seals at most 65,535 bytes; for more, create the group with --alg A128GCM"
            )));
        }
        let mut text = plaintext.to_vec();
        let sealed = match self.ring(key, nonce) {
            Some((key, nonce)) => {
                key.seal_in_place_append_tag(nonce, aead::Aad::from(aad), &mut text).is_ok()
            }
            None => self == Self::Ccm && ccm(key, nonce, aad, &mut text, None).is_ok(),
        };
        if sealed { Ok(text) } else { Err(anyhow::anyhow!("{self} has failed").into()) }
    }

    /// Decrypts what [`Self::seal`] returned, or returns `None` if the tag does not verify.
    pub(super) fn open(self, key: &Secret, nonce: &[u8], aad: &[u8], ciphertext: &[u8]) -> Option<Vec<u8>> {
        let (body, tag) = ciphertext.split_at_checked(ciphertext.len().checked_sub(self.tag_len())?)?;
        let mut text = body.to_vec();
        let opened = match self.ring(key, nonce) {
            Some((key, nonce)) => key
                .open_in_place_separate_tag(nonce, aead::Aad::from(aad), tag.try_into().ok()?, &mut text, 0..)
                .is_ok(),
            None => self == Self::Ccm && ccm(key, nonce, aad, &mut text, Some(tag)).is_ok(),
        };
        opened.then_some(text)
    }

    /// The key and the nonce in ring's types. Returns `None` for CCM, which ring lacks and OpenSSL does instead.
    fn ring(self, key: &Secret, nonce: &[u8]) -> Option<(aead::LessSafeKey, aead::Nonce)> {
        let algorithm = match self {
            Self::Ccm => return None,
            Self::Gcm => &aead::AES_128_GCM,
            Self::ChaCha => &aead::CHACHA20_POLY1305,
        };
        Some((
            aead::LessSafeKey::new(aead::UnboundKey::new(algorithm, key.expose()).ok()?),
            aead::Nonce::try_assume_unique_for_key(nonce).ok()?,
        ))
    }
}

/// Runs AES-CCM on `text` in place. Given a `tag`, it decrypts and checks that tag. Without one, it encrypts and
/// appends the tag.
fn ccm(
    key: &Secret,
    nonce: &[u8],
    aad: &[u8],
    text: &mut Vec<u8>,
    tag: Option<&[u8]>,
) -> Result<(), ErrorStack> {
    let mut context = CipherCtx::new()?;
    let init = if tag.is_some() {
        openssl::cipher_ctx::CipherCtxRef::decrypt_init
    } else {
        openssl::cipher_ctx::CipherCtxRef::encrypt_init
    };
    init(&mut context, Some(Cipher::aes_128_ccm()), None, None)?;
    context.set_iv_length(nonce.len())?;
    match tag {
        Some(tag) => context.set_tag(tag)?,
        None => context.set_tag_length(8)?,
    }
    init(&mut context, None, Some(key.expose()), Some(nonce))?;
    let length = text.len();
    context.set_data_len(length)?;
    context.cipher_update(aad, None)?;
    context.cipher_update_inplace(text, length)?;
    if tag.is_none() {
        let mut made = [0; 8];
        context.tag(&mut made)?;
        text.extend(made);
    }
    Ok(())
}

/// One topic's key and Base IV under one of a group's secrets.
pub struct ContentKey {
    pub algorithm: Algorithm,
    pub key: Secret,
    pub base_iv: Secret,
}

impl ContentKey {
    /// Derives the key for `topic`. Each topic has its own, so a payload that is moved to another topic does not
    /// open.
    pub fn derive(
        secret: &Secret,
        group: &[u8],
        kid: &[u8],
        algorithm: Algorithm,
        topic: &TopicPath,
    ) -> Self {
        let part = |label: &str, length: usize| {
            let segments = Value::Array(topic.segments().map(Value::from).collect());
            let number = i8::from(algorithm);
            let info = [
                "coapost-v1".into(),
                group.into(),
                kid.into(),
                number.into(),
                segments,
                label.into(),
                (length as u64).into(),
            ];
            expand(secret, &cbor::encode(&cbor::array(info)), length)
        };
        Self { algorithm, key: part("Key", algorithm.key_len()), base_iv: part("IV", algorithm.nonce_len()) }
    }

    /// The nonce, built as in RFC 8613 5.2. `sender` has to be at least 6 bytes shorter than the nonce, and
    /// `sequence` below 2^40.
    pub fn nonce(&self, sender: &[u8], sequence: u64) -> Vec<u8> {
        let [_, _, _, number @ ..] = sequence.to_be_bytes();
        let padding = vec![0; self.algorithm.nonce_len().saturating_sub(6 + sender.len())];
        let plain = [&[sender.len() as u8][..], &padding, sender, &number].concat();
        plain.iter().zip(self.base_iv.expose()).map(|(byte, mask)| byte ^ mask).collect()
    }
}

/// The data that the cipher authenticates besides the plaintext: the Enc_structure of RFC 9052 5.3, with no
/// external data.
pub fn additional_data(protected: &[u8]) -> Vec<u8> {
    cbor::encode(&cbor::array(["Encrypt0".into(), protected.into(), Value::Bytes(vec![])]))
}

/// Derives `length` bytes from `secret` by HKDF-SHA-256 with an empty salt.
#[expect(clippy::expect_used, reason = "every length is that of a key or a nonce, far below HKDF's limit")]
pub fn expand(secret: &Secret, info: &[u8], length: usize) -> Secret {
    struct OutputLength(usize);
    impl hkdf::KeyType for OutputLength {
        fn len(&self) -> usize {
            self.0
        }
    }
    let extracted = hkdf::Salt::new(hkdf::HKDF_SHA256, &[]).extract(secret.expose());
    let mut output = Zeroizing::new(vec![0; length]);
    extracted
        .expand(&[info], OutputLength(length))
        .and_then(|keys| keys.fill(&mut output))
        .expect("HKDF refused a length");
    Secret::new(output.to_vec())
}

impl From<Algorithm> for i8 {
    fn from(algorithm: Algorithm) -> Self {
        algorithm as Self
    }
}

impl TryFrom<i8> for Algorithm {
    type Error = &'static str;

    fn try_from(number: i8) -> Result<Self, Self::Error> {
        NAMES
            .iter()
            .map(|(algorithm, _)| *algorithm)
            .find(|algorithm| i8::from(*algorithm) == number)
            .ok_or("unknown algorithm")
    }
}

/// Parses an algorithm's number, or its registered name in any case and with any punctuation.
impl FromStr for Algorithm {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let plain = |name: &str| name.to_lowercase().replace(|c: char| !c.is_ascii_alphanumeric(), "");
        let found = NAMES
            .iter()
            .find(|(algorithm, name)| plain(name) == plain(text) || i8::from(*algorithm).to_string() == text);
        found
            .map(|(algorithm, _)| *algorithm)
            .ok_or_else(|| format!("use one of: {}", NAMES.map(|(_, name)| name).join(", ")))
    }
}

impl fmt::Display for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match NAMES.iter().find(|(algorithm, _)| algorithm == self) {
            Some((_, name)) => f.write_str(name),
            None => Ok(()),
        }
    }
}
