//! Publishing and reading with the link-format API, with each MUST of its draft.

use crate::support::*;

#[test]
fn a_publish_by_put_must_be_accepted_and_must_be_answered_2_04() {
    let tenant = Tenant::open();
    let mut device = tenant.device("a");
    device.ask(create("/ps", "<t>;ct=50")).has("2.01");
    device.ask(put("/ps/t", "1").uint(FORMAT, 50)).has("2.04");
    device.ask(put("/ps/t", "2")).has("2.04");
    assert_eq!(device.ask(get("/ps/t")).content(), "2");
}

#[test]
fn a_publish_by_post_shall_be_2_04_and_shall_be_4_04_for_a_missing_topic() {
    let tenant = Tenant::open();
    let mut device = tenant.device("a");
    device.ask(post("/ps/t", "1")).has("4.04");
    device.ask(create("/ps", "<t>;ct=0")).has("2.01");
    device.ask(post("/ps/t", "2").uint(FORMAT, 0)).has("2.04");
    assert_eq!(device.ask(get("/ps/t")).content(), "2");
}

#[test]
fn a_publish_in_another_format_must_be_rejected() {
    let tenant = Tenant::open();
    let mut device = tenant.device("a");
    device.ask(put("/ps/t", "1").uint(FORMAT, 0)).has("2.01");
    for wrong in [
        put("/ps/t", "2").uint(FORMAT, 50),
        post("/ps/t", "2").uint(FORMAT, 50),
        put("/ps/t", "2").uint(FORMAT, 40),
    ] {
        device.ask(wrong).has("4.15");
    }
    device.ask(put("/ps/new", "<a>;ct=0").uint(FORMAT, 40)).has("4.15");
    assert_eq!(device.ask(get("/ps/t")).content(), "1");
}

#[test]
fn create_on_publish_must_make_every_level_and_must_be_answered_2_01_with_the_whole_location() {
    let tenant = Tenant::open();
    let mut device = tenant.device("a");
    assert_eq!(device.ask(put("/ps/a/b/c", "1").uint(FORMAT, 60)).has("2.01").location(), "/ps/a/b/c");
    device.ask(put("/ps/a/d", "1")).has("2.01");
    assert_eq!(
        device.ask(get("/ps?ct=*")).content(),
        "</ps/a>;ct=40,</ps/a/b>;ct=40,</ps/a/b/c>;ct=60,</ps/a/d>;ct=42"
    );
    device.ask(put("/ps/a/b", "1")).has("4.05");
    device.ask(put("/ps", "1")).has("4.05");
    device.ask(put("/ps/a/d/e/f", "1")).has("4.09");
}

#[test]
fn a_read_must_give_2_05_with_the_latest_value_and_2_03_for_its_etag() {
    let tenant = Tenant::open();
    let mut device = tenant.device("a");
    let published = device.ask(put("/ps/t", "1").uint(FORMAT, 0)).has("2.01");
    let first = device.ask(get("/ps/t")).has("2.05");
    assert_eq!(
        (first.number(FORMAT), first.number(MAX_AGE), first.etag()),
        (Some(0), None, published.etag())
    );
    let valid = device.ask(get("/ps/t").option(ETAG, "other").option(ETAG, first.etag())).has("2.03");
    assert_eq!((valid.text(), valid.etag()), (String::new(), first.etag()));
    device.ask(delete("/ps/t")).has("2.02");
    device.ask(put("/ps/t", "2").uint(FORMAT, 0)).has("2.01");
    assert_eq!(device.ask(get("/ps/t").option(ETAG, first.etag())).content(), "2");
}

#[test]
fn a_read_must_give_4_04_without_a_topic_or_a_value_and_must_give_4_15_for_another_format() {
    let tenant = Tenant::open();
    let mut device = tenant.device("a");
    device.ask(get("/ps/t")).has("4.04");
    device.ask(create("/ps", "<t>;ct=0")).has("2.01");
    device.ask(get("/ps/t")).has("4.04");
    device.ask(put("/ps/t", "1")).has("2.04");
    device.ask(get("/ps/t").uint(ACCEPT, 50)).has("4.15");
    device.ask(get("/ps/t").uint(ACCEPT, 0)).has("2.05");
}

#[test]
fn any_format_and_any_bytes_are_relayed_unchanged() {
    let tenant = Tenant::open();
    let mut device = tenant.device("a");
    for (format, payload) in
        [(0, vec![0xff, 0xfe, 0]), (16, vec![]), (11542, seeded_bytes(900, 1)), (65535, vec![0xff])]
    {
        let path = format!("/ps/f{format}");
        for code in ["2.01", "2.04"] {
            device.ask(put(&path, &payload).uint(FORMAT, format)).has(code);
            let read = device.ask(get(&path)).has("2.05");
            assert_eq!((read.number(FORMAT), &read.0.payload), (Some(format), &payload));
        }
    }
}

#[test]
fn a_bad_path_is_4_00_and_changes_nothing() {
    let tenant = Tenant::open();
    let mut device = tenant.device("a");
    let deepest = "/x".repeat(16);
    let longest = format!("/{}", "y".repeat(204)).repeat(5);
    for path in [
        "//a",
        "/a//",
        "/./a",
        "/a/..",
        "/+/..",
        "/#/a",
        "/a\nb",
        "/a\u{85}",
        &format!("{deepest}/x"),
        &format!("{longest}y"),
    ] {
        for request in
            [put(&format!("/ps{path}"), "x"), get(&format!("/ps{path}")), delete(&format!("/ps{path}"))]
        {
            assert_eq!(device.ask(request).code(), "4.00", "{path}");
        }
    }
    for segment in [&b"a/b"[..], b"\xff", b"a\0"] {
        device.ask(put("/ps", "x").option(URI_PATH, segment)).has("4.00");
    }
    assert_eq!(device.ask(get("/ps")).content(), "");
    for path in [&deepest, &longest, "/a/", "/A"] {
        device.ask(put(&format!("/ps{path}"), "x")).has("2.01");
    }
}

#[test]
fn conditions_guard_a_change() {
    let tenant = Tenant::open();
    let mut device = tenant.device("a");
    device.ask(put("/ps/t", "0").option(IF_MATCH, [])).has("4.12");
    let etag = device.ask(put("/ps/t", "1").option(IF_NONE_MATCH, [])).has("2.01").etag();
    device.ask(put("/ps/t", "2").option(IF_NONE_MATCH, [])).has("4.12");
    device.ask(put("/ps/t", "3").option(IF_MATCH, &etag)).has("2.04");
    device.ask(put("/ps/t", "4").option(IF_MATCH, &etag)).has("4.12");
    device.ask(delete("/ps/t").option(IF_MATCH, "short")).has("4.12");
    assert_eq!(device.ask(get("/ps/t")).content(), "3");
}

#[test]
fn a_device_that_publishes_too_fast_gets_4_29_with_max_age_and_cannot_reconnect_around_it() {
    let tenant = Tenant::open();
    tenant.run("tenant set TENANT --publish-rate 1").ok();
    let mut first = tenant.device("a");
    let mut other = tenant.device("b");
    let mut second = tenant.dial("a").connect();
    let mut accepted = 0;
    let refusal = (1..100).find_map(|number| {
        let session = if number % 2 == 0 { &mut second } else { &mut first };
        let response = session.ask(put("/ps/t", number.to_string()));
        if response.code().starts_with('2') {
            accepted = number;
        }
        (accepted != number && number % 2 == 0).then_some(response)
    });
    let wait = refusal.unwrap().has("4.29").number(MAX_AGE).unwrap();
    assert_eq!(first.ask(get("/ps/t")).content(), accepted.to_string());
    other.ask(put("/ps/t", "another device")).has("2.04");
    sleep_ms(u64::from(wait) * 1000);
    second.ask(put("/ps/t", "after the wait")).has("2.04");
}
