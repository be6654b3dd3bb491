//! Several brokers on one database, with real NATS servers.
//!
//! The nodes tell each other of changes over NATS. What NATS loses, they find by reconciliation with the
//! database, so the delivery tests run both with a working NATS and with one that drops every message.

mod access;
mod delivery;
mod example;
mod faults;
mod interest;
mod nodes;

use std::sync::{Arc, Mutex, Weak};

use crate::{
    directory::with_directory_rights,
    support::{cluster::Nats, *},
};

/// Running nodes on the first node's private database, with one NATS server.
pub struct Cluster {
    pub nodes: Vec<Arc<Site>>,
    pub nats: Nats,
}

/// Whether a cluster's NATS server passes messages on.
#[derive(Clone, Copy, Debug, PartialEq)]
enum NatsMode {
    Working,
    DropsAll,
}

impl Cluster {
    /// Starts `count` nodes, each with `flags`.
    pub fn new(count: usize, flags: &str) -> Self {
        Self::on(Nats::new(), count, flags)
    }

    fn on(nats: Nats, count: usize, flags: &str) -> Self {
        let flags = format!("{} {flags}", nats.flag());
        let mut nodes = vec![Site::running(&flags)];
        for _ in 1..count {
            nodes.push(nodes[0].add_node(&flags));
        }
        Self { nodes, nats }
    }

    /// Starts two nodes whose NATS server lets them connect, and drops all that they publish.
    fn with_dropping_nats() -> Self {
        let file = tempfile::NamedTempFile::new().unwrap();
        let users =
            r#"authorization { users: [{ user: u, password: p, permissions: { publish: { deny: ">" } } }] }"#;
        std::fs::write(&file, format!("{users}\nno_auth_user: u\n")).unwrap();
        Self::on(Nats::start(&format!("-p -1 -c {}", file.path().display())), 2, "")
    }

    /// Returns a cluster of two nodes that tests share. It lives while any test uses it.
    fn shared(mode: NatsMode) -> Arc<Self> {
        static SHARED: Mutex<[Weak<Cluster>; 2]> = Mutex::new([Weak::new(), Weak::new()]);
        let shared = &mut SHARED.lock().unwrap_or_else(|poisoned| poisoned.into_inner())[mode as usize];
        let cluster = shared.upgrade().unwrap_or_else(|| {
            Arc::new(match mode {
                NatsMode::Working => Self::new(2, ""),
                NatsMode::DropsAll => Self::with_dropping_nats(),
            })
        });
        *shared = Arc::downgrade(&cluster);
        cluster
    }

    /// Adds a tenant whose devices may use all topics and the directory.
    pub fn tenant(&self) -> Tenant {
        with_directory_rights(Tenant::on(&self.nodes[0]))
    }
}

/// Runs `test` in both modes of NATS at once. `test` gets a tenant on the first node, and the second node.
fn with_and_without_nats(test: impl Fn(&Tenant, &Site) + Sync) {
    std::thread::scope(|scope| {
        for mode in [NatsMode::Working, NatsMode::DropsAll] {
            let test = &test;
            let thread = std::thread::Builder::new().name(format!("NATS: {mode:?}"));
            let run = move || {
                let cluster = Cluster::shared(mode);
                test(&cluster.tenant(), &cluster.nodes[1]);
                assert!(
                    mode == NatsMode::Working
                        || cluster.nodes[1].metric("cluster_changes_received_total") == 0
                );
            };
            thread.spawn_scoped(scope, run).unwrap();
        }
    });
}

/// Takes notifications whose values are numbers, until `last` comes, and returns the numbers.
#[track_caller]
fn numbers_until(observer: &mut Device, last: u32) -> Vec<u32> {
    let mut numbers = vec![];
    while numbers.last() != Some(&last) {
        numbers.push(observer.notified().content().parse().unwrap());
    }
    // A retransmitted notification repeats its number.
    numbers.dedup();
    numbers
}
