//! Tests that the cost of listings, wildcards and streams is in proportion to what they return, and that no device or
//! tenant can use up the capacity for reads.

use std::{
    sync::{
        Arc, OnceLock,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    thread,
};

use bytes::Buf;

use crate::support::{kafka::*, *};

/// The start of the `application_name` of the connections on which devices read.
const READERS: &str = "coapost reader";
const ALARMS: &str = "/ps/s/+/alarm";

/// Starts a broker whose round trips to the database are counted, and adds a tenant to it.
fn counted_tenant(flags: &str) -> (ProxiedDatabase, Tenant) {
    let database = ProxiedDatabase::new();
    let site = Arc::new(database.site());
    site.start(flags);
    (database, Tenant::on(&site))
}

/// Stores the topic `s`, with `count` children `s/N` that each have the topic `s/N/temp` with an old value.
fn add_sensors(database: &ProxiedDatabase, tenant: &Tenant, count: usize) {
    database.sql(&format!(
        "INSERT INTO topics (tenant_id, path, format, attributes, version, tag, published, payload)
         SELECT id, path, format, '', 0, tag, tag, '1' FROM tenants, (
             SELECT 's' AS path, 40 AS format, NULL::int8 AS tag
             UNION ALL SELECT 's/' || n, 40, NULL FROM generate_series(1, {count}) n
             UNION ALL SELECT 's/' || n || '/temp', 0, n FROM generate_series(1, {count}) n) t
         WHERE name = '{}'",
        tenant.name
    ));
}

/// Returns how many round trips the read connections make during `action`.
fn round_trips_of(database: &ProxiedDatabase, action: impl FnOnce()) -> usize {
    let before = database.round_trips(READERS);
    action();
    database.round_trips(READERS) - before
}

fn expect_alarm(observers: &mut [Device], expected: &str) {
    for observer in observers {
        assert_eq!(summary(&observer.next_records(ALARMS, 1)), expected);
    }
}

#[test]
fn wildcard_subscribers_scan_nothing_for_an_unrelated_topic_and_share_their_scan_after_a_restart() {
    let (database, tenant) = counted_tenant("");
    tenant.run("tenant set TENANT --max-device-sessions 0").ok();
    add_sensors(&database, &tenant, 10_000);
    let mut writer = tenant.device("writer");
    // The subscribers are several devices, whose rights are checked one by one.
    let dials: Vec<_> = (0..5).map(|number| tenant.enroll(&format!("observer{number}"), "--psk")).collect();
    let mut observers: Vec<_> = dials.iter().cycle().take(150).map(Dial::connect).collect();
    for observer in &mut observers {
        observer.send(observe(ALARMS));
    }
    for observer in &mut observers {
        let first = std::iter::repeat_with(|| observer.notified()).find(|message| message.code() != "0.00");
        assert!(observer.batch(first.unwrap(), ALARMS).is_empty());
    }

    let round_trips = round_trips_of(&database, || {
        tenant.run("topic add TENANT other/topic --value 1").ok();
        tenant.run("topic remove TENANT other --yes").ok();
        tenant.wait_for_changes();
        writer.publish("s/1/alarm=a");
        expect_alarm(&mut observers, "s/1/alarm=a");
    });
    assert_eq!(round_trips, 0);

    tenant.site.stop();
    tenant.run("topic add TENANT s/9999/alarm --value b").ok();
    let round_trips = round_trips_of(&database, || {
        tenant.site.start("");
        expect_alarm(&mut observers, "s/9999/alarm=b");
    });
    // One scan takes three statements, and a new connection takes four more round trips.
    assert!(round_trips < 75, "{round_trips}");
}

#[test]
fn each_kind_of_read_takes_few_round_trips() {
    let (database, tenant) = counted_tenant("");
    add_sensors(&database, &tenant, 2000);
    tenant.apply_policy(&allow("any", "all", "# $rd/# $streams/#"));
    tenant.add_stream("all '#'");
    let mut device = tenant.device("device");
    device.publish("s/7/alarm=a");
    device.ask(create("/rd?ep=device", "</x>")).has("2.01");
    for (request, expected) in [
        (get("/ps"), 2),
        (get("/ps/s/7"), 1),
        (get("/topics?rt=none"), 3),
        (get(ALARMS), 1),
        (get("/ps/s/#?limit=10"), 1),
        (get("/rd-lookup/res"), 1),
        (get("/streams/all"), 2),
        (put("/streams/all/cursors/group", "1"), 1),
        (get("/streams/all/cursors/group"), 1),
    ] {
        // The first request opens a connection, prepares its statements and fills the cache.
        device.ask(request.clone());
        let round_trips =
            round_trips_of(&database, || assert!(device.ask(request.clone()).code().starts_with('2')));
        assert_eq!(round_trips, expected, "{:?}", request.0);
    }
}

#[test]
fn a_device_past_its_share_of_costly_reads_gets_4_29_and_nobody_else_notices() {
    let (database, tenant) = counted_tenant("");
    add_sensors(&database, &tenant, 10_000);
    tenant.apply_policy(&allow("any", "all", "# $streams/#"));
    tenant.add_stream("all '#'");
    let mut greedy = tenant.device("greedy");
    let mut neighbour = tenant.device("neighbour");
    let other_tenant = Tenant::on(&tenant.site);
    let mut stranger = other_tenant.device("stranger");
    stranger.publish("a/b=1");

    // Each of these reads examines 20,000 topics, so fifty of them fit into the share. The filters differ, so that the
    // sessions share no scan.
    let served = AtomicUsize::new(0);
    let refusal = OnceLock::new();
    thread::scope(|scope| {
        for session in 0..4 {
            let mut device = tenant.dial("greedy").connect();
            let (served, refusal) = (&served, &refusal);
            scope.spawn(move || {
                while refusal.get().is_none() && served.load(Relaxed) < 2000 {
                    let answer = device.ask(get(&format!("/ps/s/+/alarm{session}")));
                    if answer.code() == "2.05" {
                        served.fetch_add(1, Relaxed);
                    } else {
                        refusal.get_or_init(|| answer);
                    }
                }
            });
        }
        eventually("the device is refused", || {
            assert_eq!(summary(&stranger.records("/ps/+/b")), "a/b=1");
            assert_eq!(neighbour.list("/ps/s/7").len(), 1);
            refusal.get().is_some()
        });
    });
    assert!(served.into_inner() >= 50);
    assert!(refusal.into_inner().unwrap().has("4.29").number(MAX_AGE) >= Some(1));
    assert_eq!(greedy.ask(get("/ps/s/7/temp")).content(), "1");
    greedy.ask(put("/streams/all/cursors/group", "0")).has("2.01");
    assert!(neighbour.records(ALARMS).is_empty());
    eventually("the share is back", || greedy.ask(get("/ps/s/7")).code() == "2.05");
}

/// Encodes an array of topics that holds only the stream `all`, with its 128 partitions. `fields` follows each
/// partition's number.
fn all_partitions(fields: &[u8]) -> Vec<u8> {
    let mut bytes = [&[0, 0, 0, 1], &text("all")[..], &128_i32.to_be_bytes()].concat();
    for partition in 0..128_i32 {
        bytes.extend([&partition.to_be_bytes(), fields].concat());
    }
    bytes
}

#[test]
fn a_kafka_request_for_many_partitions_takes_no_more_round_trips_than_one_for_a_single_partition() {
    let (database, tenant) = counted_tenant("KAFKA");
    tenant.add_stream("all '#' --partitions 128");
    let values: Vec<_> = (0..100).map(|number| format!("t{number}=value")).collect();
    tenant.device("device").publish(&values.join(" "));
    let mut client = KafkaConnection::connect(&tenant, "device");
    let mut ask = |key, version, body: &[u8], expected| {
        // The first request opens a connection and prepares its statements.
        client.send(key, version, body);
        let response = client.receive().unwrap();
        let round_trips = round_trips_of(&database, || {
            client.send(key, version, body);
            assert_eq!(client.receive().unwrap(), response);
        });
        assert_eq!(round_trips, expected, "request {key}");
        response
    };

    let limit = (1_i32 << 20).to_be_bytes();
    let fetch =
        [&[0xff; 4][..], &[0; 8], &limit, &[0], &all_partitions(&[&[0; 8][..], &limit].concat())].concat();
    let fetched = ask(FETCH, 4, &fetch, 2);
    assert_eq!(fetched.windows(5).filter(|bytes| bytes == b"value").count(), 100);

    let mut offsets_at = |time: i64| {
        let body = [&[0xff; 4][..], &all_partitions(&time.to_be_bytes())].concat();
        let response = ask(LIST_OFFSETS, 1, &body, 1);
        // Each partition has its number, an error code, a time and an offset.
        let partitions = response[response.len() - 128 * 22..].chunks(22);
        partitions.map(|partition| (&partition[14..]).get_i64()).collect::<Vec<_>>()
    };
    let ends = offsets_at(-1);
    assert_eq!(ends.iter().sum::<i64>(), 100);
    let firsts: Vec<_> = ends.iter().map(|end| if *end == 0 { -1 } else { 0 }).collect();
    assert_eq!(offsets_at(1), firsts);
}

#[test]
fn a_fetch_of_too_many_partitions_to_subscribe_to_still_gets_a_new_record_before_its_wait_ends() {
    let (database, tenant) = counted_tenant("KAFKA");
    // The request waits up to 30 s for one byte, which is longer than the test's client waits.
    let limit = (1_i32 << 20).to_be_bytes();
    let mut fetch =
        [&[0xff; 4][..], &30_000_i32.to_be_bytes(), &[0, 0, 0, 1], &limit, &[0], &[0, 0, 0, 3]].concat();
    for name in ["a", "b", "c"] {
        tenant.add_stream(&format!("{name} '{name}/#' --partitions 128"));
        fetch.extend([&text(name)[..], &128_i32.to_be_bytes()].concat());
        for partition in 0..128_i32 {
            fetch.extend([&partition.to_be_bytes()[..], &[0; 8], &limit].concat());
        }
    }
    let mut device = tenant.device("device");
    let mut client = KafkaConnection::connect(&tenant, "device");
    let before = database.round_trips("coapost reader");
    client.send(FETCH, 4, &fetch);
    eventually("the request polls", || database.round_trips("coapost reader") > before + 10);
    device.publish("c/t=value");
    assert!(client.receive().unwrap().windows(5).any(|bytes| bytes == b"value"));
}

#[test]
fn the_batches_of_one_produce_request_share_commits_and_each_gets_its_own_answer() {
    let (database, tenant) = counted_tenant("KAFKA");
    tenant.add_stream("all '#' --partitions 128");
    let mut device = tenant.device("device");
    device.publish("t=0");
    let mut client = KafkaConnection::connect(&tenant, "device");
    database.set_round_trip_time(20);

    // The request has no transactional id, acks=all and a timeout of 30 s. Every tenth batch publishes below `t`, which
    // has a value and so cannot be a parent.
    let mut body =
        [&[0xff; 4][..], &30_000_i32.to_be_bytes(), &[0, 0, 0, 1], &text("all"), &[0, 0, 0, 100]].concat();
    for partition in 0..100_i32 {
        let key = if partition % 10 == 3 { "t/below".into() } else { format!("p/{partition}") };
        let records = batch(&format!("{key}={partition}")).bytes();
        body.extend([&partition.to_be_bytes()[..], &(records.len() as u32).to_be_bytes(), &records].concat());
    }
    client.send(PRODUCE, 3, &body);
    let response = client.receive().unwrap();
    let commits = database.sql("SELECT DISTINCT xmin::text FROM topics WHERE path LIKE 'p/%'").len();
    assert!(commits < 45, "{commits}");

    // Each partition has its number, an error code, an offset and a time. The throttle time follows them.
    let partitions = response[response.len() - 4 - 100 * 22..].chunks_exact(22);
    for (expected, mut partition) in (0..).zip(partitions) {
        assert_eq!((partition.get_i32(), partition.get_i16() != 0), (expected, expected % 10 == 3));
    }
    assert_eq!(device.records("/ps/p/+").len(), 90);
}

#[test]
fn a_scan_of_many_statements_returns_each_allowed_topic_once() {
    let (database, tenant) = counted_tenant("");
    add_sensors(&database, &tenant, 6000);
    database.sql("UPDATE topics SET payload = repeat('x', 1500)::bytea WHERE tag % 500 = 0");
    // The device `some` has 1,200 subtrees, and sees their parents only because they lead to those.
    let allowed: Vec<_> = (1..=1200).map(|number| format!("s/{}/temp", 5 * number)).collect();
    tenant.apply_policy(
        &(allow("role:all", "all", "#")
            + &allow("role:some", "all", &allowed.join(" "))
            + &allow("role:leaves", "all", "s/+/temp")),
    );
    for (name, step) in [("all", 1), ("some", 5), ("leaves", 1)] {
        let mut device = tenant.device(name);
        let mut parents: Vec<_> =
            (1..=6000).filter(|number| number % step == 0).map(|n| format!("s/{n}")).collect();
        parents.sort();
        let targets: Vec<_> = parents.iter().map(|parent| format!("/ps/{parent}")).collect();
        assert_eq!(device.list("/ps/s"), targets, "{name}");

        let records = device.records("/ps/+/+/temp");
        let topics: Vec<_> = records.iter().map(|record| record.topic.clone()).collect();
        assert_eq!(
            topics,
            parents.iter().map(|parent| format!("{parent}/temp")).collect::<Vec<_>>(),
            "{name}"
        );
        assert_eq!(records.iter().filter(|record| record.payload().len() == 1500).count(), 12, "{name}");
    }
}
