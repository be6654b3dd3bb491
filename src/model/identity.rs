//! Who is at the other end of a session.
//!
//! A handshake yields a [`Credential`], which is what the peer presented. The store looks that up, and answers with
//! an [`Admission`] or an [`AuthError`]. The admission holds the [`Principal`], which is the device that the policy
//! is then asked about.

mod auth_error;
mod credential;
mod ids;
mod name;

pub use self::{
    auth_error::{AuthCause, AuthError},
    credential::{
        Admission, Credential, DeviceHint, Principal, PublicKey, Secret, Serial, VerifiedCertificate,
    },
    ids::{DeviceId, NodeId, SessionId, TenantId},
    name::check_name,
};
