//! Delivery between the nodes of a cluster, over NATS. Any message may be lost: the store has what matters.

pub mod cipher;
pub mod message;
pub mod nats;
mod subjects;

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use bytes::Bytes;
use tokio::sync::mpsc;

use self::{
    cipher::{Opener, Sealer},
    message::{Message, MessageBuffer},
    nats::{Delivery, Lane, Outbox, Receiver},
    subjects::Subjects,
};
use crate::{
    broker::{Effect, Interest, Position, StoreReport},
    model::{
        identity::{NodeId, Secret, SessionId},
        route::Route,
    },
    store::cluster::freshness::Freshness,
    util::budget::Budget,
};

/// What datagrams from other nodes may hold while they wait for this one. Each counts as that much more than it has.
const DATAGRAM_BUDGET: usize = 16 << 20;
const DATAGRAM_COST: usize = 256;

/// One node's way to the others. Cheap to clone, and no call waits.
#[derive(Clone)]
pub struct ClusterBus(Arc<Shared>);

struct Shared {
    node: NodeId,
    subjects: Subjects,
    sealer: Sealer,
    outbox: Outbox,
    sent: AtomicU64,
    unsent: AtomicU64,
    rejected: AtomicU64,
}

/// What reaches the node besides the changes of others.
pub enum Signal {
    /// There is a new connection, which knows none of the node's wants.
    Connected,
    /// For a session of this node. The route names the node that it came in at.
    FromDevice(Route, Bytes),
    /// From a session of another node, whose device is at this one's address.
    ToDevice(Route, Bytes),
}

/// The link at one moment. The counts are since the start.
#[derive(Clone, Copy, Debug, Default)]
pub struct BusStatus {
    pub is_connected: bool,
    pub sent: u64,
    /// NATS was away or behind, or the message was too large for it.
    pub unsent: u64,
    /// Messages that did not open, or that this version does not know.
    pub rejected: u64,
}

struct Inbox {
    link: ClusterBus,
    opener: Opener,
    reports: mpsc::Sender<Vec<StoreReport>>,
    freshness: Freshness,
    signal: Box<dyn Fn(Signal) + Send + Sync>,
    datagrams: Budget,
}

impl ClusterBus {
    /// The future keeps the connection up, and never ends.
    pub fn new(
        client: nats::Client,
        (secret, node): (&Secret, NodeId),
        (reports, freshness): (mpsc::Sender<Vec<StoreReport>>, Freshness),
        signal: Box<dyn Fn(Signal) + Send + Sync>,
    ) -> anyhow::Result<(Self, impl Future<Output = ()> + use<>)> {
        let (subjects, sealer) = (Subjects::new(secret)?, Sealer::new(secret)?);
        let (outbox, sent, unsent, rejected) = Default::default();
        let link = Self(Arc::new(Shared { node, subjects, sealer, outbox, sent, unsent, rejected }));
        let (own, opener, datagrams) = (link.clone(), Opener::new(secret), Budget::new(DATAGRAM_BUDGET));
        let inbox = Inbox { link: link.clone(), opener, reports, freshness, signal, datagrams };
        Ok((link, async move { client.run(&own.0.outbox, inbox).await }))
    }

    /// Sends what this node has committed to those that want it.
    pub fn announce(&self, reports: &[StoreReport]) {
        let effects = reports.iter().flat_map(|report| match report {
            StoreReport::Written(_, written) => &written.effects[..],
            StoreReport::Happened(effects) => effects,
            _ => &[],
        });
        let mut parcel = MessageBuffer::default();
        for effect in effects {
            if let Effect::Ordered(position, effect) = effect {
                self.announce_one(*position, effect, &mut parcel);
            }
        }
        self.0.outbox.flush();
    }

    fn announce_one(&self, position: Position, effect: &Effect, parcel: &mut MessageBuffer) {
        let (subjects, mut send) =
            (&self.0.subjects, |subject, message| self.send(subject, &message, Lane::Changes, parcel));
        match effect {
            Effect::Appended(tenant, partition) => {
                send(subjects.partition(*partition), Message::Appended(position, *tenant, *partition))
            }
            Effect::Unregistered(tenant, session) if session.node() != self.0.node => {
                send(subjects.node(session.node()), Message::Dismissed(position, *tenant, *session))
            }
            Effect::Queued(tenant, sessions) => {
                let mut by_node = BTreeMap::<NodeId, Vec<SessionId>>::new();
                sessions.iter().for_each(|session| by_node.entry(session.node()).or_default().push(*session));
                for (node, sessions) in by_node.into_iter().filter(|(node, _)| *node != self.0.node) {
                    send(subjects.node(node), Message::Queued(position, *tenant, sessions));
                }
            }
            _ => {
                if let Some((key, message)) = effect.key().zip(Message::of_topic(position, effect)) {
                    send(subjects.topic(key), message);
                }
            }
        }
    }

    /// Hands a record to the node that has its session.
    pub fn forward(&self, to: NodeId, route: Route, record: Bytes) {
        self.relay(to, &Message::FromDevice(Route { via: Some(self.0.node), ..route }, record));
    }

    /// Sends a datagram out through the node that its device has reached.
    pub fn send_through(&self, node: NodeId, route: Route, datagram: &[u8]) {
        self.relay(node, &Message::ToDevice(Route { via: None, ..route }, Bytes::copy_from_slice(datagram)));
    }

    fn relay(&self, to: NodeId, message: &Message) {
        self.send(self.0.subjects.node(to), message, Lane::Datagrams, &mut MessageBuffer::default());
        self.0.outbox.flush();
    }

    fn send(&self, subject: String, message: &Message, lane: Lane, parcel: &mut MessageBuffer) {
        let is_sent = self.0.outbox.connection().is_some()
            && (parcel.pack(message, &subject, &self.0.sealer))
                .is_some_and(|sealed| self.0.outbox.publish(&subject, sealed, lane));
        if is_sent { &self.0.sent } else { &self.0.unsent }.fetch_add(1, Relaxed);
    }

    /// Tells the current connection from all earlier ones.
    pub fn connection(&self) -> Option<u64> {
        self.0.outbox.connection()
    }

    pub fn has_room(&self) -> bool {
        self.0.outbox.has_room(Lane::Datagrams)
    }

    /// Begins or ceases to ask for each, unless `connection` has ended.
    pub fn declare(&self, connection: u64, wants: &[(Interest, bool)]) {
        for (want, is_wanted) in wants {
            let subject = self.0.subjects.of(want);
            self.0.outbox.subscribe(connection, &subject, &self.0.subjects.digest(&subject), *is_wanted);
        }
        self.0.outbox.flush();
    }

    pub fn figures(&self) -> BusStatus {
        let Shared { sent, unsent, rejected, .. } = &*self.0;
        let [sent, unsent, rejected] = [sent, unsent, rejected].map(|count| count.load(Relaxed));
        BusStatus { is_connected: self.0.outbox.works(), sent, unsent, rejected }
    }
}

impl Receiver for Inbox {
    fn connected(&mut self, connection: u64) {
        let Shared { outbox, subjects, node, .. } = &*self.link.0;
        outbox.subscribe(connection, &subjects.node(*node), "node", true);
        outbox.flush();
        (self.signal)(Signal::Connected);
    }

    async fn take(&mut self, deliveries: Vec<Delivery>) {
        let mut reports = Vec::new();
        for Delivery { subject, mut payload } in deliveries {
            let paid = |bytes: Bytes| Some(self.datagrams.lease(DATAGRAM_COST + bytes.len())?.cover(bytes));
            match self.opener.open(&subject, &mut payload).and_then(Message::decode) {
                Some(Message::FromDevice(route, bytes)) => {
                    paid(bytes).into_iter().for_each(|bytes| (self.signal)(Signal::FromDevice(route, bytes)))
                }
                Some(Message::ToDevice(route, bytes)) => {
                    paid(bytes).into_iter().for_each(|bytes| (self.signal)(Signal::ToDevice(route, bytes)))
                }
                Some(change) => reports.extend(change.into_report()),
                None => _ = self.link.0.rejected.fetch_add(1, Relaxed),
            }
        }
        // What is dropped here, the next review finds.
        if !reports.is_empty() && self.freshness.holds() {
            // It fails only once the node has stopped.
            let _ = self.reports.send(reports).await;
        }
    }
}

#[cfg(test)]
mod released_format;
