//! The table of established sessions. Its indexes make sure that no datagram and no timer has to walk all sessions.

use std::{
    cmp::Reverse,
    collections::{BTreeSet, HashMap, HashSet},
    hash::{BuildHasher, RandomState},
    ops::RangeInclusive,
    sync::Arc,
    time::{Duration, Instant},
};

use super::{
    session::{DtlsState, Session},
    timers::Timers,
};
use crate::{
    dtls::{Record, session_of},
    model::{
        identity::{DeviceId, Principal, SessionId, TenantId},
        route::Route,
    },
    util::time::CompactInstant,
};

/// A session's position in the idle order may lag by this much, so that most messages leave that index alone. The
/// device's "last seen" is updated together with the position.
const IDLE_ORDER_LAG: Duration = Duration::from_secs(30);
/// The most lists of roles that are kept for sharing. With one more, the table forgets them and starts again.
const MAX_SHARED_ROLE_LISTS: usize = 4096;

/// Holds the sessions of both kinds. The limits on idle time and on the number of sessions apply only to DTLS
/// sessions, so only those are in the idle order and have timers.
#[derive(Default)]
pub struct SessionTable {
    /// The node chooses the keys, so a fast hash that a peer could predict is safe here.
    sessions: foldhash::HashMap<SessionId, Box<Session>>,
    dtls_by_owner: BTreeSet<OwnerKey>,
    external_by_owner: BTreeSet<OwnerKey>,
    /// The DTLS sessions that have no Connection ID, by a keyed hash of their route. The hash takes an eighth of the
    /// memory that the route would.
    by_route: foldhash::HashMap<u64, SessionId>,
    route_hasher: RandomState,
    /// Each tenant's DTLS sessions, with the longest idle first.
    idle_order: HashMap<TenantId, BTreeSet<(CompactInstant, SessionId)>>,
    /// One entry for each DTLS session, which is due no later than the session's next deadline.
    timers: Timers,
    /// The lists of roles that sessions have had. Sessions with equal lists share one allocation.
    role_lists: HashSet<Arc<[String]>>,
}

/// Sorts sessions by tenant and then by device.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct OwnerKey {
    pub tenant: TenantId,
    pub device: DeviceId,
    pub session: SessionId,
}

impl OwnerKey {
    /// The keys of one device's sessions, or without a device those of the whole tenant.
    pub fn range(tenant: TenantId, device: Option<DeviceId>) -> RangeInclusive<Self> {
        let first = Self { tenant, device: device.unwrap_or(DeviceId(i64::MIN)), session: SessionId(0) };
        let last =
            Self { tenant, device: device.unwrap_or(DeviceId(i64::MAX)), session: SessionId(u64::MAX) };
        first..=last
    }

    fn of(id: SessionId, session: &Session) -> Self {
        Self { tenant: session.principal().tenant, device: session.principal().device, session: id }
    }
}

impl SessionTable {
    /// Adds a session. The timer of a DTLS session is due at once.
    pub fn insert(&mut self, id: SessionId, session: Session) {
        let key = OwnerKey::of(id, &session);
        if let Some(state) = session.dtls() {
            if !state.dtls.has_cid() {
                self.by_route.insert(self.route_hasher.hash_one(state.dtls.route()), id);
            }
            self.dtls_by_owner.insert(key);
            self.idle_order.entry(key.tenant).or_default().insert((state.idle_key, id));
            self.timers.insert(key.tenant, id, state.timer_key);
        } else {
            self.external_by_owner.insert(key);
        }
        self.sessions.insert(id, Box::new(session));
    }

    pub fn remove(&mut self, id: SessionId) -> Option<Box<Session>> {
        let session = self.sessions.remove(&id)?;
        let key = OwnerKey::of(id, &session);
        let Some(state) = session.dtls() else {
            self.external_by_owner.remove(&key);
            return Some(session);
        };
        let route_hash = self.route_hasher.hash_one(state.dtls.route());
        if self.by_route.get(&route_hash) == Some(&id) {
            self.by_route.remove(&route_hash);
        }
        self.dtls_by_owner.remove(&key);
        self.timers.remove(key.tenant, id, state.timer_key);
        if let Some(order) = self.idle_order.get_mut(&key.tenant) {
            order.remove(&(state.idle_key, id));
            if order.is_empty() {
                self.idle_order.remove(&key.tenant);
            }
        }
        Some(session)
    }

    pub fn get(&self, id: SessionId) -> Option<&Session> {
        self.sessions.get(&id).map(Box::as_ref)
    }

    pub fn get_mut(&mut self, id: SessionId) -> Option<&mut Session> {
        self.sessions.get_mut(&id).map(Box::as_mut)
    }

    pub fn dtls(&self, id: SessionId) -> Option<&DtlsState> {
        self.get(id)?.dtls()
    }

    pub fn into_sessions(self) -> impl Iterator<Item = (SessionId, Box<Session>)> {
        self.sessions.into_iter()
    }

    pub fn dtls_count(&self) -> usize {
        self.dtls_by_owner.len()
    }

    pub fn dtls_count_of(&self, tenant: TenantId) -> usize {
        self.idle_order.get(&tenant).map_or(0, BTreeSet::len)
    }

    pub fn external_count(&self) -> usize {
        self.external_by_owner.len()
    }

    /// The DTLS sessions whose keys lie in `range`, in order.
    pub fn dtls_in(&self, range: RangeInclusive<OwnerKey>) -> impl Iterator<Item = OwnerKey> {
        self.dtls_by_owner.range(range).copied()
    }

    pub fn dtls_of_device(
        &self,
        tenant: TenantId,
        device: DeviceId,
    ) -> impl Iterator<Item = (SessionId, &DtlsState)> {
        let keys = self.dtls_in(OwnerKey::range(tenant, Some(device)));
        keys.filter_map(|key| Some((key.session, self.dtls(key.session)?)))
    }

    /// The external sessions of one device, or without a device those of the whole tenant.
    pub fn external_of(&self, tenant: TenantId, device: Option<DeviceId>) -> Vec<SessionId> {
        self.external_by_owner.range(OwnerKey::range(tenant, device)).map(|key| key.session).collect()
    }

    /// The session that a protected record claims to belong to. The record is not authenticated yet.
    pub fn session_for_record(&self, route: Route, record: &Record<'_>) -> Option<SessionId> {
        match record.cid {
            _ if !record.is_protected() => None,
            [] => self.at_route(route),
            cid => Some(session_of(cid)),
        }
    }

    /// The session without a Connection ID whose peer is at `route`.
    pub fn at_route(&self, route: Route) -> Option<SessionId> {
        let id = *self.by_route.get(&self.route_hasher.hash_one(route))?;
        // Two routes can have the same hash.
        (self.dtls(id)?.dtls.route() == route).then_some(id)
    }

    /// Replaces the principal's list of roles with an equal one that other sessions use, if there is one.
    pub fn share_roles(&mut self, principal: &mut Principal) {
        if self.role_lists.len() >= MAX_SHARED_ROLE_LISTS {
            self.role_lists.clear();
        }
        if let Some(shared) = self.role_lists.get(&principal.roles) {
            principal.roles = shared.clone();
        } else {
            self.role_lists.insert(principal.roles.clone());
        }
    }

    /// Notes that the session's peer has sent a message. Returns whether that has moved the session in the idle
    /// order, which happens at most once in [`IDLE_ORDER_LAG`].
    pub fn note_heard(&mut self, id: SessionId, now: Instant) -> bool {
        let Some(state) = self.get_mut(id).and_then(Session::dtls_mut) else { return false };
        state.last_heard = now.into();
        now > Instant::from(state.idle_key) + IDLE_ORDER_LAG && self.update_idle_order(id)
    }

    /// The DTLS session that has been idle longest in a tenant. If `tenant` is `None`, the tenant with the most
    /// sessions is used, so that a large fleet cannot displace a small one.
    pub fn longest_idle(&mut self, tenant: Option<TenantId>) -> Option<SessionId> {
        loop {
            let (_, id) = *match tenant {
                Some(tenant) => self.idle_order.get(&tenant)?.first()?,
                None => self
                    .idle_order
                    .values()
                    .max_by_key(|order| (order.len(), Reverse(order.first())))?
                    .first()?,
            };
            if !self.update_idle_order(id) {
                return Some(id);
            }
        }
    }

    /// Moves the session to its true position in the idle order. Returns whether it was elsewhere.
    fn update_idle_order(&mut self, id: SessionId) -> bool {
        let Some(session) = self.sessions.get_mut(&id) else { return false };
        let tenant = session.principal().tenant;
        let Some(state) = session.dtls_mut().filter(|state| state.idle_key != state.last_heard) else {
            return false;
        };
        let order = self.idle_order.entry(tenant).or_default();
        order.remove(&(state.idle_key, id));
        state.idle_key = state.last_heard;
        order.insert((state.idle_key, id))
    }

    /// Makes sure that the session's timer fires by `deadline`. A timer that is set for an earlier time stays as it
    /// is until it is due, so that most messages leave the index of timers alone.
    pub fn set_timer(&mut self, id: SessionId, deadline: Instant, now: Instant) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        let tenant = session.principal().tenant;
        let Some(state) = session.dtls_mut() else { return };
        let deadline = CompactInstant::from(deadline);
        if deadline != state.timer_key
            && (deadline < state.timer_key || state.timer_key <= CompactInstant::from(now))
        {
            // The new timer is inserted before the old one is removed, so that `Timers` does not drop and recreate the
            // entry of a tenant with only one session.
            self.timers.insert(tenant, id, deadline);
            self.timers.remove(tenant, id, state.timer_key);
            state.timer_key = deadline;
        }
    }

    /// When [`Self::next_tenant_with_due_timer`] has to be called.
    pub fn deadline(&self) -> Option<Instant> {
        self.timers.deadline().map(Instant::from)
    }

    /// Returns a tenant for which the caller has to call [`Self::due_session`] until that returns `None`.
    pub fn next_tenant_with_due_timer(&mut self, now: Instant) -> Option<TenantId> {
        self.timers.wake_next(now.into())
    }

    /// Returns one of the tenant's sessions whose timer is due.
    pub fn due_session(&mut self, tenant: TenantId, now: Instant) -> Option<SessionId> {
        self.timers.due_session(tenant, now.into())
    }
}
