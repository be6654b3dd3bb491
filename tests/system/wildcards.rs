//! GET and Observe with `+` and `#`.

use serde_json::json;

use crate::{sealing::SealingGroup, support::*};

#[test]
fn a_wildcard_gives_the_last_values_that_match_with_their_publishers_and_times() {
    let tenant = Tenant::open();
    let other = Tenant::open();
    tenant.apply_policy(&allow("any", "all", "# $own/#"));
    let mut a = tenant.device("a");
    let mut b = tenant.device("b");
    a.publish("s/1/temp=old s/2/temp=20 s/2/door=shut s-x/1/temp=no $own/1/temp=no top=1");
    b.publish("s/1/temp=19");
    a.ask(create("/ps/s/1", "<empty>;ct=0")).has("2.01");
    a.ask(put("/ps/s/3/temp", "fleeting").uint(MAX_AGE, 0)).has("2.01");
    other.device("a").publish("s/9/temp=foreign");

    let found = a.records("/ps/s/+/temp");
    assert_eq!(summary(&found), "s/1/temp=19 s/2/temp=20");
    assert_eq!(
        (found[0].device.as_deref(), found[1].device.as_deref(), found[0].ct),
        (Some("b"), Some("a"), 42)
    );
    assert!(found[0].time >= found[1].time && found[0].offset.is_none());
    assert!(
        humantime::parse_rfc3339(found[0].time.as_ref().unwrap()).unwrap().elapsed().unwrap() < 10 * TIMEOUT
    );
    assert_eq!(summary(&a.records("/mq/s/#")), "s/1/temp=19 s/2/door=shut s/2/temp=20");
    assert_eq!(summary(&a.records("/ps/+/1/temp")), "s-x/1/temp=no s/1/temp=19");
    assert_eq!(summary(&a.records("/ps/top/#")), "top=1");
    assert_eq!(summary(&a.records("/ps/$own/#")), "$own/1/temp=no");
    assert_eq!(summary(&a.records("/ps/#?after=s/1/temp&limit=1")), "s/2/door=shut");
    assert!(a.records("/ps/none/+").is_empty());

    let answer = a.ask(get("/ps/+").uint(ACCEPT, 50));
    let body: serde_json::Value = serde_json::from_slice(&answer.0.payload).unwrap();
    let expected =
        json!([{ "topic": "top", "ct": 42, "payload": "MQ==", "device": "a", "time": body[0]["time"] }]);
    assert_eq!((answer.number(FORMAT), body), (Some(50), expected));
    for (request, code) in [
        (get("/ps/#/a"), "4.00"),
        (get("/ps/+?rt=x"), "4.00"),
        (get("/ps/+?limit=-1"), "4.00"),
        (get("/ps/+").uint(ACCEPT, 0), "4.06"),
        (put("/ps/s/+", "1"), "4.00"),
        (delete("/ps/s/#"), "4.00"),
    ] {
        a.ask(request).has(code);
    }
}

#[test]
fn each_record_is_checked_against_the_readers_rights_as_they_are_now() {
    let tenant = Tenant::open();
    let mut writer = tenant.device("writer");
    let mut reader = tenant.device("reader");
    let base = allow("role:writer", "all", "#") + &rule("deny", "role:reader", "all", "s/+/secret");
    tenant.apply_policy(
        &(base.clone()
            + &allow("role:reader", "read", "s/1/# t")
            + &allow("role:reader", "subscribe", "s/+/+")),
    );
    tenant.wait_for_changes();
    writer.publish("s/1/a=1 s/1/secret=x s/2/a=2 t=3 u=x");
    assert_eq!(summary(&reader.records("/ps/#")), "s/1/a=1 t=3");
    reader.ask(get("/ps/s/2/#")).has("4.01");
    reader.ask(observe("/ps/s/+/secret")).has("4.01");

    assert_eq!(summary(&reader.observe_feed("/ps/#")), "s/1/a=1 s/2/a=2");
    writer.publish("s/2/secret=x t=x s/3/new=4");
    assert_eq!(summary(&reader.next_records("/ps/#", 1)), "s/3/new=4");

    // After the right is withdrawn, the in-flight record is not sent again, and a queued one is not sent at
    // all.
    writer.publish("s/2/a=x s/3/new=x s/1/a=5");
    assert_eq!(summary(&records(&reader.receive().0.payload)), "s/2/a=x");
    tenant.apply_policy(&(base.clone() + &allow("role:reader", "subscribe", "s/1/+")));
    tenant.wait_for_changes();
    let mut next = reader.notified();
    while summary(&records(&next.0.payload)) == "s/2/a=x" {
        next = reader.notified();
    }
    assert_eq!(summary(&records(&next.0.payload)), "s/1/a=5");
    tenant.apply_policy(&base);
    assert_eq!(reader.notified().has("4.01").number(OBSERVE), None);
    writer.publish("s/1/a=x");
    reader.expect_quiet();
}

#[test]
fn a_subscriber_gets_every_publish_in_order_also_across_a_restart_until_it_cancels() {
    let tenant = Tenant::on(&Site::running(""));
    let mut writer = tenant.device("writer");
    let mut reader = tenant.device("reader");
    let first = reader.ask(observe("/ps/s/+").token(b"t"));
    assert!(reader.batch(first, "/ps/s/+").is_empty());
    let values = (0..200).map(|number| format!("s/{}={number}", number % 7)).collect::<Vec<_>>().join(" ");
    writer.publish(&values);
    assert_eq!(summary(&reader.next_records("/ps/s/+", 200)), values);
    reader.expect_quiet();

    tenant.site.stop();
    tenant.run("topic add TENANT s/meanwhile --value 1").ok();
    tenant.site.start("");
    assert_eq!(summary(&reader.next_records("/ps/s/+", 1)), "s/meanwhile=1");
    writer.publish("s/after=2");
    assert_eq!(summary(&reader.next_records("/ps/s/+", 1)), "s/after=2");
    tenant.run("topic add TENANT s/operator --value 3").ok();
    let added = reader.next_records("/ps/s/+", 1);
    assert_eq!((summary(&added), added[0].device.as_deref()), ("s/operator=3".into(), Some("operator")));

    assert_eq!(tenant.site.metric("subscriptions"), 1);
    reader.ask(get("/ps/s/+").token(b"t").uint(OBSERVE, 1)).has("2.05");
    writer.publish("s/after=4");
    reader.expect_quiet();
    assert_eq!(tenant.site.metric("subscriptions"), 0);
}

#[test]
fn a_subscriber_that_falls_far_behind_ends_on_each_newest_value_and_a_large_read_is_paged() {
    let tenant = Tenant::open();
    let mut writer = tenant.device("writer");
    let mut reader = tenant.device("reader");
    reader.observe_feed("/ps/+/+");
    let long = "é".repeat(127);
    for (round, topic) in (0..2).flat_map(|round| (0..18).map(move |topic| (round, topic))) {
        assert!(
            writer
                .upload(put(&format!("/ps/{long}/{topic}"), ""), &[round; 250_000], 1024)
                .code()
                .starts_with('2')
        );
    }
    let mut newest = std::collections::HashMap::new();
    while newest.len() < 18 || newest.values().any(|round| *round == 0) {
        for record in reader.next_records("/ps/+/+", 1) {
            let earlier = newest.insert(record.topic.clone(), record.payload()[0]);
            assert!(earlier <= Some(record.payload()[0]), "a value went backwards");
        }
    }
    assert!(writer.ask(get("/ps/#")).has("4.03").text().contains("limit"));
    let all = tenant.run("get URL/ps/%23 --identity TENANT/writer --json").json();
    assert_eq!(all.as_array().unwrap().len(), 18);
}

#[test]
fn get_and_sub_print_topic_and_payload_and_no_payload_poses_as_a_record() {
    let tenant = Tenant::open();
    let mut device = tenant.device("a");
    device.publish("s/1=one s/2=two\ns/3\x1b");
    assert_eq!(tenant.run("get URL/ps/s/+ --identity TENANT/a").ok(), "s/1 one\ns/2 two\\ns/3\\u{1b}\n");
    let shown = tenant.run("get URL/ps/s/%23 --identity TENANT/a --json").json();
    assert_eq!((column(&shown, "text")[1].as_str(), &shown[0]["device"]), ("two\ns/3\x1b", &json!("a")));
    let sub = Process::start(&mut tenant.command("sub URL/ps/s/+ --identity TENANT/a --count 3"));
    sub.expect("s/2 two");
    device.publish("s/new=three s/new=four");
    assert!(sub.finish().ok().ends_with("\ns/new three\n"));
}

#[test]
fn with_a_group_sealed_records_are_opened_and_moved_or_plain_ones_are_left_out() {
    let mut group = SealingGroup::new();
    group.tenant.add_stream("log h/#");
    let sealed = group.publish("p", "h/1", "72");
    group.publish("p", "h/2", "80");
    assert_eq!(group.read("r", "h/+").ok(), "h/1 72\nh/2 80\n");
    group.overwrite("h/moved", &sealed);
    group.overwrite("h/plain", b"0");
    let partly = group.read("r", "h/+");
    assert_eq!(partly.stdout, "h/1 72\nh/2 80\n");
    partly.fails(1, "2 records did not open");

    let sub = group.start("r", "sub URL/ps/h/+ --count 1 --json");
    sub.expect("h/plain");
    group.publish("p", "h/1", "73");
    let shown = sub.finish().json();
    assert_eq!((&shown["text"], &shown["sender"]), (&json!("73"), &json!("p")));
    assert_eq!(group.start("r", "sub URL/streams/log --count 3").finish().ok(), "h/1 72\nh/2 80\nh/1 73\n");
}
