//! The fuzz target for envelopes and bundles.

use super::{bundle::Bundle, envelope::Envelope};
use crate::model::identity::PublicKey;

/// Checks that an envelope encodes to one that reads the same, and that nothing verifies under a key that nobody
/// has.
pub fn fuzz(input: &[u8]) {
    let nobody = PublicKey([4; 65]);
    if let Ok(envelope) = Envelope::parse(input) {
        let encoded = envelope.encode();
        let again = Envelope::parse(&encoded);
        assert_eq!(
            again.map(|again| (again.sequence, again.encode())),
            Ok((envelope.sequence, encoded.clone()))
        );
        assert!(!envelope.is_signed_by(&nobody));
    }
    assert!(Bundle::verify(input, &nobody).is_err());
    // An owner can sign any content, so the decoder behind the signature must not panic either.
    drop(ciborium::from_reader::<Bundle, _>(input));
}
