//! Nodes join, leave and restart, and DTLS records reach a node that does not hold their session.

use nix::sys::signal::Signal;

use super::*;
use crate::directory::{VALVE, next, register};

/// The content type of a DTLS record with a Connection ID (RFC 9146).
const CID_RECORD: u8 = 25;

/// Returns each node that `status` lists, in the form of [`entry`].
fn listed(site: &Site) -> Vec<String> {
    let brokers = site.run("status --json").json()["brokers"].take();
    column(&brokers, "node")
        .into_iter()
        .zip(column(&brokers, "listen"))
        .map(|(node, listen)| node + &listen)
        .collect()
}

/// Returns a node's number and address as one text.
fn entry(number: u8, node: &Site) -> String {
    format!("{number}[\"{}\"]", node.address())
}

#[test]
fn status_lists_the_nodes_and_each_keeps_its_number() {
    let cluster = Cluster::new(3, "");
    let tenant = cluster.tenant();
    let flag = cluster.nats.flag();
    let [a, b, c] = &cluster.nodes[..] else { panic!() };
    assert_eq!(listed(a), [entry(1, a), entry(2, b), entry(3, c)]);
    let _devices = [tenant.device_at(b, "b"), tenant.device_at(c, "c")];
    eventually("the loads add up", || tenant.run("status --json").json()["tenants"][0]["sessions"] == 2);
    assert_eq!(column(&tenant.run("status --json").json()["brokers"], "nats"), ["true"; 3]);

    b.crash();
    eventually("it is not listed", || listed(a) == [entry(1, a), entry(3, c)]);
    let newcomer = a.add_node(&flag);
    let named = a.add_node(&format!("{flag} --node 200"));
    b.start(&flag);
    assert_eq!(listed(a), [entry(1, a), entry(2, b), entry(3, c), entry(4, &newcomer), entry(200, &named)]);
    a.run(&format!("serve --listen 127.0.0.1:0 {flag} --node 3")).fails(2, "node 3 is running already");
    a.run("serve --listen 127.0.0.1:0").fails(2, "unless all are started with --nats");
    a.run(&format!("serve --listen 127.0.0.1:0 {flag} --kafka-listen 0.0.0.0:0"))
        .fails(2, "--kafka-advertise");
    a.run("serve --node 3").fails(2, "need --nats");
    a.run(&format!("serve {flag} --node 0")).fails(2, "from 1 to 255");
}

#[test]
fn a_node_that_hangs_leaves_the_list_and_comes_back_with_its_sessions() {
    let cluster = Cluster::new(2, "");
    let tenant = cluster.tenant();
    let [a, b] = &cluster.nodes[..] else { panic!() };
    let mut publisher = tenant.device("publisher");
    let mut observer = tenant.device_at(b, "observer");
    publisher.publish("t=0");
    observer.ask(observe("/ps/t")).has("2.05");
    b.broker(|broker| broker.signal(Signal::SIGSTOP));
    eventually("it is not listed", || listed(a) == [entry(1, a)]);
    publisher.publish("t=1");
    b.broker(|broker| broker.signal(Signal::SIGCONT));
    assert_eq!((observer.notified().content(), listed(a)), ("1".into(), vec![entry(1, a), entry(2, b)]));
}

#[test]
fn a_node_that_starts_at_another_address_is_told_of_the_sessions_that_it_has_left() {
    let cluster = Cluster::new(1, "");
    let tenant = cluster.tenant();
    let flag = cluster.nats.flag();
    let _device = tenant.device("a");
    tenant.site.stop();
    let moved = tenant.site.add_node(&flag);
    moved.expect_log(&["saved sessions wait, start it with --node 1"]);
    moved.stop();
    moved.start(&format!("{flag} --node 1"));
    assert_eq!(moved.metric("sessions_restored_total"), 1);
}

#[test]
fn a_node_whose_messages_nats_refuses_is_shown_as_without_it() {
    let cluster = Cluster::shared(NatsMode::DropsAll);
    cluster.tenant().device("a").publish("t=1");
    eventually("it shows", || cluster.nodes[0].run("status").ok().contains("node 1, WITHOUT NATS"));
    cluster.nodes[0].expect_log(&["NATS says: Permissions Violation"]);
}

#[test]
fn a_lone_broker_becomes_a_node_and_a_lone_one_again_with_its_sessions() {
    let site = Site::running("");
    let nats = Nats::new();
    let tenant = Tenant::on(&site);
    let mut device = tenant.device("a");
    device.publish("t=0");
    device.ask(observe("/ps/t")).has("2.05");
    site.run(&format!("serve --listen 127.0.0.1:0 {}", nats.flag())).fails(2, "another broker is running");
    assert_eq!(site.run("status --json").json()["brokers"][0]["node"], serde_json::Value::Null);
    site.stop();
    let other = site.add_node(&nats.flag());
    site.start(&nats.flag());
    assert_eq!(listed(&site), [entry(1, &site), entry(2, &other)]);
    tenant.device_at(&other, "b").publish("t=1");
    assert_eq!(device.notified().content(), "1");
    for node in [&site, &other] {
        node.stop();
    }
    site.start("");
    tenant.device("c").publish("t=2");
    assert_eq!(device.notified().content(), "2");
}

#[test]
fn nodes_restart_one_at_a_time_and_their_sessions_get_what_was_published_meanwhile() {
    let cluster = Cluster::new(2, "");
    let tenant = cluster.tenant();
    let mut sessions: Vec<[Device; 4]> = (cluster.nodes.iter().zip(["a", "b"]))
        .map(|(node, name)| {
            ["publisher", "observer", "follower", "valve"]
                .map(|role| tenant.device_at(node, &format!("{role}-{name}")))
        })
        .collect();
    for (index, [publisher, observer, feed_subscriber, valve]) in sessions.iter_mut().enumerate() {
        publisher.publish(&format!("{index}/t=0"));
        observer.ask(observe(&format!("/ps/{index}/t"))).has("2.05");
        feed_subscriber.observe_feed(&format!("/ps/{index}/+"));
        register(valve, "", &VALVE.replace("a/v", &format!("v{index}")));
    }
    for (index, node) in cluster.nodes.iter().enumerate() {
        node.stop();
        sessions[1 - index][0].publish(&format!("{index}/t=1 v{index}=open"));
        node.start(&cluster.nats.flag());
        let [_, observer, feed_subscriber, valve] = &mut sessions[index];
        let filter = format!("/ps/{index}/+");
        assert_eq!(observer.notified().content(), "1");
        assert_eq!(summary(&feed_subscriber.next_records(&filter, 1)), format!("{index}/t=1"));
        assert_eq!(next(valve).expect_request("PUT /valve").text(), "open");
        sessions[1 - index][0].publish(&format!("{index}/t=2"));
        assert_eq!(sessions[index][1].notified().content(), "2");
        assert_eq!(
            [node.metric("sessions_restored_total"), node.metric(r#"handshakes_total{kind="full"}"#)],
            [4, 0]
        );
    }
}

#[test]
fn a_session_with_a_connection_id_works_through_any_node_also_across_its_own_nodes_restart() {
    use crate::outside::mbedtls::MbedTlsClient;
    let cluster = Cluster::new(3, "");
    let tenant = cluster.tenant();
    let [first, owner, third] = &cluster.nodes[..] else { panic!() };
    let mut publisher = tenant.device("publisher");
    let balancer = Nat::new(owner.address());
    publisher.publish("t=0");
    let mut client = MbedTlsClient::connect(
        &tenant.enroll("roaming", "").via(balancer.address),
        "TLS-ECDHE-ECDSA-WITH-AES-128-CCM-8",
        "--cid 0",
    );
    assert_eq!(client.ask(observe("/ps/t")).content(), "0");
    let record = balancer.seen(Direction::ToBroker).pop().unwrap();
    assert_eq!((record[0], record[11]), (CID_RECORD, 2));

    for (number, node) in (1..).zip([first, third, owner, first]) {
        balancer.redirect(node.address());
        client.ask(put("/ps/own", "x").token(b"put"));
        if number == 4 {
            owner.stop();
            owner.start(&cluster.nats.flag());
        }
        publisher.publish(&format!("t={number}"));
        assert_eq!(client.receive().content(), number.to_string());
    }
    assert!([first, third].iter().all(|node| node.metric("records_forwarded_total") > 0));
    assert_eq!([third, owner].map(|node| node.metric(r#"handshakes_total{kind="full"}"#)), [0, 0]);

    // A replayed, a forged and an oversized record do not move the session, and none is forwarded twice.
    let mut forged = record.clone();
    forged[12] ^= 1;
    let large = [&record[..17], &3000_u16.to_be_bytes(), &seeded_bytes(3000, 1)].concat();
    let socket = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    for datagram in [record, forged, large] {
        socket.send_to(&datagram, third.address()).unwrap();
    }
    let dropped =
        |node: &Site, reason: &str| node.metric(&format!("records_dropped_total{{reason=\"{reason}\"}}"));
    eventually("all are counted", || {
        [dropped(owner, "replayed"), dropped(owner, "unknown_session"), dropped(third, "not_forwarded")]
            == [1; 3]
    });
    publisher.publish("t=5");
    assert_eq!((client.receive().content(), owner.metric("records_forwarded_total")), ("5".into(), 0));
}

#[test]
fn a_subscription_ends_if_its_topic_was_made_anew_in_another_format_while_its_node_was_down() {
    let cluster = Cluster::new(2, "");
    let tenant = cluster.tenant();
    let node = &cluster.nodes[1];
    let mut publisher = tenant.device("publisher");
    let mut observer = tenant.device_at(node, "observer");
    publisher.publish("t=0");
    observer.ask(observe("/ps/t")).has("2.05");
    node.stop();
    publisher.ask(delete("/ps/t")).has("2.02");
    publisher.ask(put("/ps/t", "{}").uint(FORMAT, 50)).has("2.01");
    node.start(&cluster.nats.flag());
    assert_eq!(observer.notified().has("4.04").number(OBSERVE), None);
    eventually("it is released", || node.metric("subscriptions") == 0);
}

#[test]
fn a_tenant_moves_to_a_database_of_its_own_as_the_manual_says() {
    let cluster = Cluster::new(1, "");
    let moving = cluster.tenant();
    let staying = cluster.tenant();
    let database = ProxiedDatabase::new();
    moving.add_stream("log t");
    moving.device("a").publish("t=1 t=2");
    let page = std::fs::read_to_string(source("docs/guides/cluster.md")).unwrap();
    let steps =
        page.rsplit("```text\n").next().unwrap().lines().map_while(|line| line.strip_prefix("coapost "));
    let mut new = moving.site.sibling_site();
    new.database_url = Some(database.url.clone());
    for step in steps.map(|line| line.split('#').next().unwrap().trim()) {
        if step.contains(" serve ") {
            new.start(&cluster.nats.flag());
        } else {
            let step = step.replace("\"$NEW\"", &database.url).replace("OTHER", &staying.name);
            moving.run(&step.replace("acme", "TENANT")).ok();
        }
    }
    let names = |site: &Site| column(&site.run("tenant list --json").json(), "name");
    assert_eq!([names(&new), names(&moving.site)], [[&*moving.name], [&*staying.name]]);
    let mut device = moving.dial("a").via(new.address()).connect();
    device.publish("t=3");
    assert_eq!(summary(&device.records("/streams/log")), "t=1 t=2 t=3");
}
