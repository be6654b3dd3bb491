//! What the node learns of tenants and credentials, and what it asks about them.

use std::sync::Arc;

use crate::{
    broker::Streams,
    model::{
        identity::{Admission, AuthError, Credential, DeviceId, SessionId, TenantId},
        limits::Limits,
    },
    pki::Anchors,
    policy::Policy,
};

pub enum ControlUpdate {
    Tenant(TenantState),
    TenantRemoved(TenantId),
    Anchors(Arc<Anchors>),
    /// Any of the tenant's credentials may have lost its standing.
    Trust(TenantId),
    Device(TenantId, DeviceId),
    /// An operator has changed the tenant's topics.
    Topics(TenantId),
    Answer(CredentialLookup, Result<Admission, AuthError>),
}

#[derive(Clone)]
pub struct TenantState {
    pub id: TenantId,
    pub name: Arc<str>,
    pub suspended: bool,
    pub limits: Limits,
    pub policy: Arc<Policy>,
    pub streams: Arc<Streams>,
}

pub struct CredentialLookup {
    pub session: SessionId,
    pub credential: Arc<Credential>,
    pub purpose: LookupPurpose,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LookupPurpose {
    /// The peer has only named the credential, so nothing is enrolled or recorded.
    Claimed,
    Proven,
    /// For a live session. It waits for the database instead of failing.
    Recheck,
}
