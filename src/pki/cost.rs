//! Bounds the time that a peer's certificates can cost, before any signature is checked.
//!
//! The peer chooses its keys. OpenSSL accepts some with which one signature takes a hundred times as long to check as
//! with P-256, such as an RSA key whose exponent is as long as its modulus.

use openssl::{
    pkey::{HasPublic, Id, PKeyRef},
    x509::X509Ref,
};

use crate::model::identity::{AuthCause, AuthError};

/// The most bytes of certificates that a peer may send. In DTLS, its other handshake messages count too.
pub const MAX_HANDSHAKE_BYTES: usize = 24 * 1024;
/// The most certificates that a peer may send besides its own.
const MAX_OTHERS: usize = 6;
const MAX_RSA_BITS: u32 = 8192;
/// The usual exponent, 65,537, has 17 bits.
const MAX_RSA_EXPONENT_BITS: i32 = 33;
const MAX_DSA_BITS: u32 = 3072;
/// The reason for refusing a costly key. It completes the sentence "certificate X ...".
pub const COSTLY_KEY: &str = "has a key that takes too long to check; use P-256, or RSA of at most 8,192 bits with the exponent 65,537";

/// Checks the number of certificates that a peer has sent, its own included.
pub fn check_chain_length(certificates: usize) -> Result<(), AuthError> {
    if certificates > 1 + MAX_OTHERS {
        return Err(AuthCause::TooLarge.with_detail(format!("comes with more than {MAX_OTHERS} others")));
    }
    Ok(())
}

/// Fails if these unparsed certificates describe an elliptic curve instead of naming it, which RFC 5480 forbids. With a
/// curve that is made for it, OpenSSL takes a quarter of a second to parse one key.
pub fn check_named_curves(certificates: &[u8]) -> Result<(), AuthError> {
    // Each description has a field type, whose object identifier is 1.2.840.10045.1.1 or 1.2.840.10045.1.2.
    let is_field_type = |bytes: &[u8]| matches!(bytes, [0x2a, 0x86, 0x48, 0xce, 0x3d, 1, 1 | 2]);
    if certificates.windows(7).any(is_field_type) {
        let detail =
            "or one that comes with it has explicit curve parameters; use a named curve such as P-256";
        return Err(AuthCause::BadCertificate.with_detail(detail));
    }
    Ok(())
}

/// Whether checking one signature with `key` can take much more than a millisecond.
pub fn is_costly(key: &PKeyRef<impl HasPublic>) -> bool {
    match key.id() {
        Id::RSA | Id::RSA_PSS => {
            key.bits() > MAX_RSA_BITS
                || !key.rsa().is_ok_and(|rsa| rsa.e().num_bits() <= MAX_RSA_EXPONENT_BITS)
        }
        Id::DSA => key.bits() > MAX_DSA_BITS,
        // OpenSSL bounds the size of a curve, and the other kinds of key have fixed sizes.
        _ => false,
    }
}

/// Applies [`is_costly`] to the certificate's key. A key that cannot be read checks no signature, and so costs nothing.
pub fn has_costly_key(certificate: &X509Ref) -> bool {
    certificate.public_key().is_ok_and(|key| is_costly(&key))
}

#[cfg(test)]
mod tests {
    use openssl::{bn::BigNum, pkey::PKey, rsa::Rsa};

    use super::*;

    fn odd_number(bits: i32) -> BigNum {
        let mut number = BigNum::from_u32(1).unwrap();
        number.set_bit(bits - 1).unwrap();
        number
    }

    #[test]
    fn an_rsa_key_is_costly_past_either_limit() {
        let cases =
            [(2048, 17, false), (8192, 33, false), (8193, 17, true), (2048, 34, true), (3072, 3071, true)];
        for (modulus_bits, exponent_bits, expected) in cases {
            let rsa =
                Rsa::from_public_components(odd_number(modulus_bits), odd_number(exponent_bits)).unwrap();
            assert_eq!(is_costly(&PKey::from_rsa(rsa).unwrap()), expected, "{modulus_bits} {exponent_bits}");
        }
    }
}
