//! What crosses NATS: a node receives only the changes that match its interests, and NATS can read none of
//! them.

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::TcpStream,
};

use super::*;

/// A minimal NATS client that subscribes to every subject, and can publish on any.
struct NatsClient(BufReader<TcpStream>);

impl NatsClient {
    fn on(nats: &Nats) -> Self {
        let mut eavesdropper = Self(BufReader::new(TcpStream::connect(nats.address).unwrap()));
        eavesdropper.0.get_ref().set_read_timeout(Some(TIMEOUT)).unwrap();
        eavesdropper
            .0
            .get_mut()
            .write_all(b"CONNECT {\"verbose\":false,\"echo\":false}\r\nSUB > 1\r\nPING\r\n")
            .unwrap();
        while !eavesdropper.line().starts_with("PONG") {}
        eavesdropper
    }

    fn line(&mut self) -> String {
        let mut line = String::new();
        assert!(self.0.read_line(&mut line).unwrap() > 0);
        line
    }

    /// Returns the subject and the payload of the next message.
    fn next(&mut self) -> (String, Vec<u8>) {
        let line = std::iter::repeat_with(|| self.line()).find(|line| line.starts_with("MSG")).unwrap();
        let fields: Vec<&str> = line.split_whitespace().collect();
        let mut payload = vec![0; fields[3].parse().unwrap()];
        self.0.read_exact(&mut payload).unwrap();
        (fields[1].into(), payload)
    }

    fn send(&mut self, subject: &str, payload: &[u8]) {
        let head = format!("PUB {subject} {}\r\n", payload.len());
        self.0.get_mut().write_all(&[head.as_bytes(), payload, b"\r\n"].concat()).unwrap();
    }
}

/// Returns how many changes `node` has received over NATS, and for how many of those it had no use.
fn received_and_unused(node: &Site) -> [u64; 2] {
    ["received", "unused"].map(|which| node.metric(&format!("cluster_changes_{which}_total")))
}

#[test]
fn a_change_goes_once_to_each_node_with_an_interest_in_it_and_to_no_other() {
    let cluster = Cluster::new(3, "");
    let tenant = cluster.tenant();
    let stranger = cluster.tenant();
    let [_, interested, idle] = &cluster.nodes[..] else { panic!() };
    let mut publisher = tenant.device("p");
    let mut observer = tenant.device_at(interested, "o");
    let mut feed_subscriber = tenant.device_at(interested, "f");
    publisher.publish("a/*=0 a/b=0 a/>=0 a.b=0 a/b.c=0 end=0");
    // None of these may make `idle` receive `a/b`: another tenant's wildcard, names that NATS would take for
    // wildcards, and the node's own publish.
    let mut foreign = stranger.device_at(idle, "s");
    let mut odd = tenant.device_at(idle, "odd");
    foreign.observe_feed("/ps/#");
    for topic in ["*", ">", "a/*", "a/>", "*/*", "a.b"] {
        odd.ask(observe(&format!("/ps/{topic}")).token(topic.as_bytes()));
    }
    odd.publish("a/b=1");
    odd.ask(observe("/ps/end")).has("2.05");
    observer.ask(observe("/ps/a/b")).has("2.05");
    feed_subscriber.observe_feed("/ps/+/b");
    let before = [received_and_unused(interested), received_and_unused(idle)];

    for number in 2..=11 {
        publisher.publish(&format!("a/b={number} a/b.c={number} c={number}"));
    }
    publisher.publish("end=1");
    assert_eq!(numbers_until(&mut observer, 11), Vec::from_iter(2..=11));
    assert_eq!(
        (feed_subscriber.next_records("/ps/+/b", 10).len(), odd.notified().content()),
        (10, "1".into())
    );
    assert_eq!(
        [received_and_unused(interested), received_and_unused(idle)],
        [[before[0][0] + 10, before[0][1]], [before[1][0] + 1, before[1][1]]]
    );
    foreign.expect_quiet();

    // A cached topic that nobody reads any more costs the node at most two further messages.
    feed_subscriber.close();
    observer.close();
    eventually("they have left", || interested.metric("sessions") == 0);
    publisher.publish("a/b=12 a/b=13");
    eventually("it has given up its copy", || received_and_unused(interested)[1] > before[0][1]);
    let mut last = tenant.device_at(interested, "last");
    last.ask(observe("/ps/end")).has("2.05");
    let before = received_and_unused(interested);
    publisher.publish("a/b=14 a/b=15 end=2");
    assert_eq!(
        (last.notified().content(), received_and_unused(interested)),
        ("2".into(), [before[0] + 1, before[1]])
    );
}

#[test]
fn whoever_controls_nats_reads_nothing_forges_nothing_and_turns_no_value_back() {
    let cluster = Cluster::new(2, "");
    let tenant = cluster.tenant();
    let other = &cluster.nodes[1];
    let mut publisher = tenant.device("publisher");
    let mut observer = tenant.device_at(other, "observer");
    publisher.publish("kitchen=0 cellar=0");
    observer.ask(observe("/ps/kitchen")).has("2.05");
    let mut eavesdropper = NatsClient::on(&cluster.nats);
    publisher.publish("kitchen=confidential cellar=1 kitchen=newest");
    let [(subject, old), (_, elsewhere), _] = [(); 3].map(|()| eavesdropper.next());
    let heard = format!("{subject} {}", String::from_utf8_lossy(&old));
    assert!(
        ["kitchen", "confidential", "publisher", &tenant.name].iter().all(|word| !heard.contains(word)),
        "{heard}"
    );
    assert_eq!([(); 2].map(|()| observer.notified().content()), ["confidential", "newest"]);

    let mut changed = old.clone();
    changed[0] ^= 1;
    for payload in [&old, &changed, &elsewhere, &vec![], &seeded_bytes(100_000, 1)] {
        eavesdropper.send(&subject, payload);
    }
    eventually("all are counted", || other.metric("cluster_messages_rejected_total") == 4);
    // A replayed message has no effect even after the node has forgotten that commit.
    sleep_ms(2000);
    eavesdropper.send(&subject, &old);
    eventually("the copies are counted", || received_and_unused(other) == [4, 2]);
    observer.expect_quiet();
    assert_eq!(observer.ask(get("/ps/kitchen").token(b"read")).content(), "newest");
}

#[test]
fn a_cluster_on_a_restored_backup_shares_nothing_with_the_first_one() {
    let cluster = Cluster::new(1, "");
    let tenant = cluster.tenant();
    let copy = Site::new();
    let mut original = tenant.device("a");
    original.publish("t=shared");
    tenant.run("backup TENANT/dump").ok();
    copy.write("data/master.key", std::fs::read(tenant.site.path("data/master.key")).unwrap());
    copy.run(&format!("restore {}", tenant.site.path(&tenant.name).join("dump").display())).ok();
    copy.start(&cluster.nats.flag());
    let mut restored_device = tenant.dial("a").via(copy.address()).connect();
    let mut eavesdropper = NatsClient::on(&cluster.nats);
    assert_eq!(restored_device.ask(observe("/ps/t")).content(), "shared");
    original.publish("t=first");
    let (first, _) = eavesdropper.next();
    restored_device.publish("t=second");
    assert_ne!(first.split('.').nth(1), eavesdropper.next().0.split('.').nth(1));
    assert_eq!((restored_device.notified().content(), received_and_unused(&copy)), ("second".into(), [0, 0]));
}

#[test]
fn a_value_that_is_too_large_for_nats_comes_from_the_database() {
    let cluster = Cluster::shared(NatsMode::Working);
    let tenant = cluster.tenant();
    tenant.run("tenant set TENANT --max-payload 2MiB").ok();
    let mut here = tenant.device("here");
    let mut there = tenant.device_at(&cluster.nodes[1], "there");
    here.publish("t=0");
    there.ask(observe("/ps/t")).has("2.05");
    here.upload(put("/ps/t", ""), &seeded_bytes(1_100_000, 1), 1024).has("2.04");
    let first = there.notified().has("2.05");
    assert!(there.download_rest(first, &get("/ps/t")) == seeded_bytes(1_100_000, 1));
    assert!(
        tenant.site.metric("cluster_messages_unsent_total") > 0 && !tenant.site.log().contains("lost NATS")
    );
}
