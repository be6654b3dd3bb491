//! Sequences of requests behind the handshake, among changes of policy, address and time, outages and restarts.

use std::time::Duration;

use bytes::Bytes;

use super::Script;
use crate::{
    coap::{Block, Code, Kind, Message, Options, Token},
    node::simulation::{EVERYTHING, Peer, World, request, route, tenant},
};

/// The value of a topic that the policy never lets the peers see.
const SECRET: &[u8] = b"\xa5\x5a";
const GUARD: &str = "\n[[rule]]\neffect = 'deny'\nwho = 'any'\nactions = 'all'\ntopics = 'secret/#'";
const POLICIES: [&str; 4] = [
    EVERYTHING,
    "[[rule]]\nwho = 'any'\nactions = ['publish', 'create', 'subscribe', 'replay']\ntopics = '#'",
    "[[rule]]\nwho = 'any'\nactions = 'all'\ntopics = ['a/+', 'b', '$rd/a']\n[[sealed]]\ntopics = 'b'",
    "",
];
/// The ids below `topics` are those of `a`, `b` and `secret`.
const PATHS: [&str; 25] = [
    "ps/a",
    "ps/b",
    "ps/a/b",
    "ps/a/b/c",
    "ps/c",
    "ps",
    "ps/secret",
    "ps/a/",
    "ps/$a",
    ".well-known/core",
    "mq/b",
    "topics",
    "topics/YQ",
    "topics/Yg",
    "topics/c2VjcmV0",
    "rd",
    "rd",
    "rd/1",
    ".well-known/rd",
    "rd-lookup/res",
    "ps/#",
    "ps/+",
    "ps/a/+/#",
    "streams/all",
    "streams/all/cursors/a",
];
const LINKS: &[u8] = b"</v>;rt=core.pubsub;if=core.a;topic=b,</w>;rt=core.pubsub;if=core.a;topic=c,\
    </s>;rt=core.pubsub;if=core.s;obs;topic=c,</t>;rt=core.pubsub;if=core.s;topic=a";
const BODIES: [&[u8]; 12] = [
    b"",
    b"1",
    b"<a>;ct=40",
    b"<b>;ct=0;rt=x",
    &[2; 16],
    &[3; 1024],
    LINKS,
    b"</mq/a/b>;rt=core.pubsub;ct=0",
    b"\xa1\x00\x61b",
    b"\xa3\x00\x61a\x03\x00\x08\x411",
    b"\xa2\x06\x01\x07\x01",
    b"\x82\x01\x03",
];

pub fn run(input: &[u8]) {
    let (mut script, mut world) = (Script(input), World::new());
    let mut peers = [1, 2].map(|host| world.connect(route(host, 1)));
    let mut secret = request(Code::PUT, "secret", SECRET);
    secret.options.format = Some(0x5ec7);
    assert_eq!(peers[0].ask(&mut world, secret)[0].code, Code::CREATED);
    world.node.update(tenant(&format!("{EVERYTHING}{GUARD}")), world.now);
    let mut last: [Option<Message>; 2] = Default::default();
    while let Some(step) = script.next_step() {
        let who = usize::from(step & 1);
        let peer = &mut peers[who];
        match step >> 1 & 15 {
            7 => {
                let Some(asked) = &last[who] else { continue };
                let codes = [
                    Code::CONTENT,
                    Code::CONTENT,
                    Code::CHANGED,
                    Code::CONTINUE,
                    Code::TOO_LARGE,
                    Code::UNAVAILABLE,
                ];
                let kind = script.pick(&[Kind::Acknowledgement, Kind::Confirmable, Kind::NonConfirmable]);
                let (code, id, token) = (script.pick(&codes), asked.id, asked.token);
                world.deliver(
                    peer.route,
                    &peer.seal(&Message { kind, code, id, token, ..compose(&mut script) }.encode()),
                );
            }
            0..=6 => {
                let datagram = peer.numbered(compose(&mut script));
                world.deliver(peer.route, &datagram);
            }
            8 => world.deliver(peer.route, &peer.seal(script.bytes())),
            9 | 10 => {
                let (kind, id) = (
                    script.pick(&[Kind::Acknowledgement, Kind::Acknowledgement, Kind::Reset]),
                    last[who].as_ref(),
                );
                world.deliver(
                    peer.route,
                    &peer.seal(&Message::empty(kind, id.map_or(0, |to| to.id)).encode()),
                );
            }
            11 => world.wait(Duration::from_secs(script.pick(&[1, 3, 10, 100, 300]))),
            12 => world.node.update(tenant(&format!("{}{GUARD}", script.pick(&POLICIES))), world.now),
            13 => peer.route.peer.set_port(script.byte().into()),
            14 => world.set_store(script.byte()),
            _ => {
                world.set_store(0);
                world.settle();
                let saved = world.stop();
                world.node.update(tenant(&format!("{}{GUARD}", script.pick(&POLICIES))), world.now);
                world.restore(&saved);
            }
        }
        world.settle();
        for (peer, last) in peers.iter_mut().zip(&mut last) {
            check(&mut world, peer, last);
        }
    }
    world.set_store(0);
    world.wait(Duration::from_secs(49 * 3600));
    let left = world.node.snapshot();
    assert_eq!(
        (left.sessions, left.subscriptions, left.waiting),
        (0, 0, 0),
        "something outlives its session"
    );
}

fn check(world: &mut World, peer: &mut Peer, last: &mut Option<Message>) {
    for message in peer.heard(world) {
        assert!(
            message.options.format != Some(0x5ec7) || message.payload != SECRET,
            "a forbidden value was sent"
        );
        // A record names its format: the key `ct`, and that number in CBOR.
        assert!(
            !message.payload.windows(5).any(|part| part == b"ct\x19\x5e\xc7"),
            "a forbidden record was sent"
        );
        assert!(message.encode().len() <= 1120, "a message is too large for the path");
        assert!(message.code.class() < 4 || !message.payload.is_empty(), "an error names no cause");
        *last = Some(message);
    }
}

fn compose(script: &mut Script<'_>) -> Message {
    let (first, present) = (script.byte(), script.byte());
    let mut option = |bit: u8, values: &[u32]| (present >> bit & 1 == 1).then(|| script.pick(values));
    let blocks = [0x08, 0x18, 0x10, 0x20, 0x0e, 0x1e, 0x16, 0x26, 0x06, 0, 0x07, 0xff_fff6];
    let mut options = Options {
        observe: option(0, &[0, 0, 1, 2]),
        format: option(1, &[0, 40, 42, 16, 606, 606, 60]).map(|format| format as u16),
        max_age: option(2, &[0, 1, 5, 200, u32::MAX]),
        block1: option(3, &blocks).map(Block::from_value),
        block2: option(4, &blocks).map(Block::from_value),
        accept: option(5, &[0, 40, 42]).map(|format| format as u16),
        ..Options::default()
    };
    match option(6, &[0, 1, 2, 3, 4, 5]) {
        Some(0) => options.if_none_match = true,
        Some(1) => options.if_match.push(Token::default()),
        Some(2) => options.query.push(b"rt=x*".into()),
        Some(4) => options.query.push(b"limit=1".into()),
        Some(5) => options.query.push(b"from=latest".into()),
        Some(_) => options.size1 = Some(u32::MAX),
        None => {}
    }
    options.path = script.pick(&PATHS).split('/').map(Vec::from).collect();
    Message {
        kind: if first & 1 == 0 { Kind::Confirmable } else { Kind::NonConfirmable },
        code: [
            Code::GET,
            Code::GET,
            Code::PUT,
            Code::PUT,
            Code::POST,
            Code::POST,
            Code::DELETE,
            Code(5 + (present >> 7) * 2),
        ][usize::from(first >> 1 & 7)],
        id: 0,
        token: Token::new(&[first >> 4 & 3]).unwrap(),
        options,
        payload: Bytes::from_static(script.pick(&BODIES)),
    }
}
