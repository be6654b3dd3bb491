//! The message layer (RFC 7252), and input that breaks it.

use std::net::UdpSocket;

use coap_lite::MessageType::{Acknowledgement, Confirmable, Reset};

use crate::support::*;

#[test]
fn a_con_that_arrives_three_times_once_while_its_commit_is_pending_is_one_publication() {
    let database = ProxiedDatabase::new();
    let site = std::sync::Arc::new(database.site());
    site.start("");
    let tenant = Tenant::on(&site);
    let mut publisher = tenant.device("a");
    let mut observer = tenant.device("b");
    publisher.ask(create("/ps", "<t>;ct=0")).has("2.01");
    observer.send(observe("/ps/t"));
    observer.receive().has("0.00");
    database.set(ProxyMode::Stall);
    let sent = publisher.send(post("/ps/t", "once")).bytes();
    publisher.send_bytes(&sent);
    publisher.expect_quiet();
    database.set(ProxyMode::Forward);
    let first = publisher.receive().has("2.04");
    publisher.send_bytes(&sent);
    assert_eq!(publisher.receive().bytes(), first.bytes());
    assert_eq!(observer.notified().content(), "once");
    observer.expect_quiet();
    assert_eq!(database.sql("SELECT version::text FROM topics"), ["1"]);
}

#[test]
fn a_rebooted_device_that_starts_its_message_ids_again_is_served_anew() {
    let tenant = Tenant::open();
    let mut before = tenant.device("a");
    let same = put("/ps/t", "same").token(b"x");
    before.ask(same.clone()).has("2.01");
    // Even within one session, a different request with a used message id is not a duplicate.
    before.send_bytes(&put("/ps/t", "other").id(1).bytes());
    before.receive().has("2.04");
    let from = Some(before.local());
    drop(before);
    let mut after = Dial { from, ..tenant.dial("a") }.connect();
    after.ask(same).has("2.04");
    assert_eq!(after.ask(get("/ps/t")).content(), "same");
}

#[test]
fn uri_host_uri_port_and_unknown_elective_options_change_nothing() {
    let tenant = Tenant::open();
    let mut device = tenant.device("a");
    let with_extra_options =
        |request: Message| request.option(3, "example.org").uint(7, 61616).option(2048, "elective");
    assert_eq!(device.ask(with_extra_options(put("/ps/t", "1"))).has("2.01").location(), "/ps/t");
    assert_eq!(device.ask(with_extra_options(get("/ps/t"))).content(), "1");
}

#[test]
fn an_unknown_critical_option_or_a_repeated_accept_is_4_02_and_changes_nothing() {
    let tenant = Tenant::open();
    let mut device = tenant.device("a");
    let request = || put("/ps/t", "1");
    let oscore = request().option(9, [9]);
    for bad in [
        request().option(2049, "x"),
        request().uint(ACCEPT, 0).uint(ACCEPT, 0),
        request().option(ACCEPT, "long"),
        oscore,
    ] {
        device.ask(bad.clone()).has("4.02");
        device.send(bad.non());
        assert!(device.receive().is(Reset));
    }
    device.ask(request().option(35, "coap://example.org/")).has("5.05");
    device.ask(get("/ps/t")).has("4.04");
}

#[test]
fn a_ping_gets_a_reset_and_so_does_a_malformed_message() {
    let tenant = Tenant::open();
    let mut device = tenant.device("a");
    let malformed: [&[u8]; 7] = [
        b"\x40\x00\x00\x07",
        b"\x49\x01\x00\x07123456789",
        b"\x42\x01\x00\x07\x01",
        b"\x40\x01\x00\x07\xff",
        b"\x40\x01\x00\x07\xf1x",
        b"\x41\x00\x00\x07x",
        b"\x40\x21\x00\x07",
    ];
    for bytes in malformed {
        device.send_bytes(bytes);
        assert_eq!(device.receive().bytes(), empty(Reset, 7).bytes(), "{bytes:x?}");
    }
    for ignored in
        [&b"\x40"[..], b"\x80\x01\x00\x07", &empty(Acknowledgement, 7).bytes(), &empty(Reset, 7).bytes()]
    {
        device.send_bytes(ignored);
    }
    device.expect_quiet();
}

#[test]
fn an_unacknowledged_notification_is_sent_again() {
    let tenant = Tenant::open();
    let mut device = tenant.device("a");
    device.ask(put("/ps/t", "0")).has("2.01");
    device.ask(observe("/ps/t")).has("2.05");
    device.ask(put("/ps/t", "1")).has("2.04");
    let first = device.receive();
    assert!(first.is(Confirmable));
    assert_eq!(device.notified().bytes(), first.bytes());
}

#[test]
fn malformed_datagrams_are_dropped_and_counted() {
    let site = Site::running("");
    let mut device = Tenant::on(&site).device("a");
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let mut garbage = vec![vec![], get("/ps").bytes(), vec![22, 0xfe, 0xfd], vec![0xaa; 60_000]];
    garbage.extend((0..50).map(|seed| [vec![0x80], seeded_bytes(seed * 20, seed as u64)].concat()));
    for datagram in &garbage {
        socket.send_to(datagram, site.address()).unwrap();
        device.expect_quiet();
    }
    assert_eq!(site.metric("records_dropped_total{reason=\"malformed\"}"), garbage.len() as u64);
    socket.set_nonblocking(true).unwrap();
    assert!(socket.recv(&mut [0; 16]).is_err());
}
