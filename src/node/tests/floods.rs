//! Handshakes under loss, floods and hostile bytes.

use super::*;
use crate::{
    dtls::{Dropped, HandshakeLimits},
    model::identity::AuthCause,
};

/// Sends the first ClientHello from `route`. Returns that, and the second one with the cookie, which is not sent.
fn hellos(world: &mut World, route: Route) -> (Vec<u8>, Vec<u8>) {
    let mut out = Outbound::default();
    let mut connector = Connector::start(&psk(), "localhost", route, world.now.instant, &mut out).unwrap();
    let first = drain(&mut out).remove(0);
    world.deliver(route, &first);
    connector.receive(&world.take(route).remove(0), world.now.instant, &mut out).unwrap();
    (first, drain(&mut out).remove(0))
}

fn begin(world: &mut World, route: Route) {
    let (_, hello) = hellos(world, route);
    world.deliver(route, &hello);
}

#[test]
fn handshakes_complete_under_loss_duplication_and_reordering() {
    for seed in 0..40 {
        let (mut world, mut random) = (World::new(), fastrand::Rng::with_seed(seed));
        let credentials = if seed % 2 == 0 { world.certificate() } else { psk() };
        let peer = world.connect_through(&credentials, route(1, 1), |datagrams| {
            let mut arriving: Vec<_> = datagrams
                .into_iter()
                .flat_map(|each| vec![each; [0, 1, 1, 1, 2][random.usize(..5)]])
                .collect();
            random.shuffle(&mut arriving);
            arriving
        });
        let answer =
            peer.unwrap_or_else(|| panic!("seed {seed}")).ask(&mut world, request(Code::PUT, "t", b"1"));
        assert_eq!(
            (answer[0].code, world.node.snapshot().sessions, world.node.snapshot().half_open),
            (Code::CREATED, 1, 0)
        );
    }
}

#[test]
fn a_handshake_completes_on_a_path_that_drops_everything_over_576_bytes() {
    let mut world = World::new();
    let peer = world.connect_through(&world.certificate(), route(1, 1), |mut datagrams| {
        datagrams.retain(|datagram| datagram.len() <= 548);
        datagrams
    });
    assert!(peer.is_some());
}

#[test]
fn before_the_cookie_there_is_no_state_and_no_answer_larger_than_the_question() {
    let mut world = World::new();
    let (hello, _) = hellos(&mut world, route(1, 1));
    let mut answered = 0;
    for length in 0..=hello.len() - 25 {
        let mut first_fragment = hello[..25 + length].to_vec();
        first_fragment[11..13].copy_from_slice(&(12 + length as u16).to_be_bytes());
        first_fragment[23..25].copy_from_slice(&(length as u16).to_be_bytes());
        let (from, datagram) = (route(2, length as u16), first_fragment.repeat(1 + length % 3));
        world.deliver(from, &datagram);
        let answer = world.take(from).concat();
        assert!(answer.len() <= datagram.len());
        answered += usize::from(!answer.is_empty());
    }
    // Each fragment that reaches as far as the cookie field is answered.
    assert_eq!(answered, (36..=hello.len() - 25).count());
    world.wait(Duration::from_secs(100));
    assert_eq!(
        (world.node.snapshot().half_open, world.in_transit.len(), world.node.deadline(world.now.instant)),
        (0, 0, None)
    );
}

#[test]
fn a_cookie_holds_only_at_its_address_and_only_until_its_key_has_rotated_twice() {
    for (from, seconds, admitted) in [
        (route(1, 1), 0, 1),
        (route(1, 1), 200, 1),
        (route(1, 1), 241, 0),
        (route(1, 2), 0, 0),
        (route(2, 1), 0, 0),
    ] {
        let mut world = World::new();
        let (_, hello) = hellos(&mut world, route(1, 1));
        world.wait(Duration::from_secs(seconds));
        world.deliver(from, &hello);
        assert_eq!(world.node.snapshot().half_open, admitted);
    }
}

#[test]
fn a_handshake_whose_cookie_goes_stale_is_challenged_again_and_completes() {
    let mut world = World::new();
    let (mut out, credentials) = (Outbound::default(), world.certificate());
    let mut connector =
        Connector::start(&credentials, "localhost", route(1, 1), world.now.instant, &mut out).unwrap();
    let completed = [1, 2, 3, 3, 3].map(|port| {
        for datagram in drain(&mut out) {
            world.deliver(route(1, port), &datagram);
        }
        world
            .take(route(1, port))
            .iter()
            .any(|datagram| connector.receive(datagram, world.now.instant, &mut out).unwrap())
    });
    assert_eq!((completed, world.node.snapshot().sessions), ([false, false, false, false, true], 1));
}

#[test]
fn half_open_handshakes_are_capped_and_time_out_and_a_flood_locks_nobody_else_out() {
    let handshakes = HandshakeLimits { half_open: 8, per_source: 5, ..HandshakeLimits::default() };
    let mut world = World::with(NodeLimits { handshakes, ..NodeLimits::default() });
    for port in 0..20 {
        begin(&mut world, route(1, port));
    }
    assert_eq!(
        (
            world.node.snapshot().half_open,
            world.node.snapshot().counters.dropped[&Dropped::TooManyHandshakes]
        ),
        (5, 15)
    );
    for port in 0..20 {
        begin(&mut world, route(2, port));
    }
    assert_eq!(world.node.snapshot().half_open, 8);
    let mut peer = world.connect(route(3, 1));
    world.wait(Duration::from_secs(61));
    assert_eq!(
        (
            world.node.snapshot().half_open,
            world.node.snapshot().counters.failed_handshakes[&AuthCause::Timeout]
        ),
        (0, 7)
    );
    assert_eq!(peer.ask(&mut world, request(Code::PUT, "t", b"1"))[0].code, Code::CREATED);
}

#[test]
fn a_source_that_restarts_its_handshake_without_end_abandons_its_jobs_and_overloads_nobody() {
    let handshakes = HandshakeLimits { half_open: 8, per_source: 5, ..HandshakeLimits::default() };
    let mut world = World::with(NodeLimits { handshakes, ..NodeLimits::default() });
    let mut never_run = vec![];
    for _ in 0..50 {
        let (_, hello) = hellos(&mut world, route(1, 1));
        world.node.receive(route(1, 1), &hello, world.now);
        never_run.append(&mut world.node.outbox().handshake_jobs);
        world.settle();
        world.take(route(1, 1));
    }
    let wanted = never_run.iter().filter(|job| job.liveness.strong_count() > 0).count();
    assert_eq!((never_run.len(), wanted), (50, 1));
    world.connect(route(2, 1));
}

#[test]
fn a_tenants_device_gets_in_while_a_stranger_at_each_of_many_sources_holds_a_slot() {
    let handshakes = HandshakeLimits { half_open: 8, ..HandshakeLimits::default() };
    let mut world = World::with(NodeLimits { handshakes, ..NodeLimits::default() });
    world.connect(route(1, 1));
    for stranger in 2..20 {
        begin(&mut world, route(stranger, 1));
    }
    assert_eq!(world.node.snapshot().half_open, 8);

    let (_, hello) = hellos(&mut world, route(1, 2));
    world.node.receive(route(1, 2), &hello, world.now);
    let tenants: Vec<_> = world.node.outbox().handshake_jobs.iter().map(|job| job.origin.tenant).collect();
    assert_eq!(tenants, [Some(TENANT)]);
}

#[test]
fn established_traffic_does_not_wait_for_handshake_work() {
    let mut world = World::new();
    let mut peer = world.connect(route(1, 1));
    peer.ask(&mut world, request(Code::PUT, "t", b"1"));
    let (_, hello) = hellos(&mut world, route(2, 1));
    world.node.receive(route(2, 1), &hello, world.now);
    let never_run = std::mem::take(&mut world.node.outbox().handshake_jobs);
    assert_eq!((never_run.len(), world.node.outbox().datagrams.len()), (1, 0));
    assert_eq!(peer.ask(&mut world, request(Code::GET, "t", b""))[0].payload, "1");
}

fn mutate(bytes: &mut Vec<u8>, random: &mut fastrand::Rng) {
    for _ in 0..random.usize(1..4) {
        let at = random.usize(..=bytes.len());
        match random.u8(..8) {
            0 => bytes.truncate(at),
            1 | 2 => bytes.insert(at, random.u8(..)),
            _ => {
                if let Some(byte) = bytes.get_mut(at) {
                    *byte = [0, 0xff, random.u8(..), *byte ^ 1][random.usize(..4)];
                }
            }
        }
    }
}

#[test]
fn damaged_handshakes_panic_nothing_and_leave_nothing_behind() {
    let (mut world, mut random) = (World::new(), fastrand::Rng::with_seed(1));
    let credentials = [world.certificate(), psk()];
    for port in 0..400 {
        let (mut count, victim) = (0, random.usize(..6));
        world.connect_through(&credentials[usize::from(port % 2)], route(1, port), |mut datagrams| {
            for datagram in &mut datagrams {
                if count == victim {
                    mutate(datagram, &mut random);
                }
                count += 1;
            }
            datagrams
        });
    }
    world.wait(Duration::from_secs(61));
    assert!(world.node.snapshot().counters.failed_handshakes.values().sum::<u64>() > 50);
    assert_eq!(world.node.snapshot().half_open, 0);
    assert!(world.node.outbox().handshake_jobs.is_empty() && world.node.outbox().lookups.is_empty());
    world.connect(route(2, 1));
}

#[test]
fn damaged_requests_in_authentic_records_panic_nothing_and_leave_nothing_behind() {
    let (mut world, mut random) = (World::new(), fastrand::Rng::with_seed(1));
    let mut peer = world.connect(route(1, 1));
    let block = |value| Some(crate::coap::Block::from_value(value));
    let with = |mut message: Message, change: &dyn Fn(&mut crate::coap::Options)| {
        (change(&mut message.options), message).1
    };
    let samples = [
        observe("t"),
        with(observe("t"), &|options| (options.block2, options.accept) = (block(0x10), Some(42))),
        with(request(Code::GET, "t", b""), &|options| {
            (options.observe, options.query) = (Some(1), vec![b"rt=a*".into()])
        }),
        with(request(Code::PUT, "t", &[7; 40]), &|options| options.max_age = Some(9)),
        with(request(Code::PUT, "t", &[7; 16]), &|options| {
            (options.block1, options.size1) = (block(0x08), Some(32))
        }),
        with(request(Code::PUT, "t", &[7; 16]), &|options| options.block1 = block(0x10)),
        with(request(Code::POST, "", br#"<a>;ct=0;rt="b c""#), &|options| options.format = Some(40)),
        request(Code::DELETE, "t", b""),
    ];
    for id in 0..20_000 {
        let mut bytes = Message { id, ..samples[random.usize(..samples.len())].clone() }.encode();
        mutate(&mut bytes, &mut random);
        world.deliver(peer.route, &peer.seal(&bytes));
        for message in peer.heard(&mut world).iter().filter(|message| message.kind == Kind::Confirmable) {
            peer.answer(
                &mut world,
                if random.u8(..8) == 0 { Kind::Reset } else { Kind::Acknowledgement },
                message,
            );
        }
        world.wait(Duration::from_millis(random.u64(..200)));
        world.store.topics.retain(|key, _| key.path.as_str() == "t");
    }
    assert!(
        world.node.snapshot().counters.malformed_messages > 1000
            && world.node.snapshot().counters.responses.len() > 10
    );
    world.wait(Duration::from_secs(49 * 3600));
    assert_eq!((world.node.snapshot().sessions, world.node.snapshot().subscriptions), (0, 0));
}
