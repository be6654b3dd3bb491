//! The released fingerprint of a request, by which a restored session recognises a retransmission.

use super::RequestKey;
use crate::util::released_format::{cbor, hex};

#[test]
fn a_request_keeps_its_fingerprint() {
    assert_eq!(
        cbor(&RequestKey::new(10, b"request")),
        hex("a26269640a6b66696e6765727072696e741b6f4743b8bc5b4eb2")
    );
}
