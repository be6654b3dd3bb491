//! The policy on every request and listing, and between tenants.

use crate::support::*;

#[test]
fn a_tenant_without_rules_is_denied_everything() {
    let site = Site::shared();
    let tenant = Tenant { site, name: "without-rules".into() };
    tenant.run("tenant add TENANT").ok();
    let mut device = tenant.device("a");
    for request in [
        get("/ps"),
        get("/ps/t"),
        observe("/ps/t"),
        put("/ps/t", "1"),
        post("/ps/t", "1"),
        create("/ps", "<t>;ct=0"),
        delete("/ps/t"),
    ] {
        device.ask(request).has("4.01");
    }
    assert_eq!(device.list("/.well-known/core"), ENTRY_POINTS);
}

#[test]
fn each_action_needs_its_own_right() {
    let tenant = Tenant::open();
    let actions = ["discover", "create", "publish", "subscribe", "read", "remove"];
    tenant.apply_policy(
        &(actions.map(|action| allow(&format!("role:{action}"), action, "#")).concat()
            + &allow("role:owner", "all", "#")),
    );
    let mut owner = tenant.device("owner");
    for action in actions {
        owner.ask(put("/ps/t", "1"));
        let mut device = tenant.device(action);
        let requests = [
            get("/ps"),
            create("/ps", "<u>;ct=0"),
            put("/ps/t", "2"),
            observe("/ps/t"),
            get("/ps/t"),
            delete("/ps/t"),
        ];
        assert_eq!(
            requests.map(|request| device.ask(request).code() != "4.01"),
            actions.map(|needed| needed == action),
            "{action}"
        );
        device.ask(put("/ps/new", "needs create and publish")).has("4.01");
    }
}

#[test]
fn a_refusal_is_the_same_whether_or_not_the_topic_exists() {
    let tenant = Tenant::open();
    tenant.apply_policy(&(allow("role:owner", "all", "#") + &allow("any", "discover", "+/public")));
    let mut owner = tenant.device("owner");
    let mut device = tenant.device("a");
    owner.ask(put("/ps/leaf", "1")).has("2.01");
    owner.ask(put("/ps/parent/private", "1")).has("2.01");
    let requests: [fn(&str) -> Message; 8] = [
        get,
        observe,
        delete,
        |path| get(path).uint(ACCEPT, 40),
        |path| get(path).uint(ACCEPT, 0),
        |path| get(&format!("{path}?rt=x")),
        |path| put(path, "x"),
        |path| create(path, "<x>;ct=0"),
    ];
    for request in requests {
        let [leaf, parent, missing] = ["/ps/leaf", "/ps/parent", "/ps/missing"]
            .map(|path| device.ask(request(path)).has("4.01").text());
        assert!(leaf == missing && parent == missing, "{leaf} | {parent} | {missing}");
    }
}

#[test]
fn listings_hold_only_what_may_be_discovered_and_the_parents_that_lead_there() {
    let tenant = Tenant::open();
    let rules = [
        allow("role:owner", "all", "# $sys/#"),
        allow("any", "discover", "s/{device}/# s/+/public"),
        rule("deny", "role:a", "all", "s/a/hidden"),
    ];
    tenant.apply_policy(&rules.concat());
    let mut owner = tenant.device("owner");
    let mut device = tenant.device("a");
    owner.ask(create("/ps", "<s>;ct=40;title=secret")).has("2.01");
    for path in ["s/a/temp", "s/a/hidden", "s/b/temp", "s/c/public", "s/c/temp", "other", "$sys/x"] {
        owner.ask(put(&format!("/ps/{path}"), "1")).has("2.01");
    }
    assert_eq!(device.ask(get("/ps")).content(), "</ps/s>;ct=40");
    assert_eq!(device.list("/.well-known/core"), [&ENTRY_POINTS[..], &["/ps/s"]].concat());
    assert_eq!(device.list("/ps/s"), ["/ps/s/a", "/ps/s/c"]);
    assert_eq!(device.list("/ps/s/a"), ["/ps/s/a/temp"]);
    assert_eq!(device.list("/ps?ct=*"), ["/ps/s", "/ps/s/a", "/ps/s/a/temp", "/ps/s/c", "/ps/s/c/public"]);
    device.ask(get("/ps?title=secret")).has("4.04");
    device.ask(get("/ps/s/b")).has("4.01");
    assert_eq!(owner.list("/ps"), ["/ps/$sys", "/ps/other", "/ps/s"]);
}

#[test]
fn create_on_publish_needs_rights_only_on_the_topic_and_removal_needs_them_on_all_below() {
    let tenant = Tenant::open();
    tenant.apply_policy(
        &(allow("any", "create publish read", "a/b/+") + &allow("any", "remove", "a a/b a/b/c")),
    );
    let mut device = tenant.device("a");
    device.ask(put("/ps/a/b/c", "1")).has("2.01");
    device.ask(put("/ps/a/b/d", "1")).has("2.01");
    device.ask(delete("/ps/a")).has("4.01");
    device.ask(get("/ps/a/b/c")).has("2.05");
    device.ask(delete("/ps/a/b/c")).has("2.02");
}

#[test]
fn a_withdrawn_right_ends_a_live_subscription_with_4_01_and_no_further_payload() {
    let tenant = Tenant::open();
    let mut publisher = tenant.device("a");
    let mut observer = tenant.device("b");
    for path in ["/ps/lost", "/ps/kept"] {
        publisher.ask(put(path, "0")).has("2.01");
        observer.ask(observe(path).token(&path.as_bytes()[4..])).has("2.05");
    }
    publisher.upload(put("/ps/lost", ""), &seeded_bytes(3000, 1), 1024).has("2.04");
    publisher.ask(put("/ps/lost", "queued behind the first")).has("2.04");
    let unacknowledged = observer.receive().has("2.05");
    tenant.apply_policy(&(allow("any", "all", "#") + &rule("deny", "device:b", "subscribe read", "lost")));
    let mut last = observer.receive();
    while last.bytes() == unacknowledged.bytes() {
        last = observer.receive();
    }
    assert_eq!((last.0.get_token(), last.number(OBSERVE)), (&b"lost"[..], None));
    observer.acknowledge(last).has("4.01");
    observer.ask(get("/ps/lost").uint(BLOCK2, block(1, false, 1024))).has("4.01");
    observer.ask(get("/ps/lost").uint(OBSERVE, 1)).has("2.07");
    publisher.ask(put("/ps/lost", "secret")).has("2.04");
    publisher.ask(put("/ps/kept", "1")).has("2.04");
    assert_eq!(observer.notified().content(), "1");
    observer.expect_quiet();
}

#[test]
fn a_new_right_reaches_a_live_session() {
    let tenant = Tenant::open();
    tenant.apply_policy("");
    let mut device = tenant.device("a");
    device.ask(put("/ps/t", "1")).has("4.01");
    tenant.apply_policy(&allow("device:a", "create publish", "t"));
    tenant.wait_for_changes();
    device.ask(put("/ps/t", "1")).has("2.01");
}

#[test]
fn tenants_with_the_same_names_share_nothing() {
    let one = Tenant::open();
    let other = Tenant::open();
    let mut ours = one.device("a");
    let mut theirs = other.device("a");
    ours.ask(put("/ps/t", "ours")).has("2.01");
    ours.ask(observe("/ps/t")).has("2.05");
    assert_eq!(theirs.list("/.well-known/core"), ENTRY_POINTS);
    theirs.ask(get("/ps/t")).has("4.04");
    theirs.ask(put("/ps/t", "theirs").uint(FORMAT, 50)).has("2.01");
    theirs.ask(delete("/ps/t")).has("2.02");
    ours.expect_quiet();
    assert_eq!(ours.ask(get("/ps/t")).content(), "ours");
}

#[test]
fn a_faulty_file_or_a_failing_test_is_refused_with_its_line_and_column_and_changes_nothing() {
    let tenant = Tenant::open();
    let failing = "[[test]]\ndevice = 'a'\naction = 'read'\ntopic = 't'\nexpect = 'allow'\n";
    for (source, message) in [
        (allow("any", "read", "s/%c/#"), "bad.toml:5:11: unknown placeholder"),
        (failing.into(), "bad.toml:1:1: test failed"),
    ] {
        tenant.site.write(&format!("{}/bad.toml", tenant.name), source);
        tenant.run("policy apply TENANT TENANT/bad.toml").fails(1, message);
    }
    tenant.run("policy apply TENANT nowhere.toml").fails(2, "cannot read nowhere.toml");
    tenant.device("a").ask(put("/ps/t", "1")).has("2.01");
}

#[test]
fn every_example_policy_passes_its_own_tests() {
    let site = Site::new();
    for file in std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/policies")).unwrap() {
        let checked = run(site.command("policy check --json").arg(file.unwrap().path())).json();
        assert!(checked["tests"].as_u64().unwrap() >= 3);
    }
    assert!(!site.path("data").exists());
}
