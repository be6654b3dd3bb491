//! The simulated network and clock around one node, and the devices on that network.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use super::{
    fixtures::{AUTHORITY, EVERYTHING, SERVER_CONTEXT, TENANT, admission, drain, psk, tenant},
    store::MemoryStore,
};
use crate::{
    broker::StoreReport,
    coap::{Kind, Message},
    dtls::{self, ClientCredentials, Connector, Outbound, Received, Session},
    model::{
        identity::{Admission, Principal, Secret},
        route::Route,
    },
    node::{control::ControlUpdate, engine::Node, limits::NodeLimits, restart::SavedChunk},
    pki::{Anchor, Profile},
    util::time::{Now, Timestamp},
};

/// A node with a simulated network, clock and store. It drives the node as `server` does, but in one thread and without
/// waiting.
pub struct World {
    pub node: Node,
    pub now: Now,
    pub store: MemoryStore,
    /// The datagrams that the node has sent and that no peer has taken yet.
    pub in_transit: VecDeque<(Route, Vec<u8>)>,
    /// Every datagram that the node has ever sent.
    pub sent: Vec<Vec<u8>>,
    /// The device that every credential belongs to. A test changes it to connect other devices and tenants.
    pub principal: Principal,
    /// While this is set, the store's jobs and queries stay in the broker's queues.
    store_hangs: bool,
}

/// A device with an established session.
pub struct Peer {
    /// A test changes this to simulate a NAT that gives the device a new address.
    pub route: Route,
    pub session: Session,
    /// The message id that was used last.
    pub next_id: u16,
}

impl World {
    pub fn new() -> Self {
        Self::with(NodeLimits::default())
    }

    pub fn with(limits: NodeLimits) -> Self {
        let now = Now::read();
        Self {
            node: new_node(limits, now),
            now,
            store: MemoryStore::default(),
            in_transit: VecDeque::new(),
            sent: vec![],
            principal: admission().principal,
            store_hangs: false,
        }
    }

    /// Issues a certificate for the device `a`.
    pub fn certificate(&self) -> ClientCredentials {
        let identity = AUTHORITY.issue(Profile::Device, "a", Timestamp::now(), Timestamp::NEVER).unwrap();
        ClientCredentials::certificate(&identity, std::slice::from_ref(&AUTHORITY.certificate)).unwrap()
    }

    /// Gives the node a datagram, and lets it do all that follows.
    pub fn deliver(&mut self, route: Route, datagram: &[u8]) {
        self.node.receive(route, datagram, self.now);
        self.settle();
    }

    /// Lets the node, the handshake workers and the store do all that is due now.
    pub fn settle(&mut self) {
        while self.turn() {}
        self.transmit();
    }

    /// Puts the datagrams from the node's outbox on the network.
    pub fn transmit(&mut self) {
        let datagrams = &mut self.node.outbox().datagrams;
        self.in_transit.extend(datagrams.iter().map(|(route, datagram)| (route, datagram.to_vec())));
        self.sent.extend(drain(datagrams));
    }

    /// Runs one turn. Returns whether another one may have something to do.
    pub fn turn(&mut self) -> bool {
        let now = self.now;
        self.node.work(now);
        let handshake_jobs = std::mem::take(&mut self.node.outbox().handshake_jobs);
        let lookups = std::mem::take(&mut self.node.outbox().lookups);
        let mut store_jobs = vec![];
        if !self.store_hangs {
            store_jobs = self.node.broker().take_jobs();
            for (id, query) in self.node.broker().take_queries() {
                let answer = StoreReport::QueryFinished(id, self.store.answer(&query, now.wall));
                self.node.broker().queue_reports(vec![answer]);
            }
        }
        let is_due = self.node.deadline(now.instant).is_some_and(|deadline| deadline <= now.instant);
        let has_work = is_due || !handshake_jobs.is_empty() || !lookups.is_empty() || !store_jobs.is_empty();

        for job in handshake_jobs {
            self.node.handshake_job_done(job.run(), now);
        }
        for lookup in lookups {
            let answer = Admission { principal: self.principal.clone(), ..admission() };
            self.node.update(ControlUpdate::LookupAnswered(lookup, Ok(answer)), now);
        }
        let reports = store_jobs.into_iter().map(|job| self.store.run(job, now.wall)).collect();
        self.node.broker().queue_reports(reports);
        has_work
    }

    /// Sets how the store fails. Bit 0 of `state` makes it refuse everything, and bit 1 makes it hang. A fuzz target
    /// passes any byte.
    pub fn set_store(&mut self, state: u8) {
        self.store.fails = state & 1 != 0;
        self.store_hangs = state & 2 != 0;
    }

    /// Moves the clock on, and stops at each of the node's deadlines on the way.
    pub fn wait(&mut self, duration: Duration) {
        let end = self.now.instant + duration;
        while self.now.instant < end {
            let next = self.node.deadline(self.now.instant).map_or(end, |deadline| deadline.min(end));
            self.now = Now { instant: next, wall: self.now.wall.after(next - self.now.instant) };
            self.settle();
        }
    }

    /// Takes the datagrams that are on their way to `route`.
    pub fn take(&mut self, route: Route) -> Vec<Vec<u8>> {
        let (taken, others): (VecDeque<_>, _) = self.in_transit.drain(..).partition(|(to, _)| *to == route);
        self.in_transit = others;
        taken.into_iter().map(|(_, datagram)| datagram).collect()
    }

    /// Connects a device with a pre-shared key, over a network that loses nothing.
    pub fn connect(&mut self, route: Route) -> Peer {
        self.connect_through(&psk(), route, |datagrams| datagrams).unwrap()
    }

    /// Runs a handshake. `network` gets each batch of datagrams in either direction, and returns those that arrive.
    pub fn connect_through(
        &mut self,
        credentials: &ClientCredentials,
        route: Route,
        mut network: impl FnMut(Vec<Vec<u8>>) -> Vec<Vec<u8>>,
    ) -> Option<Peer> {
        let mut outbound = Outbound::default();
        let mut connector =
            Connector::start(credentials, "localhost", route, self.now.instant, &mut outbound).unwrap();
        for _ in 0..300 {
            for datagram in network(drain(&mut outbound)) {
                self.deliver(route, &datagram);
            }
            for datagram in network(self.take(route)) {
                if connector.receive(&datagram, self.now.instant, &mut outbound).ok()? {
                    return Some(Peer { route, session: connector.finish()?, next_id: 0 });
                }
            }
            self.wait(Duration::from_millis(250));
            connector.on_timeout(self.now.instant, &mut outbound);
        }
        None
    }

    /// Replaces the node with a new one, and returns the sessions that the old one has saved.
    pub fn stop(&mut self) -> Vec<Secret> {
        let fresh = new_node(self.node.sessions.limits, self.now);
        std::mem::replace(&mut self.node, fresh).save(self.now).map(Result::unwrap).collect()
    }

    /// Restores what [`Self::stop`] has returned, one second later.
    pub fn restore(&mut self, saved: &[Secret]) {
        self.wait(Duration::from_secs(1));
        for bytes in saved {
            let chunk = SavedChunk::decode(bytes, self.now.wall).unwrap();
            let answers = chunk.lookups().iter().map(|_| Ok(admission())).collect();
            self.node.restore(chunk, answers, self.now);
        }
        self.settle();
    }
}

/// A node that knows the tenant and its CA.
fn new_node(limits: NodeLimits, now: Now) -> Node {
    let mut node = Node::new(SERVER_CONTEXT.clone(), limits, now.instant);
    let certificate = &AUTHORITY.certificate;
    let anchor = Anchor::new(1, TENANT, certificate.subject_name_hash(), certificate.to_der().unwrap());
    node.update(ControlUpdate::Anchors(Arc::new([Arc::new(anchor)].into_iter().collect())), now);
    node.update(tenant(EVERYTHING), now);
    node
}

impl Peer {
    /// Returns the datagram that carries `plaintext` in the next record.
    pub fn seal(&mut self, plaintext: &[u8]) -> Vec<u8> {
        let mut outbound = Outbound::default();
        self.session.send(plaintext, &mut outbound);
        drain(&mut outbound).remove(0)
    }

    /// Returns the datagram that carries `message` with the next message id.
    pub fn numbered(&mut self, message: Message) -> Vec<u8> {
        self.next_id += 1;
        self.seal(&Message { id: self.next_id, ..message }.encode())
    }

    /// Sends a request, and returns all that has arrived by then.
    pub fn ask(&mut self, world: &mut World, message: Message) -> Vec<Message> {
        world.deliver(self.route, &self.numbered(message));
        self.heard(world)
    }

    /// Sends an empty ACK or RST for `message`, and returns all that has arrived by then.
    pub fn answer(&mut self, world: &mut World, kind: Kind, message: &Message) -> Vec<Message> {
        world.deliver(self.route, &self.seal(&Message::empty(kind, message.id).encode()));
        self.heard(world)
    }

    /// Returns the messages that have arrived since the last call.
    pub fn heard(&mut self, world: &mut World) -> Vec<Message> {
        let mut messages = vec![];
        for datagram in world.take(self.route) {
            for record in dtls::records(&datagram, 0).flatten() {
                let mut plaintext = vec![];
                let received = self.session.receive(
                    self.session.route(),
                    &record,
                    &mut plaintext,
                    &mut Outbound::default(),
                );
                if let Ok(Received::Data { .. }) = received {
                    messages.push(Message::decode(&plaintext).unwrap());
                }
            }
        }
        messages
    }
}
