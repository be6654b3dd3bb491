//! Sessions across reboots, restarts, crashes and limits.

use std::time::Duration;

use crate::support::*;

#[test]
fn a_device_that_loses_power_connects_again_from_the_same_port_and_a_replayed_hello_ends_nothing() {
    let site = Site::running("");
    let tenant = Tenant::on(&site);
    let nat = Nat::new(site.address());
    let dial = tenant.enroll("a", "").via(nat.address);
    let mut before = dial.connect();
    before.ask(put("/ps/t", "1")).has("2.01");
    before.ask(observe("/ps/t")).has("2.05");
    let recorded = nat.seen(Direction::ToBroker);
    let mut after = dial.connect();
    after.ask(put("/ps/t", "2")).has("2.04");
    assert_eq!([site.metric("sessions"), site.metric("subscriptions")], [1, 0]);
    for datagram in &recorded {
        nat.inject(datagram);
    }
    assert_eq!(after.ask(get("/ps/t")).content(), "2");
    assert_eq!(site.metric("sessions"), 1);
}

#[test]
fn after_a_crash_no_session_is_restored_and_old_records_cost_nothing_and_block_nothing() {
    let site = Site::running("");
    let tenant = Tenant::on(&site);
    let nat = Nat::new(site.address());
    let dial = tenant.enroll("a", "").via(nat.address);
    let mut device = dial.connect();
    // A clean restart comes first, so that the session was saved once and could wrongly be restored after the
    // crash.
    site.stop();
    site.start("");
    device.ask(put("/ps/t", "old")).has("2.01");
    let replay = nat.seen(Direction::ToBroker).pop().unwrap();
    device.ask(put("/ps/t", "new")).has("2.04");
    site.crash();
    site.start("");
    for _ in 0..20 {
        nat.inject(&replay);
    }
    eventually("they are dropped", || site.metric("records_dropped_total{reason=\"unknown_session\"}") == 20);
    assert_eq!(
        ["sessions", "half_open_handshakes", "datagrams_sent_total"].map(|name| site.metric(name)),
        [0; 3]
    );
    assert_eq!(dial.connect().ask(get("/ps/t")).content(), "new");
}

#[test]
fn after_a_clean_restart_devices_go_on_with_no_handshake_and_no_new_observe() {
    let site = Site::running("");
    let tenant = Tenant::on(&site);
    let mut publisher = tenant.device("a");
    let mut observer = tenant.enroll("b", "--psk").connect();
    publisher.ask(put("/ps/t", "0")).has("2.01");
    let mut last = observer.ask(observe("/ps/t")).has("2.05");
    for value in ["1", "2"] {
        site.stop();
        site.start("");
        let sent = publisher.send(put("/ps/t", value));
        publisher.receive().has("2.04");
        let next = observer.notified();
        assert!(next.number(OBSERVE) > last.number(OBSERVE) && next.text() == value);
        last = next;
        assert_eq!(
            ["sessions_restored_total", "handshakes_total{kind=\"full\"}"].map(|name| site.metric(name)),
            [2, 0]
        );
        // A duplicate of a request from before the restart is still recognised.
        site.stop();
        site.start("");
        publisher.send_bytes(&sent.bytes());
        publisher.receive().has("2.04");
        observer.expect_quiet();
    }
    assert!(site.sql("postgres", "SELECT 'left' FROM saved_sessions").is_empty());
}

#[test]
fn restored_sessions_are_under_the_credentials_and_the_policy_that_hold_by_then() {
    let site = Site::running("");
    let tenant = Tenant::on(&site);
    let mut publisher = tenant.device("a");
    publisher.ask(put("/ps/t", "0")).has("2.01");
    let [mut revoked, mut denied, mut behind] = ["b", "c", "d"].map(|name| tenant.device(name));
    for observer in [&mut revoked, &mut denied, &mut behind] {
        observer.ask(observe("/ps/t")).has("2.05");
    }
    publisher.ask(put("/ps/t", "1")).has("2.04");
    revoked.notified().has("2.05");
    denied.notified().has("2.05");
    let lost = behind.receive();
    site.stop();
    tenant.run("device revoke TENANT b --yes").ok();
    tenant.apply_policy(&(allow("any", "all", "#") + &rule("deny", "device:c", "subscribe", "#")));
    site.start("");
    revoked.receive().has("4.01");
    revoked.expect_closed();
    denied.notified().has("4.01");
    assert_eq!(denied.ask(get("/ps/t")).content(), "1");
    // This device never acknowledged the last value, so it gets that value again.
    let again = behind.notified();
    assert!(again.number(OBSERVE) > lost.number(OBSERVE) && again.text() == "1");
}

#[test]
fn a_stop_finishes_the_commits_that_are_under_way() {
    let database = ProxiedDatabase::new();
    let site = std::sync::Arc::new(database.site());
    site.start("");
    let mut device = Tenant::on(&site).device("a");
    database.set(ProxyMode::Stall);
    device.send(put("/ps/t", "pending").non());
    device.expect_quiet();
    site.broker(|broker| broker.signal(nix::sys::signal::Signal::SIGTERM));
    site.expect_log(&["stopping"]);
    sleep_ms(300);
    database.set(ProxyMode::Forward);
    device.receive().has("2.01");
    site.stop();
    assert!(!database.sql("SELECT encode(sealed, 'escape') FROM saved_sessions")[0].contains("credential"));
}

#[test]
fn one_session_too_many_ends_the_longest_idle_of_the_device_the_tenant_or_the_broker() {
    let site = Site::running("--max-sessions 4");
    for (limit, same_device) in
        [("--max-device-sessions 3", true), ("--max-sessions 3", false), ("--max-sessions 0", false)]
    {
        let tenant = Tenant::on(&site);
        tenant.run(&format!("tenant set TENANT {limit}")).ok();
        let dials = ["a", "b", "c", "d", "e"].map(|name| tenant.enroll(name, "--psk"));
        let connect = |number: usize| dials[if same_device { 0 } else { number }].connect();
        let mut devices: Vec<Device> = (0..if limit.ends_with('3') { 3 } else { 4 }).map(connect).collect();
        let mut idle = devices.remove(1);
        idle.ask(put("/ps/t", "1")).has("2.01");
        idle.ask(observe("/ps/t")).has("2.05");
        for device in &mut devices {
            device.expect_quiet();
        }
        devices.push(connect(4));
        assert!(idle.receive().has("5.03").text().contains("longest idle"));
        idle.expect_closed();
        for device in &mut devices {
            device.expect_quiet();
        }
        for device in devices {
            device.close();
        }
    }
}

#[test]
fn a_device_may_hold_eight_sessions_unless_told_otherwise() {
    let tenant = Tenant::open();
    let dial = tenant.enroll("a", "--psk");
    let mut devices: Vec<Device> = (0..9).map(|_| dial.connect()).collect();
    devices.remove(0).expect_closed();
    for device in &mut devices {
        device.expect_quiet();
    }
}

#[test]
fn an_idle_observer_is_told_when_its_session_ends() {
    let tenant = Tenant::on(&Site::running("--idle-timeout 2s"));
    let mut device = tenant.device("a");
    device.ask(put("/ps/t", "1")).has("2.01");
    device.ask(observe("/ps/t")).has("2.05");
    for _ in 0..6 {
        assert!(device.receive_within(Duration::from_millis(500)).is_none());
        device.expect_quiet();
    }
    assert!(device.receive().has("5.03").text().contains("idle"));
    device.expect_closed();
}
