//! The brokers, their PostgreSQL and three NATS servers, with what they count.

use std::{
    net::SocketAddr,
    path::Path,
    sync::{Arc, Mutex},
};

use crate::support::{Site, cluster::Nats};

const SERVERS: usize = 3;

/// One life of a broker. Its successor has another address.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Node {
    pub address: SocketAddr,
    pub nats_server: usize,
}

pub struct Nodes {
    /// Each place has one node at a time.
    slots: Vec<Mutex<(Node, Arc<Site>)>>,
    /// The first place's, which is never replaced.
    pub home: Arc<Site>,
    servers: Mutex<Vec<Nats>>,
    /// What the killed nodes had counted.
    departed: Mutex<Traffic>,
}

#[derive(Clone, Copy, Default)]
pub struct Traffic {
    /// By the nodes' own count.
    pub received: u64,
    pub unused: u64,
    pub repaired: u64,
    /// By NATS's count, while it runs: the messages to nodes, and those from one server to another.
    pub delivered: u64,
    pub routed: u64,
}

impl Traffic {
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
        home.sql("postgres", &format!("ALTER SYSTEM SET max_connections = {}", 20 * count));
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

    /// Kills the node with SIGKILL. A new one joins, with a new number and a new address.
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
