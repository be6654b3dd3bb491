//! The released hashes by which the database names certificates, their keys and their issuers.

use openssl::x509::X509;

use super::{fingerprint, key_hash, serial};
use crate::util::released_format::{CERTIFICATE, hex};

#[test]
fn a_certificate_keeps_its_stored_identifiers() {
    let certificate = X509::from_der(&hex(CERTIFICATE)).unwrap();
    assert_eq!(
        fingerprint(&certificate).unwrap()[..],
        hex("e27de7cdb9793e4967f5e0ade3fa6b8938e28473572ef0d50d8da53fc6ab1530")
    );
    assert_eq!(
        key_hash(&certificate).unwrap()[..],
        hex("f1d59449b727165de732bf283338122b99628a615918fedc67d878fffcf47da7")
    );
    let serial = serial(&certificate, &certificate).unwrap();
    assert_eq!(serial.issuer, -1_020_746_696_203_233_699);
    // The number is stored without the leading zero that it has in DER.
    assert_eq!(*serial.number, hex("81020304"));
}
