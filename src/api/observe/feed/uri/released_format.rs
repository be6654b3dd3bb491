//! The released hash of a subscription's URI, by which a restored subscription recognises a later request.

use super::uri_hash;
use crate::{
    coap::{Code, Options, Request},
    util::released_format::hex,
};

/// The CBOR of a request's `reply`, which the hash ignores. Only an endpoint can construct one.
const REPLY: &str = "
         a4636b6579a2626964016b66696e6765727072696e741bf1f2f3f4f5f6f70165746f6b656ea2666c656e6774
         680265627974657348a0010000000000006b636f6e6669726d61626c65f56872656d656d626572f5";

#[test]
fn the_uri_hash_a_subscription_keeps_its_hash() {
    let options = Options {
        path: ["ps", "a", "+"].map(Vec::from).into(),
        query: ["x=1", "y=2"].map(Vec::from).into(),
        ..Options::default()
    };
    let reply = ciborium::from_reader(&hex(REPLY)[..]).unwrap();
    let request = Request { reply, method: Code::GET, options, payload: Default::default() };
    assert_eq!(uri_hash(&request), 0x1b40_a3f7_59da_2d38);
}
