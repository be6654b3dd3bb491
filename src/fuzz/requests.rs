//! The target for sequences of CoAP messages. Two devices with sessions at a simulated node send the messages. Between
//! messages, the input can change the policy or a device's address, let time pass, take the store down or restart the
//! node.
//!
//! Whatever they do, neither device may see the one topic that every policy denies, and nothing may be left in
//! the node once their sessions have timed out.

use std::time::Duration;

use bytes::Bytes;

use super::script::FuzzInput;
use crate::{
    coap::{Block, Code, Kind, Message, Options, Token},
    node::simulation::{EVERYTHING, Peer, World, request, route, tenant},
};

/// The value of the topic `secret`, and a content format that no other topic has.
const SECRET_VALUE: &[u8] = b"\xa5\x5a";
const SECRET_FORMAT: u16 = 0x5ec7;
/// How a record of that topic names its format: the key `ct`, and then [`SECRET_FORMAT`] in CBOR.
const SECRET_FORMAT_IN_RECORD: &[u8] = b"ct\x19\x5e\xc7";
/// The rule that is appended to every policy.
const DENY_SECRET: &str = "\n[[rule]]\neffect = 'deny'\nwho = 'any'\nactions = 'all'\ntopics = 'secret/#'";
/// The size of the largest message that fits a datagram of the simulated sessions.
const MAX_MESSAGE: usize = 1120;
/// An hour more than the default idle timeout.
const PAST_IDLE_TIMEOUT: Duration = Duration::from_secs(49 * 3600);

/// The policies that a script switches between, from one that allows everything to one that allows nothing.
const POLICIES: [&str; 4] = [
    EVERYTHING,
    "[[rule]]\nwho = 'any'\nactions = ['publish', 'create', 'subscribe', 'replay']\ntopics = '#'",
    "[[rule]]\nwho = 'any'\nactions = 'all'\ntopics = ['a/+', 'b', '$rd/a']\n[[sealed]]\ntopics = 'b'",
    "",
];
/// The paths of generated messages. The ids below `topics` are those of `a`, `b` and `secret`.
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
/// A registration at the resource directory, which binds resources of the device to topics.
const LINKS: &[u8] = b"</v>;rt=core.pubsub;if=core.a;topic=b,</w>;rt=core.pubsub;if=core.a;topic=c,\
    </s>;rt=core.pubsub;if=core.s;obs;topic=c,</t>;rt=core.pubsub;if=core.s;topic=a";
/// The payloads of generated messages: plain values, whole blocks, link format, and topic properties in CBOR.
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

/// The methods of generated requests, apart from FETCH and iPATCH.
const METHODS: [Code; 7] = [Code::GET, Code::GET, Code::PUT, Code::PUT, Code::POST, Code::POST, Code::DELETE];
/// The codes with which a device answers the node's own requests.
const RESPONSE_CODES: [Code; 6] =
    [Code::CONTENT, Code::CONTENT, Code::CHANGED, Code::CONTINUE, Code::TOO_LARGE, Code::UNAVAILABLE];
/// Values of Block1 and Block2: the first blocks of 16 and of 1,024 bytes, the reserved size, and the last number.
const BLOCKS: [u32; 12] = [0x08, 0x18, 0x10, 0x20, 0x0e, 0x1e, 0x16, 0x26, 0x06, 0, 0x07, 0xff_fff6];

/// One step of a run. The fuzz input is read as a script, in which one byte starts each step: bit 0 chooses the device,
/// and bits 1 to 4 choose the step.
enum Step {
    /// The device sends a generated request.
    Request,
    /// The device answers the last message that it received with a generated response.
    Respond,
    /// The device sends any bytes in an authentic record.
    RawMessage,
    /// The device acknowledges or resets the last message that it received.
    AcknowledgeOrReset,
    Wait,
    ChangePolicy,
    /// The device's port changes, as behind a NAT.
    ChangePort,
    /// The simulated store starts failing, starts hanging, or works again.
    ChangeStore,
    /// The node saves its sessions and restores them, under a policy that may have changed.
    Restart,
}

impl Step {
    fn from_byte(byte: u8) -> Self {
        match (byte >> 1) & 15 {
            0..=6 => Self::Request,
            7 => Self::Respond,
            8 => Self::RawMessage,
            9 | 10 => Self::AcknowledgeOrReset,
            11 => Self::Wait,
            12 => Self::ChangePolicy,
            13 => Self::ChangePort,
            14 => Self::ChangeStore,
            _ => Self::Restart,
        }
    }
}

pub fn run(input: &[u8]) {
    let mut script = FuzzInput::new(input);
    let mut world = World::new();
    let mut devices = [1, 2].map(|host| Device { peer: world.connect(route(host, 1)), last_received: None });

    let mut publish_secret = request(Code::PUT, "secret", SECRET_VALUE);
    publish_secret.options.format = Some(SECRET_FORMAT);
    assert_eq!(devices[0].peer.ask(&mut world, publish_secret)[0].code, Code::CREATED);
    set_policy(&mut world, EVERYTHING);

    while let Some(step_byte) = script.next_step() {
        let Device { peer, last_received } = &mut devices[usize::from(step_byte & 1)];
        match Step::from_byte(step_byte) {
            Step::Request => {
                let datagram = peer.numbered(generate_message(&mut script));
                world.deliver(peer.route, &datagram);
            }
            Step::Respond => {
                let Some(Message { id, token, .. }) = *last_received else { continue };
                let kind = script.pick(&[Kind::Acknowledgement, Kind::Confirmable, Kind::NonConfirmable]);
                let code = script.pick(&RESPONSE_CODES);
                let response = Message { kind, code, id, token, ..generate_message(&mut script) };
                world.deliver(peer.route, &peer.seal(&response.encode()));
            }
            Step::RawMessage => world.deliver(peer.route, &peer.seal(script.bytes())),
            Step::AcknowledgeOrReset => {
                let kind = script.pick(&[Kind::Acknowledgement, Kind::Acknowledgement, Kind::Reset]);
                let id = last_received.as_ref().map_or(0, |message| message.id);
                world.deliver(peer.route, &peer.seal(&Message::empty(kind, id).encode()));
            }
            Step::Wait => world.wait(Duration::from_secs(script.pick(&[1, 3, 10, 100, 300]))),
            Step::ChangePolicy => set_policy(&mut world, script.pick(&POLICIES)),
            Step::ChangePort => peer.route.peer.set_port(script.byte().into()),
            Step::ChangeStore => world.set_store(script.byte()),
            Step::Restart => {
                world.set_store(0);
                world.settle();
                let saved = world.stop();
                set_policy(&mut world, script.pick(&POLICIES));
                world.restore(&saved);
            }
        }
        world.settle();
        for device in &mut devices {
            device.check_received(&mut world);
        }
    }

    world.set_store(0);
    world.wait(PAST_IDLE_TIMEOUT);
    let remaining = world.node.snapshot();
    assert_eq!(
        (remaining.sessions, remaining.subscriptions, remaining.waiting),
        (0, 0, 0),
        "something outlives its session"
    );
}

struct Device {
    peer: Peer,
    /// The node's latest message to this device, which a later step may answer.
    last_received: Option<Message>,
}

impl Device {
    /// Takes the messages that the node has sent to this device, and checks each of them.
    fn check_received(&mut self, world: &mut World) {
        for message in self.peer.heard(world) {
            let Message { options, payload, .. } = &message;
            let is_secret_value = options.format == Some(SECRET_FORMAT) && payload == SECRET_VALUE;
            assert!(!is_secret_value, "a forbidden value was sent");
            let has_secret_record = payload
                .windows(SECRET_FORMAT_IN_RECORD.len())
                .any(|window| window == SECRET_FORMAT_IN_RECORD);
            assert!(!has_secret_record, "a forbidden record was sent");
            assert!(message.encode().len() <= MAX_MESSAGE, "a message is too large for the path");
            assert!(message.code.class() < 4 || !payload.is_empty(), "an error names no cause");
            self.last_received = Some(message);
        }
    }
}

fn set_policy(world: &mut World, policy: &str) {
    world.node.update(tenant(&format!("{policy}{DENY_SECRET}")), world.now);
}

/// Builds a request from the script's next bytes.
///
/// In the first byte, bit 0 makes it non-confirmable, bits 1 to 3 choose the method, and bits 4 and 5 are the
/// token. In the second, bits 0 to 6 say which options it has, and bit 7 chooses between FETCH and iPATCH. Then
/// one byte chooses the value of each option that is present, one the path, and one the payload.
fn generate_message(script: &mut FuzzInput<'_>) -> Message {
    let header = script.byte();
    let flags = script.byte();
    let mut options = generate_options(script, flags);
    options.path = script.pick(&PATHS).split('/').map(Vec::from).collect();
    let eighth_method = if flags & 0x80 == 0 { Code::FETCH } else { Code::IPATCH };
    Message {
        kind: if header & 1 == 0 { Kind::Confirmable } else { Kind::NonConfirmable },
        code: METHODS.get(usize::from((header >> 1) & 7)).copied().unwrap_or(eighth_method),
        id: 0,
        token: Token::new(&[(header >> 4) & 3]).unwrap(),
        options,
        payload: Bytes::from_static(script.pick(&BODIES)),
    }
}

/// Picks a value for each option whose bit is set in `flags`. Bit 6 stands for one of several rarer options.
fn generate_options(script: &mut FuzzInput<'_>, flags: u8) -> Options {
    let mut pick_if_set = |bit: u8, values: &[u32]| (flags & (1 << bit) != 0).then(|| script.pick(values));
    let mut options = Options {
        observe: pick_if_set(0, &[0, 0, 1, 2]),
        format: pick_if_set(1, &[0, 40, 42, 16, 606, 606, 60]).map(|format| format as u16),
        max_age: pick_if_set(2, &[0, 1, 5, 200, u32::MAX]),
        block1: pick_if_set(3, &BLOCKS).map(Block::from_value),
        block2: pick_if_set(4, &BLOCKS).map(Block::from_value),
        accept: pick_if_set(5, &[0, 40, 42]).map(|format| format as u16),
        ..Options::default()
    };
    match pick_if_set(6, &[0, 1, 2, 3, 4, 5]) {
        Some(0) => options.if_none_match = true,
        Some(1) => options.if_match.push(Token::default()),
        Some(2) => options.query.push(b"rt=x*".into()),
        Some(3) => options.size1 = Some(u32::MAX),
        Some(4) => options.query.push(b"limit=1".into()),
        Some(5) => options.query.push(b"from=latest".into()),
        _ => {}
    }
    options
}
