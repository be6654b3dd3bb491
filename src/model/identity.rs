//! Who is on the other end: what a device proved, whom that makes it, or why it is turned away.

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
