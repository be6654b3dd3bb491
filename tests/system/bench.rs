//! What `coapost bench` counts. These tests measure no speed, which is the job of `make bench`.

use serde_json::Value;

use crate::support::*;

const SHORT_RUN: &str = "--identity TENANT/a --sessions 4 --warm-up 0 --duration 500ms --json";

/// Returns a tenant without rate or session limits on a broker of its own, with the device `a`.
fn tenant() -> Tenant {
    let tenant = Tenant::on(&Site::running(""));
    tenant.run("tenant set TENANT --tenant-publish-rate 0 --max-device-sessions 0").ok();
    tenant.enroll("a", "");
    tenant
}

fn operations(report: &Value) -> u64 {
    report["operations"].as_u64().unwrap()
}

#[test]
fn no_workload_counts_more_than_the_broker_has_done_or_leaves_a_topic() {
    let tenant = tenant();
    let pid = tenant.site.broker(|broker| broker.id());
    for (workload, metric, operations_per_count) in [
        ("read", "responses_total{code=\"2.05\"}", 1),
        ("publish", "publishes_total", 1),
        ("notify", "publishes_total", 4),
        ("handshake", "handshakes_total{kind=\"full\"}", 1),
        ("idle", "handshakes_total{kind=\"full\"}", 1),
    ] {
        let before = if workload == "read" { 0 } else { tenant.site.metric(metric) };
        let report = tenant.run(&format!("bench {workload} URL/ps {SHORT_RUN} --pid {pid}")).json();
        assert!(
            (4..=(tenant.site.metric(metric) - before) * operations_per_count).contains(&operations(&report)),
            "{report}"
        );
        assert_eq!((&report["errors"], &report["non_confirmable"]), (&0.into(), &0.into()));
        assert!(report["server"]["memory_bytes"].as_u64().unwrap() > 1 << 20);
        assert!(tenant.site.sql("postgres", "SELECT path FROM topics").is_empty());
    }
}

#[test]
fn observers_and_actuators_end_with_the_value_that_a_counted_request_publishes() {
    let tenant = tenant();
    tenant.apply_policy(&allow("any", "all", "# $rd/{device}"));
    let publish = |value: &str| {
        let flags =
            format!("--method put --payload {value} --sessions 2 --count 3 --identity TENANT/a --json");
        operations(&tenant.run(&format!("bench request URL/ps/t {flags}")).json())
    };
    assert_eq!((publish("first"), tenant.site.metric("publishes_total")), (6, 6));
    let waiting = [("observe URL/ps/t --sessions 2 --subscriptions 3", 6), ("actuate URL/ps/t", 1)].map(
        |(line, count)| {
            let flags = "--until last --duration 30s --identity TENANT/a --json --announce";
            let process = Process::start(&mut tenant.command(&format!("bench {line} {flags}")));
            eventually("it is ready", || process.stderr().contains("measuring"));
            (process, count)
        },
    );
    publish("other");
    publish("the-last-one");
    for (process, count) in waiting {
        assert_eq!(operations(&process.finish().json()), count);
    }
    tenant
        .run("bench observe URL/ps/t --until never --duration 100ms --identity TENANT/a")
        .fails(1, "1 operation failed");
}

#[test]
fn a_refusal_is_an_error_and_never_an_operation() {
    let tenant = tenant();
    tenant.run(&format!("bench read URL/ps/{{device}} {SHORT_RUN} --keep --topics 6 --size 2000")).ok();
    let stored =
        tenant.site.sql("postgres", "SELECT path FROM topics WHERE length(payload) = 2000 ORDER BY 1");
    assert_eq!(stored, Vec::from_iter((0..6).map(|number| format!("a/bench-{number}"))));
    tenant.apply_policy(&allow("any", "read", "#"));
    for (workload, cause) in [("publish", "4.01"), ("read", "not of the size")] {
        let finished = tenant.run(&format!("bench {workload} URL/ps/a {SHORT_RUN} --existing"));
        let report: Value = serde_json::from_str(&finished.stdout).unwrap();
        assert_eq!((finished.code, operations(&report)), (Some(1), 0));
        assert!(
            report["errors"].as_u64().unwrap() > 0 && report["causes"].to_string().contains(cause),
            "{report}"
        );
    }
    tenant.run(&format!("bench read URL/ps {SHORT_RUN}")).fails(1, "4.01");
}

#[test]
fn flags_that_do_not_go_together_are_named() {
    let tenant = Tenant::open();
    for (flags, message) in [
        ("notify --topics 9", "--topics goes with"),
        ("read --topics 2", "less than the 4 sessions"),
        ("idle --rate 1", "--rate"),
        ("notify --size 0", "--size"),
        ("read --count 1", "go with request"),
        ("observe", "need --until"),
        ("request --keep", "creates no topics"),
        ("read", "/a"),
    ] {
        tenant.run(&format!("bench {flags} URL/ps {SHORT_RUN}")).fails(2, message);
    }
}

#[test]
fn a_failed_setup_and_ctrl_c_leave_no_topic_and_a_server_that_ends_is_an_error() {
    let tenant = tenant();
    let count = || tenant.site.sql("postgres", "SELECT path FROM topics").len();
    tenant.run("tenant set TENANT --max-topics 3").ok();
    tenant.run(&format!("bench read URL/ps {SHORT_RUN}")).fails(1, "quota");
    assert_eq!(count(), 0);

    let other = Process::start(tenant.site.program("cat").arg("-"));
    let flags = format!(
        "--identity TENANT/a --sessions 2 --rate 100 --warm-up 0 --duration 1h --json --pid {}",
        other.id()
    );
    let before = tenant.site.metric("publishes_total");
    let bench = Process::start(&mut tenant.command(&format!("bench publish URL/ps {flags}")));
    eventually("it runs", || tenant.site.metric("publishes_total") > before + 10);
    drop(other);
    bench.signal(nix::sys::signal::Signal::SIGINT);
    let finished = bench.finish();
    let report: Value = serde_json::from_str(&finished.stdout).unwrap();
    assert!(operations(&report) > 0 && report["server"].is_null(), "{report}");
    assert_eq!((finished.code, count()), (Some(1), 0));
}
