//! What the broker sends to devices that are slow, silent or on the move.

use super::*;
use crate::coap::{Options, Token, link::decode_parts};

fn post(path: &str, payload: &[u8]) -> Message {
    let options = Options { path: decode_parts(path, '/'), ..Options::default() };
    Message { options, token: Token::fresh(), ..request(Code::POST, "", payload) }
}

fn valve() -> (World, Peer, Peer) {
    let mut world = World::new();
    let (mut valve, app) = (world.connect(route(1, 1)), world.connect(route(2, 1)));
    assert_eq!(
        valve.ask(&mut world, post("rd", b"</v>;rt=core.pubsub;if=core.a;topic=v"))[0].code,
        Code::CREATED
    );
    (world, valve, app)
}

fn obey(world: &mut World, valve: &mut Peer, command: &Message) -> Vec<Message> {
    let answer = Message {
        code: Code::CHANGED,
        token: command.token,
        ..Message::empty(Kind::Acknowledgement, command.id)
    };
    world.deliver(valve.route, &valve.seal(&answer.encode()));
    valve.heard(world)
}

fn commands(messages: &[Message]) -> Vec<&[u8]> {
    messages.iter().filter(|message| message.code == Code::PUT).map(|message| &*message.payload).collect()
}

#[test]
fn a_silent_device_is_tried_once_gets_its_answer_and_loses_nothing() {
    let (mut world, mut valve, mut app) = valve();
    for value in [b"1", b"2", b"3"] {
        app.ask(&mut world, request(Code::PUT, "v", value));
        world.wait(Duration::from_secs(600));
    }
    let tried = valve.heard(&mut world);
    assert!(tried.len() <= 4 && commands(&tried).iter().all(|value| value == b"1"), "{tried:?}");

    assert_eq!(commands(&valve.ask(&mut world, post("rd/1", b""))), [b"1"]);
    world.wait(Duration::from_secs(21));
    assert_eq!(valve.heard(&mut world).pop().unwrap().code, Code::CHANGED);
    world.wait(Duration::from_secs(600));
    assert!(commands(&valve.heard(&mut world)).is_empty());
    assert_eq!((world.store.commands.len(), world.node.snapshot().waiting), (3, 0));
}

#[test]
fn a_wake_up_repeats_the_command_under_way_as_a_copy_unless_that_has_expired() {
    let (mut world, mut valve, mut app) = valve();
    let mut brief = request(Code::PUT, "v", b"brief");
    brief.options.max_age = Some(1);
    app.ask(&mut world, brief);
    let mut lasting = request(Code::PUT, "v", b"lasting");
    lasting.options.max_age = Some(1000);
    app.ask(&mut world, lasting);
    assert_eq!(commands(&valve.heard(&mut world)), [b"brief"]);
    world.wait(Duration::from_millis(1500));

    let first = valve.ask(&mut world, post("rd/1", b""));
    assert_eq!(commands(&first), [b"lasting"]);
    let second = valve.ask(&mut world, post("rd/1", b""));
    assert_eq!(second[0].encode(), first[0].encode());
    let codes: Vec<Code> =
        obey(&mut world, &mut valve, &second[0]).iter().map(|message| message.code).collect();
    assert_eq!(codes, [Code::CHANGED; 2]);
}

#[test]
fn a_command_is_not_sent_again_once_its_right_is_gone() {
    let (mut world, mut valve, mut app) = valve();
    app.ask(&mut world, request(Code::PUT, "v", b"1"));
    assert_eq!(commands(&valve.heard(&mut world)), [b"1"]);
    world.node.update(tenant("[[rule]]\nwho = 'any'\nactions = 'all'\ntopics = '$rd/#'"), world.now);
    world.wait(Duration::from_secs(100));
    assert!(valve.heard(&mut world).is_empty());
}

#[test]
fn an_answer_outlasts_an_outage_of_the_store_and_a_wake_up_outlasts_a_restart() {
    let (mut world, mut valve, mut app) = valve();
    app.ask(&mut world, request(Code::PUT, "v", b"1"));
    app.ask(&mut world, request(Code::PUT, "v", b"2"));
    let first = valve.ask(&mut world, post("rd/1", b"")).pop().unwrap();
    world.set_store(1);
    assert_eq!(obey(&mut world, &mut valve, &first)[0].code, Code::UNAVAILABLE);
    world.wait(Duration::from_secs(10));
    world.set_store(0);
    assert_eq!(commands(&valve.ask(&mut world, post("rd/1", b""))), [b"2"]);

    let saved = world.stop();
    world.restore(&saved);
    let again = valve.heard(&mut world);
    assert_eq!(commands(&again), [b"2"]);
    let last = obey(&mut world, &mut valve, &again[0]).remove(0);
    assert_eq!((last.code, last.kind, world.store.commands.len()), (Code::CHANGED, Kind::Confirmable, 0));
}

#[test]
fn a_busy_publisher_cannot_keep_a_device_awake() {
    let (mut world, mut valve, mut app) = valve();
    app.ask(&mut world, request(Code::PUT, "v", b"0"));
    let mut heard = valve.ask(&mut world, post("rd/1", b""));
    for _ in 0..110 {
        if heard.iter().any(|message| message.code == Code::CHANGED) {
            return;
        }
        app.ask(&mut world, request(Code::PUT, "v", b"more"));
        heard = obey(&mut world, &mut valve, &heard[0]);
    }
    panic!("it was never told that it may sleep");
}

#[test]
fn a_large_command_waits_until_a_new_address_has_answered() {
    let (mut world, mut valve, mut app) = valve();
    app.ask(&mut world, request(Code::PUT, "v", &[7; 900]));
    world.wait(Duration::from_secs(100));
    valve.route = route(9, 9);
    let heard = valve.ask(&mut world, post("rd/1", b""));
    assert!(matches!(heard[..], [Message { code: Code::EMPTY, kind: Kind::Confirmable, .. }]), "{heard:?}");
    assert_eq!(commands(&valve.answer(&mut world, Kind::Reset, &heard[0])), [[7; 900]]);
}

#[test]
fn a_simple_registration_of_a_silent_device_ends_with_5_04() {
    let (mut world, mut valve, _) = valve();
    assert_eq!(valve.ask(&mut world, post(".well-known/rd", b""))[0].code, Code::GET);
    world.wait(Duration::from_secs(21));
    assert_eq!(valve.heard(&mut world).pop().unwrap().code, Code::GATEWAY_TIMEOUT);
}

#[test]
fn under_an_observer_check_a_silent_subscriber_loses_its_subscription() {
    let (mut world, mut subscriber, mut app) = valve();
    let mut create = post("topics", b"\xa5\x00\x61t\x03\x00\x06\x01\x07\x0a\x08\x411");
    create.options.format = Some(606);
    assert_eq!(app.ask(&mut world, create)[0].code, Code::CREATED);
    subscriber.ask(&mut world, observe("t"));
    assert_eq!(app.ask(&mut world, observe("t"))[0].options.observe, None);
    world.wait(Duration::from_secs(10));
    app.ask(&mut world, Message { kind: Kind::NonConfirmable, ..request(Code::PUT, "t", b"2") });
    world.wait(Duration::from_secs(100));
    assert!(app.ask(&mut world, observe("t"))[0].options.observe.is_some());
    subscriber.heard(&mut world);
    let heard = subscriber.ask(&mut world, Message::empty(Kind::Confirmable, 0));
    assert_eq!(heard.last().unwrap().code, Code::NOT_FOUND);
}

#[test]
fn a_wake_up_sends_a_command_anew_that_the_device_acknowledged_and_then_slept_on() {
    let (mut world, mut valve, mut app) = valve();
    app.ask(&mut world, request(Code::PUT, "v", b"1"));
    let first = valve.heard(&mut world).remove(0);
    valve.answer(&mut world, Kind::Acknowledgement, &first);
    world.wait(Duration::from_secs(5));
    assert_eq!(commands(&valve.ask(&mut world, post("rd/1", b""))), [b"1"]);
}
