//! Connects a node to the cluster's NATS bus. It subscribes to the topics and feeds that the node needs, which are its
//! *interests*, and passes on DTLS records that belong to other nodes.

use std::time::{Duration, Instant};

use crate::{
    cluster::{BusEvent, ClusterBus, nats::ConnectionId},
    node::{ForwardedRecord, Node},
    util::time::Now,
};

/// The most changes of interest that one turn looks at.
const INTERESTS_PER_TURN: usize = 1024;
/// How long changes of interest wait when the bus has no room for them.
const RETRY_DELAY: Duration = Duration::from_millis(10);

/// Sends a node's forwarded records and changes of interest to the bus. In a cluster, the driver calls
/// [`Self::dispatch`] in each turn, after the node's work and before the turn's jobs go to the store.
pub struct ClusterRelay {
    pub bus: ClusterBus,
    /// The NATS connection on which the node's interests are declared. A new connection knows none of them.
    connection: Option<ConnectionId>,
}

impl ClusterRelay {
    pub fn new(bus: ClusterBus) -> Self {
        Self { bus, connection: None }
    }

    /// Sends what the node has for the other nodes. Returns when to call again, if something is left.
    pub fn dispatch(&mut self, node: &mut Node, now: Instant) -> Option<Instant> {
        for ForwardedRecord { to, route, bytes } in node.take_forwarded_records() {
            self.bus.forward(to, route, bytes);
        }
        node.outbox()
            .datagrams
            .drain_forwarded(|via, route, datagram| self.bus.send_through(via, route, datagram));

        let broker = node.broker();
        let connection = self.bus.connection();
        if connection.is_some() && connection != self.connection {
            broker.redeclare_interests();
        }
        self.connection = connection;

        if !broker.has_interest_changes() {
            return None;
        }
        if !self.bus.has_room() {
            return Some(now + RETRY_DELAY);
        }
        let changes = broker.take_interest_changes(INTERESTS_PER_TURN);
        if let Some(connection) = connection {
            self.bus.declare_interests(connection, &changes);
        }
        broker.has_interest_changes().then_some(now)
    }
}

/// Passes to the node what has arrived for it on the bus.
pub fn handle_signal(node: &mut Node, signal: BusEvent, now: Now) {
    match signal {
        BusEvent::FromDevice(route, record) => node.receive_records(route, &record, now),
        BusEvent::ToDevice(route, datagram) => {
            node.outbox().datagrams.push(route, |bytes| bytes.extend_from_slice(&datagram));
        }
        // This signal only wakes the driver. `dispatch` then sees the new connection.
        BusEvent::Connected => {}
    }
}
