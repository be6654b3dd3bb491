//! What the CBOR API refuses: bad maps, and all that the link-format API would refuse.

use super::*;

#[test]
fn a_bad_map_is_4_00_with_its_cause_and_creates_nothing() {
    let tenant = Tenant::open();
    let mut device = tenant.device("a");
    let nested = [&b"\xa2\x00\x61t\x04"[..], &[0x81; 900], &[0]].concat();
    let raw: [(&[u8], &str); 9] = [
        (b"\xa1\x00\x61t\x00", "bytes follow"),
        (b"\xa2\x00\x61t\x00\x61u", "topic-name comes twice"),
        (b"\xa2\x00\x61t\x18\x00\x61u", "topic-name comes twice"),
        (&nested, "topic-type has to be"),
        (&[0x81; 900], "no CBOR map"),
        (b"", "no CBOR map"),
        (b"\xbb\xff\xff\xff\xff\xff\xff\xff\xff\x00\x61t", "cut short"),
        (b"\xbf\x00\x61t", "cut short"),
        (b"\xa1\x00\x61\xff", "topic-name has to be"),
    ];
    let maps = [
        (map! {2 => "core.ps.data"}, "topic-name is missing"),
        (map! {0 => ""}, "empty"),
        (map! {0 => "a//b"}, "empty path segment"),
        (map! {0 => "a/+"}, "+ or #"),
        (map! {0 => 1}, "topic-name has to be"),
        (map! {0 => "t", 9 => 1}, "unknown key"),
        (map! {0 => "t", "topic-type" => "x"}, "unknown key"),
        (map! {0 => "t", 1 => "/ps/other"}, "topic-data"),
        (map! {0 => "t", 1 => "coap://elsewhere/ps/t"}, "topic-data"),
        (map! {0 => "t", 2 => "core.rd"}, "reserved"),
        (map! {0 => "t", 2 => "x core.rd"}, "resource-type has to be"),
        (map! {0 => "t", 3 => 65536}, "topic-content-format has to be"),
        (map! {0 => "t", 3 => 40}, "parent"),
        (map! {0 => "t", 4 => "a\0"}, "topic-type has to be"),
        (map! {0 => "t", 5 => 4_000_000_000_u32}, "tag 1"),
        (map! {0 => "t", 5 => in_seconds(-5)}, "has passed"),
        (map! {0 => "t", 6 => -1}, "max-subscribers has to be"),
        (map! {0 => "t", 7 => 0}, "observer-check has to be"),
        (map! {0 => "t", 8 => bytes("x")}, "needs topic-content-format"),
        (map! {0 => "t", 3 => 0, 8 => "x"}, "byte string"),
    ];
    let all = raw
        .map(|(bytes, reason)| (bytes.to_vec(), reason))
        .into_iter()
        .chain(maps.map(|(map, reason)| (encode(&map), reason)));
    for (payload, reason) in all {
        let diagnostic = device.ask(post("/topics", payload).uint(FORMAT, 606)).has("4.00").text();
        assert!(diagnostic.contains(reason), "{diagnostic:?} for {reason:?}");
    }
    assert_eq!(device.ask(get("/ps")).content(), "");
    device.ask(post("/topics", b"\xbf\x00\x7f\x61a\x61b\xff\xff").uint(FORMAT, 606)).has("2.01");
    assert!(device.ask(make(map! {0 => "ab"})).has("4.00").text().contains("in use"));
    device.ask(make(map! {0 => "ab/c"})).has("4.09");
}

#[test]
fn the_first_three_properties_never_change_and_conditions_hold() {
    let tenant = Tenant::open();
    let mut device = tenant.device("a");
    let location = create_topic(&mut device, map! {0 => "p/t", 1 => "/ps/p/t"});
    let before = device.ask(get(&location));
    for map in [map! {0 => "u", 6 => 1}, map! {1 => "/ps/u", 6 => 1}, map! {2 => "other", 6 => 1}] {
        device.ask(patch(&location, map.clone())).has("4.00");
        device.ask(replace(&location, map)).has("4.00");
    }
    device.ask(get(&location).option(ETAG, before.etag())).has("2.03");
    device.ask(patch(&location, map! {6 => 1}).option(IF_MATCH, before.etag())).has("2.04");
    device.ask(patch(&location, map! {6 => 2}).option(IF_MATCH, before.etag())).has("4.12");
    device.ask(delete(&location).option(IF_MATCH, before.etag())).has("4.12");

    for (request, code) in [
        (put(&location, "x"), "4.05"),
        (delete("/topics"), "4.05"),
        (post("/topics", [0xa0]).uint(FORMAT, 60), "4.15"),
        (with_map(FETCH, &location, map! {}), "4.15"),
        (request(FETCH, &location).uint(FORMAT, 60).payload([0x81, 9]), "4.00"),
        (request(FETCH, &location).uint(FORMAT, 60).payload([0x80, 0]), "4.00"),
        (get(&location).uint(ACCEPT, 60), "4.06"),
        (get("/topics").uint(ACCEPT, 60), "4.06"),
        (get("/topics/no such id"), "4.04"),
        // `cA` is the id of the parent `p`, which this API does not show.
        (delete("/topics/cA"), "4.04"),
        (patch("/topics/cA", map! {}), "4.04"),
    ] {
        device.ask(request).has(code);
    }
}

#[test]
fn the_policy_holds_and_a_refusal_does_not_show_what_exists() {
    let tenant = Tenant::open();
    let other = Tenant::open();
    tenant.apply_policy(&(allow("role:a", "all", "#") + &allow("role:b", "create discover", "b/#")));
    let mut admin = tenant.device("a");
    let mut device = tenant.device("b");
    let hidden = create_topic(&mut admin, map! {0 => "secret"});
    let gone = create_topic(&mut admin, map! {0 => "gone"});
    admin.ask(delete(&gone)).has("2.02");
    for at in [&hidden, &gone] {
        for request in [get(at), patch(at, map! {}), replace(at, map! {}), delete(at), request(FETCH, at)] {
            device.ask(request).has("4.01");
        }
    }
    device.ask(make(map! {0 => "secret"})).has("4.01");
    device.ask(make(map! {0 => "b/t", 3 => 0, 8 => bytes("x")})).has("4.01");
    let own = create_topic(&mut device, map! {0 => "b/t", 5 => in_seconds(1000)});
    assert_eq!(device.list("/topics"), [&*own]);
    assert_eq!(device.list("/.well-known/core?rt=core.ps.conf"), [&*own]);
    assert_eq!(device.ask(with_map(FETCH, "/topics", map! {0 => "secret"})).content(), "");

    admin.ask(put("/ps/b/t", "1").uint(FORMAT, 0)).has("2.01");
    for ending in [
        patch(&own, map! {5 => in_seconds(500)}),
        patch(&own, map! {3 => 50}),
        delete(&own),
        delete("/ps/b/t"),
    ] {
        device.ask(ending).has("4.01");
    }
    device.ask(patch(&own, map! {3 => 0, 5 => in_seconds(2000)})).has("2.04");
    assert_eq!(admin.ask(get("/ps/b/t")).content(), "1");

    tenant.device("c").ask(make(map! {}).payload([0; 16]).uint(BLOCK1, block(0, true, 16))).has("4.01");

    let mut stranger = other.device("a");
    stranger.ask(get(&own)).has("4.04");
    assert_eq!(stranger.ask(get("/topics")).content(), "");
}

#[test]
fn quotas_and_seals_hold() {
    let tenant = Tenant::open();
    tenant.apply_policy(&(allow("any", "all", "#") + "[[sealed]]\ntopics = 'health/#'"));
    tenant.run("tenant set TENANT --max-topics 3 --max-payload 10 --max-bytes 5").ok();
    let mut device = tenant.device("a");
    device.ask(make(map! {0 => "t", 3 => 0, 8 => bytes("12345678901")})).has("4.13");
    device.ask(make(map! {0 => "t", 3 => 0, 8 => bytes("123456")})).has("4.03");
    device.ask(make(map! {0 => "a/b/c/d"})).has("4.03");
    device.ask(make(map! {0 => "health/t", 3 => 0})).has("4.06");
    device.ask(make(map! {0 => "health/t", 3 => 16, 8 => bytes("plain")})).has("4.00");
    assert_eq!(device.ask(get("/ps")).content(), "");
    let location = create_topic(&mut device, map! {0 => "health/t"});
    device.ask(put("/ps/health/t", "x")).has("4.15");
    device.ask(put("/mq/health/t", "x").uint(FORMAT, 0)).has("4.15");
    device.ask(patch(&location, map! {3 => 0})).has("4.06");
}
