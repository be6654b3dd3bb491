//! The `stream` commands: `add`, `list`, `tail` and `remove`.

use nix::sys::signal::Signal;
use serde_json::json;

use super::*;

#[test]
fn streams_are_added_listed_and_removed_and_each_mistake_is_named() {
    let (tenant, mut device) =
        tenant_with_stream(&Site::shared(), "--partitions 2 --keep 36h --keep-bytes 1MiB");
    let stream = &listed(&tenant)[0];
    let fields =
        ["name", "pattern", "partitions", "keep", "keep_bytes", "records"].map(|name| stream[name].clone());
    assert_eq!(json!(fields), json!(["log", "s/#", 2, 36 * 3600, 1 << 20, 0]));
    for (line, code, message) in [
        ("add TENANT log t", 1, "already exists"),
        ("add TENANT a/b t", 2, "name"),
        ("add TENANT x s/*", 2, "use + for one segment"),
        ("add TENANT x /ps/s", 2, "write \"s\""),
        ("add TENANT x s/{device}", 2, "use +"),
        ("add TENANT x s --partitions 129", 2, "1..=128"),
        ("add nobody x s", 1, "does not exist"),
        ("tail TENANT lag", 1, "did you mean"),
        ("tail TENANT log --partition 2", 1, "no such partition"),
        ("remove TENANT log", 2, "--yes"),
    ] {
        tenant.run(&format!("stream {line}")).fails(code, message);
    }
    device.publish("s/t=1");
    tenant.run("stream remove TENANT log --yes").ok();
    assert_eq!(listed(&tenant), json!([]));
    let audit = column(&tenant.run("audit TENANT --changes --json").json(), "action");
    assert!(audit.contains(&"stream add".into()) && audit.contains(&"stream remove".into()));
    tenant.add_stream("log s/#");
    assert!(device.records("/streams/log").is_empty());
}

#[test]
fn a_stream_takes_publishes_that_a_broker_accepts_before_it_has_heard_of_it() {
    let tenant = Tenant::on(&Site::running(""));
    let mut device = tenant.device("a");
    device.publish("s/t=before");
    // These statements add a stream without an entry in the change feed, so the broker does not hear of it.
    for statement in [
        "INSERT INTO streams (tenant_id, name, pattern, partitions, keep, keep_bytes, created) SELECT id, 'log', '#', 1, 0, 0, 0 FROM tenants",
        "INSERT INTO partitions (id, stream_id) SELECT id << 16, id FROM streams",
        "UPDATE usage SET streams = 1",
    ] {
        tenant.site.sql("postgres", statement);
    }
    device.publish("s/t=after");
    assert_eq!(column(&tenant.run("stream tail TENANT log --json").json(), "text"), ["after"]);
}

#[test]
fn tail_prints_the_last_records_of_all_partitions_and_can_follow() {
    let (tenant, mut device) = tenant_with_stream(&Site::shared(), "--partitions 3");
    for number in 0..25 {
        device.publish(&format!("s/{}={number}", number % 4));
        sleep_ms(2);
    }
    let texts = column(&tenant.run("stream tail TENANT log --json").json(), "text");
    assert_eq!(texts, (5..25).map(|number| number.to_string()).collect::<Vec<_>>());
    let tail = Process::start(&mut tenant.command("stream tail TENANT log -n 1 --follow"));
    tail.expect(" a s/0 24\n");
    device.publish("s/new=\x1b[2J");
    tail.expect(" a s/new \\u{1b}[2J\n");
    tail.signal(Signal::SIGINT);
    assert_eq!(tail.finish().ok().lines().count(), 2);
}

#[test]
fn a_tenant_has_a_hundred_streams_and_no_more() {
    let (tenant, _device) = tenant_with_stream(&Site::shared(), "");
    for number in 1..100 {
        tenant.run(&format!("stream add TENANT s{number} t")).ok();
    }
    tenant.run("stream add TENANT further t").fails(1, "at most 100 streams");
}
