//! Subscribing to a stream, which sends its records one acknowledged batch at a time.

use std::time::Duration;

use super::*;

#[test]
fn an_observer_gets_the_past_and_then_what_comes_one_batch_at_a_time() {
    let (tenant, mut writer) = tenant_with_stream(&Site::shared(), "");
    let mut reader = tenant.device("reader");
    let uri = "/streams/log?from=2&limit=4";
    writer.publish(&numbered(0, 11));
    assert_eq!(offsets(&reader.observe_feed(uri)), [2, 3, 4, 5]);
    let second = reader.receive();
    writer.ask(put("/ps/s/t", "11").non()).has("2.04");
    assert!(
        reader.receive_within(Duration::from_millis(300)).is_none_or(|again| again.bytes() == second.bytes())
    );
    assert_eq!(offsets(&records(&reader.acknowledge(second).0.payload)), [6, 7, 8, 9]);
    assert_eq!(summary(&reader.next_records(uri, 2)), numbered(10, 2));

    assert!(writer.observe_feed("/streams/log?from=latest").is_empty());
    tenant.run("topic add TENANT s/o --value 12").ok();
    assert_eq!(offsets(&writer.next_records("/streams/log?from=latest", 1)), [12]);
    assert!(writer.ask(observe("/streams/log?from=99")).has("4.00").text().contains("13"));
}

#[test]
fn a_batch_of_several_blocks_stays_until_it_is_fetched_and_goes_with_the_right_to_it() {
    let (tenant, mut writer) = tenant_with_stream(&Site::shared(), "");
    let mut reader = tenant.device("reader");
    let uri = "/streams/log";
    reader.observe_feed(uri);
    writer.upload(put("/ps/s/big", ""), &seeded_bytes(5000, 1), 1024).has("2.01");
    let first = reader.notified();
    writer.upload(put("/ps/s/big", ""), &seeded_bytes(5000, 2), 1024).has("2.04");
    // Five seconds is longer than a topic's notification would wait for its blocks to be fetched.
    assert!(reader.receive_within(Duration::from_secs(5)).is_none());
    assert_eq!(reader.batch(first, uri)[0].payload(), seeded_bytes(5000, 1));

    reader.notified().has("2.05");
    tenant.apply_policy(&(allow("any", "all", "#") + &rule("deny", "role:reader", "replay", "s/big")));
    tenant.wait_for_changes();
    reader.ask(get(uri).uint(BLOCK2, block(1, false, 1024))).has("4.08");
    writer.publish("s/t=small");
    assert_eq!(offsets(&reader.next_records(uri, 1)), [2]);
    tenant.apply_policy(&allow("role:a", "all", "#"));
    reader.notified().has("4.01");
}

#[test]
fn an_observer_goes_on_across_a_restart_and_an_outage_and_ends_with_its_stream() {
    let (tenant, mut writer) = tenant_with_stream(&Site::running(""), "");
    let mut reader = tenant.device("reader");
    let uri = "/streams/log?from=latest";
    reader.observe_feed(uri);
    writer.publish(&numbered(0, 3));
    reader.receive().has("2.05");
    tenant.site.stop();
    while reader.receive_within(Duration::from_millis(50)).is_some() {}
    tenant.site.start("");
    assert_eq!(offsets(&reader.next_records(uri, 3)), [0, 1, 2]);

    let frozen = FrozenDatabase::new(&tenant.site);
    writer.ask(get("/streams/log")).has("5.03");
    writer.ask(observe("/ps/#")).has("5.03");
    drop(frozen);
    eventually("it takes publishes again", || writer.ask(put("/ps/s/t", "3")).code() == "2.04");
    assert_eq!(offsets(&reader.next_records(uri, 1)), [3]);

    tenant.run("stream remove TENANT log --yes").ok();
    tenant.run("stream add TENANT log s/#").ok();
    reader.notified().has("4.04");
}

#[test]
fn sub_prints_each_record_once_across_a_crash() {
    let (tenant, mut writer) = tenant_with_stream(&Site::running(""), "");
    writer.publish(&numbered(0, 2));
    let sub = Process::start(
        &mut tenant
            .command("sub URL/streams/log?from=1 --identity TENANT/a --count 3 --keepalive 1 --timeout 3"),
    );
    sub.expect("s/t 1");
    tenant.site.crash();
    tenant.site.start("");
    tenant.dial("a").connect().publish(&numbered(2, 2));
    assert_eq!(sub.finish().ok(), "s/t 1\ns/t 2\ns/t 3\n");
    assert_eq!(tenant.run("get URL/streams/log?from=2 --identity TENANT/a").ok(), "s/t 2\ns/t 3\n");
    assert_eq!(
        column(&tenant.run("get URL/streams/log?limit=2 --identity TENANT/a --json").json(), "offset"),
        ["0", "1"]
    );
}

#[test]
fn get_and_sub_read_all_partitions_unless_one_is_named() {
    let (tenant, mut writer) = tenant_with_stream(&Site::shared(), "--partitions 4");
    for number in 0..8 {
        writer.publish(&format!("s/{number}={}", ".".repeat(600)));
    }
    let all = tenant.run("get URL/streams/log --identity TENANT/a --json").json();
    let of_second = column(&all, "partition").iter().filter(|partition| *partition == "1").count();
    assert!(column(&all, "topic").len() == 8 && (1..8).contains(&of_second), "{all}");
    assert_eq!(
        tenant.run("get URL/streams/log?partition=1&from=0 --identity TENANT/a").ok().lines().count(),
        of_second
    );
    tenant.run("get URL/streams/log?from=0 --identity TENANT/a").fails(2, "partition=N");
    let sub = Process::start(&mut tenant.command("sub URL/streams/log --identity TENANT/a --count 16"));
    for number in 0..8 {
        writer.publish(&format!("s/{number}=new"));
    }
    assert_eq!(sub.finish().ok().matches("new").count(), 8);
}

#[test]
fn a_session_observes_each_uri_once_and_128_in_all() {
    let (_tenant, mut reader) = tenant_with_stream(&Site::shared(), "");
    reader.ask(observe("/streams/log")).has("2.05");
    reader.send(observe("/streams/log"));
    let mut codes: Vec<_> =
        std::iter::repeat_with(|| reader.notified().code()).filter(|code| code != "0.00").take(2).collect();
    codes.sort();
    assert_eq!(codes, ["2.05", "4.09"]);
    for number in 2..=129 {
        let answer = reader.ask(observe(&format!("/ps/{number}/+"))).has("2.05");
        assert_eq!(answer.number(OBSERVE).is_some(), number <= 128, "{number}");
    }
}

#[test]
fn an_observer_that_retention_overtakes_is_told_the_earliest_offset() {
    let (tenant, mut writer) = tenant_with_stream(&Site::shared(), "--keep-bytes 1KiB");
    let mut reader = tenant.device("reader");
    reader.observe_feed("/streams/log");
    writer.publish("s/t=0");
    let held = reader.receive();
    for _ in 0..4 {
        writer.ask(put("/ps/s/t", [0; 600])).has("2.04");
    }
    eventually("only the last is kept", || listed(&tenant)[0]["records"] == 1);
    while reader.receive_within(Duration::from_millis(50)).is_some() {}
    reader.acknowledge(held);
    assert!(reader.notified().has("4.00").text().contains('4'));
}
