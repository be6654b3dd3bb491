//! A NATS user's key: a `.creds` file, which has a JWT and a seed, or a file with a seed alone.

use std::path::Path;

use anyhow::Context;
use data_encoding::{BASE32_NOPAD, BASE64URL_NOPAD};
use ring::signature::{Ed25519KeyPair, KeyPair};
use zeroize::Zeroizing;

use crate::util::text;

const MAX_FILE_BYTES: usize = 64 << 10;
/// The first byte of a user's public key, which makes its text start with U.
const USER: u8 = 20 << 3;

pub struct Credentials {
    pub jwt: Option<String>,
    key: Ed25519KeyPair,
}

impl Credentials {
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        let text = Zeroizing::new(text::read_file(path, MAX_FILE_BYTES)?);
        let word =
            |start| text.lines().map(str::trim).find(|line| line.starts_with(start) && !line.contains(' '));
        let seed = word("SU").with_context(|| {
            format!("{} has no line with a NATS user's seed, which starts with SU", path.display())
        })?;
        let key = key_of(seed).with_context(|| format!("the seed in {} is damaged", path.display()))?;
        Ok(Self { jwt: word("eyJ").map(Into::into), key })
    }

    pub fn public_key(&self) -> String {
        let bytes = [&[USER], self.key.public_key().as_ref()].concat();
        BASE32_NOPAD.encode(&[&bytes[..], &checksum(&bytes)].concat())
    }

    pub fn sign(&self, nonce: &str) -> String {
        BASE64URL_NOPAD.encode(self.key.sign(nonce.as_bytes()).as_ref())
    }
}

/// A seed is two bytes that name its kind, the 32 of Ed25519, and a checksum.
fn key_of(seed: &str) -> Option<Ed25519KeyPair> {
    let bytes = Zeroizing::new(BASE32_NOPAD.decode(seed.as_bytes()).ok()?);
    let (body, _) = bytes.split_last_chunk().filter(|(body, sum)| checksum(body) == **sum)?;
    Ed25519KeyPair::from_seed_unchecked(body.get(2..)?).ok()
}

fn checksum(bytes: &[u8]) -> [u8; 2] {
    crc::Crc::<u16>::new(&crc::CRC_16_XMODEM).checksum(bytes).to_le_bytes()
}
