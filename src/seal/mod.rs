//! End-to-end protection of payloads, which the broker relays but cannot read. To seal a payload is to encrypt and sign
//! it, and to open one is to verify and decrypt it.
//!
//! Devices form a group. Its [`Owner`] makes the group's keys, and publishes one signed bundle for each [`Member`],
//! with those keys encrypted for it. A publisher seals a payload into an [`envelope`], under a key that is derived for
//! the topic, and signs it. Any member can open it. The owner rekeys the group by adding a new key, which starts the
//! next epoch. This layer keeps its state in files, and leaves publishing and fetching to the client.
//!
//! The broker uses only [`envelope`], which takes no secret and so cannot decrypt. docs/reference/sealed-formats.md
//! specifies the formats.

mod bundle;
pub mod cbor;
mod cipher;
pub mod envelope;
mod error;
#[cfg(any(test, feature = "fuzzing"))]
mod fuzz_target;
mod member;
mod owner;
mod replay;
mod signer;
mod state;

#[cfg(any(test, feature = "fuzzing"))]
pub use self::fuzz_target::fuzz;
pub use self::{
    bundle::BUNDLE_FORMAT,
    cipher::Algorithm,
    error::SealError,
    member::{Member, OpenedPayload},
    owner::{AddressedBundle, MemberRole, Owner},
    replay::Repeat,
    signer::PublicIdentity,
};

#[cfg(test)]
mod tests;

#[cfg(test)]
mod released_format;
