//! Tests that a tenant with a heavy load does not delay a quiet one. The tests measure delay in the node's turns, in
//! each of which it reads its sockets once.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use super::*;
use crate::{
    broker::{
        ChangeEntry, Effect, ListedChange, MissedChanges, Reconciliation, StoreJob, StoreReport, Tag, Topic,
        TopicKey, Value, WriteOutcome, WriteResult,
    },
    coap::Token,
    model::{
        identity::{DeviceId, NodeId, TenantId},
        path::TopicPath,
    },
    node::{ControlUpdate, TenantState},
};

const HEAVY: TenantId = TENANT;
const QUIET: TenantId = TenantId(2);
/// A publish takes one turn to reach the store and one to be answered. Each may have to let another tenant go first.
const TURNS_OF_PUBLISH: usize = 4;

#[test]
fn a_publish_does_not_wait_for_another_tenants_7168_notifications() {
    let (mut world, mut quiet) = world_with_quiet_tenant();
    let mut sessions = subscribed_sessions(&mut world, 7, 1024);
    let publish = Message { kind: Kind::NonConfirmable, ..request(Code::PUT, "t", b"2") };
    send(&mut world, &mut sessions[0], publish);

    let sent_before = world.sent.len();
    assert_publish_is_quick(&mut world, &mut quiet);
    assert!(world.sent.len() - sent_before <= TURNS_OF_PUBLISH * 80);

    world.settle();
    for session in &mut sessions {
        let notified = session.heard(&mut world).into_iter().filter(|message| message.payload == "2");
        assert_eq!(notified.count(), 1024);
    }
}

#[test]
fn a_session_that_publishes_faster_than_its_subscribers_are_notified_gets_4_29() {
    let mut world = World::new();
    subscribed_sessions(&mut world, 1, 256);
    let mut hasty = connect(&mut world, HEAVY, 1, 1);
    let mut patient = connect(&mut world, HEAVY, 2, 2);
    let mut other = connect(&mut world, HEAVY, 3, 3);
    for _ in 0..150 {
        send(&mut world, &mut hasty, request(Code::PUT, "t", b"2"));
        send(&mut world, &mut other, request(Code::PUT, "t", b"2"));
    }
    let mut accepted = 0;
    while !world.node.broker().is_lagging(HEAVY) {
        assert!(world.turn());
        world.transmit();
        accepted += hasty.heard(&mut world).len();
    }
    // The first 256 publishes, half of them this session's, cause 65,536 notifications.
    assert_eq!(accepted, 128);

    send(&mut world, &mut hasty, request(Code::PUT, "t", b"3"));
    let refusal = await_messages(&mut world, &mut hasty, 1).remove(0);
    assert_eq!((refusal.code, refusal.options.max_age), (Code::TOO_MANY_REQUESTS, Some(1)));
    assert_eq!(patient.ask(&mut world, request(Code::PUT, "t", b"3"))[0].code, Code::CHANGED);
    assert_eq!(hasty.heard(&mut world).len(), 150 - accepted);
}

#[test]
fn a_removal_of_100_000_topics_takes_turns_and_is_answered_once_no_reader_sees_them() {
    let (mut world, mut quiet) = world_with_quiet_tenant();
    let mut heavy = connect(&mut world, HEAVY, 1, 1);
    heavy.ask(&mut world, request(Code::PUT, "t", b"1"));
    send(&mut world, &mut heavy, request(Code::DELETE, "t", b""));
    let Some(StoreJob::Write(job, _)) = world.node.broker().take_jobs().pop() else { panic!("no write") };
    world.store.topics.remove(&key("t"));
    let mut effects = removals(100_000);
    effects.push(Effect::Removed(key("t")));
    let result = WriteResult { outcome: Ok(WriteOutcome::Removed), effects };
    world.node.broker().queue_reports(vec![StoreReport::Written(job, result)]);

    assert_publish_is_quick(&mut world, &mut quiet);
    assert_eq!(heavy.heard(&mut world).len(), 0);
    assert_eq!(await_messages(&mut world, &mut heavy, 100)[0].code, Code::DELETED);
    assert_eq!(heavy.ask(&mut world, request(Code::GET, "t", b""))[0].code, Code::NOT_FOUND);
}

#[test]
fn a_reconciliation_of_50_000_changes_takes_turns() {
    let (mut world, mut quiet) = world_with_quiet_tenant();
    subscribed_sessions(&mut world, 1, 1);
    world.node.join_cluster(NodeId(1));
    let paths = (0..50_000).map(|number| key(&number.to_string()).path).chain([key("t").path]);
    let changes = paths.map(|path| ListedChange { commit_seq: 1, entry: ChangeEntry::Published(path) });
    let missed = MissedChanges::Listed(changes.collect());
    let reconciliation = Reconciliation { tenant: HEAVY, commit_seq: 1, since: Timestamp(0), missed };
    world.node.broker().queue_reports(vec![StoreReport::Reconciled(vec![reconciliation])]);

    assert_publish_is_quick(&mut world, &mut quiet);
    assert_eq!(world.node.snapshot().replication.repaired, 0);
    world.settle();
    assert_eq!(world.node.snapshot().replication.repaired, 1);
}

#[test]
fn a_retransmission_does_not_wait_for_another_tenants_timers_nor_a_publish_for_its_suspension() {
    let (mut world, mut quiet) = world_with_quiet_tenant();
    let mut sessions = subscribed_sessions(&mut world, 400, 1);
    sessions[0].ask(&mut world, request(Code::PUT, "t", b"2"));
    // Every first retransmission is due 2 to 3 s after its message, so the quiet tenant's is the last.
    world.wait(Duration::from_millis(1500));
    let mut observer = connect(&mut world, QUIET, 1001, 1001);
    observer.ask(&mut world, observe("q"));
    quiet.ask(&mut world, request(Code::PUT, "q", b"2"));
    observer.heard(&mut world);
    world.now.instant += Duration::from_secs(3);
    assert_eq!(await_messages(&mut world, &mut observer, 1)[0].payload, "2");

    let ControlUpdate::Tenant(state) = tenant(EVERYTHING) else { panic!("another update") };
    world.node.update(ControlUpdate::Tenant(TenantState { suspended: true, ..state }), world.now);
    assert_publish_is_quick(&mut world, &mut quiet);
    assert!(world.node.snapshot().sessions > 200);
    world.settle();
    assert_eq!(world.node.snapshot().sessions, 2);
}

#[test]
fn a_flood_of_costly_requests_delays_neither_another_tenant_nor_another_device() {
    let (mut world, mut quiet) = world_with_quiet_tenant();
    let mut flooder = connect(&mut world, HEAVY, 1, 1);
    let mut sibling = connect(&mut world, HEAVY, 2, 2);
    sibling.ask(&mut world, request(Code::PUT, "t", b"1"));
    make_every_step_slow(&mut world);
    for _ in 0..500 {
        send(&mut world, &mut flooder, stream_listing());
    }

    assert_publish_is_quick(&mut world, &mut quiet);
    send(&mut world, &mut sibling, request(Code::GET, "t", b""));
    assert_eq!(await_messages(&mut world, &mut sibling, 3)[0].code, Code::CONTENT);

    // No request has waited for long, so none is refused.
    world.settle();
    let answers = flooder.heard(&mut world);
    assert_eq!(answers.len(), 500);
    assert!(answers.iter().all(|answer| answer.code != Code::TOO_MANY_REQUESTS));
}

#[test]
fn past_its_share_a_device_gets_4_29_for_costly_requests_and_still_reads_and_publishes() {
    let mut world = World::new();
    let mut flooder = connect(&mut world, HEAVY, 1, 1);
    let mut patient = connect(&mut world, HEAVY, 2, 2);
    flooder.ask(&mut world, request(Code::PUT, "t", b"1"));
    make_every_step_slow(&mut world);
    for _ in 0..300 {
        send(&mut world, &mut flooder, stream_listing());
        send(&mut world, &mut flooder, request(Code::GET, "t", b""));
        send(&mut world, &mut flooder, request(Code::PUT, "t", b"1"));
    }
    send(&mut world, &mut patient, stream_listing());
    world.now.instant += Duration::from_secs(1);
    world.settle();

    let answers = flooder.heard(&mut world);
    let (refused, served): (Vec<_>, Vec<_>) =
        answers.iter().partition(|answer| answer.code == Code::TOO_MANY_REQUESTS);
    // Of the 900 messages, the first is served as it arrives, and the next 250 use up the device's share. The last 64
    // have too few messages queued behind them to be refused. A third of the 585 in between are costly.
    assert_eq!((refused.len(), served.len()), (195, 705));
    assert!(
        refused
            .iter()
            .all(|answer| answer.token == stream_listing().token && answer.options.max_age == Some(1))
    );
    assert_ne!(patient.heard(&mut world)[0].code, Code::TOO_MANY_REQUESTS);
}

#[test]
fn a_queued_publish_takes_effect_before_the_alert_that_follows_it() {
    let mut world = World::new();
    let mut device = connect(&mut world, HEAVY, 1, 1);
    make_every_step_slow(&mut world);
    for topic in ["a", "b", "c"] {
        send(&mut world, &mut device, request(Code::PUT, topic, b"1"));
    }
    let mut outbound = Outbound::default();
    device.session.close(&mut outbound);
    world.deliver(device.route, &drain(&mut outbound)[0]);
    assert_eq!((world.store.topics.len(), world.node.snapshot().sessions), (3, 0));
}

#[test]
fn the_reports_of_a_tenant_that_is_behind_are_reduced_so_that_the_store_never_pauses() {
    let (mut world, mut quiet) = world_with_quiet_tenant();
    let mut observer = subscribed_sessions(&mut world, 1, 1).remove(0);
    let value = Value { payload: vec![0; 1 << 20].into(), tag: Tag(1), expires: None };
    let large = Arc::new(Topic { value: Some(value), ..Topic::new(0) });
    for _ in 0..1000 {
        world.node.broker().queue_reports(vec![StoreReport::Loaded(key("large"), Ok(Some(large.clone())))]);
    }
    assert_eq!(Arc::strong_count(&large) - 1, 64);
    assert!(world.node.broker().accepts_reports());

    // The subscriber learns of its topic's expiry although the list of removals is not kept.
    world.store.topics.remove(&key("t"));
    let mut expired = removals(1000);
    expired.push(Effect::Removed(key("t")));
    world.node.broker().queue_reports(vec![StoreReport::Effects(expired)]);
    assert_publish_is_quick(&mut world, &mut quiet);
    world.settle();
    assert_eq!(observer.heard(&mut world)[0].code, Code::NOT_FOUND);
}

#[test]
fn a_tenant_that_fills_the_node_with_sessions_ends_only_its_own() {
    let (mut world, mut quiet) = world_with_quiet_tenant();
    world.node.sessions.limits.sessions = 4;
    for number in 0..10 {
        world.wait(Duration::from_secs(60));
        connect(&mut world, HEAVY, number.into(), number);
    }
    assert_eq!(world.node.snapshot().sessions, 4);
    assert_publish_is_quick(&mut world, &mut quiet);
}

/// Returns a world with both tenants, and a device of the quiet one that has published to `q`.
fn world_with_quiet_tenant() -> (World, Peer) {
    let mut world = World::new();
    let ControlUpdate::Tenant(state) = tenant(EVERYTHING) else { panic!("another update") };
    world.node.update(ControlUpdate::Tenant(TenantState { id: QUIET, ..state }), world.now);
    let mut quiet = connect(&mut world, QUIET, 1000, 1000);
    assert_eq!(quiet.ask(&mut world, request(Code::PUT, "q", b"1"))[0].code, Code::CREATED);
    (world, quiet)
}

fn connect(world: &mut World, tenant: TenantId, device: i64, port: u16) -> Peer {
    world.principal.tenant = tenant;
    world.principal.device = DeviceId(device);
    world.connect(route(1, port))
}

/// Connects sessions of the heavy tenant, seven to a device, which each observe `t` under that many tokens.
fn subscribed_sessions(world: &mut World, sessions: u16, tokens: u16) -> Vec<Peer> {
    let mut peers: Vec<Peer> =
        (0..sessions).map(|port| connect(world, HEAVY, i64::from(port / 7), port)).collect();
    peers[0].ask(world, request(Code::PUT, "t", b"1"));
    for peer in &mut peers {
        for token in 0..tokens {
            peer.ask(world, Message { token: Token::new(&token.to_be_bytes()).unwrap(), ..observe("t") });
        }
    }
    assert_eq!(world.node.snapshot().subscriptions, usize::from(sessions) * usize::from(tokens));
    peers
}

/// Gives the node a stopwatch by which each step takes a millisecond.
fn make_every_step_slow(world: &mut World) {
    let readings = AtomicU64::new(0);
    world.node.set_stopwatch(Box::new(move || Duration::from_millis(readings.fetch_add(1, Relaxed))));
}

/// Gives the node a message, and runs no turn.
fn send(world: &mut World, peer: &mut Peer, message: Message) {
    world.node.receive(peer.route, &peer.numbered(message), world.now);
}

/// Runs turns until something arrives for `peer`, and fails if that takes more than `max_turns`.
fn await_messages(world: &mut World, peer: &mut Peer, max_turns: usize) -> Vec<Message> {
    for _ in 0..max_turns {
        world.turn();
        world.transmit();
        let messages = peer.heard(world);
        if !messages.is_empty() {
            return messages;
        }
    }
    panic!("nothing has arrived in {max_turns} turns");
}

fn assert_publish_is_quick(world: &mut World, quiet: &mut Peer) {
    send(world, quiet, request(Code::PUT, "q", b"3"));
    assert_eq!(await_messages(world, quiet, TURNS_OF_PUBLISH)[0].code, Code::CHANGED);
}

/// A request that counts as costly, and needs no store.
fn stream_listing() -> Message {
    let mut message = request(Code::GET, "streams", b"");
    message.options.path.remove(0);
    message
}

fn removals(count: usize) -> Vec<Effect> {
    (0..count).map(|number| Effect::Removed(key(&number.to_string()))).collect()
}

/// The key of one of the heavy tenant's topics.
fn key(path: &str) -> TopicKey {
    TopicKey { tenant: HEAVY, path: TopicPath::parse(path).unwrap() }
}
