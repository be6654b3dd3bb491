//! The table of established sessions, with the indexes that keep every lookup off a full walk.

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    hash::{BuildHasher, RandomState},
    sync::Arc,
    time::{Duration, Instant},
};

use super::ActivityBuffer;
use crate::{
    api::{DeviceClient, Resource},
    coap::Endpoint,
    dtls::{self, Record, session_of},
    model::{
        identity::{Credential, DeviceId, Principal, SessionId, TenantId},
        route::Route,
    },
    policy::Access,
    util::time::{Moment, Now, Timestamp},
};

/// A session's place in the idle order, and its device's "last seen", may lag by this much, so that traffic
/// seldom has to touch them.
const IDLE_ORDER_LAG: Duration = Duration::from_secs(30);
const MAX_SHARED_ROLES: usize = 4096;

pub struct Connection {
    pub dtls: dtls::Session,
    pub endpoint: Endpoint<Resource>,
    pub agent: Option<Box<DeviceClient>>,
    pub access: Access,
    pub credential: Arc<Credential>,
    /// When the peer was last heard.
    heard: Moment,
    /// Its keys in `idle` and `timers`.
    listed: Moment,
    armed: Moment,
}

impl Connection {
    pub fn new(
        dtls: dtls::Session,
        endpoint: Endpoint<Resource>,
        access: Access,
        credential: Arc<Credential>,
        heard: Instant,
    ) -> Self {
        let heard = heard.into();
        Self { dtls, endpoint, agent: None, access, credential, heard, listed: heard, armed: heard }
    }

    pub fn heard(&self) -> Instant {
        self.heard.into()
    }

    pub fn tenant(&self) -> TenantId {
        self.access.principal().tenant
    }

    /// Records when and where the device was last heard.
    pub fn note(&self, activity: &mut ActivityBuffer, now: Now) {
        let ago = now.instant.saturating_duration_since(self.heard()).as_millis() as i64;
        activity.saw(self.access.principal().device, self.dtls.route().peer, Timestamp(now.wall.0 - ago));
    }

    fn owner(&self, id: SessionId) -> Owned {
        (self.tenant(), self.access.principal().device, id)
    }
}

/// A session with its tenant and device.
pub type Owned = (TenantId, DeviceId, SessionId);

#[derive(Default)]
pub struct Sessions {
    /// The keys are our own random numbers, so a quick hash is safe.
    connections: foldhash::HashMap<SessionId, Box<Connection>>,
    /// Only those without a Connection ID, by a keyed hash of the route, which is an eighth of its size.
    by_route: foldhash::HashMap<u64, SessionId>,
    route_hasher: RandomState,
    /// Lists of roles that sessions have had, so that they can share them.
    roles: HashSet<Arc<[String]>>,
    by_owner: BTreeSet<Owned>,
    idle: HashMap<TenantId, BTreeSet<(Moment, SessionId)>>,
    /// One entry for each session, no later than its next deadline.
    timers: BTreeSet<(Moment, SessionId)>,
}

impl Sessions {
    pub fn len(&self) -> usize {
        self.connections.len()
    }

    pub fn count_of(&self, tenant: TenantId) -> usize {
        self.idle.get(&tenant).map_or(0, BTreeSet::len)
    }

    pub fn get(&self, id: SessionId) -> Option<&Connection> {
        self.connections.get(&id).map(Box::as_ref)
    }

    pub fn get_mut(&mut self, id: SessionId) -> Option<&mut Connection> {
        self.connections.get_mut(&id).map(Box::as_mut)
    }

    /// The session that a protected record claims to belong to.
    pub fn claimed_by(&self, route: Route, record: &Record<'_>) -> Option<SessionId> {
        match record.cid {
            _ if !record.is_protected() => None,
            [] => self.at(route),
            cid => Some(session_of(cid)),
        }
    }

    /// The session without a Connection ID that `route` stands for.
    pub fn at(&self, route: Route) -> Option<SessionId> {
        let id = self.by_route.get(&self.route_hasher.hash_one(route)).copied();
        id.filter(|id| self.get(*id).is_some_and(|connection| connection.dtls.route() == route))
    }

    pub fn share_roles(&mut self, principal: &mut Principal) {
        if self.roles.len() >= MAX_SHARED_ROLES {
            self.roles.clear();
        }
        match self.roles.get(&principal.roles) {
            Some(shared) => principal.roles = shared.clone(),
            None => drop(self.roles.insert(principal.roles.clone())),
        }
    }

    /// Its timer is due at once.
    pub fn insert(&mut self, id: SessionId, connection: Connection) {
        if !connection.dtls.has_cid() {
            self.by_route.insert(self.route_hasher.hash_one(connection.dtls.route()), id);
        }
        self.by_owner.insert(connection.owner(id));
        self.idle.entry(connection.tenant()).or_default().insert((connection.listed, id));
        self.timers.insert((connection.armed, id));
        self.connections.insert(id, Box::new(connection));
    }

    pub fn remove(&mut self, id: SessionId) -> Option<Box<Connection>> {
        let connection = self.connections.remove(&id)?;
        let route = self.route_hasher.hash_one(connection.dtls.route());
        if self.by_route.get(&route) == Some(&id) {
            self.by_route.remove(&route);
        }
        self.by_owner.remove(&connection.owner(id));
        self.timers.remove(&(connection.armed, id));
        if self
            .idle
            .get_mut(&connection.tenant())
            .is_some_and(|order| order.remove(&(connection.listed, id)) && order.is_empty())
        {
            self.idle.remove(&connection.tenant());
        }
        Some(connection)
    }

    pub fn into_all(self) -> impl Iterator<Item = (SessionId, Box<Connection>)> {
        self.connections.into_iter()
    }

    /// Notes that the peer was heard, and tells whether that is the first time in a while.
    pub fn hear(&mut self, id: SessionId, now: Instant) -> bool {
        let Some(connection) = self.connections.get_mut(&id) else { return false };
        connection.heard = now.into();
        now > Instant::from(connection.listed) + IDLE_ORDER_LAG && self.relist(id)
    }

    /// Tells whether its place in the idle order was out of date.
    fn relist(&mut self, id: SessionId) -> bool {
        let Some(connection) = self.connections.get_mut(&id).filter(|c| c.listed != c.heard) else {
            return false;
        };
        let order = self.idle.entry(connection.tenant()).or_default();
        order.remove(&(connection.listed, id));
        connection.listed = connection.heard;
        order.insert((connection.listed, id))
    }

    /// Of one tenant, or of all.
    pub fn longest_idle(&mut self, tenant: Option<TenantId>) -> Option<SessionId> {
        loop {
            let (_, id) = *match tenant {
                Some(tenant) => self.idle.get(&tenant)?.first()?,
                None => self.idle.values().filter_map(BTreeSet::first).min()?,
            };
            if !self.relist(id) {
                return Some(id);
            }
        }
    }

    /// In the order of tenant, device and session.
    pub fn starting_at(&self, first: Owned) -> impl Iterator<Item = Owned> {
        self.by_owner.range(first..).copied()
    }

    pub fn of_device(
        &self,
        tenant: TenantId,
        device: DeviceId,
    ) -> impl Iterator<Item = (SessionId, &Connection)> {
        let own = self.by_owner.range((tenant, device, SessionId(0))..=(tenant, device, SessionId(u64::MAX)));
        own.filter_map(|(.., id)| Some((*id, self.get(*id)?)))
    }

    /// Makes the session's timer fire by `deadline`. One that is set earlier stays, unless it is `due`.
    pub fn arm(&mut self, id: SessionId, deadline: Instant, due: Instant) {
        let (deadline, due) = (Moment::from(deadline), Moment::from(due));
        if let Some(connection) =
            self.connections.get_mut(&id).filter(|c| deadline < c.armed || c.armed <= due)
        {
            self.timers.remove(&(connection.armed, id));
            connection.armed = deadline;
            self.timers.insert((deadline, id));
        }
    }

    pub fn next_timer(&self) -> Option<(Instant, SessionId)> {
        self.timers.first().map(|(due, id)| ((*due).into(), *id))
    }
}
