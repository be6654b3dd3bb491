//! DTLS records: from a stranger, from a client that has its cookie, and forged or authentic in a session.

use std::time::Duration;

use super::Script;
use crate::{
    coap::{Code, Kind, Message},
    dtls::Outbound,
    node::simulation::{World, drain, route},
};

/// A ClientHello in one record. `rest` follows the cookie.
fn hello(random: u8, cookie: &[u8], rest: &[u8]) -> Vec<u8> {
    let body = [&[0xfe, 0xfd][..], &[random; 32], &[0, cookie.len() as u8], cookie, rest].concat();
    message(1, u8::from(!cookie.is_empty()), &body)
}

fn message(kind: u8, sequence: u8, body: &[u8]) -> Vec<u8> {
    let ([high, low], record) = ((body.len() as u16).to_be_bytes(), (body.len() as u16 + 12).to_be_bytes());
    let header = [kind, 0, high, low, 0, sequence, 0, 0, 0, 0, high, low];
    [&[22, 0xfe, 0xfd, 0, 0, 0, 0, 0, 0, 0, sequence][..], &record, &header, body].concat()
}

pub fn run(input: &[u8]) {
    let (mut script, mut world) = (Script(input), World::new());
    let (stranger, client) = (route(1, 1), route(2, 1));
    let (mut victim, mut rogue) = (world.connect(route(3, 1)), world.connect(route(4, 1)));
    while let Some(step) = script.next_step() {
        match step % 7 {
            0 => {
                let datagram = script.bytes();
                world.deliver(stranger, datagram);
                let answered: usize = world.take(stranger).iter().map(Vec::len).sum();
                assert!(answered <= datagram.len(), "an unproven address got more than it sent");
            }
            1 => {
                let rest = script.bytes();
                world.take(client);
                world.deliver(client, &hello(step, &[], rest));
                let challenge = world.take(client).pop().unwrap();
                world.deliver(client, &hello(step, &challenge[28..], rest));
            }
            2 => world.deliver(client, &message(script.byte(), script.byte(), script.bytes())),
            3 => world.deliver(script.pick(&[client, victim.route]), script.bytes()),
            4 => {
                let mut forged = victim.seal(&Message::empty(Kind::Confirmable, 7).encode());
                let (place, change) = (usize::from(script.byte()) % forged.len(), script.byte().max(1));
                forged[place] ^= change;
                world.deliver(script.pick(&[client, victim.route]), &forged);
            }
            5 => {
                let mut out = Outbound::default();
                rogue.session.send_as(script.byte(), script.bytes(), &mut out);
                drain(&mut out).iter().for_each(|datagram| world.deliver(rogue.route, datagram));
            }
            _ => world.wait(Duration::from_millis(100) * u32::from(script.byte() % 32)),
        }
    }
    assert!(victim.heard(&mut world).is_empty(), "a forged record was answered");
    let answers = victim.ask(&mut world, Message::empty(Kind::Confirmable, 0));
    assert!(
        matches!(answers[..], [Message { kind: Kind::Reset, code: Code::EMPTY, .. }]),
        "the session was hurt"
    );
    assert!(world.node.snapshot().sessions <= 2, "someone got in without a key");
}
