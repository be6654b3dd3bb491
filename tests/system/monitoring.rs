//! What an operator can see: `audit`, `status`, the admin listener and the log.

use serde_json::{Value, json};

use crate::support::*;

#[test]
fn audit_lists_each_change_with_who_and_when_and_none_that_failed() {
    let tenant = Tenant::open();
    tenant.enroll("a", "");
    for line in [
        "device set TENANT a --role r",
        "device rotate TENANT a --out TENANT/b",
        "topic add TENANT t",
        "topic remove TENANT t",
    ] {
        tenant.run(&format!("{line} --yes")).ok();
    }
    tenant.run("device add TENANT c --out TENANT/a").fails(2, "not overwritten");
    tenant.run("policy allow TENANT --who any --action read --topic x --dry-run").ok();
    run(tenant.command("device revoke TENANT a --yes").env("SUDO_USER", "operator")).ok();
    let entries = tenant.run("audit TENANT --json").json();
    let expected = [
        "tenant add",
        "tenant set",
        "policy apply",
        "device add",
        "device set",
        "device rotate",
        "topic add",
        "topic remove",
        "device revoke",
    ];
    assert_eq!(column(&entries, "action"), expected);
    assert!(column(&entries, "actor")[8].starts_with("operator as ") && column(&entries, "time").is_sorted());
    assert_eq!(
        column(&tenant.run("audit --tenant TENANT --limit 1 --since 1h --json").json(), "detail"),
        ["device a"]
    );
    tenant.run("audit nobody").fails(1, "does not exist");
}

#[test]
fn a_change_whose_audit_entry_cannot_be_written_does_not_happen() {
    let database = ProxiedDatabase::new();
    let site = database.site();
    site.run("tenant add a").ok();
    database.sql("ALTER TABLE audit ADD CHECK (action <> 'device add')");
    site.run("device add a d").fails(2, "violates check constraint");
    assert!(site.run("device list a --json").ok() == "[]\n" && !site.path("d").exists());
}

#[test]
fn denials_are_folded_and_a_device_that_scans_fills_only_its_own_share() {
    let tenant = Tenant::open();
    tenant.apply_policy("");
    let mut repeater = tenant.device("a");
    let mut scanner = tenant.device("b");
    for number in 0..600 {
        repeater.ask(put("/ps/t", "1")).has("4.01");
        scanner.ask(get(&format!("/ps/t{number}"))).has("4.01");
    }
    let of = |device: &str| -> Vec<Value> {
        tenant
            .run("audit TENANT --denials --json")
            .json()
            .as_array()
            .unwrap()
            .iter()
            .filter(|entry| entry["actor"] == device)
            .cloned()
            .collect()
    };
    eventually("all are counted", || {
        of("b").iter().map(|entry| entry["count"].as_u64().unwrap()).sum::<u64>() == 600
    });
    let [folded] = &of("a")[..] else { panic!() };
    assert_eq!(
        [&folded["action"], &folded["detail"], &folded["count"]],
        [&json!("publish"), &json!("t"), &json!(600)]
    );
    tenant.run("device remove TENANT a --yes").ok();
    assert!(of("b").len() <= 100 && tenant.run("audit TENANT").ok().contains("t (600 times since"));
}

#[test]
fn status_shows_the_broker_while_it_runs_and_quota_use_always() {
    let site = Site::running("");
    let tenant = Tenant::on(&site);
    let mut device = tenant.device("a").with_subscription();
    let _idle = tenant.device("b");
    let status = || site.run("status --json").json();
    eventually("the load shows", || {
        device.ask(put("/ps/t", "12345"));
        let status = status();
        let shows = |load: &Value| {
            load["sessions"] == 2
                && load["subscriptions"] == 1
                && load["publishes_per_second"].as_f64() > Some(0.0)
        };
        shows(&status["brokers"][0]) && shows(&status["tenants"][0])
    });
    assert_eq!(status()["brokers"][0]["listen"], json!([site.address().to_string()]));
    assert!(site.run("status").ok().contains("2 of 10000000"));
    site.crash();
    eventually("the broker is gone", || site.run("status").ok().starts_with("no broker is running"));
    let left = &status()["tenants"][0];
    assert_eq!(
        [&left["sessions"], &left["topics"], &left["bytes"], &left["max_topics"]],
        [0, 2, 6, 10_000_000]
    );
}

#[test]
fn the_admin_listener_is_read_only_and_names_no_tenant_device_or_topic() {
    let tenant = Tenant::open();
    tenant.device("some-device").ask(put("/ps/some-topic", "1")).has("2.01");
    let asked = [("GET", "/healthz"), ("GET", "/readyz"), ("POST", "/metrics"), ("GET", "/")];
    assert_eq!(asked.map(|(method, path)| tenant.site.http(method, path).status), [200, 200, 405, 404]);
    let metrics = tenant.site.http("GET", "/metrics").body;
    assert!(metrics.lines().all(|line| line.starts_with("coapost_") || line.starts_with("# ")));
    assert!(
        !metrics.contains("some-")
            && !metrics.contains(&tenant.name)
            && tenant.site.metric("publishes_total") > 0
    );
}

#[test]
fn the_log_can_be_json_and_repeats_are_throttled() {
    let site = Site::running("--log-format json");
    let mut device = Tenant::on(&site).device("a");
    for _ in 0..100 {
        device.ask(put("/ps/$\"quoted\"", "1")).has("4.01");
    }
    let log = site.end(nix::sys::signal::Signal::SIGTERM).stderr;
    let lines: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let denials = lines
        .iter()
        .filter(|line| line["message"] == "denied by policy" && line["topic"] == "$\"quoted\"")
        .count();
    assert!((20..100).contains(&denials), "{log}");
}
