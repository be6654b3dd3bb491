//! The broker's side of all handshakes in progress. A peer first has to return a cookie, and only then gets an
//! entry in a bounded table of half-open handshakes.

use std::{
    collections::{HashMap, VecDeque},
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use hashlink::LinkedHashSet;

use super::{
    connection_id::{CID_LEN, session_of},
    context::ServerContext,
    cookie::Cookies,
    dropped::Dropped,
    flight::Rejected,
    fragment::{CLIENT_HELLO, Fragment},
    half_open::{Established, HalfOpen, HandshakeJob, HandshakeJobResult, HandshakeResources, Step},
    hello::{ClientHello, HelloId},
    outbound::Outbound,
    record::{HANDSHAKE, Record},
    resumption::ResumptionCache,
};
use crate::{
    model::{
        identity::{Admission, AuthCause, AuthError, Credential, NodeId, SessionId},
        origin::{HandshakeSlots, Origin, Room},
        route::Route,
    },
    pki::Anchors,
    util::{random, time::Now},
};

/// How long a handshake may take in all before it fails.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(60);
/// How often the timers of the half-open handshakes are checked.
const TICK: Duration = Duration::from_millis(100);
/// The most HelloVerifyRequests that a client may have answered in one handshake. It needs more than one if its address
/// or our cookie key changed in between. A ClientHello whose message sequence number implies more is dropped.
const MAX_CHALLENGES: u16 = 8;
/// How many ended handshakes are remembered, so that a late duplicate of their hello starts nothing. One more
/// evicts the oldest.
const RECENT_HELLOS: usize = 4096;

/// Bounds on what peers without a session can make the broker hold.
#[derive(Clone, Copy, Debug)]
pub struct HandshakeLimits {
    /// Half-open handshakes in all. One holds about 55 KB, and 150 KB at worst. At the limit, a new one displaces a
    /// handshake of the tenant or source that holds the most, or is dropped.
    pub half_open: usize,
    /// Half-open handshakes from one IPv4 address or one IPv6 /64. At the limit, a further hello from there is
    /// dropped.
    pub per_source: usize,
    /// Sessions that can be resumed, at about 600 bytes each. One more evicts the least recently used.
    pub resumable: usize,
}

impl Default for HandshakeLimits {
    fn default() -> Self {
        Self { half_open: 2048, per_source: 256, resumable: 100_000 }
    }
}

/// What the acceptor needs done, or has to report.
pub enum AcceptorEvent {
    /// Run this job on a worker thread, and pass its result to [`Acceptor::job_done`].
    Run(HandshakeJob),
    /// Look the credential up in the store, and pass the result to [`Acceptor::lookup_done`].
    LookUp {
        id: SessionId,
        origin: Origin,
        credential: Arc<Credential>,
        /// Whether the peer has proven the credential. If not, it has only named a PSK identity or a session to
        /// resume.
        proven: bool,
        /// This is dead once the handshake has ended.
        liveness: Weak<()>,
    },
    /// The handshake has succeeded, and the caller takes over its session.
    Established { id: SessionId, new: Box<Established> },
    /// The handshake has failed, and the peer has been sent an alert if one applies.
    Failed { route: Route, credential: Option<Arc<Credential>>, error: AuthError },
}

/// Runs the broker's handshakes, from the first ClientHello to the established session.
///
/// The owner passes in each record that no session could use ([`Self::receive`]), and calls [`Self::on_timeout`]
/// when [`Self::deadline`] has passed. After any call it drains [`Self::poll_event`]. The acceptor never runs
/// OpenSSL or asks the store itself, so that handshakes cannot hold up established sessions.
pub struct Acceptor {
    resources: HandshakeResources,
    /// This node's number, which becomes the first byte of each Connection ID.
    pub node: NodeId,
    cookies: Cookies,
    handshakes: HashMap<SessionId, HalfOpen>,
    by_route: HashMap<Route, SessionId>,
    slots: HandshakeSlots<SessionId>,
    /// The ClientHello's random and the route of each recently ended handshake in which the peer had proven its
    /// credential, oldest first.
    recent: LinkedHashSet<([u8; 32], Route)>,
    next_tick: Instant,
    events: VecDeque<AcceptorEvent>,
}

impl Acceptor {
    pub fn new(context: ServerContext, limits: HandshakeLimits, now: Instant) -> Self {
        Self {
            resources: HandshakeResources {
                context,
                anchors: Arc::default(),
                resumable: ResumptionCache::new(limits.resumable),
            },
            node: NodeId::FIRST,
            cookies: Cookies::new(now),
            handshakes: HashMap::new(),
            by_route: HashMap::new(),
            slots: HandshakeSlots::new(limits.half_open, limits.per_source),
            recent: LinkedHashSet::new(),
            next_tick: now,
            events: VecDeque::new(),
        }
    }

    /// Replaces the trust anchors against which devices' certificates are verified.
    pub fn set_anchors(&mut self, anchors: Arc<Anchors>) {
        self.resources.anchors = anchors;
    }

    /// Presents another certificate from the next handshake on.
    pub fn set_context(&mut self, context: ServerContext) {
        self.resources.context = context;
    }

    pub fn half_open(&self) -> usize {
        self.handshakes.len()
    }

    pub fn poll_event(&mut self) -> Option<AcceptorEvent> {
        self.events.pop_front()
    }

    /// Takes a record that no session could use. `in_use` tells whether a session has an id, so that a new
    /// handshake gets another.
    pub fn receive(
        &mut self,
        route: Route,
        record: &Record<'_>,
        in_use: impl Fn(SessionId) -> bool,
        now: Now,
        out: &mut Outbound,
    ) -> Result<(), Dropped> {
        let first =
            Fragment::all(record.body).next().filter(|_| record.kind == HANDSHAKE && !record.is_protected());
        if let Some(fragment) = first.filter(|f| f.kind == CLIENT_HELLO && f.offset == 0) {
            let hello = ClientHello::parse(fragment.data).ok_or(Dropped::Malformed)?;
            if !self.cookies.verify(route, &hello, now.instant) {
                self.cookies.challenge(route, record, fragment.sequence, &hello, out);
                return Ok(());
            }
            if !(1..=MAX_CHALLENGES).contains(&fragment.sequence) {
                return Err(Dropped::Malformed);
            }
            let hello_id = HelloId { random: hello.random, sequence: fragment.sequence };
            self.open(route, record, hello_id, in_use, now, out)?;
        }
        let id = *self.by_route.get(&route).ok_or(Dropped::UnknownSession)?;
        let handshake =
            self.handshakes.get_mut(&id).filter(|_| record.cid.is_empty() || session_of(record.cid) == id);
        let handshake = handshake.ok_or(Dropped::UnknownSession)?;
        let step = match handshake.transport().receive(record, out) {
            Ok(()) => handshake.advance(&mut self.resources, now),
            Err(Rejected::Dropped(dropped)) => return Err(dropped),
            Err(rejected) => Err(handshake.fatal_error(rejected).ok_or(Dropped::NotAuthentic)?),
        };
        self.proceed(id, step, out);
        Ok(())
    }

    /// Starts a handshake for `hello`, unless that one is already in progress. Any other handshake on `route`
    /// fails.
    fn open(
        &mut self,
        route: Route,
        record: &Record<'_>,
        hello: HelloId,
        in_use: impl Fn(SessionId) -> bool,
        now: Now,
        out: &mut Outbound,
    ) -> Result<(), Dropped> {
        if self.recent.contains(&(hello.random, route)) {
            return Err(Dropped::Replayed);
        }
        match self.by_route.get(&route).and_then(|id| self.handshakes.get(id)) {
            Some(current)
                if current.hello.random == hello.random && current.hello.sequence >= hello.sequence =>
            {
                return Ok(());
            }
            Some(current) => {
                self.fail(current.id, AuthCause::Superseded.with_detail("the device started over"), out)
            }
            None => {}
        }
        let origin = self.slots.origin_of(route.peer);
        match self.slots.room_for(origin) {
            Room::Free => {}
            Room::InPlaceOf(other) => {
                let detail = "too many half-open handshakes from this source or its tenant";
                self.fail(other, AuthCause::Overloaded.with_detail(detail), out);
            }
            Room::Full => return Err(Dropped::TooManyHandshakes),
        }
        let fresh = || session_of(&[&[self.node.0][..], &random::bytes::<{ CID_LEN - 1 }>()].concat());
        let id = std::iter::repeat_with(fresh)
            .find(|id| !in_use(*id) && !self.handshakes.contains_key(id))
            .ok_or(Dropped::TooManyHandshakes)?;
        self.handshakes.insert(id, HalfOpen::new(id, route, origin, record, hello, now.instant));
        self.by_route.insert(route, id);
        self.slots.insert(id, origin);
        Ok(())
    }

    /// Takes the result of an [`AcceptorEvent::Run`]. It is ignored if the handshake has ended in the meantime.
    pub fn job_done(&mut self, result: HandshakeJobResult, now: Now, out: &mut Outbound) {
        let id = result.id;
        if let Some(handshake) = self.handshakes.get_mut(&id) {
            let step = handshake.job_done(result, &mut self.resources, now, out);
            self.proceed(id, step, out);
        }
    }

    /// Takes the result of an [`AcceptorEvent::LookUp`]. It is ignored if the handshake has ended in the meantime.
    pub fn lookup_done(
        &mut self,
        id: SessionId,
        answer: Result<Admission, AuthError>,
        now: Now,
        out: &mut Outbound,
    ) {
        let Some(handshake) = self.handshakes.get_mut(&id) else { return };
        if !handshake.is_proven() {
            let step = handshake.on_lookup_result(answer, &self.resources, now);
            return self.proceed(id, step, out);
        }
        match answer {
            Ok(Admission { principal, .. }) => {
                self.slots.note_admitted(handshake.route().peer, principal.tenant);
                let new =
                    self.remove(id).and_then(|done| done.establish(principal, &mut self.resources, now, out));
                self.events.extend(new.map(|new| AcceptorEvent::Established { id, new: Box::new(new) }));
            }
            Err(error) => self.fail(id, error, out),
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        (!self.handshakes.is_empty()).then_some(self.next_tick)
    }

    pub fn on_timeout(&mut self, now: Instant, out: &mut Outbound) {
        if now < self.next_tick {
            return;
        }
        self.next_tick = now + TICK;
        let mut overdue = Vec::new();
        for handshake in self.handshakes.values_mut() {
            if now >= handshake.started + HANDSHAKE_TIMEOUT {
                overdue.push((handshake.id, handshake.timeout_error()));
            } else {
                handshake.transport().on_timeout(now, out);
            }
        }
        for (id, error) in overdue {
            self.fail(id, error, out);
        }
    }

    /// Turns what a handshake needs next into an event, or fails the handshake.
    fn proceed(&mut self, id: SessionId, step: Result<Step, AuthError>, out: &mut Outbound) {
        match step {
            Ok(Step::Wait) => {}
            Ok(Step::Run(job)) => self.events.push_back(AcceptorEvent::Run(job)),
            Ok(Step::LookUp { credential, proven }) => {
                if let Some(HalfOpen { origin, liveness, .. }) = self.handshakes.get(&id) {
                    let liveness = Arc::downgrade(liveness);
                    self.events.push_back(AcceptorEvent::LookUp {
                        id,
                        origin: *origin,
                        credential,
                        proven,
                        liveness,
                    });
                }
            }
            Err(error) => self.fail(id, error, out),
        }
    }

    /// Ends a handshake with an alert, and reports it.
    fn fail(&mut self, id: SessionId, error: AuthError, out: &mut Outbound) {
        if let Some(mut handshake) = self.remove(id) {
            let error = handshake.abort(error, out);
            let route = handshake.route();
            let credential = handshake.credential().cloned();
            self.events.push_back(AcceptorEvent::Failed { route, credential, error });
        }
    }

    fn remove(&mut self, id: SessionId) -> Option<HalfOpen> {
        let handshake = self.handshakes.remove(&id)?;
        let route = handshake.route();
        self.by_route.remove(&route);
        self.slots.remove(id);
        // A handshake is remembered only if the peer has proven its credential. After an earlier failure the same hello
        // may try again, because our alert can be lost and the cause can be transient.
        if handshake.is_proven() {
            self.recent.insert((handshake.hello.random, route));
            if self.recent.len() > RECENT_HELLOS {
                self.recent.pop_front();
            }
        }
        Some(handshake)
    }
}
