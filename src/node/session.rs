//! The state of one established session.

use std::{sync::Arc, time::Instant};

use super::{control::TenantState, grants::SessionGrants};
use crate::{
    api::{self, DeviceClient, Resource, Subscriber},
    broker::{Feed, PartitionId},
    coap::Endpoint,
    dtls,
    model::identity::{Credential, Principal, SessionId},
    policy::Access,
    util::time::{CompactInstant, Now, Timestamp},
};

/// A peer that has proved its credential. A node holds millions of these, so each byte here counts.
pub struct Session {
    /// The device, with the policy under which the session was last used.
    pub access: Access,
    /// What the peer showed in its handshake. It is kept so that it can be looked up again.
    pub credential: Arc<Credential>,
    pub transport: SessionTransport,
}

/// The part of a session that depends on how its peer is connected.
#[expect(
    clippy::large_enum_variant,
    reason = "nearly all sessions are of the large kind, and are boxed as a whole"
)]
pub enum SessionTransport {
    Dtls(DtlsState),
    External(Box<ExternalState>),
}

/// CoAP over DTLS, which the node serves itself.
pub struct DtlsState {
    pub dtls: dtls::Session,
    pub endpoint: Endpoint<Resource>,
    /// This is set only while the broker has requests to make to the device, or something to remember about them.
    pub device_client: Option<Box<DeviceClient>>,
    /// When the peer last sent a CoAP message.
    pub last_heard: CompactInstant,
    /// The session's key in the table's idle order. It may lag behind `last_heard`.
    pub idle_key: CompactInstant,
    /// The session's key in the table's timers.
    pub timer_key: CompactInstant,
}

/// A connection whose requests a task outside the node serves.
pub struct ExternalState {
    /// The grants that the task was last given.
    pub grants: SessionGrants,
    /// The partitions of whose new records the task is told.
    pub partitions: Vec<PartitionId>,
}

impl Session {
    pub fn principal(&self) -> &Principal {
        self.access.principal()
    }

    pub fn dtls(&self) -> Option<&DtlsState> {
        match &self.transport {
            SessionTransport::Dtls(state) => Some(state),
            SessionTransport::External(_) => None,
        }
    }

    pub fn dtls_mut(&mut self) -> Option<&mut DtlsState> {
        match &mut self.transport {
            SessionTransport::Dtls(state) => Some(state),
            SessionTransport::External(_) => None,
        }
    }

    pub fn external(&self) -> Option<&ExternalState> {
        match &self.transport {
            SessionTransport::Dtls(_) => None,
            SessionTransport::External(state) => Some(state),
        }
    }

    /// Puts the session under its tenant's current policy. Returns whether it was under another one.
    pub fn adopt_policy(&mut self, tenant: &TenantState) -> bool {
        let is_outdated = !self.access.uses_policy(&tenant.policy);
        if is_outdated {
            self.access = Access::new(self.principal().clone(), tenant.policy.clone());
        }
        is_outdated
    }
}

impl DtlsState {
    pub fn new(dtls: dtls::Session, endpoint: Endpoint<Resource>, last_heard: Instant) -> Self {
        let last_heard = CompactInstant::from(last_heard);
        Self { dtls, endpoint, device_client: None, last_heard, idle_key: last_heard, timer_key: last_heard }
    }

    pub fn last_heard(&self) -> Instant {
        self.last_heard.into()
    }

    /// Returns [`Self::last_heard`] on the wall clock.
    pub fn last_seen(&self, now: Now) -> Timestamp {
        let ago = now.instant.saturating_duration_since(self.last_heard());
        Timestamp(now.wall.0 - ago.as_millis() as i64)
    }
}

impl ExternalState {
    /// Brings the grants up to date. Returns whether they have changed.
    pub fn update_grants(&mut self, access: &Access, tenant: &TenantState) -> bool {
        let grants = &mut self.grants;
        if grants.access.is_same(access)
            && grants.limits == tenant.limits
            && Arc::ptr_eq(&grants.streams, &tenant.streams)
        {
            return false;
        }
        grants.access = access.clone();
        grants.limits = tenant.limits;
        grants.streams = tenant.streams.clone();
        true
    }

    /// Ends the subscriptions of the session `id` to all its partitions.
    pub fn unsubscribe_all(&mut self, id: SessionId, broker: &mut api::Broker) {
        let tenant = self.grants.access.principal().tenant;
        for partition in self.partitions.drain(..) {
            broker.unsubscribe_feed(tenant, &Feed::Partition(partition), Subscriber::external(id));
        }
    }
}
