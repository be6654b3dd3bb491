//! Each property of a topic is enforced, and the CBOR API and the link-format API show the same topics.

use coap_lite::MessageType;

use super::*;

/// Returns how many topics and bytes count toward the tenant's quotas.
fn topics_and_bytes(tenant: &Tenant) -> (u64, u64) {
    let shown = tenant.run("tenant show TENANT --json").json();
    let figure = |name: &str| shown[name].as_u64().or(shown["holdings"][name].as_u64()).unwrap();
    (figure("topics"), figure("bytes"))
}

#[test]
fn initialize_is_a_first_publish_and_is_not_repeated() {
    let tenant = Tenant::open();
    let mut device = tenant.device("a");
    let location = create_topic(&mut device, map! {0 => "t", 3 => 0, 8 => bytes("first")});
    assert_eq!(device.ask(observe("/ps/t")).content(), "first");
    device.ask(put("/ps/t", "second")).has("2.04");
    device.notified();
    let again = map_of(device.ask(replace(&location, map! {3 => 0, 8 => bytes("first")})), "2.04");
    assert_eq!(again, map! {0 => "t", 1 => "/ps/t", 2 => "core.ps.data", 3 => 0, 7 => 86400});
    assert_eq!(device.ask(get("/ps/t")).content(), "second");
    device.ask(delete("/ps/t")).has("2.02");
    device.ask(get("/ps/t")).has("4.04");
    assert_eq!(topics_and_bytes(&tenant), (1, 0));

    let large = seeded_bytes(5000, 1);
    let map = encode(&map! {0 => "large", 3 => 42, 8 => Value::Bytes(large.clone())});
    device.upload(post("/topics", "").uint(FORMAT, 606), &map, 512).has("2.01");
    assert_eq!(device.download(get("/ps/large")), large);
}

#[test]
fn the_content_format_is_enforced_and_without_one_each_first_value_decides() {
    let tenant = Tenant::open();
    let mut device = tenant.device("a");
    let location = create_topic(&mut device, map! {0 => "fixed", 3 => 50});
    device.ask(put("/ps/fixed", "x").uint(FORMAT, 0)).has("4.15");
    device.ask(put("/ps/fixed", "{}")).has("2.01");
    assert_eq!(device.ask(observe("/ps/fixed")).number(FORMAT), Some(50));
    device.ask(patch(&location, map! {3 => 0})).has("2.04");
    device.notified().has("4.04");
    device.ask(get("/ps/fixed")).has("4.04");
    device.ask(put("/ps/fixed", "x").uint(FORMAT, 0)).has("2.01");

    create_topic(&mut device, map! {0 => "open"});
    device.ask(put("/ps/open", "x").uint(FORMAT, 40)).has("4.15");
    device.ask(create("/ps", "<open>;ct=40")).has("4.03");
    for (format, other) in [(0, 50), (50, 0)] {
        device.ask(put("/ps/open", "1").uint(FORMAT, format)).has("2.01");
        device.ask(put("/ps/open", "1").uint(FORMAT, other)).has("4.15");
        assert_eq!(device.ask(get("/ps/open")).number(FORMAT), Some(format));
        device.ask(delete("/ps/open")).has("2.02");
    }
}

#[test]
fn the_expiration_date_removes_the_topic_whatever_is_published() {
    let tenant = Tenant::open();
    let mut device = tenant.device("a");
    let location = create_topic(&mut device, map! {0 => "t", 3 => 0, 5 => in_seconds(1000), 8 => bytes("1")});
    let spared = create_topic(&mut device, map! {0 => "spared", 5 => in_seconds(1000)});
    device.ask(observe("/ps/t")).has("2.05");
    device.ask(put("/ps/t", "2").uint(MAX_AGE, 5000)).has("2.04");
    assert_eq!(device.notified().content(), "2");
    device.ask(patch(&location, map! {5 => in_seconds(3)})).has("2.04");
    device.notified().has("4.04");
    device.ask(get(&location)).has("4.04");
    assert_eq!((device.list("/topics"), topics_and_bytes(&tenant)), (vec![spared], (1, 0)));
}

#[test]
fn the_end_of_a_value_leaves_the_topic_half_created() {
    let tenant = Tenant::open();
    let mut device = tenant.device("a");
    let location = create_topic(&mut device, map! {0 => "t"});
    device.ask(put("/ps/t", "lasting")).has("2.01");
    device.ask(observe("/ps/t")).has("2.05");
    device.ask(put("/ps/t", "brief").uint(MAX_AGE, 1)).has("2.04");
    let mut notifications =
        std::iter::repeat_with(|| device.notified()).skip_while(|message| message.text() == "brief");
    notifications.next().unwrap().has("4.04");
    device.ask(get(&location)).has("2.05");
    assert_eq!((device.list("/topics"), topics_and_bytes(&tenant)), (vec![location], (1, 0)));
    assert_eq!(tenant.run("topic show TENANT t --json").json()["settings"]["state"], "half created");
    device.ask(put("/ps/t", "again").option(IF_NONE_MATCH, [])).has("2.01");
    assert_eq!(device.ask(get("/ps/t")).has("2.05").number(MAX_AGE), None);
}

#[test]
fn max_subscribers_turns_further_ones_away_and_lowering_it_ends_the_excess() {
    let tenant = Tenant::open();
    let mut device = tenant.device("a");
    let location = create_topic(&mut device, map! {0 => "t", 3 => 0, 6 => 3, 8 => bytes("1")});
    let mut subscribes =
        |token: u8| device.ask(observe("/ps/t").token(&[token])).has("2.05").number(OBSERVE).is_some();
    assert_eq!([1, 2, 3, 4, 1].map(&mut subscribes), [true, true, true, false, true]);
    device.ask(get("/ps/t").uint(OBSERVE, 1).token(&[2])).has("2.05");
    assert!(device.ask(observe("/ps/t").token(&[4])).number(OBSERVE).is_some());

    device.ask(patch(&location, map! {6 => 1})).has("2.04");
    for _ in 0..2 {
        device.notified().has("4.04");
    }
    assert_eq!(device.ask(observe("/ps/t")).has("2.05").number(OBSERVE), None);
    device.ask(put("/ps/t", "2")).has("2.04");
    assert_eq!(device.notified().content(), "2");
    device.expect_quiet();
}

#[test]
fn observer_check_makes_a_notification_confirmable() {
    let tenant = Tenant::open();
    let mut device = tenant.device("a");
    let mut subscriber = tenant.device("b");
    let location = create_topic(&mut device, map! {0 => "t", 3 => 0, 7 => 1000, 8 => bytes("1")});
    subscriber.ask(observe("/ps/t")).has("2.05");
    for (check, kind) in [(1000, MessageType::NonConfirmable), (1, MessageType::Confirmable)] {
        device.ask(patch(&location, map! {7 => check})).has("2.04");
        sleep_ms(1100);
        device.ask(put("/ps/t", "2").non()).has("2.04");
        assert!(subscriber.notified().is(kind));
    }
}

#[test]
fn a_filter_matches_only_topics_that_have_each_property() {
    let tenant = Tenant::open();
    let mut device = tenant.device("a");
    let date = in_seconds(1000);
    let full = create_topic(
        &mut device,
        map! {0 => "a/b", 2 => "own.type", 3 => 0, 4 => "x", 5 => date.clone(), 6 => 1, 7 => 5},
    );
    let bare = create_topic(&mut device, map! {0 => "c"});
    let mut found = |filter| device.ask(with_map(FETCH, "/topics", filter)).content();
    for filter in [
        map! {0 => "a/b"},
        map! {1 => "/ps/a/b"},
        map! {2 => "own.type"},
        map! {3 => 0, 4 => "x"},
        map! {5 => date},
        map! {6 => 1},
        map! {7 => 5},
    ] {
        assert_eq!(found(filter), format!("<{full}>"));
    }
    for filter in [map! {0 => "a"}, map! {0 => "+"}, map! {3 => 42}, map! {3 => 0, 4 => "y"}] {
        assert_eq!(found(filter), "");
    }
    assert_eq!(found(map! {7 => 86400}), format!("<{bare}>"));
    assert_eq!(found(map! {}), format!("<{full}>,<{bare}>"));
    assert_eq!(device.list("/topics?rt=core.ps.data"), ["/ps/c"]);
}

#[test]
fn a_topic_from_the_other_api_appears_here_and_keeps_its_own_life_cycle() {
    let tenant = Tenant::open();
    let mut device = tenant.device("a");
    device.ask(put("/ps/a/b c", "1").uint(FORMAT, 0)).has("2.01");
    let [location] = &device.list("/topics")[..] else { panic!("a parent is listed") };
    let expected = map! {0 => "a/b c", 1 => "/ps/a/b%20c", 2 => "core.ps.data", 3 => 0, 6 => 0, 7 => 86400};
    assert_eq!(map_of(device.ask(replace(location, map! {6 => 0})), "2.04"), expected);
    assert_eq!(device.list("/topics?rt=core.ps.data"), ["/ps/a/b%20c"]);
    device.ask(put("/ps/a/b c", "2")).has("2.04");
    assert_eq!(device.ask(observe("/ps/a/b c")).has("2.05").number(OBSERVE), None);
    device.ask(delete("/ps/a/b c")).has("2.02");
    device.ask(get(location)).has("4.04");
}

#[test]
fn configurations_survive_a_crash_and_the_longest_name_has_a_location() {
    let tenant = Tenant::on(&Site::running(""));
    let mut device = tenant.device("a");
    let name = vec!["n".repeat(240); 4].join("/");
    let long = create_topic(&mut device, map! {0 => name.clone()});
    let created = device
        .ask(make(map! {0 => "t", 3 => 0, 4 => "'); --\"\\", 5 => in_seconds(1000), 6 => u64::MAX, 7 => 9}));
    tenant.site.crash();
    tenant.site.start("");
    let mut device = tenant.dial("a").connect();
    assert_eq!(decode(&device.download(get(&long))).as_map().unwrap()[0].1, name.into());
    let again = device.ask(get(&created.location()));
    assert_eq!(again.etag(), created.etag());
    assert_eq!(map_of(again, "2.05"), map_of(created, "2.01"));
    device.ask(put("/ps/t", "1")).has("2.01");
}
