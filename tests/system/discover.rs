//! Discovery of the broker and of topics.

use crate::support::*;

/// Returns a tenant with the topics `house`, `house/temp` and `outside`, and a device.
fn with_fixtures() -> (Tenant, Device) {
    let tenant = Tenant::open();
    let mut device = tenant.device("a");
    device.ask(create("/ps", r#"<house>;ct=40;title="My, \"own\" house""#)).has("2.01");
    device.ask(create("/ps/house", r#"<temp>;ct=0;rt="temperature indoor";obs"#)).has("2.01");
    device.ask(create("/ps", r#"<outside>;rt=temperature;ct=50"#)).has("2.01");
    (tenant, device)
}

#[test]
fn the_broker_must_be_found_by_either_resource_type() {
    let (_tenant, mut device) = with_fixtures();
    for query in ["rt=core.ps", "rt=core.ps.discover", "rt=core.ps.d*", "href=/ps"] {
        let response = device.ask(get(&format!("/.well-known/core?{query}")));
        assert_eq!(response.number(FORMAT), Some(40));
        assert_eq!(response.content(), r#"</ps>;rt="core.ps core.ps.discover";ct=40"#);
    }
}

#[test]
fn well_known_lists_the_entry_point_and_the_top_level_topics() {
    let (_tenant, mut device) = with_fixtures();
    assert_eq!(device.list("/.well-known/core"), [&ENTRY_POINTS[..], &["/ps/house", "/ps/outside"]].concat());
    device.ask(get("/.well-known/core").uint(ACCEPT, 50)).has("4.06");
    device.ask(put("/.well-known/core", "x")).has("4.05");
    device.ask(get("/elsewhere")).has("4.04");
}

#[test]
fn a_parent_lists_its_children_with_their_attributes() {
    let (_tenant, mut device) = with_fixtures();
    let top = r#"</ps/house>;title="My, \"own\" house";ct=40,</ps/outside>;rt=temperature;ct=50"#;
    assert_eq!(device.ask(get("/ps")).content(), top);
    assert_eq!(device.ask(get("/ps/")).content(), top);
    assert_eq!(
        device.ask(get("/ps/house/")).content(),
        r#"</ps/house/temp>;rt="temperature indoor";obs;ct=0"#
    );
    device.ask(get("/ps/house").uint(ACCEPT, 0)).has("4.15");
    device.ask(create("/ps", "<bare>;ct=40")).has("2.01");
    assert_eq!(device.ask(get("/ps/bare")).content(), "");
}

#[test]
fn a_filter_searches_the_whole_subtree_and_no_match_is_4_04() {
    let (_tenant, mut device) = with_fixtures();
    for base in ["/ps", "/.well-known/core"] {
        let mut found = |query: &str| device.list(&format!("{base}?{query}"));
        assert_eq!(found("rt=temperature"), ["/ps/house/temp", "/ps/outside"]);
        assert_eq!(found("rt=ind*"), ["/ps/house/temp"]);
        assert_eq!(found("rt=temperature&ct=50"), ["/ps/outside"]);
        assert_eq!(found("href=/ps/house*"), ["/ps/house", "/ps/house/temp"]);
        assert_eq!(found("obs"), ["/ps/house/temp"]);
        device.ask(get(&format!("{base}?rt=temp"))).has("4.04");
        device.ask(get(&format!("{base}?=x"))).has("4.00");
    }
    assert_eq!(device.list("/ps/house?rt=temperature"), ["/ps/house/temp"]);
}

#[test]
fn a_listing_is_not_observable_and_has_an_etag_that_follows_it() {
    let (_tenant, mut device) = with_fixtures();
    let first = device.ask(observe("/ps/house")).has("2.05");
    assert_eq!(first.number(OBSERVE), None);
    device.ask(get("/ps/house").option(ETAG, first.etag())).has("2.03");
    device.ask(put("/ps/house/door", "open")).has("2.01");
    device.ask(get("/ps/house").option(ETAG, first.etag())).has("2.05");
    device.expect_quiet();
}

#[test]
fn names_are_percent_encoded_in_links_and_stay_text_in_sql() {
    let tenant = Tenant::open();
    let mut device = tenant.device("a");
    for name in ["a b>;x,<c", "kühl", "100%", "'); DROP TABLE topics; --", "_", "{\"\\"] {
        assert_eq!(
            device.ask(put(&format!("/ps/{name}"), name)).has("2.01").location(),
            format!("/ps/{name}")
        );
        assert_eq!(device.ask(get(&format!("/ps/{name}"))).content(), name);
    }
    let expected = [
        "%27%29%3B%20DROP%20TABLE%20topics%3B%20--",
        "100%25",
        "_",
        "a%20b%3E%3Bx%2C%3Cc",
        "k%C3%BChl",
        "%7B%22%5C",
    ];
    assert_eq!(device.list("/ps"), expected.map(|name| format!("/ps/{name}")));
    assert_eq!(device.ask(create("/ps", "<gr%C3%BCn>;ct=0")).location(), "/ps/grün");
}

#[test]
fn a_listing_of_a_thousand_topics_is_block_wise_and_complete() {
    let tenant = Tenant::open();
    let mut device = tenant.device("a");
    let paths: Vec<String> = (0..1000).map(|number| format!("/ps/many/t{number:04}")).collect();
    for batch in paths.chunks(50) {
        for path in batch {
            device.send(put(&format!("{path}/leaf"), "x").non());
        }
        for _ in batch {
            device.receive().has("2.01");
        }
    }
    for sibling in ["many-a", "many0"] {
        device.ask(put(&format!("/ps/{sibling}"), "x")).has("2.01");
    }
    let first = device.ask(get("/ps/many")).has("2.05");
    // What changes meanwhile does not show in the later blocks.
    device.ask(put("/ps/many/a", "x")).has("2.01");
    let whole = String::from_utf8(device.download_rest(first, &get("/ps/many"))).unwrap();
    assert_eq!(whole, paths.iter().map(|path| format!("<{path}>;ct=40")).collect::<Vec<_>>().join(","));
    assert_eq!(device.list("/ps"), ["/ps/many", "/ps/many-a", "/ps/many0"]);
    assert_eq!(device.list("/ps?ct=42").len(), 1003);
}
