//! The whole broker without its I/O: datagrams, store results and the time in; datagrams and jobs out.

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    time::{Duration, Instant},
};

use foldhash::{HashMap, HashMapExt};

use super::{
    ActivityBuffer, CredentialLookup, TenantState,
    counters::{Counters, EndCause},
    external::ExternalSessions,
    forwarding::Forwards,
    sweep::SessionSweep,
    table::{Connection, Sessions},
    throttle::Throttle,
};
use crate::{
    api::{self, FeedSubscriptions, SessionContext},
    coap::{self, Incoming},
    dtls::{self, Acceptor, CID_LEN, Dropped, HandshakeLimits, Outbound, Received, Record, ServerContext},
    model::{
        identity::{DeviceHint, Principal, SessionId, TenantId},
        path::TopicPath,
        route::Route,
    },
    policy::{Access, Denied},
    util::time::Now,
};

/// How many answers, notifications or timers one turn deals with before the sockets are read again. It keeps
/// the acknowledgements of a large fan-out from overflowing them.
pub const TURN: usize = 64;

#[derive(Clone, Copy, Debug)]
pub struct NodeLimits {
    /// How long a session lasts without a word from its peer.
    pub idle: Duration,
    pub sessions: usize,
    pub cache_bytes: usize,
    pub handshakes: HandshakeLimits,
}

impl Default for NodeLimits {
    fn default() -> Self {
        Self {
            idle: Duration::from_secs(48 * 3600),
            sessions: 2_000_000,
            cache_bytes: 256 << 20,
            handshakes: HandshakeLimits::default(),
        }
    }
}

pub struct Node {
    pub acceptor: Acceptor,
    pub broker: api::Broker,
    /// What the caller has to send, run and look up.
    pub out: Outbound,
    pub jobs: Vec<dtls::HandshakeJob>,
    pub lookups: Vec<CredentialLookup>,
    pub counters: Counters,
    pub activity: ActivityBuffer,
    /// It is stopping, and takes no new request or handshake. Peers repeat theirs after the restart.
    pub draining: bool,
    pub(super) limits: NodeLimits,
    pub sessions: Sessions,
    /// Beside the sessions, since few have any.
    pub(super) feeds: HashMap<SessionId, FeedSubscriptions>,
    pub guests: ExternalSessions,
    pub forwards: Forwards,
    pub(super) tenants: HashMap<TenantId, TenantState>,
    pub(super) reviews: BTreeMap<TenantId, SessionSweep>,
    /// How many jobs and lookups of handshakes, and how many rechecks, have no answer yet.
    pub(super) handshake_steps: usize,
    pub(super) rechecks: usize,
    pub(super) throttle: Throttle,
    plaintext: Vec<u8>,
    denials: Vec<Denied>,
    unpublished: Vec<(TopicPath, String)>,
}

/// A session's DTLS side, as CoAP sees it.
pub struct Wire<'a> {
    dtls: &'a mut dtls::Session,
    out: &'a mut Outbound,
    counters: &'a mut Counters,
}

impl coap::SecureChannel for Wire<'_> {
    fn send(&mut self, message: &[u8]) {
        self.counters.sent(message);
        self.dtls.send(message, self.out);
    }

    fn max_message(&self) -> usize {
        self.dtls.max_plaintext()
    }

    fn permits(&self, size: usize) -> bool {
        self.dtls.allowance().is_none_or(|allowance| size <= allowance)
    }

    fn confirm_address(&mut self) {
        self.dtls.trust_route();
    }

    fn peer(&self) -> SocketAddr {
        self.dtls.route().peer
    }

    fn local(&self) -> SocketAddr {
        self.dtls.route().local
    }
}

impl Node {
    pub fn new(context: ServerContext, limits: NodeLimits, now: Instant) -> Self {
        Self {
            acceptor: Acceptor::new(context, limits.handshakes, now),
            broker: api::Broker::new(limits.cache_bytes, now),
            out: Outbound::default(),
            jobs: vec![],
            lookups: vec![],
            counters: Counters::default(),
            activity: ActivityBuffer::default(),
            draining: false,
            limits,
            sessions: Sessions::default(),
            feeds: HashMap::new(),
            guests: ExternalSessions::default(),
            forwards: Forwards::default(),
            tenants: HashMap::new(),
            reviews: BTreeMap::new(),
            handshake_steps: 0,
            rechecks: 0,
            throttle: Throttle::default(),
            plaintext: vec![],
            denials: vec![],
            unpublished: vec![],
        }
    }

    pub fn receive(&mut self, route: Route, datagram: &[u8], now: Now) {
        self.counters.datagrams_received += 1;
        self.take_datagram(route, datagram, now);
    }

    pub(super) fn take_datagram(&mut self, route: Route, datagram: &[u8], now: Now) {
        for record in dtls::records(datagram, CID_LEN) {
            if let Err(dropped) = record.and_then(|record| self.take_record(route, &record, now)) {
                *self.counters.dropped.entry(dropped).or_default() += 1;
            }
        }
    }

    /// A record that its session cannot open may belong to a new handshake from the same address.
    fn take_record(&mut self, route: Route, record: &Record<'_>, now: Now) -> Result<(), Dropped> {
        let mut refused = None;
        if let Some(id) = self.sessions.claimed_by(route, record)
            && let Some(connection) = self.sessions.get_mut(id)
        {
            match connection.dtls.receive(route, record, &mut self.plaintext, &mut self.out) {
                Ok(received) => {
                    self.take_authentic(id, received, now);
                    return Ok(());
                }
                Err(dropped) => refused = Some(dropped),
            }
        }
        if let Some(owner) = self.owner_of(route, record).filter(|_| refused.is_none()) {
            return self.forward(owner, route, record, now);
        }
        if self.draining || route.via.is_some() {
            return Err(refused.unwrap_or(Dropped::UnknownSession));
        }
        let outcome =
            self.acceptor.receive(route, record, |id| self.sessions.get(id).is_some(), now, &mut self.out);
        self.follow_acceptor(now);
        outcome.map_err(|dropped| refused.unwrap_or(dropped))
    }

    fn take_authentic(&mut self, id: SessionId, received: Received, now: Now) {
        match received {
            Received::Data { moved } => {
                self.counters.address_changes += u64::from(moved);
                let plaintext = std::mem::take(&mut self.plaintext);
                self.take_message(id, &plaintext, moved, now);
                self.plaintext = plaintext;
            }
            Received::Closed => self.end(id, EndCause::ClosedByPeer, "", now),
            Received::Handled => {}
        }
    }

    pub(super) fn take_message(&mut self, id: SessionId, message: &[u8], moved: bool, now: Now) {
        if self.sessions.hear(id, now.instant) || moved {
            self.sessions.get(id).into_iter().for_each(|connection| connection.note(&mut self.activity, now));
        }
        self.counters.acknowledgements += u64::from(matches!(message, [0x60, 0, _, _]));
        let draining = self.draining;
        self.visit(id, now, |door| {
            if moved {
                door.endpoint.peer_moved(now);
            }
            match door.endpoint.receive(message, now, door.link) {
                Incoming::Request(request) if !draining => {
                    door.link.counters.requests += 1;
                    door.serve(request);
                }
                Incoming::Notification(answer) if !draining => door.take_notification(answer),
                Incoming::Cancelled { token, resource } => door.unsubscribe(token, &resource),
                Incoming::Malformed => door.link.counters.malformed_messages += 1,
                Incoming::Request(_) | Incoming::Notification(_) | Incoming::Handled => {}
            }
        });
    }

    /// The only way to a session. It is ended if it has lost its standing, and else brought under the current
    /// policy before `act` runs, so no change has to wait for a sweep.
    pub(super) fn visit(
        &mut self,
        id: SessionId,
        now: Now,
        act: impl FnOnce(&mut SessionContext<'_, Wire<'_>>),
    ) {
        let Some(connection) = self.sessions.get_mut(id) else { return };
        let (valid_until, idle_until) =
            (connection.access.principal().valid_until, connection.heard() + self.limits.idle);
        let tenant = match self.tenants.get(&connection.tenant()).filter(|tenant| !tenant.suspended) {
            None => return self.end(id, EndCause::Refused, "the tenant is suspended or removed", now),
            Some(_) if now.wall >= valid_until => {
                return self.end(id, EndCause::Expired, "the credential has expired", now);
            }
            Some(_) if now.instant >= idle_until => {
                return self.end(id, EndCause::Idle, "the session was idle for too long", now);
            }
            Some(tenant) => tenant,
        };
        let outdated = !connection.access.is_under(&tenant.policy);
        if outdated {
            connection.access = Access::new(connection.access.principal().clone(), tenant.policy.clone());
        }
        let Connection { dtls, endpoint, agent, access, .. } = connection;
        let link = &mut Wire { dtls, out: &mut self.out, counters: &mut self.counters };
        let mut feeds = if self.feeds.is_empty() { None } else { self.feeds.remove(&id) }.unwrap_or_default();
        let mut door = SessionContext {
            broker: &mut self.broker,
            endpoint,
            agent,
            feeds: &mut feeds,
            link,
            access,
            session: id,
            now,
            denials: &mut self.denials,
            unpublished: &mut self.unpublished,
        };
        if outdated {
            door.apply_rights();
        }
        act(&mut door);
        door.endpoint.on_timeout(now, door.link);
        door.flush();
        let own = [endpoint.deadline(), agent.as_ref().and_then(|agent| agent.deadline()), feeds.deadline()];
        if !feeds.is_empty() {
            self.feeds.insert(id, feeds);
        }
        for denied in self.denials.drain(..) {
            let ledger = (&mut self.counters, &mut self.activity, &mut self.throttle);
            note_denial(ledger, (&tenant.name, access.principal()), &denied, now);
        }
        for (topic, why) in self.unpublished.drain(..) {
            let who = DeviceHint { device: Some(access.principal().device), ..DeviceHint::default() };
            self.activity.refused(who, "sensor", topic.as_str(), &why, now.wall);
        }
        if dtls.is_worn_out() {
            return self.end(id, EndCause::WornOut, "the session has used up its record numbers", now);
        }
        let deadline = idle_until.min(now.instant_of(valid_until));
        let deadline = own.into_iter().flatten().fold(deadline, Instant::min);
        self.sessions.arm(id, deadline, now.instant);
    }

    /// Ends a session, and tells its peer unless that has left already.
    pub(super) fn end(&mut self, id: SessionId, ending: EndCause, why: &str, now: Now) {
        let Some(connection) = self.sessions.remove(id) else { return };
        *self.counters.ended.entry(ending).or_default() += 1;
        connection.note(&mut self.activity, now);
        let Connection { mut dtls, endpoint, access, .. } = *connection;
        let principal = access.principal();
        api::release(&mut self.broker, principal.tenant, id, &endpoint);
        self.feeds
            .remove(&id)
            .into_iter()
            .for_each(|own| own.release(&mut self.broker, principal.tenant, id));
        match ending {
            EndCause::Replaced => return,
            EndCause::ClosedByPeer => return dtls.close(&mut self.out),
            _ => {}
        }
        if let Some(suppressed) = self.throttle.admit(ending.label(), now.instant) {
            let tenant = self.tenants.get(&principal.tenant).map(|tenant| &*tenant.name);
            tracing::info!(
                tenant,
                device = &*principal.name,
                cause = ending.label(),
                suppressed,
                "session ended: {why}"
            );
        }
        let farewell = api::farewell(matches!(ending, EndCause::Refused | EndCause::Expired), why);
        endpoint.close(
            &farewell,
            &mut Wire { dtls: &mut dtls, out: &mut self.out, counters: &mut self.counters },
        );
        dtls.close(&mut self.out);
    }

    /// Does one turn's share of what is due.
    pub fn work(&mut self, now: Now) {
        for _ in 0..TURN {
            let Some(event) = self.broker.poll_event(now) else { break };
            match api::addressee(&event) {
                id if ExternalSessions::owns(id) => self.guests.handle(id, event),
                id => self.visit(id, now, |door| door.handle(event)),
            }
        }
        for _ in 0..TURN {
            let Some((_, id)) = self.sessions.next_timer().filter(|(due, _)| *due <= now.instant) else {
                break;
            };
            self.visit(id, now, |_| {});
        }
        self.review(now);
        self.broker.on_timeout(now.instant);
        self.acceptor.on_timeout(now.instant, &mut self.out);
        self.follow_acceptor(now);
    }

    /// When [`Self::work`] is next needed.
    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        let at_once = (self.broker.has_events() || self.can_review()).then_some(now);
        let timer = self.sessions.next_timer().map(|(due, _)| due);
        [at_once, timer, self.broker.deadline(), self.acceptor.deadline()].into_iter().flatten().min()
    }
}

/// Counts, records and logs what the policy has refused to a device of the tenant with this name.
pub(super) fn note_denial(
    (counters, activity, throttle): (&mut Counters, &mut ActivityBuffer, &mut Throttle),
    (tenant, principal): (&str, &Principal),
    Denied { action, topic }: &Denied,
    now: Now,
) {
    counters.denials += 1;
    let who = DeviceHint { device: Some(principal.device), ..DeviceHint::default() };
    activity.refused(who, action.name(), topic.as_str(), "", now.wall);
    if let Some(suppressed) = throttle.admit("denied", now.instant) {
        let device = &*principal.name;
        tracing::info!(tenant, device, %action, topic = topic.as_str(), suppressed, "denied by policy");
    }
}
