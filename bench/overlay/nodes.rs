//! The cluster under test: the brokers, their PostgreSQL and three NATS servers, with their message counters.

use std::{
    net::SocketAddr,
    path::Path,
    sync::{Arc, Mutex},
};

use crate::support::{Site, cluster::Nats};

const SERVERS: usize = 3;

/// Identifies one broker process. The node that replaces it has another address.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Node {
    pub address: SocketAddr,
    pub nats_server: usize,
}

/// The running cluster. It has a fixed number of slots, and [`Nodes::replace`] puts a new node into one.
pub struct Nodes {
    /// The current node of each slot.
    slots: Vec<Mutex<(Node, Arc<Site>)>>,
    /// The site in slot 0, which runs the database and is never replaced.
    pub home: Arc<Site>,
    servers: Mutex<Vec<Nats>>,
    /// The last counts of the nodes that were killed.
    departed: Mutex<Traffic>,
}

/// Counts of the changes that have crossed the cluster.
#[derive(Clone, Copy, Default)]
pub struct Traffic {
    /// The changes that nodes have received over NATS, by their own count.
    pub received: u64,
    /// The received changes that the node had no use for.
    pub unused: u64,
    /// The changes that nodes have found only by reconciliation with the database.
    pub repaired: u64,
    /// The messages that the running NATS servers have sent to nodes.
    pub delivered: u64,
    /// The messages that the running NATS servers have sent to each other.
    pub routed: u64,
}

impl Traffic {
    /// Returns the growth since `before`. The counts of NATS fall to 0 when its servers are killed.
    pub fn since(self, before: &Self) -> Self {
        Self {
            received: self.received - before.received,
            unused: self.unused - before.unused,
            repaired: self.repaired - before.repaired,
            delivered: self.delivered.saturating_sub(before.delivered),
            routed: self.routed.saturating_sub(before.routed),
        }
    }

    fn add(&mut self, node: &Site) {
        let count = |which: &str| node.metric(&format!("cluster_changes_{which}_total"));
        self.received += count("received");
        self.unused += count("unused");
        self.repaired += count("repaired");
    }
}

impl Nodes {
    pub fn start(binary: &Path, count: usize) -> Self {
        let servers = Nats::cluster(SERVERS);
        let mut home = Site::new();
        home.binary = binary.into();
        home.start("");
        home.sql("postgres", &format!("ALTER SYSTEM SET max_connections = {}", 27 * count));
        home.stop();
        home.start(&servers[0].flag());
        let home = Arc::new(home);
        let start_node = |slot: usize| {
            let site = if slot == 0 { home.clone() } else { home.add_node(&servers[slot % SERVERS].flag()) };
            Mutex::new((Node { address: site.address(), nats_server: slot % SERVERS }, site))
        };
        Self {
            slots: (0..count).map(start_node).collect(),
            home,
            servers: servers.into(),
            departed: Mutex::default(),
        }
    }

    pub fn count(&self) -> usize {
        self.slots.len()
    }

    pub fn at(&self, slot: usize) -> Node {
        self.slots[slot].lock().unwrap().0
    }

    /// Starts a new node, with a new number and a new address, and kills the slot's old node with SIGKILL.
    pub fn replace(&self, slot: usize) {
        let (old, site) = self.slots[slot].lock().unwrap().clone();
        let joined = self.home.add_node(&self.servers.lock().unwrap()[old.nats_server].flag());
        self.departed.lock().unwrap().add(&site);
        site.crash();
        *self.slots[slot].lock().unwrap() = (Node { address: joined.address(), ..old }, joined);
    }

    pub fn kill_nats(&self) {
        self.servers.lock().unwrap().clear();
    }

    /// Returns the counts since the cluster's start.
    pub fn traffic(&self) -> Traffic {
        let mut traffic = *self.departed.lock().unwrap();
        for slot in &self.slots {
            traffic.add(&slot.lock().unwrap().1);
        }
        for server in self.servers.lock().unwrap().iter() {
            let sent = |page: &str, list: &str| -> u64 {
                let links = server.monitor(page)[list].take();
                links.as_array().unwrap().iter().map(|link| link["out_msgs"].as_u64().unwrap()).sum()
            };
            traffic.delivered += sent("connz", "connections");
            traffic.routed += sent("routez", "routes");
        }
        traffic
    }
}
