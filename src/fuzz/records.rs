//! The target for DTLS records. It sends them to a simulated node from four addresses:
//!
//! - a stranger, which never returns a cookie;
//! - a client that returns its cookie, but has no key;
//! - a victim, whose session has to survive everything that is forged in its name;
//! - an insider, which has a session and protects arbitrary records with its keys.

use std::time::Duration;

use super::script::FuzzInput;
use crate::{
    coap::{Code, Kind, Message},
    dtls::Outbound,
    node::simulation::{World, drain, route},
};

const DTLS_1_2: [u8; 2] = [0xfe, 0xfd];
const CONTENT_TYPE_HANDSHAKE: u8 = 22;
const CLIENT_HELLO: u8 = 1;
/// Where the cookie begins in a HelloVerifyRequest: after the record header (13 bytes), the handshake header (12),
/// the version (2) and the cookie's length (1).
const COOKIE_OFFSET: usize = 28;

/// One step of a run. The fuzz input is read as a script, in which one byte chooses each step.
enum Step {
    /// The stranger sends any datagram.
    StrangerDatagram,
    /// The client sends a ClientHello, and sends it again with the cookie.
    CookieExchange,
    /// The client sends any handshake message in a well-formed record.
    HandshakeMessage,
    /// Any datagram arrives from the client's or the victim's address.
    RawDatagram,
    /// One of the victim's records arrives with one byte altered.
    AlteredRecord,
    /// The insider sends an authentic record of any type and content.
    InsiderRecord,
    /// Up to 3.1 seconds pass.
    Wait,
}

impl Step {
    fn from_byte(byte: u8) -> Self {
        match byte % 7 {
            0 => Self::StrangerDatagram,
            1 => Self::CookieExchange,
            2 => Self::HandshakeMessage,
            3 => Self::RawDatagram,
            4 => Self::AlteredRecord,
            5 => Self::InsiderRecord,
            _ => Self::Wait,
        }
    }
}

pub fn run(input: &[u8]) {
    let mut script = FuzzInput::new(input);
    let mut world = World::new();
    let stranger = route(1, 1);
    let client = route(2, 1);
    let mut victim = world.connect(route(3, 1));
    let mut insider = world.connect(route(4, 1));
    while let Some(step_byte) = script.next_step() {
        match Step::from_byte(step_byte) {
            Step::StrangerDatagram => {
                let datagram = script.bytes();
                world.deliver(stranger, datagram);
                let reply_bytes: usize = world.take(stranger).iter().map(Vec::len).sum();
                assert!(reply_bytes <= datagram.len(), "an unproven address got more than it sent");
            }
            Step::CookieExchange => {
                let after_cookie = script.bytes();
                // Replies to earlier steps are discarded, so that the next one is the HelloVerifyRequest.
                world.take(client);
                world.deliver(client, &client_hello(step_byte, &[], after_cookie));
                let verify_request = world.take(client).pop().unwrap();
                let cookie = &verify_request[COOKIE_OFFSET..];
                world.deliver(client, &client_hello(step_byte, cookie, after_cookie));
            }
            Step::HandshakeMessage => {
                let message_type = script.byte();
                let sequence = script.byte();
                world.deliver(client, &handshake_record(message_type, sequence, script.bytes()));
            }
            Step::RawDatagram => {
                let source = script.pick(&[client, victim.route]);
                world.deliver(source, script.bytes());
            }
            Step::AlteredRecord => {
                let mut record = victim.seal(&Message::empty(Kind::Confirmable, 7).encode());
                let index = usize::from(script.byte()) % record.len();
                record[index] ^= script.byte().max(1);
                world.deliver(script.pick(&[client, victim.route]), &record);
            }
            Step::InsiderRecord => {
                let content_type = script.byte();
                let mut outbound = Outbound::default();
                insider.session.send_as(content_type, script.bytes(), &mut outbound);
                for datagram in drain(&mut outbound) {
                    world.deliver(insider.route, &datagram);
                }
            }
            Step::Wait => world.wait(Duration::from_millis(100) * u32::from(script.byte() % 32)),
        }
    }
    assert!(victim.heard(&mut world).is_empty(), "a forged record was answered");
    let ping_replies = victim.ask(&mut world, Message::empty(Kind::Confirmable, 0));
    assert!(
        matches!(ping_replies[..], [Message { kind: Kind::Reset, code: Code::EMPTY, .. }]),
        "the victim's session does not answer"
    );
    assert!(world.node.snapshot().sessions <= 2, "someone got in without a key");
}

/// Builds a ClientHello in one record. Its random is `random_byte` 32 times, and it has no session id.
fn client_hello(random_byte: u8, cookie: &[u8], after_cookie: &[u8]) -> Vec<u8> {
    let session_id_length = 0;
    let lengths = [session_id_length, cookie.len() as u8];
    let body = [&DTLS_1_2[..], &[random_byte; 32], &lengths, cookie, after_cookie].concat();
    let sequence = if cookie.is_empty() { 0 } else { 1 };
    handshake_record(CLIENT_HELLO, sequence, &body)
}

/// Builds a record of epoch 0 with one unfragmented handshake message (RFC 6347 4.1, 4.2.2). `sequence` numbers
/// both the record and the message.
fn handshake_record(message_type: u8, sequence: u8, body: &[u8]) -> Vec<u8> {
    let [high, low] = (body.len() as u16).to_be_bytes();
    let length = [0, high, low];
    let fragment_offset = [0; 3];
    let message = [&[message_type][..], &length, &[0, sequence], &fragment_offset, &length, body].concat();

    let epoch = [0; 2];
    let record_sequence = [0, 0, 0, 0, 0, sequence];
    let record_length = (message.len() as u16).to_be_bytes();
    [&[CONTENT_TYPE_HANDSHAKE][..], &DTLS_1_2, &epoch, &record_sequence, &record_length, &message].concat()
}
