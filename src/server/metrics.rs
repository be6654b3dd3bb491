//! The broker's metrics, in Prometheus's text format.
//!
//! No label names a tenant, a device or a topic, so the number of series is bounded. Names and labels are public, and
//! docs/reference/metrics.md lists them.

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

use super::input::DriverSnapshot;
use crate::{
    cluster::BusStatus,
    coap::Code,
    dtls::Dropped,
    model::identity::AuthCause,
    node::{Counters, EndCause, Snapshot},
    util::time::Timestamp,
};

/// The figures that the driver does not know.
pub struct ServerStatus {
    pub database_up: bool,
    pub certificate_expiry: Timestamp,
}

/// Returns the body of `/metrics`.
pub fn encode(snapshot: &DriverSnapshot, status: &ServerStatus) -> Result<String, std::fmt::Error> {
    let mut registry = Registry::with_prefix("coapost");
    register_gauges(&mut registry, &snapshot.node, status);
    register_counters(&mut registry, &snapshot.node);
    if let Some(bus) = snapshot.bus {
        register_cluster(&mut registry, &snapshot.node, bus);
    }
    register_labelled_counters(&mut registry, &snapshot.node.counters);
    let mut text = String::new();
    encode_registry(&mut text, &registry)?;
    Ok(to_classic_format(&text))
}

fn register_gauges(registry: &mut Registry, node: &Snapshot, status: &ServerStatus) {
    for (name, help, value) in [
        ("sessions", "Established DTLS sessions", node.sessions as i64),
        ("kafka_connections", "Admitted Kafka connections", node.external_sessions as i64),
        ("subscriptions", "Subscriptions of all sessions", node.subscriptions as i64),
        ("half_open_handshakes", "Handshakes under way", node.half_open as i64),
        ("cache_bytes", "Memory in the topic cache", node.cache_bytes as i64),
        ("requests_waiting", "Requests that wait for the database", node.waiting as i64),
        ("database_up", "1 while commits succeed", status.database_up.into()),
        (
            "certificate_expiry_timestamp_seconds",
            "When the broker's certificate expires",
            status.certificate_expiry.seconds(),
        ),
    ] {
        registry.register(name, help, ConstGauge::new(value));
    }
}

fn register_counters(registry: &mut Registry, node: &Snapshot) {
    let counters = &node.counters;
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
        ("publishes", "Publishes that were committed", node.publishes),
        ("commands_answered", "Queued commands that a device has answered", node.commands.answered),
        ("commands_dropped", "Commands that a full queue has lost", node.commands.dropped),
        ("denials", "Requests that the policy refused", counters.denials),
    ] {
        registry.register(name, help, ConstCounter::new(value));
    }
}

fn register_cluster(registry: &mut Registry, node: &Snapshot, bus: BusStatus) {
    registry.register(
        "nats_up",
        "1 while it is connected to NATS",
        ConstGauge::new(i64::from(bus.is_connected)),
    );
    let changes = &node.replication;
    for (name, help, value) in [
        ("cluster_messages_sent", "Messages handed to NATS", bus.sent),
        ("cluster_messages_unsent", "Messages for which NATS was away, behind or too small", bus.unsent),
        ("cluster_messages_rejected", "Messages from NATS that did not open", bus.rejected),
        ("cluster_changes_received", "Changes that other nodes have sent", changes.received),
        ("cluster_changes_unused", "Those of them that nothing here had a use for", changes.unused),
        (
            "cluster_changes_repaired",
            "Changes that were missed, and read from the database",
            changes.repaired,
        ),
        (
            "records_forwarded",
            "Records passed on to the node that their Connection ID names",
            node.counters.forwarded_records,
        ),
    ] {
        registry.register(name, help, ConstCounter::new(value));
    }
}

fn register_labelled_counters(registry: &mut Registry, counters: &Counters) {
    let handshakes = [("full", counters.full_handshakes), ("resumed", counters.resumed_handshakes)];
    registry.register("handshakes", "Completed handshakes", family("kind", handshakes));

    let failures =
        with_zeros(&counters.failed_handshakes, &AuthCause::ALL).map(|(cause, n)| (cause.label(), n));
    registry.register("handshake_failures", "Failed handshakes", family("cause", failures));

    let dropped = with_zeros(&counters.dropped, &Dropped::ALL).map(|(reason, n)| (reason.label(), n));
    registry.register(
        "records_dropped",
        "Datagrams and records that were dropped",
        family("reason", dropped),
    );

    let ended = with_zeros(&counters.ended, &EndCause::ALL).map(|(cause, n)| (cause.label(), n));
    registry.register("sessions_ended", "Sessions that ended", family("cause", ended));

    let codes_for_alerts = [Code::CONTENT, Code::FORBIDDEN, Code::TOO_MANY_REQUESTS, Code::UNAVAILABLE];
    let responses = with_zeros(&counters.responses, &codes_for_alerts);
    registry.register("responses", "CoAP responses and notifications sent", family("code", responses));
}

/// Returns `counts` with a zero for each of `keys` that it lacks. A series has to exist before its first event, or a
/// rate over it misses that event.
fn with_zeros<K: Copy + Ord>(
    counts: &BTreeMap<K, u64>,
    keys: &[K],
) -> impl Iterator<Item = (K, u64)> + use<K> {
    let mut counts = counts.clone();
    for key in keys {
        counts.entry(*key).or_default();
    }
    counts.into_iter()
}

/// A counter with one label, from the count for each value of that label.
fn family(
    label: &'static str,
    counts: impl IntoIterator<Item = (impl ToString, u64)>,
) -> Family<[(&'static str, String); 1], Counter> {
    let family = Family::<_, Counter>::default();
    for (value, count) in counts {
        family.get_or_create(&[(label, value.to_string())]).inc_by(count);
    }
    family
}

/// The library writes OpenMetrics, whose HELP and TYPE lines name a counter without `_total`. The classic text format,
/// which every scraper reads, needs the full name there too.
fn to_classic_format(open_metrics: &str) -> String {
    let mut text = open_metrics.to_owned();
    for line in open_metrics.lines() {
        if let Some(name) = line.strip_prefix("# TYPE ").and_then(|rest| rest.strip_suffix(" counter")) {
            text = text.replace(&format!(" {name} "), &format!(" {name}_total "));
        }
    }
    text
}
