//! The devices: one publisher and several subscribers at each node. When a node is killed, its devices
//! reconnect to the node that takes over its slot.

use std::{
    collections::HashMap,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use fastrand::Rng;

use crate::{
    interests::{Pattern, Rates, TOPICS},
    nodes::{Node, Nodes},
    support::*,
};

const SUBSCRIBERS_PER_NODE: usize = 8;
/// The publishes per second at all nodes together.
const RATE: f64 = 250.0;
/// How often a waiting device checks whether its node has been replaced.
const POLL_INTERVAL: Duration = Duration::from_millis(500);
/// How long after the last publish the result is taken: twice the time that reconciliation may take.
const REPAIR_WAIT: Duration = Duration::from_secs(10);

/// One publish. Its value is a unique number, which is its key in [`Log::events`].
pub struct Publish {
    pub topic: usize,
    pub node: Node,
    pub sent: Instant,
    /// When the 2.04 came, or `None` if the node was killed first.
    pub acknowledged: Option<Instant>,
}

/// What one subscribing device has received.
#[derive(Clone)]
pub struct Subscriber {
    pub node: Node,
    /// When the subscriber had made all its subscriptions at `node`.
    pub since: Instant,
    /// For each topic, the values in the order of their arrival, also from the subscriber's earlier nodes.
    pub seen: HashMap<usize, Vec<Arrival>>,
}

/// A value that a subscriber has received, and when.
#[derive(Clone)]
pub struct Arrival {
    pub value: u64,
    pub at: Instant,
}

/// All that has happened in one run, as the input for its score.
pub struct Log {
    pub began: Instant,
    /// The publishes, by their values.
    pub events: HashMap<u64, Publish>,
    pub subscribers: Vec<Subscriber>,
    /// Each topic's value in the database.
    pub stored: Vec<u64>,
}

/// The devices of one tenant. [`Fleet::subscribe`] connects the subscribers, and each call of
/// [`Fleet::publish`] is one run. Dropping the fleet closes its sessions.
pub struct Fleet {
    nodes: Arc<Nodes>,
    tenant: Tenant,
    subscribers: Vec<Arc<Mutex<Subscriber>>>,
    /// The topic of every subscription.
    subscribed: Vec<usize>,
    threads: Vec<JoinHandle<()>>,
    is_over: Arc<AtomicBool>,
    next_value: AtomicU64,
}

impl Fleet {
    /// Creates all topics, and starts the subscribers with topics that are drawn from `pattern`.
    pub fn subscribe(nodes: &Arc<Nodes>, pattern: &Pattern, random: &mut Rng) -> Self {
        let tenant = Tenant::on(&nodes.home);
        tenant.run("tenant set TENANT --max-device-sessions 0").ok();
        let dial = tenant.enroll("device", "--psk");
        let mut creator = dial.connect();
        for topic in 0..TOPICS {
            creator.ask(put(&format!("/ps/{topic}"), "0")).has("2.01");
        }
        creator.close();

        let mut fleet = Self {
            nodes: nodes.clone(),
            tenant,
            subscribers: vec![],
            subscribed: vec![],
            threads: vec![],
            is_over: Arc::default(),
            next_value: 1.into(),
        };
        for slot in (0..nodes.count()).flat_map(|slot| [slot; SUBSCRIBERS_PER_NODE]) {
            fleet.add_subscriber(&dial, slot, pattern.draw(random));
        }
        fleet
    }

    /// Subscribes a new session, and starts the thread that receives its notifications.
    fn add_subscriber(&mut self, dial: &Dial, slot: usize, topics: Vec<usize>) {
        self.subscribed.extend(&topics);
        let seen = topics.into_iter().map(|topic| (topic, vec![])).collect();
        let state =
            Arc::new(Mutex::new(Subscriber { node: self.nodes.at(slot), since: Instant::now(), seen }));
        self.subscribers.push(state.clone());
        let dial = dial.clone();
        let nodes = self.nodes.clone();
        let is_over = self.is_over.clone();
        let mut device = state.lock().unwrap().subscribe_at(&dial, nodes.at(slot));
        self.threads.push(thread::spawn(move || {
            while !is_over.load(Relaxed) {
                let message = device.receive_within(POLL_INTERVAL).map(|message| device.acknowledge(message));
                let mut state = state.lock().unwrap();
                match message {
                    Some(message) => _ = state.record(message),
                    None if state.node != nodes.at(slot) => {
                        device = state.subscribe_at(&dial, nodes.at(slot))
                    }
                    None => {}
                }
            }
            device.close();
        }));
    }

    pub fn subscribed(&self) -> &[usize] {
        &self.subscribed
    }

    /// Publishes at every node for as long as `meanwhile` takes, waits for late values, and returns the log.
    pub fn publish(&self, rates: &Rates, meanwhile: impl FnOnce()) -> Log {
        let began = Instant::now();
        let is_done = &AtomicBool::new(false);
        let events = thread::scope(|scope| {
            let start = |slot| scope.spawn(move || self.publish_at(slot, rates, is_done));
            let publishers: Vec<_> = (0..self.nodes.count()).map(start).collect();
            meanwhile();
            is_done.store(true, Relaxed);
            publishers.into_iter().flat_map(|publisher| publisher.join().unwrap()).collect()
        });
        thread::sleep(REPAIR_WAIT);
        let query = format!(
            "SELECT convert_from(payload, 'UTF8') FROM topics
            WHERE tenant_id = (SELECT id FROM tenants WHERE name = '{}') ORDER BY path::int",
            self.tenant.name
        );
        let stored =
            self.nodes.home.sql("postgres", &query).iter().map(|value| value.parse().unwrap()).collect();
        let subscribers = self.subscribers.iter().map(|state| state.lock().unwrap().clone()).collect();
        Log { began, events, subscribers, stored }
    }

    /// Publishes at one node until `is_done` is set. The publishes are due at the times of a Poisson process,
    /// and each waits for the response to the one before.
    fn publish_at(&self, slot: usize, rates: &Rates, is_done: &AtomicBool) -> Vec<(u64, Publish)> {
        let connect = |node: Node| (node, self.tenant.dial("device").via(node.address).connect());
        let (mut node, mut device) = connect(self.nodes.at(slot));
        let mut events = vec![];
        let mut random = Rng::with_seed(slot as u64);
        let mut due = Instant::now();
        loop {
            due += Duration::from_secs_f64(-(1.0 - random.f64()).ln() * self.nodes.count() as f64 / RATE);
            thread::sleep(due.saturating_duration_since(Instant::now()));
            if is_done.load(Relaxed) {
                device.close();
                return events;
            }
            if node != self.nodes.at(slot) {
                (node, device) = connect(self.nodes.at(slot));
            }
            let topic = rates.draw(&mut random);
            let value = self.next_value.fetch_add(1, Relaxed);
            let sent = Instant::now();
            device.send(put(&format!("/ps/{topic}"), value.to_string()));
            let acknowledged = loop {
                match device.receive_within(POLL_INTERVAL).map(|message| device.acknowledge(message)) {
                    Some(answer) if answer.code() != "0.00" => {
                        answer.has("2.04");
                        break Some(Instant::now());
                    }
                    None if node != self.nodes.at(slot) => break None,
                    _ => assert!(sent.elapsed() < TIMEOUT, "a publish has no answer"),
                }
            };
            events.push((value, Publish { topic, node, sent, acknowledged }));
        }
    }
}

impl Drop for Fleet {
    fn drop(&mut self) {
        self.is_over.store(true, Relaxed);
        for thread in self.threads.drain(..) {
            thread.join().unwrap();
        }
    }
}

impl Subscriber {
    /// Connects to `node`, and subscribes to all of this subscriber's topics. Each token is the topic's
    /// number.
    fn subscribe_at(&mut self, dial: &Dial, node: Node) -> Device {
        let mut device = dial.via(node.address).connect();
        for topic in Vec::from_iter(self.seen.keys().copied()) {
            device.send(observe(&format!("/ps/{topic}")).token(&topic.to_be_bytes()));
            // A separate response waits until the notifications before it are acknowledged.
            while self.record(device.notified()) != Some(topic) {}
        }
        device.stream.get_ref().0.set_read_timeout(Some(POLL_INTERVAL)).unwrap();
        self.node = node;
        self.since = Instant::now();
        device
    }

    /// Adds a notification to `seen`, and returns its topic. Returns `None` for an empty ACK.
    fn record(&mut self, message: Message) -> Option<usize> {
        let topic = usize::from_be_bytes(message.0.get_token().try_into().ok()?);
        let arrival = Arrival { value: message.content().parse().unwrap(), at: Instant::now() };
        self.seen.get_mut(&topic).unwrap().push(arrival);
        Some(topic)
    }
}
