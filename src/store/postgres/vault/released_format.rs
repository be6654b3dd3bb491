//! The released encryption under the master key. A stored value is its ciphertext, its tag and its nonce.
//!
//! The purpose is authenticated with the value, so its wording is part of the format.

use super::Vault;
use crate::{
    model::identity::DeviceId,
    store::{cluster::SAVED_SESSIONS_PURPOSE, control::credentials::psk_purpose},
    util::released_format::{CERTIFICATE, PRIVATE_KEY, hex},
};

#[test]
fn a_stored_pre_shared_key_decrypts() {
    let stored = hex("bc44258b2451113ee885090a0b30f4d87f9c8b24eb2e0102030405060708090a0b0c");
    assert_eq!(vault().open(&psk_purpose(DeviceId(11)), &stored).unwrap().expose(), b"secret");
}

#[test]
fn stored_sessions_decrypt() {
    let stored = hex("9d859337a963857c51f7d028ff5e15802ad926b27102030405060708090a0b0c0d");
    assert_eq!(vault().open(SAVED_SESSIONS_PURPOSE, &stored).unwrap().expose(), b"chunk");
}

#[test]
fn a_stored_private_key_decrypts_and_is_stored_as_pkcs8_again() {
    let (vault, stored) = (vault(), hex(include_str!("released_format/encrypted_key.hex")));
    let pair = vault.open_key_pair("broker CA", &hex(CERTIFICATE), &stored).unwrap();
    assert!(pair.certificate.public_key().unwrap().public_eq(&pair.key));

    // The nonce is random, so a new value is checked by decrypting it.
    let again = vault.seal_key("broker CA", &pair).unwrap();
    assert_eq!(vault.open("broker CA", &again).unwrap().expose(), hex(PRIVATE_KEY));
}

#[test]
fn the_master_key_derives_the_same_cluster_secret() {
    let secret = vault().derive(&[b"cluster", b"salt"]).unwrap();
    assert_eq!(secret.expose(), hex("d31041cb43eaeb8ae0b859f29b0251d0d44db15064245a5856fdd5c4c75722be"));
}

/// Reads a master key file in the form in which the broker creates one.
fn vault() -> Vault {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "0123456789abcdef".repeat(4) + "\n").unwrap();
    Vault::read(file.path()).unwrap()
}
