//! A steady load of publishes, and the check that none of the acknowledged ones is lost.
//!
//! A test creates a [`Load`], injects a fault inside [`Load::run_during`], and then calls [`Load::verify`].

use std::{
    collections::{HashMap, HashSet},
    net::SocketAddr,
    sync::{
        Mutex,
        atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
    },
    thread,
    time::Duration,
};

use crate::support::*;

const DEVICES: [&str; 3] = ["x", "y", "z"];
/// How many unanswered publishes each device keeps outstanding.
const WINDOW: usize = 12;

/// Three devices that publish as fast as they are answered, and a record of the responses.
///
/// Each publish has a unique, rising number, which is both its token and its value.
pub struct Load<'a> {
    tenant: &'a Tenant,
    /// The brokers that the devices are spread over.
    pub brokers: Vec<SocketAddr>,
    /// The number of the next publish.
    next: AtomicU32,
    outcomes: Mutex<Outcomes>,
}

/// What has become of the publishes so far.
#[derive(Default)]
struct Outcomes {
    /// The topic of each publish, by its number.
    sent: HashMap<u32, String>,
    acknowledged: Vec<u32>,
    /// How many publishes got 5.03.
    refused: usize,
}

/// Sets a flag when it is dropped, so that the publishers stop even if the test panics.
struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

impl<'a> Load<'a> {
    pub fn new(tenant: &'a Tenant) -> Self {
        for name in DEVICES {
            tenant.enroll(name, "");
        }
        // Only the topics of `x` are in a stream. The other devices' publishes need no second statement,
        // unless they share a commit with those of `x`.
        tenant.add_stream("log load/x/# --partitions 2");
        Self {
            tenant,
            brokers: vec![tenant.site.address()],
            next: AtomicU32::new(1),
            outcomes: Mutex::default(),
        }
    }

    /// Starts the publishers, runs `fault` once publishes are being acknowledged, and stops them when it
    /// returns.
    pub fn run_during(&self, fault: impl FnOnce()) {
        let stop = AtomicBool::new(false);
        thread::scope(|scope| {
            let stop = SetOnDrop(&stop);
            for (name, broker) in DEVICES.into_iter().zip(self.brokers.iter().cycle()) {
                let device = self.tenant.dial(name).via(*broker).connect();
                scope.spawn(move || self.publish(name, device, stop.0));
            }
            self.expect_acknowledgements();
            fault();
        });
    }

    /// Publishes as one device until `stop` is set.
    ///
    /// One publish in eight creates a new topic, and one in eight is the only update of such a topic. If one
    /// of those is lost, no later publish to its topic can hide the loss.
    fn publish(&self, name: &str, mut device: Device, stop: &AtomicBool) {
        let mut outstanding = HashSet::new();
        let mut created = vec![];
        while !stop.load(Relaxed) {
            while outstanding.len() < WINDOW {
                let number = self.next.fetch_add(1, Relaxed);
                let topic = match number % 8 {
                    0 => number,
                    4 => created.pop().unwrap_or(4),
                    shared => shared,
                };
                let path = format!("load/{name}/{topic}");
                device.send(put(&format!("/ps/{path}"), number.to_string()).token(&number.to_be_bytes()));
                self.outcomes.lock().unwrap().sent.insert(number, path);
                outstanding.insert(number);
            }
            let Some(answer) = device.receive_within(Duration::from_millis(50)) else { continue };
            let answer = device.acknowledge(answer);
            let Ok(number) = answer.0.get_token().try_into().map(u32::from_be_bytes) else { continue };
            if !outstanding.remove(&number) {
                continue;
            }
            if answer.code().starts_with('2') {
                if number.is_multiple_of(8) {
                    created.push(number);
                }
                self.outcomes.lock().unwrap().acknowledged.push(number);
            } else {
                assert!(answer.has("5.03").number(MAX_AGE).is_some());
                self.outcomes.lock().unwrap().refused += 1;
                sleep_ms(10);
            }
        }
    }

    /// Waits until 300 further publishes are acknowledged.
    #[track_caller]
    pub fn expect_acknowledgements(&self) {
        self.expect_more("acknowledgements", 300, |outcomes| outcomes.acknowledged.len());
    }

    pub fn refusals(&self) -> usize {
        self.outcomes.lock().unwrap().refused
    }

    /// Waits for more refusals than there can have been outstanding publishes when the fault began.
    #[track_caller]
    pub fn expect_refusals(&self) {
        self.expect_more("refusals", DEVICES.len() * WINDOW + 1, |outcomes| outcomes.refused);
    }

    #[track_caller]
    fn expect_more(&self, what: &str, more: usize, count: fn(&Outcomes) -> usize) {
        let before = count(&self.outcomes.lock().unwrap());
        eventually(what, || count(&self.outcomes.lock().unwrap()) >= before + more);
    }

    /// Compares the database with what was acknowledged.
    ///
    /// Each topic has to hold its last acknowledged value or one that was sent later, and readers have to get
    /// that value. The stream has to hold each publish once, with no gap in its offsets. The tenant's usage
    /// has to add up.
    #[track_caller]
    pub fn verify(&self) {
        let site = &self.tenant.site;
        let outcomes = self.outcomes.lock().unwrap();
        let mut reader = self.tenant.dial("x").connect();
        // A tenant's writes keep their order, so no publish of the load is pending once this one has
        // succeeded.
        eventually("a last write", || reader.ask(put("/ps/last", "").non()).code().starts_with('2'));
        let rows =
            "SELECT path || ' ' || convert_from(payload, 'UTF8') FROM topics WHERE path LIKE 'load/_/%'";
        let rows = site.sql("postgres", rows);
        let stored: HashMap<&str, u32> = rows
            .iter()
            .map(|row| row.split_once(' ').unwrap())
            .map(|(path, value)| (path, value.parse().unwrap()))
            .collect();
        for number in &outcomes.acknowledged {
            let path = &*outcomes.sent[number];
            assert!(stored.get(path) >= Some(number), "{path} has lost {number}: {:?}", stored.get(path));
        }
        for (path, number) in stored {
            assert_eq!(outcomes.sent[&number], path);
            if !number.is_multiple_of(4) || number + 400 > self.next.load(Relaxed) {
                assert_eq!(reader.ask(get(&format!("/ps/{path}"))).content(), number.to_string());
            }
        }
        let logged = site.sql("postgres", "SELECT convert_from(payload, 'UTF8') FROM records");
        let once: HashSet<u32> = logged.iter().map(|value| value.parse().unwrap()).collect();
        assert_eq!(once.len(), logged.len(), "a publish is in the stream twice");
        let streamed =
            outcomes.acknowledged.iter().filter(|number| outcomes.sent[number].starts_with("load/x/"));
        for number in streamed {
            assert!(once.contains(number), "the stream has lost {number}");
        }
        assert_eq!(
            site.sql("postgres", "SELECT (id, 0, next, next - 1, bytes)::text FROM partitions WHERE next > 0 ORDER BY 1"),
            site.sql("postgres", "SELECT (partition_id, min(number), count(*), max(number), sum(size))::text FROM records GROUP BY partition_id ORDER BY 1")
        );
        assert_eq!(
            site.sql("postgres", "SELECT (topics, bytes)::text FROM usage"),
            site.sql("postgres", "SELECT (count(*), sum(length(payload)) + (SELECT sum(bytes) FROM partitions))::text FROM topics")
        );
    }
}
