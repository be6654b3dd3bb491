//! The commands that act as a device, and their exit codes.

use nix::sys::signal::Signal;
use serde_json::json;

use crate::support::*;

#[test]
fn pub_get_ls_and_rm_work_with_a_certificate_and_with_a_pre_shared_key() {
    let tenant = Tenant::open();
    for (name, flags) in [("a", ""), ("b", "--psk")] {
        tenant.enroll(name, flags);
        let as_device = |line: &str| tenant.run(&format!("{line} --identity TENANT/{name}"));
        assert_eq!(as_device("pub URL/ps/room/k%C3%BChl -3.5 --format text --max-age 1h").ok(), "");
        assert_eq!(as_device("get URL/ps/room/kühl").ok(), "-3.5");
        let value = as_device("get URL/ps/room/kühl --json").json();
        assert_eq!(
            [&value["topic"], &value["ct"], &value["payload"]],
            [&json!("room/kühl"), &json!(0), &json!("LTMuNQ==")]
        );
        assert_eq!(as_device("ls URL").ok(), "</ps/room>;ct=40\n");
        assert_eq!(as_device("ls URL/ps?ct=0 --json").json()[0]["topic"], "room/kühl");
        as_device("rm URL/ps/room").ok();
        as_device("get URL/ps/room/kühl").fails(1, "4.04");
        as_device("pub URL/ps/$x 1").fails(1, "4.01 the policy does not allow publish");
    }
}

#[test]
fn a_large_binary_value_passes_through_stdin_and_stdout_unchanged() {
    let tenant = Tenant::open();
    tenant.enroll("a", "");
    let body = seeded_bytes(100_000, 1);
    let mut publisher = Process::start(&mut tenant.command("pub URL/ps/t - --identity TENANT/a"));
    publisher.write(&body);
    publisher.finish().ok();
    assert!(tenant.run("get URL/ps/t --identity TENANT/a").bytes == body);
    assert!(tenant.run("sub URL/ps/t --count 1 --identity TENANT/a").bytes == [&body[..], b"\n"].concat());
}

#[test]
fn sub_prints_each_value_and_ends_with_its_count_a_signal_or_its_topic() {
    let tenant = Tenant::open();
    let mut device = tenant.device("a");
    device.ask(put("/ps/t", "first")).has("2.01");
    let start = |flags: &str| {
        Process::start(&mut tenant.command(&format!("sub URL/ps/t --identity TENANT/a {flags}")))
    };
    let [counted, stopped, ended] = ["--count 3", "", ""].map(start);
    for subscriber in [&counted, &stopped, &ended] {
        subscriber.expect("first");
    }
    for value in ["same", "same", "last"] {
        device.ask(put("/ps/t", value)).has("2.04");
    }
    assert_eq!(counted.finish().ok(), "first\nsame\nsame\n");
    stopped.expect("last");
    stopped.signal(Signal::SIGINT);
    stopped.finish().ok();
    device.ask(delete("/ps/t")).has("2.02");
    ended.finish().fails(1, "4.04");
    tenant.run("sub URL/ps --identity TENANT/a").fails(1, "cannot be subscribed to");
}

#[test]
fn sub_follows_a_nat_by_its_connection_id_and_comes_back_after_a_crash() {
    let site = Site::running("");
    let tenant = Tenant::on(&site);
    let nat = Nat::new(site.address());
    tenant.enroll("a", "");
    let publish = |value: &str| tenant.run(&format!("pub URL/ps/t {value} --identity TENANT/a")).ok();
    publish("first");
    let line = format!(
        "sub coaps://{}/ps/t --identity TENANT/a --keepalive 200ms --timeout 2s --count 3",
        nat.address
    );
    let subscriber = Process::start(&mut tenant.command(&line));
    subscriber.expect("first");
    nat.rebind();
    publish("moved");
    subscriber.expect("moved");
    assert_eq!(
        [site.metric("address_changes_total"), site.metric("handshakes_total{kind=\"full\"}")],
        [1, 3]
    );
    site.crash();
    site.start("");
    eventually("it has subscribed again", || site.metric("subscriptions") == 1);
    publish("back");
    assert_eq!(subscriber.finish().ok(), "first\nmoved\nback\n");
}

#[test]
fn a_refusal_is_exit_1_and_a_failure_to_run_is_exit_2() {
    let tenant = Tenant::open();
    tenant.enroll("a", "");
    tenant.run("get coap://localhost/ps --identity TENANT/a").fails(2, "coaps://HOST");
    tenant.run("get URL/ps --identity nowhere").fails(2, "no identity directory");
    tenant.run("get coaps://127.0.0.1:1/ps --identity TENANT/a").fails(2, "nothing listens there");
    tenant.run("device add TENANT a/b").fails(2, "may not contain '/'");
    tenant.run("device add TENANT a").fails(1, "already exists");
    tenant.run("device add TENANT b --out TENANT/a").fails(2, "is not overwritten");
    tenant.run("device revoke TENANT b --yes").fails(1, "does not exist");
    tenant.run("device revoke TENANT a").fails(2, "--yes");
    tenant.run("get URL/ps --identity TENANT/a").ok();
    tenant.run("device revoke TENANT a --yes").ok();
    tenant.run("get URL/ps --identity TENANT/a").fails(1, "certificate_revoked");
}

#[test]
fn the_broker_serves_ipv6_and_ipv4_under_a_certificate_that_the_client_checks() {
    let site = Site::running("--listen [::1]:0 --listen 127.0.0.2:0 --host broker.example");
    let tenant = Tenant::on(&site);
    let dial = tenant.enroll("a", "");
    let names = dial.connect().stream.ssl().peer_certificate().unwrap().subject_alt_names().unwrap();
    assert_eq!(
        names.iter().filter_map(|name| name.dnsname()).collect::<Vec<_>>(),
        ["broker.example", "localhost", "127.0.0.1", "::1", "127.0.0.2"]
    );
    let printed = site.broker(|broker| broker.stdout());
    for url in printed.lines().filter_map(|line| line.strip_prefix("listening on ")) {
        tenant.run(&format!("pub {url}/ps/t 1 --identity TENANT/a")).ok();
    }
    std::fs::write(dial.identity.join("ca.pem"), pki::ca("another").root().pem()).unwrap();
    tenant.run("get URL/ps/t --identity TENANT/a").fails(1, "the broker's certificate does not verify");
}
