//! The messages about tenants and credentials between the node and the store's `ChangeFeed`, which is the task that
//! watches the database for operators' changes.
//!
//! The node sends [`CredentialLookup`]s. The change feed sends [`ControlUpdate`]s, which include the answers to the
//! lookups. Changes and answers share one ordered queue, and each answer takes account of every change to its tenant
//! that came before it in the queue.

use std::{
    net::IpAddr,
    sync::{Arc, Weak},
};

use crate::{
    broker::{ChangeEntry, Streams},
    model::{
        identity::{Admission, AuthError, Credential, DeviceId, SessionId, TenantId},
        limits::Limits,
    },
    pki::Anchors,
    policy::Policy,
};

/// A change that an operator has made, or the answer to a lookup.
pub enum ControlUpdate {
    /// The tenant is new, or its state has changed.
    Tenant(TenantState),
    TenantRemoved(TenantId),
    /// These are the trust anchors of all tenants from now on.
    Anchors(Arc<Anchors>),
    /// The tenant's CAs, its revocation lists or many of its devices have changed, so any of its credentials may
    /// have become invalid.
    TrustChanged(TenantId),
    /// The device's roles or credentials have changed.
    DeviceChanged(TenantId, DeviceId),
    /// An operator has changed the tenant's topics, so the cached copies are stale. Without a list, any topic may have
    /// changed.
    TopicsChanged(TenantId, Option<Vec<ChangeEntry>>),
    LookupAnswered(CredentialLookup, Result<Admission, AuthError>),
}

/// All that the node keeps in memory about a tenant.
#[derive(Clone)]
pub struct TenantState {
    pub id: TenantId,
    pub name: Arc<str>,
    pub suspended: bool,
    pub limits: Limits,
    pub policy: Arc<Policy>,
    pub streams: Arc<Streams>,
}

/// Asks the store which device a credential belongs to, and whether the credential is valid.
pub struct CredentialLookup {
    pub session: SessionId,
    pub credential: Arc<Credential>,
    pub purpose: LookupPurpose,
    /// The tenant that the lookup is charged to when the store schedules its lookups. If the peer has proven a
    /// certificate or has a session, that is the credential's tenant. Otherwise it is the tenant of the peer's
    /// `Origin`, which need not be the credential's.
    pub tenant: Option<TenantId>,
    /// The source address that the lookup is charged to within its tenant. A recheck has none.
    pub source: Option<IpAddr>,
    /// For a DTLS handshake, this is dead once the handshake has ended.
    pub liveness: Option<Weak<()>>,
}

impl CredentialLookup {
    pub fn recheck(session: SessionId, credential: Arc<Credential>, tenant: TenantId) -> Self {
        Self {
            session,
            credential,
            purpose: LookupPurpose::Recheck,
            tenant: Some(tenant),
            source: None,
            liveness: None,
        }
    }

    /// Whether the handshake that has asked has ended, so that any answer will be ignored.
    pub fn is_abandoned(&self) -> bool {
        self.liveness.as_ref().is_some_and(|liveness| liveness.strong_count() == 0)
    }
}

/// The point in a session's life at which its credential is looked up.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LookupPurpose {
    /// The peer has only named the credential, so the store enrols and records nothing.
    Claimed,
    /// The peer has proved that it holds the credential.
    Proven,
    /// The session is established. While the database is down, this lookup waits instead of failing.
    Recheck,
}
