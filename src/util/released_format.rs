//! Helpers for the tests that keep the formats of released versions readable.
//!
//! Each `released_format` module holds fixed bytes of something that is stored, or sent to another process. Every
//! later version has to read those bytes, so a failure there is fixed in the code and never in the fixture. After
//! renaming a field or a variant, keep its released name with `#[serde(rename)]`.

use data_encoding::HEXLOWER;

/// A self-signed P-256 certificate for the name `owner`, as the hex of its DER.
pub const CERTIFICATE: &str = include_str!("released_format/certificate.hex");
/// The private key of [`CERTIFICATE`], as the hex of its PKCS #8.
pub const PRIVATE_KEY: &str = include_str!("released_format/private_key.hex");

/// Decodes hex. White space is ignored, and so is the rest of a line after `#`.
pub fn hex(text: &str) -> Vec<u8> {
    let without_comments = text.lines().map(|line| line.split_once('#').map_or(line, |(data, _)| data));
    let digits: String = without_comments.flat_map(str::split_whitespace).collect();
    HEXLOWER.decode(digits.as_bytes()).unwrap()
}

/// Encodes a value as CBOR.
pub fn cbor(value: &impl serde::Serialize) -> Vec<u8> {
    let mut bytes = Vec::new();
    ciborium::into_writer(value, &mut bytes).unwrap();
    bytes
}
