//! What a device does at one node reaches the devices at another.

use std::thread;

use coap_lite::MessageType;

use super::*;
use crate::{
    cbor::{make, map, patch},
    directory::{SENSOR, VALVE, expect_reply, next, notify, register, wake},
};

#[test]
fn a_subscriber_ends_on_the_newest_value_and_hears_of_removal_and_expiry() {
    with_and_without_nats(|tenant, other| {
        let mut here = tenant.device("here");
        let mut there = tenant.device_at(other, "there");
        here.publish("a/t=0 brief=0");
        assert_eq!(there.ask(observe("/ps/a/t")).content(), "0");
        for number in 1..=20 {
            here.publish(&format!("a/t={number}"));
        }
        assert!(numbers_until(&mut there, 20).is_sorted());
        here.ask(delete("/ps/a")).has("2.02");
        there.notified().has("4.04");
        there.ask(get("/ps/a/t")).has("4.04");

        there.ask(observe("/ps/brief")).has("2.05");
        here.ask(put("/ps/brief", "1").uint(MAX_AGE, 3)).has("2.04");
        assert_eq!(there.notified().content(), "1");
        there.notified().has("4.04");
        there.expect_quiet();
    });
}

#[test]
fn a_reader_gets_what_another_node_has_made_changed_or_removed_since_it_last_read() {
    with_and_without_nats(|tenant, other| {
        let mut here = tenant.device("here");
        let mut there = tenant.device_at(other, "there");
        there.ask(get("/ps/t")).has("4.04");
        for value in ["1", "2"] {
            here.publish(&format!("t={value}"));
            eventually(value, || there.ask(get("/ps/t")).text() == value);
        }
        here.ask(delete("/ps/t")).has("2.02");
        eventually("it is gone", || there.ask(get("/ps/t")).code() == "4.04");
        tenant.run("topic add TENANT t --value 3").ok();
        eventually("the operator's value", || there.ask(get("/ps/t")).text() == "3");
        // A node shows its own publish at once, even if the other node's earlier one has not arrived yet.
        there.ask(observe("/ps/t").token(b"own")).has("2.05");
        here.publish("t=4");
        there.publish("t=5");
        assert_eq!(there.ask(get("/ps/t")).content(), "5");
    });
}

#[test]
fn a_changed_configuration_is_in_force_at_the_other_node() {
    with_and_without_nats(|tenant, other| {
        let mut here = tenant.device("here");
        let mut there = tenant.device_at(other, "there");
        let location = here.ask(make(map! { 0 => "t", 3 => 0 })).has("2.01").location();
        here.publish("t=1");
        there.ask(observe("/ps/t")).has("2.05");
        here.ask(patch(&location, map! { 6 => 0 })).has("2.04");
        assert!(there.notified().has("4.04").text().contains("max-subscribers"));
        assert_eq!(there.ask(observe("/ps/t")).has("2.05").number(OBSERVE), None);

        here.ask(patch(&location, map! { 6 => 1 })).has("2.04");
        eventually("there is room again", || there.ask(observe("/ps/t")).number(OBSERVE).is_some());
        here.ask(patch(&location, map! { 3 => 50 })).has("2.04");
        here.publish("t={}");
        there.notified().has("4.04");
        eventually("the new format", || there.ask(get("/ps/t")).number(FORMAT) == Some(50));
    });
}

#[test]
fn a_wildcard_gets_old_and_new_topics_once_and_a_stream_every_record() {
    with_and_without_nats(|tenant, other| {
        tenant.add_stream("log s/#");
        let [mut feed_subscriber, mut reader] =
            ["follower", "reader"].map(|name| tenant.device_at(other, name));
        let mut here = tenant.device("here");
        let filter = "/ps/s/+/t";
        here.publish("s/old/t=1");
        assert_eq!(summary(&feed_subscriber.observe_feed(filter)), "s/old/t=1");
        assert_eq!(summary(&reader.observe_feed("/streams/log")), "s/old/t=1");
        here.publish("s/new/t=2 s/new/u=3");
        assert_eq!(summary(&feed_subscriber.next_records(filter, 1)), "s/new/t=2");
        reader.publish("s/old/t=4");
        let records = feed_subscriber.next_records(filter, 1);
        assert_eq!((&*summary(&records), records[0].device.as_deref()), ("s/old/t=4", Some("reader")));
        here.publish("s/new/t=5");
        let records = feed_subscriber.next_records(filter, 1);
        assert_eq!((&*summary(&records), records[0].device.as_deref()), ("s/new/t=5", Some("here")));
        assert_eq!(
            summary(&reader.next_records("/streams/log", 4)),
            "s/new/t=2 s/new/u=3 s/old/t=4 s/new/t=5"
        );
        // Reconciliation runs meanwhile, and must not deliver any of these values again.
        sleep_ms(2000);
        feed_subscriber.expect_quiet();
    });
}

#[test]
fn a_command_reaches_a_device_that_is_awake_at_another_node_or_wakes_at_any() {
    with_and_without_nats(|tenant, other| {
        let mut app = tenant.device("app");
        let mut valve = tenant.device_at(other, "valve");
        let location = register(&mut valve, "", VALVE);
        app.publish("a/v=open");
        let command = next(&mut valve).expect_request("PUT /valve");
        assert_eq!(command.text(), "open");
        valve.send_bytes(&response("2.04", &command).bytes());
        let waiting =
            || tenant.run("device show TENANT valve --json").json()["registration"]["waiting"].take();
        eventually("it is answered", || waiting() == 0);
        app.publish("a/v=half a/v=shut");
        assert_eq!(wake(&mut tenant.dial("valve").connect(), &location), ["half", "shut"]);
    });
}

#[test]
fn a_registration_that_moves_to_another_node_ends_the_first_ones_observation() {
    with_and_without_nats(|tenant, other| {
        let mut before = tenant.device_at(other, "sensor");
        register(&mut before, "", SENSOR);
        let request = next(&mut before).expect_request("GET /temp");
        before.send_bytes(&response("2.05", &request).uint(OBSERVE, 1).uint(FORMAT, 0).payload("1").bytes());
        eventually("it is published", || before.ask(get("/ps/a/t")).text() == "1");
        let sent = notify(&mut before, &request, 2, "2");
        expect_reply(&mut before, MessageType::Acknowledgement, &sent);
        register(&mut tenant.dial("sensor").connect(), "", "</x>");
        let mut numbers = 3..;
        eventually("it is rejected", || {
            notify(&mut before, &request, numbers.next().unwrap(), "3");
            before.receive().is(MessageType::Reset)
        });
    });
}

#[test]
fn with_publishers_at_every_node_each_subscriber_gets_every_value_in_the_order_of_the_commits() {
    const PUBLISHES_PER_NODE: usize = 100;
    let cluster = Cluster::new(3, "");
    let tenant = cluster.tenant();
    tenant.add_stream("log t");
    let mut first = tenant.device("first");
    first.publish("t=start");
    let at_each = |role: &str| -> Vec<Device> {
        cluster
            .nodes
            .iter()
            .zip(0..)
            .map(|(node, number)| tenant.device_at(node, &format!("{role}{number}")))
            .collect()
    };
    let publishers = at_each("publisher");
    let mut observers = at_each("observer");
    for observer in &mut observers {
        observer.ask(observe("/ps/t")).has("2.05");
    }
    let seen: Vec<Vec<String>> = thread::scope(|scope| {
        for (number, mut publisher) in publishers.into_iter().enumerate() {
            scope.spawn(move || {
                for round in 0..PUBLISHES_PER_NODE {
                    publisher.publish(&format!("t={number}.{round}"));
                }
            });
        }
        let watch = |mut observer: Device| {
            scope.spawn(move || {
                let mut values = vec![];
                while values.len() < 3 * PUBLISHES_PER_NODE {
                    values.push(observer.notified().content());
                    values.dedup();
                }
                values
            })
        };
        let threads: Vec<_> = observers.into_iter().map(watch).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    });
    let committed: Vec<String> = first.records("/streams/log?from=1").iter().map(Record::text).collect();
    assert_eq!(seen, [committed.clone(), committed.clone(), committed]);
}

#[test]
fn stored_quotas_hold_and_expiry_counts_right_with_all_nodes_at_work() {
    let cluster = Cluster::new(3, "");
    let tenant = cluster.tenant();
    tenant.run("tenant set TENANT --max-topics 20 --max-bytes 3000").ok();
    let mut devices: Vec<_> = cluster
        .nodes
        .iter()
        .zip(["a", "b", "c"])
        .map(|(node, name)| (name, tenant.device_at(node, name)))
        .collect();
    let usage = || {
        let query = "SELECT ARRAY[topics, bytes, t.count, t.sum]::text
            FROM usage, (SELECT count(*), coalesce(sum(length(payload)), 0) AS sum FROM topics) t";
        let row = tenant.site.sql("postgres", query).remove(0);
        let [topics, bytes, counted, summed]: [u32; 4] =
            serde_json::from_str(&row.replace('{', "[").replace('}', "]")).unwrap();
        assert!((topics, bytes) == (counted, summed) && topics <= 20 && bytes <= 3000, "{row}");
        (topics, bytes)
    };
    thread::scope(|scope| {
        for (name, device) in &mut devices {
            scope.spawn(move || {
                let mut codes = std::collections::BTreeSet::new();
                for round in 0..200 {
                    let topic = if round % 3 == 0 {
                        "/ps/shared".into()
                    } else {
                        format!("/ps/{name}{}", round % 10)
                    };
                    codes.insert(
                        device
                            .ask(put(&topic, seeded_bytes(fastrand::usize(..500), 1)).uint(MAX_AGE, 4))
                            .code(),
                    );
                }
                assert!(
                    codes.contains("2.04") && codes.contains("4.03") && !codes.contains("5.03"),
                    "{codes:?}"
                );
            });
        }
        for _ in 0..20 {
            usage();
        }
    });
    assert!(usage().0 > 0);
    eventually("all have expired", || usage() == (0, 0));
    for node in &cluster.nodes {
        assert!(!node.log().contains("WARN"), "{}", node.log());
    }
}

#[test]
fn retention_keeps_the_right_records_with_all_nodes_at_work() {
    let cluster = Cluster::shared(NatsMode::Working);
    let tenant = cluster.tenant();
    // A record from device `a` or `b` on `s/t` with two bytes of payload counts as 70 bytes.
    tenant.add_stream("log s/# --keep 0 --keep-bytes 700");
    let mut devices = [tenant.device("a"), tenant.device_at(&cluster.nodes[1], "b")];
    for number in 10..70 {
        devices[number % 2].publish(&format!("s/t={number}"));
        sleep_ms(20);
    }
    eventually("ten are left", || offsets(&devices[1].records("/streams/log")) == Vec::from_iter(50..60));
    assert_eq!(tenant.run("tenant show TENANT --json").json()["bytes"], 702);
}
