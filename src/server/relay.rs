//! A node's part in its cluster: what it wants to hear of, and the records that have reached the wrong node.

use std::time::{Duration, Instant};

use crate::{cluster::ClusterBus, node::engine::Node};

/// How many wants one turn looks at, and how long they wait when the link has no room.
const WANTS: usize = 1024;
const CROWDED_PAUSE: Duration = Duration::from_millis(10);

/// The driver's end of the link.
pub struct Relay {
    pub link: ClusterBus,
    /// The one on which the node's wants are declared.
    connection: Option<u64>,
}

impl Relay {
    pub fn new(link: ClusterBus) -> Self {
        Self { link, connection: None }
    }

    /// Sends what the node has for the others, and tells when to come back for the rest.
    pub fn dispatch(&mut self, node: &mut Node, now: Instant) -> Option<Instant> {
        node.forwards.waiting.drain(..).for_each(|(to, route, record)| self.link.forward(to, route, record));
        node.out.divert(|through, route, datagram| self.link.send_through(through, route, datagram));
        let connection = self.link.connection();
        if std::mem::replace(&mut self.connection, connection) != connection && connection.is_some() {
            node.broker.redeclare_interests();
        }
        if !node.broker.has_interest_changes() {
            return None;
        }
        if !self.link.has_room() {
            return Some(now + CROWDED_PAUSE);
        }
        let wants = node.broker.take_interest_changes(WANTS);
        connection.into_iter().for_each(|connection| self.link.declare(connection, &wants));
        node.broker.has_interest_changes().then_some(now)
    }
}
