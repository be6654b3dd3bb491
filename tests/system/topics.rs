//! `coapost topic`, beside a running broker.

use serde_json::json;

use crate::support::*;

#[test]
fn an_added_topic_reaches_a_broker_that_had_found_it_missing() {
    let tenant = Tenant::open();
    let mut device = tenant.device("a");
    device.ask(get("/ps/house/temp")).has("4.04");
    tenant
        .run("topic add TENANT house/temp --format text --attribute rt=temperature --max-age 1h --value -4")
        .ok();
    eventually("it is there", || device.ask(get("/ps/house/temp")).text() == "-4");
    assert_eq!(
        device.ask(get("/ps?ct=*")).content(),
        "</ps/house>;ct=40,</ps/house/temp>;rt=temperature;ct=0"
    );
    tenant.run("topic add TENANT house/temp").fails(1, "already exists");
    tenant.run("topic add TENANT house/temp/below").fails(1, "house/temp is no parent");
    tenant.run("topic add TENANT x --attribute rt=core.ps").fails(2, "reserved");
    tenant.run("topic add TENANT 'a/#'").fails(2, "may not be named + or #");
}

#[test]
fn list_and_show_tell_what_is_stored_and_escape_it() {
    let tenant = Tenant::open();
    let mut device = tenant.device("a");
    for path in ["/ps/a/b", "/ps/a/c", "/ps/a-b", "/ps/a/b"] {
        device.ask(put(path, "\x1b[2J\u{9b}"));
    }
    let listed = |arguments: &str| {
        column(&tenant.run(&format!("topic list TENANT {arguments} --json")).json(), "topic")
    };
    assert_eq!(
        [listed(""), listed("a"), listed("--after a-b --limit 1")],
        [vec!["a", "a-b", "a/b", "a/c"], vec!["a/b", "a/c"], vec!["a/b"]]
    );
    assert!(tenant.run("topic list TENANT --limit 2").stderr.contains("--after a-b"));
    let shown = tenant.run("topic show TENANT /ps/a/b --json").json();
    assert_eq!(
        [&shown["version"], &shown["bytes"], &shown["text"]],
        [&json!(2), &json!(6), &json!("\x1b[2J\u{9b}")]
    );
    for flags in ["", "--json"] {
        assert!(!tenant.run(&format!("topic show TENANT a/b {flags}")).ok().contains(['\x1b', '\u{9b}']));
    }
    tenant.run("topic show TENANT missing").fails(1, "does not exist");
    tenant.run("topic list TENANT missing").fails(1, "does not exist");
}

#[test]
fn a_removal_tells_subscribers_and_frees_the_quota() {
    let tenant = Tenant::open();
    let mut device = tenant.device("a").with_subscription();
    device.ask(put("/ps/a/b", "12345")).has("2.01");
    device.ask(observe("/ps/a/b")).has("2.05");
    tenant.run("topic remove TENANT a").fails(2, "and all below it; add --yes");
    tenant.run("topic remove TENANT a --yes").ok();
    device.notified().has("4.04");
    device.ask(get("/ps/a/b")).has("4.04");
    device.expect_quiet();
    let shown = tenant.run("tenant show TENANT --json").json();
    assert_eq!([&shown["topics"], &shown["bytes"]], [1, 1]);
}
