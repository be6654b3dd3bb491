//! Payloads that are protected from end to end, and the groups whose members hold their keys.
//!
//! The broker uses only [`envelope`], which takes no secret and so cannot decrypt.

mod bundle;
pub mod cbor;
mod cipher;
pub mod envelope;
mod member;
mod owner;
mod replay;
mod signer;
mod state;

pub use self::{
    cipher::Algorithm,
    member::{Member, Opened},
    owner::{Delivery, Owner},
    replay::Repeat,
    signer::{Certified, Signer},
};
use crate::model::path::{PathError, TopicPath};

/// `application/cose; cose-type="cose-sign1"`, the format of a bundle.
pub const BUNDLE_FORMAT: u16 = 18;

/// The fuzz target: an envelope encodes to one that reads the same, and nothing verifies under a key that nobody has.
#[cfg(any(test, feature = "fuzzing"))]
pub fn fuzz(input: &[u8]) {
    let nobody = crate::model::identity::PublicKey([4; 65]);
    if let Ok(envelope) = envelope::Envelope::parse(input) {
        let encoded = envelope.encode();
        let again = envelope::Envelope::parse(&encoded);
        assert_eq!(
            again.map(|again| (again.sequence, again.encode())),
            Ok((envelope.sequence, encoded.clone()))
        );
        assert!(!envelope.is_signed_by(&nobody));
    }
    assert!(bundle::Bundle::verify(input, &nobody).is_err());
    // What an owner could sign.
    drop(ciborium::from_reader::<bundle::Bundle, _>(input));
}

/// Why something was not sealed or not opened.
#[derive(Debug, thiserror::Error)]
pub enum SealError {
    #[error("malformed: {0}")]
    Malformed(&'static str),
    #[error(
        "unknown key: it is sealed for another group, or from before this member was added or after it was removed"
    )]
    UnknownKey,
    #[error("bad signature: its sender is no publisher of this group, or was removed")]
    UnknownSender,
    #[error("bad signature: it was altered, or not signed by its sender")]
    BadSignature,
    #[error("not authentic: it was sealed for another topic, or its headers were altered")]
    NotAuthentic,
    #[error("replay: this identity has already accepted it, or a newer value from its sender")]
    Replay,
    #[error("the group's bundle is refused: {0}")]
    Bundle(String),
    #[error("{0}")]
    Refused(String),
    /// Its own files are in the way.
    #[error("{0:#}")]
    State(#[from] anyhow::Error),
}

/// Where a member's bundle is kept.
pub fn bundle_topic(group: &str, member: &str) -> Result<TopicPath, PathError> {
    TopicPath::parse("$keys")?.child(group)?.child(member)
}

#[cfg(test)]
mod tests;

#[cfg(test)]
mod released_format;
