//! What a stream records, how a device reads it with GET, and the cursors of consumer groups.

use std::collections::HashMap;

use super::*;

#[test]
fn every_kind_of_publish_that_matches_is_kept_once_and_no_refused_one() {
    let (tenant, mut device) = tenant_with_stream(&Site::shared(), "");
    tenant.add_stream("doors s/+/door");
    device.publish("s/1/door=new s/1/door=again elsewhere=no");
    let sent = device.send(post("/ps/s/1/door", "posted"));
    device.receive().has("2.04");
    device.send_bytes(&sent.bytes());
    device.receive().has("2.04");
    device.ask(put("/ps/s/t", "fleeting").uint(MAX_AGE, 0).uint(FORMAT, 50)).has("2.01");
    device.ask(put("/ps/s/t", "wrong").uint(FORMAT, 0)).has("4.15");
    device.ask(put("/ps/s/t", "unmet").option(IF_NONE_MATCH, "")).has("4.12");
    device.ask(post("/topics", b"\xa3\x00\x63s/c\x03\x00\x08\x44init").uint(FORMAT, 606)).has("2.01");
    tenant.run("topic add TENANT s/o --value operator").ok();
    device.ask(delete("/ps/s")).has("2.02");

    let kept = device.records("/streams/log");
    assert_eq!(
        summary(&kept),
        "s/1/door=new s/1/door=again s/1/door=posted s/t=fleeting s/c=init s/o=operator"
    );
    assert_eq!((offsets(&kept), kept[3].ct, kept[3].device.as_deref()), ((0..6).collect(), 50, Some("a")));
    assert_eq!(offsets(&device.records("/streams/doors")), [0, 1, 2]);
    assert_eq!(device.list("/streams"), ["/streams/doors", "/streams/log"]);
}

#[test]
fn reading_starts_at_an_offset_an_end_or_a_time_and_the_etag_says_where_to_go_on() {
    let (_tenant, mut device) = tenant_with_stream(&Site::shared(), "");
    for number in 0..9 {
        device.publish(&numbered(number, 1));
        sleep_ms(2);
    }
    let times: Vec<String> =
        device.records("/streams/log").into_iter().map(|record| record.time.unwrap()).collect();
    for (offset, time) in (0..).zip(&times) {
        assert_eq!(offsets(&device.records(&format!("/streams/log?since={time}&limit=1"))), [offset]);
    }
    for (query, expected, next) in [
        ("from=earliest&limit=2", 0..2, 2),
        ("from=7", 7..9, 9),
        ("from=9", 0..0, 9),
        ("from=latest", 0..0, 9),
        ("from=3&limit=0", 0..0, 3),
        ("since=1999-01-01T00:00:00+01:00&limit=1", 0..1, 1),
        ("since=2999-01-01T00:00:00Z&partition=0", 0..0, 9),
    ] {
        let answer = device.ask(get(&format!("/streams/log?{query}"))).has("2.05");
        assert_eq!(offsets(&records(&answer.0.payload)), Vec::from_iter(expected), "{query}");
        assert_eq!(answer.etag(), i64::to_be_bytes(next), "{query}");
    }
    let json = device.ask(get("/streams/log?from=8").uint(ACCEPT, 50)).content();
    assert_eq!(
        json,
        format!(
            r#"[{{"topic":"s/t","ct":42,"payload":"OA==","device":"a","time":"{}","offset":8}}]"#,
            times[8]
        )
    );
    for query in [
        "from=10",
        "from=-1",
        "from=x",
        "since=today",
        "from=0&since=2020-01-01T00:00:00Z",
        "form=0",
        "limit=1&limit=2",
    ] {
        device.ask(get(&format!("/streams/log?{query}"))).has("4.00");
    }
    device.ask(get("/streams/log?partition=1")).has("4.04");
    device.ask(get("/streams/other")).has("4.04");
    device.ask(get("/streams/log").uint(ACCEPT, 0)).has("4.06");
    device.ask(put("/streams/log", "")).has("4.05");
}

#[test]
fn with_several_writers_each_partition_has_no_gap_at_any_moment_and_each_topic_keeps_its_order() {
    let (tenant, mut reader) = tenant_with_stream(&Site::shared(), "--partitions 3");
    let mut next = [0; 3];
    let mut seen = HashMap::<String, (usize, Vec<String>)>::new();
    std::thread::scope(|scope| {
        for name in ["x", "y", "z"] {
            let mut device = tenant.device(name);
            scope.spawn(move || {
                for number in 0..100 {
                    device.publish(&format!("s/{name}/{}={number}", number % 5));
                }
            });
        }
        scope.spawn(|| {
            for number in 0..4 {
                tenant.run(&format!("topic add TENANT s/o/{number} --value 0")).ok();
            }
        });
        eventually("all is read", || {
            for (partition, next) in next.iter_mut().enumerate() {
                for record in reader.records(&format!("/streams/log?partition={partition}&from={next}")) {
                    let (topic_partition, values) =
                        seen.entry(record.topic.clone()).or_insert((partition, vec![]));
                    assert_eq!((record.offset, *topic_partition), (Some(*next), partition));
                    values.push(record.text());
                    *next += 1;
                }
            }
            next.iter().sum::<i64>() == 304
        });
    });
    assert!(next.iter().all(|count| *count > 0));
    assert_eq!(seen["s/y/3"].1, (3..100).step_by(5).map(|number| number.to_string()).collect::<Vec<_>>());
}

#[test]
fn a_reader_gets_only_what_it_may_replay_of_its_own_tenants_streams() {
    let (tenant, mut writer) = tenant_with_stream(&Site::shared(), "");
    let (_other, mut stranger) = tenant_with_stream(&Site::shared(), "");
    let mut partial = tenant.device("partial");
    let mut live = tenant.device("live");
    let mut outside = tenant.device("outside");
    let rules = [
        ("a", "all", "#"),
        ("partial", "replay", "s/open"),
        ("live", "read subscribe", "#"),
        ("outside", "replay", "t"),
    ];
    tenant.apply_policy(
        &rules.map(|(who, actions, topics)| allow(&format!("role:{who}"), actions, topics)).concat(),
    );
    tenant.wait_for_changes();
    writer.publish("s/shut=x s/shut=x s/open=1 s/shut=x s/open=2 s/shut=x");
    assert_eq!(offsets(&partial.records("/streams/log?limit=1")), [2]);
    assert_eq!(offsets(&partial.records("/streams/log")), [2, 4]);
    assert_eq!(partial.ask(get("/streams/log?from=5")).etag(), 6_i64.to_be_bytes());
    for uri in ["/streams/log", "/streams/missing"] {
        live.ask(get(uri)).has("4.01");
        live.ask(observe(uri)).has("4.01");
    }
    outside.ask(get("/streams/log")).has("4.01");
    assert!(outside.list("/streams").is_empty() && stranger.records("/streams/log").is_empty());
}

#[test]
fn a_cursor_keeps_a_groups_offset_across_a_crash_and_needs_its_own_right() {
    let (tenant, mut device) = tenant_with_stream(&Site::running(""), "--partitions 2");
    tenant.apply_policy(&allow("any", "all", "s/# $streams/+/g"));
    tenant.wait_for_changes();
    device.publish(&numbered(0, 5));
    let partition = usize::from(listed(&tenant)[0]["offsets"][0]["next"] == 0);
    let uri = &format!("/streams/log/cursors/g?partition={partition}");
    device.ask(get(uri)).has("4.04");
    device.ask(put(uri, "1\n")).has("2.01");
    device.ask(put(uri, [2]).uint(FORMAT, 60)).has("2.04");
    for (request, code) in [
        (put(uri, "6"), "4.00"),
        (put(uri, "-1"), "4.00"),
        (put(uri, [2, 0]).uint(FORMAT, 60), "4.00"),
        (put(uri, "1").uint(FORMAT, 42), "4.15"),
        (post(uri, "1"), "4.05"),
        (put("/streams/log/cursors/h", "0"), "4.01"),
        (get("/streams/missing/cursors/h"), "4.01"),
        (get("/streams/missing/cursors/g"), "4.04"),
        (get(&format!("/streams/log/cursors/g?partition={}", 1 - partition)), "4.04"),
    ] {
        device.ask(request).has(code);
    }
    tenant.site.crash();
    tenant.site.start("");
    let mut device = tenant.dial("a").connect();
    assert_eq!(device.ask(get(uri)).content(), "2");
    assert_eq!(device.ask(get(uri).uint(ACCEPT, 60)).0.payload, [2]);
    assert_eq!(column(&listed(&tenant)[0]["groups"], "lag"), ["3"]);
    assert!(
        tenant
            .run("stream list TENANT")
            .ok()
            .lines()
            .any(|line| line.split_whitespace().take(3).eq(["log", "g", "3"]))
    );
    device.ask(delete(uri)).has("2.02");
    device.ask(get(uri)).has("4.04");

    let fill = "INSERT INTO cursors SELECT id, n, 0, '', 0 FROM partitions, generate_series(1, 1000) n";
    tenant.site.sql("postgres", fill);
    assert!(device.ask(put(uri, "0")).has("4.03").text().contains("1000 groups"));
    tenant.run("stream remove TENANT log --group 7 --yes").ok();
    tenant.run("stream remove TENANT log --group 7 --yes").fails(1, "no place");
    device.ask(put(uri, "0")).has("2.01");
}
