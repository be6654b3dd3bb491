//! The node's figures, in Prometheus's text format. No label names a tenant, a device or a topic.

use std::collections::BTreeMap;

use prometheus_client::{
    encoding::text::encode_registry,
    metrics::{
        counter::{ConstCounter, Counter},
        family::Family,
        gauge::ConstGauge,
    },
    registry::Registry,
};

use crate::{
    cluster,
    coap::Code,
    dtls::Dropped,
    model::identity::AuthCause,
    node::{counters::EndCause, snapshot::Snapshot},
    util::time::Timestamp,
};

/// What is known outside the node.
pub struct ServerStatus {
    pub database_up: bool,
    pub certificate_expiry: Timestamp,
}

pub fn encode(snapshot: &Snapshot, surroundings: &ServerStatus) -> Result<String, std::fmt::Error> {
    let (mut registry, counters) = (Registry::with_prefix("coapost"), &snapshot.counters);
    for (name, help, value) in [
        ("sessions", "Established DTLS sessions", snapshot.sessions as i64),
        ("kafka_connections", "Admitted Kafka connections", snapshot.kafka_connections as i64),
        ("subscriptions", "Subscriptions of all sessions", snapshot.subscriptions as i64),
        ("half_open_handshakes", "Handshakes under way", snapshot.half_open as i64),
        ("cache_bytes", "Memory in the topic cache", snapshot.cache_bytes as i64),
        ("requests_waiting", "Requests that wait for the database", snapshot.waiting as i64),
        ("database_up", "1 while commits succeed", surroundings.database_up.into()),
        (
            "certificate_expiry_timestamp_seconds",
            "When the broker's certificate expires",
            surroundings.certificate_expiry.seconds(),
        ),
    ] {
        registry.register(name, help, ConstGauge::new(value));
    }
    for (name, help, value) in [
        ("datagrams_received", "UDP datagrams read", counters.datagrams_received),
        ("datagrams_sent", "UDP datagrams sent", counters.datagrams_sent),
        ("send_errors", "UDP datagrams that the system did not take", counters.send_errors),
        ("sessions_restored", "Sessions continued from before a clean stop", counters.restored_sessions),
        ("address_changes", "Sessions that followed their device to a new address", counters.address_changes),
        (
            "malformed_messages",
            "Authentic records that held no valid CoAP message",
            counters.malformed_messages,
        ),
        ("requests", "CoAP requests, without copies", counters.requests),
        ("publishes", "Publishes that were committed", snapshot.publishes),
        ("commands_answered", "Queued commands that a device has answered", snapshot.commands.answered),
        ("commands_dropped", "Commands that a full queue has lost", snapshot.commands.dropped),
        ("denials", "Requests that the policy refused", counters.denials),
    ] {
        registry.register(name, help, ConstCounter::new(value));
    }
    snapshot.link.into_iter().for_each(|link| register_cluster(&mut registry, snapshot, link));
    let handshakes =
        vec![("full".into(), counters.full_handshakes), ("resumed".into(), counters.resumed_handshakes)];
    let codes: Vec<Code> = counters
        .responses
        .keys()
        .copied()
        .chain([Code::CONTENT, Code::FORBIDDEN, Code::TOO_MANY_REQUESTS, Code::UNAVAILABLE])
        .collect();
    for (name, help, label, values) in [
        ("handshakes", "Completed handshakes", "kind", handshakes),
        (
            "handshake_failures",
            "Failed handshakes",
            "cause",
            by(&counters.failed_handshakes, &AuthCause::ALL, AuthCause::label),
        ),
        (
            "records_dropped",
            "Datagrams and records that were dropped",
            "reason",
            by(&counters.dropped, &Dropped::ALL, Dropped::label),
        ),
        (
            "sessions_ended",
            "Sessions that ended",
            "cause",
            by(&counters.ended, &EndCause::ALL, EndCause::label),
        ),
        (
            "responses",
            "CoAP responses and notifications sent",
            "code",
            by(&counters.responses, &codes, |code| code),
        ),
    ] {
        let family = Family::<[(&str, String); 1], Counter>::default();
        values
            .into_iter()
            .for_each(|(value, count)| _ = family.get_or_create(&[(label, value)]).inc_by(count));
        registry.register(name, help, family);
    }
    let mut text = String::new();
    encode_registry(&mut text, &registry)?;
    Ok(classic(&text))
}

fn register_cluster(
    registry: &mut Registry,
    Snapshot { traffic, counters, .. }: &Snapshot,
    link: cluster::BusStatus,
) {
    registry.register(
        "nats_up",
        "1 while it is connected to NATS",
        ConstGauge::new(i64::from(link.is_connected)),
    );
    for (name, help, value) in [
        ("cluster_messages_sent", "Messages handed to NATS", link.sent),
        ("cluster_messages_unsent", "Messages for which NATS was away, behind or too small", link.unsent),
        ("cluster_messages_rejected", "Messages from NATS that did not open", link.rejected),
        ("cluster_changes_received", "Changes that other nodes have sent", traffic.received),
        ("cluster_changes_unused", "Those of them that nothing here had a use for", traffic.unused),
        (
            "cluster_changes_repaired",
            "Changes that were missed, and read from the database",
            traffic.repaired,
        ),
        (
            "records_forwarded",
            "Records passed on to the node that their Connection ID names",
            counters.forwarded_records,
        ),
    ] {
        registry.register(name, help, ConstCounter::new(value));
    }
}

/// Each of `all` is there from the start, so that a rate over it sees its first event.
fn by<K: Copy + Ord, L: ToString>(
    counts: &BTreeMap<K, u64>,
    all: &[K],
    label: fn(K) -> L,
) -> Vec<(String, u64)> {
    let all: BTreeMap<K, u64> = all.iter().map(|key| (*key, counts.get(key).copied().unwrap_or(0))).collect();
    all.into_iter().map(|(key, count)| (label(key).to_string(), count)).collect()
}

/// OpenMetrics describes a counter under its name without `_total`. The older format, which every scraper
/// reads, wants the full name there too.
fn classic(text: &str) -> String {
    let counters = text.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.strip_suffix(" counter"));
    counters
        .fold(text.to_owned(), |text, name| text.replace(&format!(" {name} "), &format!(" {name}_total ")))
}
