//! Creating and removing topics with the link-format API, with each MUST of its draft.

use crate::support::*;

#[test]
fn a_created_topic_must_be_answered_2_01_with_its_location() {
    let tenant = Tenant::open();
    let mut device = tenant.device("a");
    assert_eq!(device.ask(create("/ps", "<parent>;ct=40")).has("2.01").location(), "/ps/parent");
    assert_eq!(
        device.ask(create("/ps/parent/", "<child>;ct=\"50\"")).has("2.01").location(),
        "/ps/parent/child"
    );
    assert_eq!(device.ask(get("/ps/parent")).content(), "</ps/parent/child>;ct=50");
}

/// Checks that each link is refused with 4.00 and creates nothing.
fn refused(links: &[&str]) {
    let tenant = Tenant::open();
    let mut device = tenant.device("a");
    for link in links {
        assert_eq!(device.ask(create("/ps", link)).code(), "4.00", "{link}");
    }
    assert_eq!(device.ask(get("/ps")).content(), "");
}

#[test]
fn a_create_must_have_exactly_one_ct() {
    refused(&[
        "<a>",
        "<a>;rt=x",
        "<a>;ct=0;ct=0",
        "<a>;ct=\"0 50\"",
        "<a>;ct",
        "<a>;ct=65536",
        "<a>;ct=-1",
        "<a>;ct=json",
    ]);
}

#[test]
fn a_create_must_have_exactly_one_link() {
    refused(&["", "<a>;ct=0,<b>;ct=0"]);
}

#[test]
fn a_link_target_must_not_contain_a_slash() {
    refused(&["<a/b>;ct=0", "</a>;ct=0", "<a/>;ct=0", "<a%2Fb>;ct=0", "<coap://host/a>;ct=0"]);
}

#[test]
fn a_create_must_be_link_format_with_a_uri_as_its_target() {
    refused(&[
        "a;ct=0",
        "<a;ct=0",
        "<a>;ct=\"",
        "<a>ct=0",
        "<a b>;ct=0",
        "<>;ct=0",
        "<..>;ct=0",
        "<+>;ct=0",
        "<%23>;ct=0",
    ]);
    refused(&["<%00>;ct=0", "<%ff>;ct=0", "<a?b>;ct=0", "<a>;ct=0;title=\"\n\""]);
}

#[test]
fn a_topic_cannot_pose_as_an_entry_point_or_speak_for_another_resource() {
    refused(&[
        "<a>;ct=0;anchor=\"/ps\"",
        "<a>;ct=0;rt=core.ps",
        "<a>;ct=0;RT=\"x core.rd\"",
        "<a>;ct=0;href=x",
    ]);
}

#[test]
fn a_create_must_be_sent_as_content_format_40() {
    let tenant = Tenant::open();
    let mut device = tenant.device("a");
    device.ask(create("/ps", "<parent>;ct=40")).has("2.01");
    for parent in ["/ps", "/ps/parent"] {
        device.ask(post(parent, "<a>;ct=0")).has("4.00");
        device.ask(post(parent, "<a>;ct=0").uint(FORMAT, 0)).has("4.15");
    }
}

#[test]
fn a_create_that_cannot_be_done_must_get_the_fitting_4_xx() {
    let tenant = Tenant::open();
    let mut device = tenant.device("a");
    device.ask(create("/ps/missing", "<a>;ct=0")).has("4.04");
    device.ask(create("/ps", "<a>;ct=0")).has("2.01");
    device.ask(create("/ps", "<a>;ct=50")).has("4.03");
    device.ask(create("/ps/a", "<b>;ct=0")).has("4.15");
    let long = format!("<b>;ct=0;title={}", "x".repeat(3000));
    assert_eq!(device.upload(create("/ps", ""), long.as_bytes(), 1024).has("4.13").number(SIZE1), Some(2048));
    assert_eq!(device.list("/ps?ct=*"), ["/ps/a"]);
}

#[test]
fn creating_again_keeps_the_value_and_takes_the_new_attributes() {
    let tenant = Tenant::open();
    let mut device = tenant.device("a");
    device.ask(put("/ps/a", "kept").uint(FORMAT, 0)).has("2.01");
    assert_eq!(device.ask(create("/ps", "<a>;ct=0;rt=new")).has("2.01").location(), "/ps/a");
    assert_eq!(device.ask(get("/ps/a")).content(), "kept");
    assert_eq!(device.ask(get("/ps")).content(), "</ps/a>;rt=new;ct=0");
}

#[test]
fn a_removal_must_be_answered_2_02_and_must_take_the_sub_topics_with_it() {
    let tenant = Tenant::open();
    let mut device = tenant.device("a");
    let mut observer = tenant.device("b");
    for path in ["/ps/a/b/c", "/ps/a/d", "/ps/a-b", "/ps/ab"] {
        device.ask(put(path, "x")).has("2.01");
    }
    let token = observer.ask(observe("/ps/a/b/c")).has("2.05").0.get_token().to_vec();
    device.ask(delete("/ps/a")).has("2.02");
    let last = observer.notified().has("4.04");
    assert_eq!((last.0.get_token(), last.number(OBSERVE)), (&token[..], None));
    for path in ["/ps/a", "/ps/a/b", "/ps/a/b/c", "/ps/a/d"] {
        device.ask(get(path)).has("4.04");
    }
    assert_eq!(device.list("/ps?ct=*"), ["/ps/a-b", "/ps/ab"]);
    device.ask(put("/ps/a/b/c", "again")).has("2.01");
    observer.expect_quiet();
}

#[test]
fn a_removal_that_cannot_be_done_must_get_the_fitting_4_xx() {
    let tenant = Tenant::open();
    let mut device = tenant.device("a");
    device.ask(delete("/ps/missing")).has("4.04");
    device.ask(delete("/ps")).has("4.05");
    device.ask(request(5, "/ps/a")).has("4.05");
}

#[test]
fn changes_that_are_sent_without_waiting_take_effect_in_their_order() {
    let tenant = Tenant::open();
    let mut device = tenant.device("a");
    let script = [
        (put("/ps/a/b", "1"), "2.01"),
        (put("/ps/a/b", "2"), "2.04"),
        (delete("/ps/a"), "2.02"),
        (post("/ps/a/b", "3"), "4.04"),
        (put("/ps/a", "4"), "2.01"),
        (put("/ps/a/b", "5"), "4.09"),
        (create("/ps", "<a>;ct=42"), "2.01"),
        (delete("/ps/a/b"), "4.04"),
    ];
    for (request, _) in &script {
        device.send(request.clone().non());
    }
    for (_, code) in &script {
        device.receive().has(code);
    }
    assert_eq!(device.ask(get("/ps/a")).content(), "4");
}

#[test]
fn no_topic_may_have_the_rt_of_any_entry_point_that_the_broker_lists() {
    let tenant = Tenant::open();
    let mut device = tenant.device("a");
    let listed = String::from_utf8(device.download(get("/.well-known/core"))).unwrap();
    let types = listed.split("rt=").skip(1).map(|rest| rest.split([';', ',']).next().unwrap());
    let types: Vec<_> = types.flat_map(|value| value.trim_matches('"').split(' ')).collect();
    assert!(types.contains(&"coapost.streams"), "{listed}");
    for rt in types {
        assert!(
            device.ask(create("/ps", &format!("<t>;ct=0;rt={rt}"))).has("4.00").text().contains("reserved")
        );
    }
}
