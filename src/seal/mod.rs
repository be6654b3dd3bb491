//! Payloads that are protected from end to end, and the groups whose members hold their keys.
//!
//! The broker uses only [`envelope`], which takes no secret and so cannot decrypt.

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
    member::{Member, Opened},
    owner::{Delivery, Owner},
    replay::Repeat,
    signer::{Certified, Signer},
};

#[cfg(test)]
mod tests;

#[cfg(test)]
mod released_format;
