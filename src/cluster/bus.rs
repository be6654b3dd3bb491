//! A node's end of the cluster bus: what it sends to other nodes, and what it does with their messages.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use bytes::Bytes;
use tokio::sync::mpsc;

use super::{
    cipher::{Decryptor, Encryptor},
    message::BusMessage,
    nats::{self, ConnectionId, Delivery, NatsOutbox, Receiver, TrafficClass},
    subjects::Subjects,
};
use crate::{
    broker::{Effect, InterestChange, Position, StoreReport},
    model::{
        identity::{NodeId, Secret, SessionId},
        route::Route,
    },
    store::cluster::Freshness,
    util::budget::Budget,
};

/// The most memory for relayed datagrams that this node has received and not yet handled. Further datagrams are
/// dropped.
const DATAGRAM_BUDGET: usize = 16 << 20;
/// What each waiting datagram is charged on top of its length.
const DATAGRAM_OVERHEAD: usize = 256;
/// The id of the subscription to this node's own subject.
const NODE_SUBSCRIPTION_ID: &str = "node";

/// The sending side of the bus. It is cheap to clone, and no call waits.
///
/// The store's writer calls [`announce`](Self::announce) after each commit. The thread that drives the node
/// declares the node's interests and relays datagrams. Messages from other nodes arrive through the channels in
/// [`BusConfig`].
#[derive(Clone)]
pub struct ClusterBus {
    state: Arc<BusState>,
}

struct BusState {
    node: NodeId,
    subjects: Subjects,
    encryptor: Encryptor,
    outbox: NatsOutbox,
    sent: AtomicU64,
    unsent: AtomicU64,
    rejected: AtomicU64,
}

/// What the server gives [`ClusterBus::new`].
pub struct BusConfig<'a> {
    pub client: nats::NatsClient,
    /// The secret that all nodes share, from which the keys and the subjects are derived.
    pub secret: &'a Secret,
    pub node: NodeId,
    /// The queue into which the bus puts the changes of other nodes. While this queue is full, nothing more is read
    /// from NATS.
    pub reports: mpsc::Sender<Vec<StoreReport>>,
    /// Tells whether this node's credentials and policies are recent. While they are not, the changes of other
    /// nodes are dropped, so that they cannot reach a device which has been revoked meanwhile.
    pub freshness: Freshness,
    /// The function that the bus calls for each [`BusEvent`]. It must not block.
    pub on_signal: Box<dyn Fn(BusEvent) + Send + Sync>,
}

/// What the bus tells its node, apart from the changes of other nodes.
pub enum BusEvent {
    /// There is a new connection to NATS, on which the node has to declare its interests again.
    Connected,
    /// A DTLS record for a session of this node has reached another node, which has relayed it. The route's `via` names
    /// that node.
    FromDevice(Route, Bytes),
    /// A session of another node has a datagram for a device that talks to this node's address.
    ToDevice(Route, Bytes),
}

/// The state of the bus at one moment, with counts of messages since the node started.
#[derive(Clone, Copy, Debug, Default)]
pub struct BusStatus {
    /// Whether there is a connection to NATS on which the server has refused no message and no subscription.
    pub is_connected: bool,
    pub sent: u64,
    /// Messages that were dropped because NATS was unreachable or behind, or because they were too large for it.
    pub unsent: u64,
    /// Messages that could not be decrypted, or that this version does not know.
    pub rejected: u64,
}

impl ClusterBus {
    /// Returns the bus and a future for the caller to spawn, which keeps the connection up and never ends.
    pub fn new(config: BusConfig<'_>) -> anyhow::Result<(Self, impl Future<Output = ()> + use<>)> {
        let BusConfig { client, secret, node, reports, freshness, on_signal } = config;
        let state = Arc::new(BusState {
            node,
            subjects: Subjects::new(secret)?,
            encryptor: Encryptor::new(secret)?,
            outbox: NatsOutbox::default(),
            sent: AtomicU64::new(0),
            unsent: AtomicU64::new(0),
            rejected: AtomicU64::new(0),
        });
        let inbox = BusReceiver {
            state: state.clone(),
            decryptor: Decryptor::new(secret),
            reports,
            freshness,
            on_signal,
            datagram_budget: Budget::new(DATAGRAM_BUDGET),
        };
        let bus = Self { state: state.clone() };
        Ok((bus, async move { client.run(&state.outbox, inbox).await }))
    }

    /// Sends the changes that this node has committed to the nodes that have an interest in them.
    pub fn announce(&self, reports: &[StoreReport]) {
        let mut buffer = Vec::new();
        for report in reports {
            let effects = match report {
                StoreReport::Written(_, written) => &written.effects[..],
                StoreReport::Effects(effects) => effects,
                _ => continue,
            };
            for effect in effects {
                if let Effect::Ordered { position, effect } = effect {
                    self.announce_effect(*position, effect, &mut buffer);
                }
            }
        }
        self.state.outbox.flush();
    }

    /// Hands a DTLS record to the node that has its session.
    pub fn forward(&self, to: NodeId, route: Route, record: Bytes) {
        let route = Route { via: Some(self.state.node), ..route };
        self.relay(to, &BusMessage::FromDevice(route, record));
    }

    /// Sends a datagram out through `node`, whose address the device talks to.
    pub fn send_through(&self, node: NodeId, route: Route, datagram: &[u8]) {
        let route = Route { via: None, ..route };
        self.relay(node, &BusMessage::ToDevice(route, Bytes::copy_from_slice(datagram)));
    }

    /// Identifies the current connection to NATS, if there is one. When this changes, all subscriptions are lost.
    pub fn connection(&self) -> Option<ConnectionId> {
        self.state.outbox.connection()
    }

    /// Whether the outbox has room for more. Subscriptions are never dropped, so a caller checks this before it
    /// declares interests.
    pub fn has_room(&self) -> bool {
        self.state.outbox.has_room(TrafficClass::Datagrams)
    }

    /// Subscribes to each interest that `changes` adds, and unsubscribes from each that it removes. Nothing happens if
    /// `connection` has ended.
    pub fn declare_interests(&self, connection: ConnectionId, changes: &[InterestChange]) {
        let BusState { subjects, outbox, .. } = &*self.state;
        for InterestChange { interest, is_added } in changes {
            let subject = subjects.of_interest(interest);
            // The id is derived from the subject, so that no table of subscriptions is needed to unsubscribe.
            let subscription_id = subjects.digest(&subject);
            if *is_added {
                outbox.subscribe(connection, &subject, &subscription_id);
            } else {
                outbox.unsubscribe(connection, &subscription_id);
            }
        }
        outbox.flush();
    }

    pub fn status(&self) -> BusStatus {
        BusStatus {
            is_connected: self.state.outbox.is_healthy(),
            sent: self.state.sent.load(Relaxed),
            unsent: self.state.unsent.load(Relaxed),
            rejected: self.state.rejected.load(Relaxed),
        }
    }

    /// Sends one change. A change to a topic or a partition goes to the subject of that topic or partition, and a
    /// change to a session goes to the subject of the session's node.
    fn announce_effect(&self, position: Position, effect: &Effect, buffer: &mut Vec<u8>) {
        let subjects = &self.state.subjects;
        let Some(class) = effect.tenant().map(TrafficClass::Changes) else { return };
        let mut send = |subject: String, message| self.send(&subject, &message, class, buffer);
        match effect {
            Effect::RecordsAppended(tenant, partition) => {
                send(subjects.partition(*partition), BusMessage::Appended(position, *tenant, *partition));
            }
            Effect::Unregistered(tenant, session) if session.node() != self.state.node => {
                send(subjects.node(session.node()), BusMessage::Unregistered(position, *tenant, *session));
            }
            Effect::CommandsQueued { tenant, sessions } => {
                let mut by_node = BTreeMap::<NodeId, Vec<SessionId>>::new();
                for session in sessions.iter().filter(|session| session.node() != self.state.node) {
                    by_node.entry(session.node()).or_default().push(*session);
                }
                for (node, sessions) in by_node {
                    send(subjects.node(node), BusMessage::Queued(position, *tenant, sessions));
                }
            }
            _ => {
                if let Some(key) = effect.key()
                    && let Some(message) = BusMessage::of_topic(position, effect)
                {
                    send(subjects.topic(key), message);
                }
            }
        }
    }

    fn relay(&self, to: NodeId, message: &BusMessage) {
        self.send(&self.state.subjects.node(to), message, TrafficClass::Datagrams, &mut Vec::new());
        self.state.outbox.flush();
    }

    /// Encodes and encrypts a message in `buffer`, which the caller may reuse, and adds it to the outbox.
    fn send(&self, subject: &str, message: &BusMessage, class: TrafficClass, buffer: &mut Vec<u8>) {
        let BusState { outbox, encryptor, sent, unsent, .. } = &*self.state;
        buffer.clear();
        let is_sent = outbox.connection().is_some()
            && message.encode(buffer).is_ok()
            && encryptor.encrypt(subject, buffer).is_ok()
            && outbox.publish(subject, buffer, class);
        let counter = if is_sent { sent } else { unsent };
        counter.fetch_add(1, Relaxed);
    }
}

/// The receiving side of the bus, which the NATS client calls.
struct BusReceiver {
    state: Arc<BusState>,
    decryptor: Decryptor,
    reports: mpsc::Sender<Vec<StoreReport>>,
    freshness: Freshness,
    on_signal: Box<dyn Fn(BusEvent) + Send + Sync>,
    datagram_budget: Budget,
}

impl BusReceiver {
    /// Charges a datagram to the budget until it is dropped. Returns `None` if the budget is exhausted.
    fn charge(&self, datagram: Bytes) -> Option<Bytes> {
        let lease = self.datagram_budget.lease(DATAGRAM_OVERHEAD + datagram.len())?;
        Some(lease.attach_to(datagram))
    }
}

impl Receiver for BusReceiver {
    fn connected(&mut self, connection: ConnectionId) {
        let BusState { outbox, subjects, node, .. } = &*self.state;
        outbox.subscribe(connection, &subjects.node(*node), NODE_SUBSCRIPTION_ID);
        outbox.flush();
        (self.on_signal)(BusEvent::Connected);
    }

    async fn receive(&mut self, deliveries: Vec<Delivery>) {
        let mut reports = Vec::new();
        for Delivery { subject, mut payload } in deliveries {
            match self.decryptor.decrypt(&subject, &mut payload).and_then(BusMessage::decode) {
                Some(BusMessage::FromDevice(route, record)) => {
                    if let Some(record) = self.charge(record) {
                        (self.on_signal)(BusEvent::FromDevice(route, record));
                    }
                }
                Some(BusMessage::ToDevice(route, datagram)) => {
                    if let Some(datagram) = self.charge(datagram) {
                        (self.on_signal)(BusEvent::ToDevice(route, datagram));
                    }
                }
                Some(change) => reports.extend(change.into_report()),
                None => {
                    self.state.rejected.fetch_add(1, Relaxed);
                }
            }
        }
        // The next reconciliation finds the changes that are dropped here.
        if !reports.is_empty() && self.freshness.is_fresh() {
            // Sending fails only once the node has stopped.
            let _ = self.reports.send(reports).await;
        }
    }
}
