//! The record layer and Connection IDs against Mbed TLS.

use std::process::Command;

use coap_lite::{MessageType, Packet};
use data_encoding::HEXLOWER;

use crate::support::*;

const CIPHERS: [&str; 3] = ["AES-128-CCM-8", "AES-128-GCM-SHA256", "CHACHA20-POLY1305-SHA256"];
/// The content type of a DTLS record with a Connection ID (RFC 9146).
const CID_RECORD: u8 = 25;

/// A device on Mbed TLS: the program in `interop/src`, which exchanges messages as lines of hex.
pub struct MbedTlsClient {
    process: Process,
    lines_read: usize,
    next_id: u16,
}

impl MbedTlsClient {
    pub fn connect(dial: &Dial, suite: &str, flags: &str) -> Self {
        let mut command = Command::new(built("interop/debug/examples/mbedtls-client"));
        command.arg(dial.to.to_string()).arg(&dial.identity).arg(suite).args(flags.split_whitespace());
        let mut client = Self { process: Process::start(&mut command), lines_read: 0, next_id: 0 };
        assert_eq!(client.line(), format!("connected cid={}", flags.contains("--cid")));
        client
    }

    fn line(&mut self) -> String {
        eventually("Mbed TLS prints a line", || {
            self.process.stdout().matches('\n').count() > self.lines_read
        });
        self.lines_read += 1;
        self.process.stdout().lines().nth(self.lines_read - 1).unwrap().into()
    }

    fn send(&mut self, message: &Message) {
        self.process.write(format!("{}\n", HEXLOWER.encode(&message.bytes())).as_bytes());
    }

    /// Returns the next message that is not a ping. Pings get a Reset, and other confirmable messages an ACK.
    pub fn receive(&mut self) -> Message {
        loop {
            let message =
                Message(Packet::from_bytes(&HEXLOWER.decode(self.line().as_bytes()).unwrap()).unwrap());
            let is_confirmable = message.is(MessageType::Confirmable);
            let is_empty = message.code() == "0.00";
            if is_confirmable {
                self.send(&empty(
                    if is_empty { MessageType::Reset } else { MessageType::Acknowledgement },
                    message.0.header.message_id,
                ));
            }
            if !(is_confirmable && is_empty) {
                return message;
            }
        }
    }

    pub fn ask(&mut self, request: Message) -> Message {
        self.next_id += 1;
        self.send(&request.id(self.next_id));
        self.receive()
    }
}

#[test]
fn every_suite_carries_data_both_ways_without_a_connection_id_with_an_empty_one_and_with_one_of_its_own() {
    let tenant = Tenant::open();
    for (exchange, dial) in [("ECDHE-ECDSA", tenant.enroll("a", "")), ("PSK", tenant.enroll("b", "--psk"))] {
        for (cipher, flags) in
            CIPHERS.into_iter().flat_map(|cipher| ["", "--cid 0", "--cid 5"].map(|flags| (cipher, flags)))
        {
            let nat = Nat::new(dial.to);
            let value = seeded_bytes(fastrand::usize(1..1000), 1);
            let mut client = MbedTlsClient::connect(
                &dial.via(nat.address),
                &format!("TLS-{exchange}-WITH-{cipher}"),
                flags,
            );
            assert!(client.ask(put("/ps/t", &value)).code().starts_with('2'));
            if !flags.is_empty() {
                nat.rebind();
            }
            assert!(client.ask(get("/ps/t")).0.payload == value, "{exchange} {cipher} {flags}");
            let has_cid = [Direction::ToBroker, Direction::ToDevice]
                .map(|direction| nat.seen(direction).last().unwrap()[0] == CID_RECORD);
            assert_eq!(has_cid, [!flags.is_empty(), flags == "--cid 5"]);
        }
    }
}

#[test]
fn a_client_subscribes_changes_its_port_outlives_a_restart_and_gets_the_next_publish_on_its_first_handshake()
{
    let site = Site::running("");
    let tenant = Tenant::on(&site);
    let nat = Nat::new(site.address());
    let mut publisher = tenant.device("a");
    publisher.ask(put("/ps/t", "first")).has("2.01");
    let mut client = MbedTlsClient::connect(
        &tenant.enroll("b", "").via(nat.address),
        "TLS-ECDHE-ECDSA-WITH-AES-128-CCM-8",
        "--cid 0",
    );
    assert_eq!(client.ask(observe("/ps/t")).content(), "first");
    nat.rebind();
    assert!(client.ask(empty(MessageType::Confirmable, 0)).is(MessageType::Reset));
    site.stop();
    site.start("");
    publisher.ask(put("/ps/t", seeded_bytes(900, 1))).has("2.04");
    assert!(client.receive().has("2.05").0.payload == seeded_bytes(900, 1));
    assert_eq!(
        ["full", "resumed"].map(|kind| site.metric(&format!("handshakes_total{{kind=\"{kind}\"}}"))),
        [0, 0]
    );
}

#[test]
fn a_port_that_changes_between_the_two_hellos_costs_one_more_challenge() {
    let tenant = Tenant::open();
    let dial = tenant.enroll("a", "");
    let outer = std::sync::Arc::new(Nat::new(dial.to));
    let changing = outer.clone();
    let mut challenges = 0;
    let inner = Nat::with_filter(outer.address, move |direction, datagram| {
        challenges += usize::from(direction == Direction::ToDevice && datagram[13] == 3);
        if direction == Direction::ToDevice && challenges == 1 {
            changing.rebind();
        }
        vec![datagram]
    });
    MbedTlsClient::connect(&dial.via(inner.address), "TLS-ECDHE-ECDSA-WITH-AES-128-CCM-8", "")
        .ask(get("/ps"))
        .has("2.05");
    assert_eq!(outer.seen(Direction::ToDevice).iter().filter(|datagram| datagram.len() == 44).count(), 2);
}

#[test]
fn a_resumed_session_has_a_connection_id_and_keeps_to_max_fragment_length() {
    let site = Site::running("");
    let tenant = Tenant::on(&site);
    let nat = Nat::new(site.address());
    tenant.device("a").upload(put("/ps/t", ""), &seeded_bytes(3000, 1), 1024).has("2.01");
    let dial = tenant.enroll("b", "").via(nat.address);
    let mut client =
        MbedTlsClient::connect(&dial, "TLS-ECDHE-ECDSA-WITH-AES-128-GCM-SHA256", "--cid 4 --max-fragment 2");
    client.process.write(b"resume\n");
    assert_eq!(client.line(), "resumed cid=true");
    assert_eq!(client.ask(get("/ps/t")).has("2.05").number(BLOCK2), Some(block(0, true, 512)));
    nat.rebind();
    assert_eq!(
        client.ask(get("/ps/t").uint(BLOCK2, block(1, false, 512))).0.payload,
        seeded_bytes(3000, 1)[512..1024]
    );
    assert_eq!([site.metric("handshakes_total{kind=\"resumed\"}"), site.metric("sessions")], [1, 2]);
}
