//! Established sessions over hours and days: NATs, sleep, withdrawn rights and restarts.

use std::collections::BTreeSet;

use super::*;
use crate::coap::is_newer;

const HOUR: Duration = Duration::from_secs(3600);

/// Returns a world with a publisher and an observer of the topic `t`.
fn observing() -> (World, Peer, Peer) {
    let mut world = World::new();
    let (mut publisher, mut observer) = (world.connect(route(1, 1)), world.connect(route(2, 1)));
    publisher.ask(&mut world, request(Code::PUT, "t", b"0"));
    assert!(observer.ask(&mut world, observe("t"))[0].options.observe.is_some());
    (world, publisher, observer)
}

fn payloads(messages: &[Message]) -> Vec<&[u8]> {
    messages.iter().filter(|message| message.code != Code::EMPTY).map(|message| &*message.payload).collect()
}

fn ping() -> Message {
    Message::empty(Kind::Confirmable, 0)
}

#[test]
fn traffic_follows_a_device_to_its_new_port_with_what_it_missed() {
    let (mut world, mut publisher, mut observer) = observing();
    observer.route = route(2, 2);
    publisher.ask(&mut world, request(Code::PUT, "t", b"1"));
    assert!(observer.heard(&mut world).is_empty());
    let heard = observer.ask(&mut world, ping());
    assert_eq!(payloads(&heard), [b"1"]);
    observer.answer(&mut world, Kind::Acknowledgement, heard.last().unwrap());
    publisher.ask(&mut world, request(Code::PUT, "t", b"2"));
    for probe in observer.heard(&mut world) {
        let after = if probe.code == Code::EMPTY {
            observer.answer(&mut world, Kind::Reset, &probe)
        } else {
            vec![probe]
        };
        assert_eq!(payloads(&after), [b"2"]);
    }
    assert_eq!(world.node.snapshot().counters.full_handshakes, 2);
}

#[test]
fn only_an_authentic_record_newer_than_all_before_moves_a_session() {
    let (mut world, mut publisher, mut observer) = observing();
    let (late, newest) = (observer.numbered(ping()), observer.numbered(ping()));
    let mut forged = observer.numbered(ping());
    *forged.last_mut().unwrap() ^= 1;
    world.deliver(observer.route, &newest);
    for datagram in [&late, &newest, &forged] {
        world.deliver(route(66, 1), datagram);
    }
    publisher.ask(&mut world, request(Code::PUT, "t", b"1"));
    assert!(world.take(route(66, 1)).is_empty());
    assert_eq!(payloads(&observer.heard(&mut world)), [b"1"]);
}

#[test]
fn a_new_address_gets_little_until_it_answers() {
    let (mut world, mut publisher, mut observer) = observing();
    publisher.ask(&mut world, request(Code::PUT, "big", &[7; 1000]));
    world.deliver(route(66, 1), &observer.numbered(request(Code::GET, "big", b"")));
    for _ in 0..20 {
        publisher.ask(&mut world, request(Code::PUT, "t", &[7; 1000]));
        world.wait(Duration::from_secs(10));
    }
    let to_victim = world.take(route(66, 1));
    assert!(to_victim.len() <= 5 && to_victim.iter().all(|ping| ping.len() < 64));

    observer.route = route(2, 2);
    let probe = observer.ask(&mut world, request(Code::GET, "big", b""));
    assert!(payloads(&probe).is_empty());
    assert_eq!(payloads(&observer.answer(&mut world, Kind::Reset, &probe[0])), [[7; 1000]; 2]);
}

#[test]
fn an_observer_that_is_idle_past_every_timeout_gets_the_next_value_or_was_told() {
    let (mut world, mut publisher, mut observer) = observing();
    world.wait(47 * HOUR);
    publisher.ask(&mut world, Message { kind: Kind::NonConfirmable, ..request(Code::PUT, "t", b"1") });
    let heard = observer.heard(&mut world);
    // After a day without an acknowledgement, even a non-confirmable publish is notified confirmably.
    assert_eq!((payloads(&heard), heard[0].kind), (vec![&b"1"[..]], Kind::Confirmable));
    observer.answer(&mut world, Kind::Acknowledgement, &heard[0]);
    world.wait(48 * HOUR - Duration::from_secs(1));
    assert_eq!(world.node.snapshot().sessions, 2);
    world.wait(Duration::from_secs(2));
    let last = observer.heard(&mut world).remove(0);
    assert_eq!((last.code, last.options.observe, last.token), (Code::UNAVAILABLE, None, heard[0].token));
    assert_eq!((world.node.snapshot().sessions, world.node.snapshot().subscriptions), (0, 0));
}

#[test]
fn a_sleeping_observer_costs_five_transmissions_and_wakes_to_the_newest_value() {
    let (mut world, mut publisher, mut observer) = observing();
    for value in [b"1", b"2", b"3"] {
        publisher.ask(&mut world, request(Code::PUT, "t", value));
        world.wait(HOUR);
    }
    assert_eq!(payloads(&observer.heard(&mut world)), [b"1"; 5]);
    assert_eq!(payloads(&observer.ask(&mut world, ping())), [b"3"]);
}

#[test]
fn a_value_that_waited_has_what_is_left_of_its_max_age_and_one_that_expired_is_never_sent() {
    let lasting = |seconds: u32, value: &[u8]| {
        let mut message = request(Code::PUT, "t", value);
        message.options.max_age = Some(seconds);
        message
    };
    for sleep in [20, 200].map(Duration::from_secs) {
        let (mut world, mut publisher, mut observer) = observing();
        world.node.update(tenant(&EVERYTHING.replace("'all'", "['publish', 'subscribe']")), world.now);
        publisher.ask(&mut world, lasting(1000, b"1"));
        publisher.ask(&mut world, lasting(10, b"2"));
        world.wait(sleep);
        let first = observer.heard(&mut world).remove(0);
        assert!(observer.answer(&mut world, Kind::Acknowledgement, &first).is_empty());

        publisher.ask(&mut world, lasting(1000, b"3"));
        publisher.ask(&mut world, lasting(1000, b"4"));
        world.wait(sleep);
        let first = observer.heard(&mut world).remove(0);
        let late = observer.answer(&mut world, Kind::Acknowledgement, &first).remove(0);
        assert!(
            late.payload == "4" && late.options.max_age.unwrap().abs_diff(1000 - sleep.as_secs() as u32) <= 1
        );
    }
}

#[test]
fn a_silent_observer_falls_asleep_even_if_each_value_expires_before_its_tries_are_used_up() {
    let (mut world, mut publisher, mut observer) = observing();
    for _ in 0..100 {
        let mut brief = request(Code::PUT, "t", b"1");
        brief.options.max_age = Some(10);
        publisher.ask(&mut world, brief);
        world.wait(Duration::from_secs(2));
    }
    assert_eq!(observer.heard(&mut world).len(), 5);
}

#[test]
fn a_silent_observer_of_many_large_values_holds_little_and_later_gets_every_newest() {
    let (mut world, mut publisher, mut observer) = observing();
    let topics: Vec<String> = (0..60).map(|number| format!("t{number}")).collect();
    for topic in &topics {
        publisher.ask(&mut world, request(Code::PUT, topic, b"0"));
        observer.ask(&mut world, observe(topic));
    }
    // The tenant has a budget of 256 MiB for values that are on their way to devices.
    let holds_at_most = |world: &World, bytes: usize| {
        world.node.sessions.broker.outgoing_budget(TENANT).unwrap().lease((256 << 20) - bytes).is_some()
    };
    for topic in &topics {
        for (number, part) in [7; 100 << 10].chunks(1024).enumerate() {
            let mut message = request(Code::PUT, topic, part);
            message.options.block1 =
                Some(crate::coap::Block { number: number as u32, more: number < 99, exponent: 6 });
            publisher.ask(&mut world, message);
        }
        assert!(holds_at_most(&world, 1300 << 10));
    }
    world.wait(HOUR);
    assert!(holds_at_most(&world, 0));
    observer.heard(&mut world);
    let (mut heard, mut tokens) = (observer.ask(&mut world, ping()), BTreeSet::new());
    while let Some(notification) = heard.pop().filter(|message| message.code == Code::CONTENT) {
        assert!(tokens.insert(notification.token) && notification.options.size2 == Some(100 << 10));
        heard = observer.answer(&mut world, Kind::Acknowledgement, &notification);
    }
    assert_eq!(tokens.len(), topics.len());
}

#[test]
fn a_value_that_finds_the_tenants_memory_used_up_is_sent_once_there_is_room() {
    let (mut world, mut publisher, mut observer) = observing();
    let everything = world.node.sessions.broker.outgoing_budget(TENANT).unwrap().lease(256 << 20).unwrap();
    publisher.ask(&mut world, request(Code::PUT, "t", b"1"));
    world.wait(Duration::from_secs(5));
    assert!(observer.heard(&mut world).is_empty());
    drop(everything);
    world.wait(Duration::from_secs(2));
    assert_eq!(payloads(&observer.heard(&mut world)), [b"1"]);
}

#[test]
fn a_final_response_that_was_not_acknowledged_outlives_a_restart() {
    let (mut world, _, mut observer) = observing();
    world.node.update(tenant(""), world.now);
    world.settle();
    let lost = observer.heard(&mut world).remove(0);
    let saved = world.stop();
    world.restore(&saved);
    let again = observer.heard(&mut world).remove(0);
    assert_eq!(
        (again.code, again.token, world.node.snapshot().subscriptions),
        (Code::UNAUTHORIZED, lost.token, 0)
    );
}

#[test]
fn a_request_that_waits_for_the_store_does_not_undo_a_later_one_with_its_token() {
    for earlier in [0, 1] {
        let (mut world, mut publisher, mut observer) = observing();
        let mut uncached = Message { token: observe("t").token, ..observe("other") };
        uncached.options.observe = Some(earlier);
        world.node.receive(observer.route, &observer.numbered(uncached), world.now);
        assert_eq!(payloads(&observer.ask(&mut world, observe("t"))), [b"0"]);
        publisher.ask(&mut world, request(Code::PUT, "t", b"1"));
        assert_eq!(payloads(&observer.heard(&mut world)), [b"1"]);
    }
}

#[test]
fn notifications_still_look_newer_when_the_observe_number_passes_2_to_the_24() {
    let (mut world, mut publisher, mut observer) = observing();
    let id = world
        .node
        .sessions
        .table
        .dtls_of_device(TENANT, crate::model::identity::DeviceId(1))
        .find(|(_, state)| state.dtls.route() == observer.route)
        .unwrap()
        .0;
    let mut numbers = vec![(1 << 24) - 3];
    world.node.sessions.table.get_mut(id).unwrap().dtls_mut().unwrap().endpoint.set_sequence(numbers[0]);
    for _ in 0..5 {
        publisher.ask(&mut world, request(Code::PUT, "t", b"x"));
        let notification = observer.heard(&mut world).remove(0);
        observer.answer(&mut world, Kind::Acknowledgement, &notification);
        numbers.extend(notification.options.observe);
    }
    assert!(
        numbers.windows(2).all(|pair| is_newer(pair[1], pair[0])) && numbers.ends_with(&[0, 1, 2]),
        "{numbers:?}"
    );
}

#[test]
fn after_a_right_is_withdrawn_not_even_a_retransmission_carries_a_payload() {
    let (mut world, mut publisher, mut observer) = observing();
    for value in [b"1", b"2"] {
        publisher.ask(&mut world, request(Code::PUT, "t", value));
    }
    assert_eq!(payloads(&observer.heard(&mut world)), [b"1"]);
    world.node.update(tenant(""), world.now);
    world.wait(HOUR);
    let heard = observer.heard(&mut world);
    assert!(!heard.is_empty() && heard.iter().all(|message| message.code == Code::UNAUTHORIZED));
    assert_eq!(world.node.snapshot().subscriptions, 0);
}

#[test]
fn no_nonce_repeats_on_the_wire_across_handshake_retransmission_restart_and_a_save_restored_twice() {
    let mut world = World::new();
    // The broker's last flight is lost twice, so it seals its Finished three times.
    let mut losses = 0;
    let peer = world.connect_through(&world.certificate(), route(1, 1), |mut datagrams| {
        datagrams.retain(|datagram| datagram[0] != 20 || (losses += 1, losses > 2).1);
        datagrams
    });
    let mut peer = peer.unwrap();
    let mut talk = |world: &mut World| {
        for _ in 0..50 {
            assert!(
                peer.ask(world, request(Code::PUT, "t", b"x")).iter().any(|answer| answer.code.is_success())
            );
            peer.ask(world, observe("t"));
        }
        peer.ask(world, request(Code::PUT, "t", b"unacknowledged"));
        world.wait(Duration::from_secs(10));
    };
    talk(&mut world);
    let saved = world.stop();
    for _ in 0..2 {
        world.restore(&saved);
        talk(&mut world);
        world.stop();
    }
    let protected = world
        .sent
        .iter()
        .flat_map(|datagram| dtls::records(datagram, 0).flatten())
        .filter(|record| record.is_protected());
    let nonces: Vec<(u8, &[u8])> = protected.map(|record| (record.kind, &record.body[..8])).collect();
    assert!(nonces.len() > 450 && nonces.iter().filter(|(kind, _)| *kind == 22).count() == 3);
    assert_eq!(nonces.iter().map(|(_, nonce)| nonce).collect::<BTreeSet<_>>().len(), nonces.len());
}

#[test]
fn a_restart_keeps_the_replay_window_and_the_idle_time_and_a_clock_set_back_restores_nothing() {
    let (mut world, mut publisher, _observer) = observing();
    let old = publisher.numbered(request(Code::PUT, "t", b"1"));
    world.deliver(publisher.route, &old);
    world.wait(47 * HOUR);
    let saved = world.stop();
    assert!(SavedChunk::decode(&saved[0], Timestamp(world.now.wall.0 - 1)).is_err());
    world.restore(&saved);
    world.deliver(publisher.route, &old);
    assert_eq!(
        (world.node.snapshot().counters.dropped[&dtls::Dropped::Replayed], world.node.snapshot().sessions),
        (1, 2)
    );
    world.wait(HOUR);
    assert_eq!(world.node.snapshot().sessions, 0);
}

/// The next release has to read what this one saved, so a change here needs a new format number.
#[test]
fn the_saved_format_keeps_its_field_names() {
    fn names(value: &ciborium::Value, found: &mut BTreeSet<String>) {
        for item in value.as_array().into_iter().flatten() {
            names(item, found);
        }
        for (key, item) in value.as_map().into_iter().flatten() {
            found.insert(key.as_text().unwrap().into());
            names(item, found);
        }
    }
    let (mut world, mut publisher, _) = observing();
    publisher.ask(&mut world, request(Code::PUT, "u", b"0"));
    publisher.ask(&mut world, observe("u"));
    world.connect_through(&world.certificate(), route(3, 1), |datagrams| datagrams).unwrap();
    world.node.update(tenant(&EVERYTHING.replace("'#'", "'t'")), world.now);
    world.settle();
    let (saved, mut found) = (world.stop().remove(0), BTreeSet::new());
    assert_eq!(saved.expose()[0], 1);
    names(&ciborium::from_reader(&saved.expose()[1..]).unwrap(), &mut found);
    let expected = "Certificate Ok Psk Topic V4 allowance anchor answers asleep block bytes chain channel cipher \
        code confirmable credential credit credited device dtls end endpoint etag fingerprint format id idle_ms \
        issuer iv key latest length local location max_age max_plaintext name next_id next_sequence not_after \
        number observations owed payload peer peer_cid read receives_cid resource response role route saved_at \
        seen sequence sessions size1 tenant token window write";
    assert_eq!(Vec::from_iter(found).join(" "), expected);
}
