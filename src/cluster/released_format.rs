//! The released format of what crosses NATS. Nodes of two versions exchange it during an upgrade.
//!
//! The fields of a message have no names, so these tests check where each value ends up after decoding.

use super::{
    cipher::{Decryptor, Encryptor},
    message::BusMessage,
    subjects::Subjects,
};
use crate::{
    broker::{Effect, Feed, Interest, PartitionId, Position, StoreReport, TopicKey},
    model::{
        filter::TopicFilter,
        identity::{NodeId, Secret, SessionId, TenantId},
        path::TopicPath,
    },
    util::{
        released_format::{cbor, hex},
        time::Timestamp,
    },
};

/// The position and the tenant in all of the messages about changes.
const POSITION: Position = Position { commit_seq: 41, rank: -2 };
const TENANT: TenantId = TenantId(7);

#[test]
fn a_publish_keeps_its_message() {
    let Effect::Published(published) = topic_effect(include_str!("released_format/published.hex")) else {
        panic!("the message is not a publish");
    };
    let (topic, value) = (&published.topic, &published.value);
    assert_eq!((topic.format, &*topic.attributes, topic.version), (60, r#"rt="t""#, 5));
    assert_eq!(topic.lifetime.map(u32::from), Some(300));
    assert_eq!(topic.expires, Some(Timestamp(1_700_000_000_001)));
    assert_eq!(topic.settings().max_subscribers, Some(12));
    assert_eq!((&*value.payload, value.tag.0), (&b"21.5"[..], -6));
    assert_eq!(value.expires, Some(Timestamp(1_700_000_000_002)));
    assert_eq!((published.max_age, published.confirmable), (Some(30), true));
    assert_eq!((&*published.device, published.time), ("t1", Timestamp(1_700_000_000_000)));
}

#[test]
fn other_changes_to_a_topic_keep_their_messages() {
    let configured = topic_effect("a16a436f6e6669677572656483821829210763612f62");
    assert!(matches!(configured, Effect::Configured(_)));
    let removed = topic_effect("a16752656d6f76656483821829210763612f62");
    assert!(matches!(removed, Effect::Removed(_)));
    let limited = topic_effect("a1674c696d6974656484821829210763612f620c");
    assert!(matches!(limited, Effect::SubscriberLimitSet { max_subscribers: 12, .. }));
}

#[test]
fn changes_to_partitions_and_sessions_keep_their_messages() {
    let appended = effect("a168417070656e64656483821829210709");
    assert!(matches!(appended, Effect::RecordsAppended(TENANT, PartitionId(9))));
    let queued = effect("a166517565756564838218292107821903e91903ea");
    assert!(
        matches!(queued, Effect::CommandsQueued { tenant: TENANT, sessions: ids } if ids == [SessionId(1001), SessionId(1002)])
    );
    let unregistered = effect("a1694469736d69737365648382182921071903e9");
    assert!(matches!(unregistered, Effect::Unregistered(TENANT, SessionId(1001))));
}

#[test]
fn relayed_datagrams_keep_their_messages() {
    let inbound = decode(
        "a16a46726f6d44657669636582a36470656572a16256348284187f000002199c41656c6f63616ca162563482
         84187f000001191634637669610342696e",
    );
    let BusMessage::FromDevice(route, datagram) = inbound else {
        panic!("the datagram is not from a device")
    };
    assert_eq!((route.peer.port(), route.local.port(), route.via), (40001, 5684, Some(NodeId(3))));
    assert_eq!(datagram, "in");

    let outbound = decode(
        "a168546f44657669636582a26470656572a1625636829000000000000000000000000000000001199c42656c
         6f63616ca1625636829000000000000000000000000000000001191634436f7574",
    );
    let BusMessage::ToDevice(route, datagram) = outbound else { panic!("the datagram is not to a device") };
    assert_eq!((route.peer, route.via), ("[::1]:40002".parse().unwrap(), None));
    assert_eq!(datagram, "out");
}

#[test]
fn subjects_keep_their_hashes() {
    let subjects = Subjects::new(&secret()).unwrap();
    let filter = Interest::Feed(TENANT, Feed::Filter(TopicFilter::parse("a/+/#").unwrap()));
    assert_eq!(subjects.topic(&key("a/b")), "coapost.CT9tcJUDGq0.t.GJTvIB_MFUw.gV3rSLuI1dI.sHQfT_NcKi0._");
    assert_eq!(subjects.topic(&key("$keys")), "coapost.CT9tcJUDGq0.s.GJTvIB_MFUw.K4CXBPZ1OWc._");
    assert_eq!(subjects.of_interest(&filter), "coapost.CT9tcJUDGq0.t.GJTvIB_MFUw.gV3rSLuI1dI.*.>");
    assert_eq!(subjects.partition(PartitionId(9)), "coapost.CT9tcJUDGq0.p.WoULMepXrjI");
    assert_eq!(subjects.node(NodeId(3)), "coapost.CT9tcJUDGq0.n.3");
}

#[test]
fn an_encrypted_message_keeps_its_framing() {
    // The parts are the ciphertext with its tag, the format, the sender's random id and its counter.
    let mut released =
        hex("71db9ba3c88f736360fd62239418e7f7d914ae32 01 101112131415161718191a1b1c1d1e1f 0000000000000102");
    let mut decryptor = Decryptor::new(&secret());
    assert_eq!(decryptor.decrypt(b"a.subject", &mut released), Some(&b"text"[..]));

    // A sender's id is random, so a new message is checked by the reader that has just read the released one.
    let mut fresh = b"text".to_vec();
    Encryptor::new(&secret()).unwrap().encrypt("a.subject", &mut fresh).unwrap();
    assert_eq!((fresh.len(), fresh[20]), (released.len(), 1));
    assert_eq!(decryptor.decrypt(b"a.subject", &mut fresh), Some(&b"text"[..]));
}

/// Decodes a message, and checks that it encodes to the same bytes.
fn decode(fixture: &str) -> BusMessage {
    let message = BusMessage::decode(&hex(fixture)).unwrap();
    assert_eq!(cbor(&message), hex(fixture));
    message
}

/// Returns the change that a message reports to the node that receives it.
fn effect(fixture: &str) -> Effect {
    let Some(StoreReport::RemoteChange { position, effect }) = decode(fixture).into_report() else {
        panic!("the message reports no change");
    };
    assert_eq!(position, POSITION);
    *effect
}

/// Returns a change to the topic `a/b`, and checks that a node would send the same bytes for it.
fn topic_effect(fixture: &str) -> Effect {
    let effect = effect(fixture);
    assert_eq!(effect.key(), Some(&key("a/b")));
    assert_eq!(cbor(&BusMessage::of_topic(POSITION, &effect).unwrap()), hex(fixture));
    effect
}

fn key(path: &str) -> TopicKey {
    TopicKey { tenant: TENANT, path: TopicPath::parse(path).unwrap() }
}

fn secret() -> Secret {
    Secret::new(vec![1; 32])
}
