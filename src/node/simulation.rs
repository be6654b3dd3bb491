//! The node on a simulated network, with a clock that jumps and a store in memory.
#![allow(clippy::unwrap_used, reason = "only tests and fuzz targets use it")]
#![cfg_attr(not(test), allow(dead_code, reason = "the fuzz targets need only part of it"))]

mod store;

use std::{
    collections::VecDeque,
    sync::{Arc, LazyLock},
    time::Duration,
};

use self::store::Memory;
use super::{
    ControlUpdate, CredentialLookup, TenantState,
    engine::{Node, NodeLimits},
    restart::Chunk,
};
use crate::{
    broker::{StoreReport, Stream, Streams},
    coap::{Code, Kind, Message, Options, Token},
    dtls::{self, ClientCredentials, Connector, Outbound, Received, ServerContext, Session},
    model::{
        filter::TopicFilter,
        identity::{Admission, AuthError, DeviceId, Principal, Secret, TenantId},
        limits::Limits,
        route::Route,
    },
    pki::{Anchor, KeyPair, Profile},
    policy::PolicyFile,
    util::time::{Now, Timestamp},
};

pub const TENANT: TenantId = TenantId(1);
pub const EVERYTHING: &str = "[[rule]]\nwho = 'any'\nactions = 'all'\ntopics = ['#', '$rd/#']";
pub const PSK: &[u8] = b"0123456789abcdef";

/// The CA of both ends, and the broker's side. They are slow to make.
static KEYS: LazyLock<(KeyPair, ServerContext)> = LazyLock::new(|| {
    let (now, hosts) = (Timestamp::now(), ["localhost".into()]);
    let authority = KeyPair::authority("ca", now).unwrap();
    let own = authority.issue(Profile::Broker(&hosts), "localhost", now, Timestamp::NEVER).unwrap();
    (authority, ServerContext::new(&own).unwrap())
});

/// One stream, `all`.
static STREAMS: LazyLock<Arc<Streams>> = LazyLock::new(|| {
    let all = Stream { id: 1, name: "all".into(), filter: TopicFilter::parse("#").unwrap(), partitions: 1 };
    Arc::new(Streams { version: 1, all: vec![all] })
});

pub struct World {
    pub node: Node,
    pub now: Now,
    pub authority: KeyPair,
    pub store: Memory,
    /// What the broker has sent and no peer has taken yet, and all that it ever sent.
    pub air: VecDeque<(Route, Vec<u8>)>,
    pub sent: Vec<Vec<u8>>,
    store_hangs: bool,
}

pub struct Peer {
    pub route: Route,
    pub session: Session,
    pub next_id: u16,
}

pub fn route(host: u8, port: u16) -> Route {
    Route { peer: ([192, 0, 2, host], port).into(), local: ([192, 0, 2, 254], 5684).into(), via: None }
}

pub fn drain(out: &mut Outbound) -> Vec<Vec<u8>> {
    let datagrams = out.iter().map(|(_, datagram)| datagram.to_vec()).collect();
    out.clear();
    datagrams
}

pub fn admit(_: &CredentialLookup) -> Result<Admission, AuthError> {
    let principal = Principal {
        tenant: TENANT,
        device: DeviceId(1),
        name: "a".into(),
        roles: [].into(),
        valid_until: Timestamp::NEVER,
        key: None,
    };
    Ok(Admission { principal, psk: Some(Secret::new(PSK.into())) })
}

pub fn request(code: Code, topic: &str, payload: &[u8]) -> Message {
    let options = Options { path: vec![b"ps".into(), topic.into()], ..Options::default() };
    Message {
        kind: Kind::Confirmable,
        code,
        id: 0,
        token: Token::new(topic.as_bytes()).unwrap(),
        options,
        payload: payload.to_vec().into(),
    }
}

pub fn observe(topic: &str) -> Message {
    let mut message = request(Code::GET, topic, b"");
    message.options.observe = Some(0);
    message
}

impl World {
    pub fn new() -> Self {
        Self::with(NodeLimits::default())
    }

    pub fn with(limits: NodeLimits) -> Self {
        let (now, authority) = (Now::read(), KEYS.0.clone());
        let node = Self::start(&authority, limits, now);
        Self {
            node,
            now,
            authority,
            store: Memory::default(),
            air: VecDeque::new(),
            sent: vec![],
            store_hangs: false,
        }
    }

    fn start(authority: &KeyPair, limits: NodeLimits, now: Now) -> Node {
        let mut node = Node::new(KEYS.1.clone(), limits, now.instant);
        let anchor = Anchor::new(
            1,
            TENANT,
            authority.certificate.subject_name_hash(),
            authority.certificate.to_der().unwrap(),
        );
        node.update(ControlUpdate::Anchors(Arc::new([Arc::new(anchor)].into_iter().collect())), now);
        node.update(tenant(EVERYTHING), now);
        node
    }

    pub fn certificate(&self) -> ClientCredentials {
        let identity =
            self.authority.issue(Profile::Device, "a", Timestamp::now(), Timestamp::NEVER).unwrap();
        ClientCredentials::certificate(&identity, std::slice::from_ref(&self.authority.certificate)).unwrap()
    }

    pub fn deliver(&mut self, route: Route, datagram: &[u8]) {
        self.node.receive(route, datagram, self.now);
        self.settle();
    }

    /// Lets the node do all that is due now.
    pub fn settle(&mut self) {
        loop {
            self.node.work(self.now);

            let (jobs, lookups, store_jobs) = (
                std::mem::take(&mut self.node.jobs),
                std::mem::take(&mut self.node.lookups),
                if self.store_hangs { vec![] } else { self.node.broker.take_jobs() },
            );
            let queries = if self.store_hangs { vec![] } else { self.node.broker.take_queries() };
            let answers = queries.into_iter().map(|(ticket, query)| {
                StoreReport::Answered(ticket, self.store.answer(&query, self.now.wall))
            });
            self.node.broker.report(answers.collect());
            let is_due =
                self.node.deadline(self.now.instant).is_some_and(|deadline| deadline <= self.now.instant);
            if jobs.is_empty() && lookups.is_empty() && store_jobs.is_empty() && !is_due {
                break;
            }
            jobs.into_iter().for_each(|job| self.node.job_done(job.run(), self.now));
            for lookup in lookups {
                let answer = admit(&lookup);
                self.node.update(ControlUpdate::Answer(lookup, answer), self.now);
            }
            let reports = store_jobs.into_iter().map(|job| self.store.run(job, self.now.wall)).collect();
            self.node.broker.report(reports);
        }
        self.air.extend(self.node.out.iter().map(|(route, datagram)| (route, datagram.to_vec())));
        self.sent.extend(drain(&mut self.node.out));
    }

    /// The low bit makes it refuse, and the next one makes it hang.
    pub fn set_store(&mut self, state: u8) {
        (self.store.fails, self.store_hangs) = (state & 1 != 0, state & 2 != 0);
    }

    /// Moves the clock on, stopping at each of the node's deadlines.
    pub fn wait(&mut self, duration: Duration) {
        let end = self.now.instant + duration;
        while self.now.instant < end {
            let next = self.node.deadline(self.now.instant).map_or(end, |deadline| deadline.min(end));
            self.now = Now { instant: next, wall: self.now.wall.after(next - self.now.instant) };
            self.settle();
        }
    }

    pub fn take(&mut self, route: Route) -> Vec<Vec<u8>> {
        let (theirs, others): (VecDeque<_>, _) = self.air.drain(..).partition(|(to, _)| *to == route);
        self.air = others;
        theirs.into_iter().map(|(_, datagram)| datagram).collect()
    }

    /// Shakes hands over a path on which `meddle` decides what arrives of each batch of datagrams.
    pub fn connect_through(
        &mut self,
        credentials: &ClientCredentials,
        route: Route,
        mut meddle: impl FnMut(Vec<Vec<u8>>) -> Vec<Vec<u8>>,
    ) -> Option<Peer> {
        let mut out = Outbound::default();
        let mut connector =
            Connector::start(credentials, "localhost", route, self.now.instant, &mut out).unwrap();
        for _ in 0..300 {
            meddle(drain(&mut out)).iter().for_each(|datagram| self.deliver(route, datagram));
            for datagram in meddle(self.take(route)) {
                if connector.receive(&datagram, self.now.instant, &mut out).ok()? {
                    return Some(Peer { route, session: connector.finish()?, next_id: 0 });
                }
            }
            self.wait(Duration::from_millis(250));
            connector.on_timeout(self.now.instant, &mut out);
        }
        None
    }

    pub fn connect(&mut self, route: Route) -> Peer {
        self.connect_through(&psk(), route, |datagrams| datagrams).unwrap()
    }

    /// Stops the node, and returns what it saved.
    pub fn stop(&mut self) -> Vec<Secret> {
        let fresh = Self::start(&self.authority, self.node.limits, self.now);
        std::mem::replace(&mut self.node, fresh).save(self.now).map(Result::unwrap).collect()
    }

    pub fn restore(&mut self, saved: &[Secret]) {
        self.wait(Duration::from_secs(1));
        for chunk in saved.iter().map(|bytes| Chunk::decode(bytes, self.now.wall).unwrap()) {
            let answers = chunk.lookups().iter().map(admit).collect();
            self.node.restore(chunk, answers, self.now);
        }
        self.settle();
    }
}

pub fn psk() -> ClientCredentials {
    static MADE: LazyLock<ClientCredentials> =
        LazyLock::new(|| ClientCredentials::psk(b"a", Secret::new(PSK.into())).unwrap());
    MADE.clone()
}

pub fn tenant(policy: &str) -> ControlUpdate {
    let (policy, limits) = (
        Arc::new(PolicyFile::parse(policy).unwrap().policy),
        Limits { publish_rate: 0, ..Limits::default() },
    );
    ControlUpdate::Tenant(TenantState {
        id: TENANT,
        name: "tenant".into(),
        suspended: false,
        limits,
        policy,
        streams: STREAMS.clone(),
    })
}

impl Peer {
    pub fn seal(&mut self, bytes: &[u8]) -> Vec<u8> {
        let mut out = Outbound::default();
        self.session.send(bytes, &mut out);
        drain(&mut out).remove(0)
    }

    pub fn numbered(&mut self, message: Message) -> Vec<u8> {
        self.next_id += 1;
        self.seal(&Message { id: self.next_id, ..message }.encode())
    }

    /// Sends a request, and returns all that has arrived by then.
    pub fn ask(&mut self, world: &mut World, message: Message) -> Vec<Message> {
        world.deliver(self.route, &self.numbered(message));
        self.heard(world)
    }

    pub fn answer(&mut self, world: &mut World, kind: Kind, to: &Message) -> Vec<Message> {
        world.deliver(self.route, &self.seal(&Message::empty(kind, to.id).encode()));
        self.heard(world)
    }

    pub fn heard(&mut self, world: &mut World) -> Vec<Message> {
        let mut messages = vec![];
        for datagram in world.take(self.route) {
            for record in dtls::records(&datagram, 0).flatten() {
                let mut plaintext = vec![];
                if let Ok(Received::Data { .. }) = self.session.receive(
                    self.session.route(),
                    &record,
                    &mut plaintext,
                    &mut Outbound::default(),
                ) {
                    messages.push(Message::decode(&plaintext).unwrap());
                }
            }
        }
        messages
    }
}
