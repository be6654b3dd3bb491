//! A NATS user's NKey, which is an Ed25519 key. It comes from a `.creds` file with a JWT and a seed, or from a
//! seed alone.

use std::path::Path;

use anyhow::Context;
use data_encoding::{BASE32_NOPAD, BASE64URL_NOPAD};
use ring::signature::{Ed25519KeyPair, KeyPair};
use zeroize::Zeroizing;

use crate::util::text;

/// The largest credentials file that is read. A larger one is refused.
const MAX_FILE_BYTES: usize = 64 << 10;
/// The first byte of a user's encoded public key, which makes its base32 text start with `U`.
const USER_KEY_PREFIX: u8 = 20 << 3;
/// The text of a user's seed starts with this.
const USER_SEED_START: &str = "SU";
/// Every JWT starts with this, which is `{"` and the start of a letter in base64.
const JWT_START: &str = "eyJ";

/// The key with which the handshake signs the server's nonce, to prove who the user is.
pub struct NkeyCredentials {
    /// The user's JWT. Without one, the server has to know the user by its public key.
    pub jwt: Option<String>,
    key: Ed25519KeyPair,
}

impl NkeyCredentials {
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        let text = Zeroizing::new(text::read_file(path, MAX_FILE_BYTES)?);
        // A `.creds` file also has lines of prose, which are told apart by their spaces.
        let find_line =
            |start| text.lines().map(str::trim).find(|line| line.starts_with(start) && !line.contains(' '));
        let seed = find_line(USER_SEED_START).with_context(|| {
            format!("{} has no line with a NATS user's seed, which starts with SU", path.display())
        })?;
        let key =
            key_from_seed(seed).with_context(|| format!("the seed in {} is damaged", path.display()))?;
        Ok(Self { jwt: find_line(JWT_START).map(Into::into), key })
    }

    /// Encodes the public key as NATS does: a prefix, the key and a checksum, in base32.
    pub fn public_key(&self) -> String {
        let mut bytes = vec![USER_KEY_PREFIX];
        bytes.extend_from_slice(self.key.public_key().as_ref());
        bytes.extend(checksum(&bytes));
        BASE32_NOPAD.encode(&bytes)
    }

    pub fn sign(&self, nonce: &str) -> String {
        BASE64URL_NOPAD.encode(self.key.sign(nonce.as_bytes()).as_ref())
    }
}

/// A seed is the base32 of two bytes that name its kind, the 32 bytes of an Ed25519 seed, and a checksum.
fn key_from_seed(seed: &str) -> Option<Ed25519KeyPair> {
    let bytes = Zeroizing::new(BASE32_NOPAD.decode(seed.as_bytes()).ok()?);
    let (body, expected_checksum) = bytes.split_last_chunk()?;
    if checksum(body) != *expected_checksum {
        return None;
    }
    Ed25519KeyPair::from_seed_unchecked(body.get(2..)?).ok()
}

fn checksum(bytes: &[u8]) -> [u8; 2] {
    crc::Crc::<u16>::new(&crc::CRC_16_XMODEM).checksum(bytes).to_le_bytes()
}
