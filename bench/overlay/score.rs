//! Compares what the subscribers have received with what was published.

use std::{
    collections::{HashMap, HashSet},
    time::Duration,
};

use serde::Serialize;

use crate::{
    fleet::{Arrival, Log, Publish, Subscriber},
    nodes::{Node, Traffic},
};

/// The result of one run. bench/clustered.py reads these fields by name.
#[derive(Default, Serialize)]
pub struct Score {
    /// The publishes that were sent.
    events: usize,
    /// The pairs of an acknowledged publish and a subscriber to its topic who was connected for the whole
    /// run.
    owed: usize,
    /// The owed pairs in which that very value arrived.
    hits: usize,
    /// All subscriptions, also those of subscribers who had to reconnect.
    subscriptions: usize,
    /// The subscriptions whose last value is not the stored one.
    stale: usize,
    /// The values that arrived after a newer one.
    backwards: usize,
    /// The messages that nodes need: one for each publish and each other node with a subscriber.
    needed: usize,
    /// The messages that NATS servers need: one for each publish and each other server with such a node.
    needed_routed: usize,
    // The next five fields are those of `Traffic`.
    received: u64,
    unused: u64,
    repaired: u64,
    delivered: u64,
    routed: u64,
    /// The connections that all hits together have crossed, from the publisher's node to the subscriber's.
    hops: usize,
    /// The median delay from sending a publish until a subscriber has that value or a newer one.
    median_ms: f64,
    /// The longest such delay.
    longest_ms: f64,
}

/// Scores a run. `traffic` holds the counts of that run alone.
pub fn of(log: &Log, traffic: Traffic) -> Score {
    let Traffic { received, unused, repaired, delivered, routed } = traffic;
    let mut score =
        Score { events: log.events.len(), received, unused, repaired, delivered, routed, ..Score::default() };
    let mut survivors = HashMap::<usize, Vec<&Subscriber>>::new();
    for subscriber in &log.subscribers {
        for (topic, seen) in &subscriber.seen {
            score.subscriptions += 1;
            score.stale += usize::from(seen.last().unwrap().value != log.stored[*topic]);
            let falls =
                |pair: &&[Arrival]| pair[1].at > log.began && is_older(log, pair[1].value, pair[0].value);
            score.backwards += seen.windows(2).filter(falls).count();
            if subscriber.since < log.began {
                survivors.entry(*topic).or_default().push(subscriber);
            }
        }
    }
    let mut delays = vec![];
    for (value, publish) in log.events.iter().filter(|(_, publish)| publish.acknowledged.is_some()) {
        let subscribers = survivors.get(&publish.topic).map_or(&[][..], Vec::as_slice);
        for Subscriber { node, seen, .. } in subscribers {
            let seen = &seen[&publish.topic];
            let hit = seen.iter().find(|arrival| arrival.value == *value);
            score.owed += 1;
            if hit.is_some() {
                score.hits += 1;
                score.hops += hops(publish.node, *node);
            }
            let is_newer =
                |arrival: &&Arrival| arrival.at > publish.sent && !is_older(log, arrival.value, *value);
            if let Some(arrival) = hit.or_else(|| seen.iter().find(is_newer)) {
                delays.push(arrival.at - publish.sent);
            }
        }
        let others: HashSet<Node> = subscribers
            .iter()
            .map(|subscriber| subscriber.node)
            .filter(|node| *node != publish.node)
            .collect();
        let servers: HashSet<usize> = others.iter().map(|node| node.nats_server).collect();
        score.needed += others.len();
        score.needed_routed += servers.len() - usize::from(servers.contains(&publish.node.nats_server));
    }
    delays.sort();
    let milliseconds = |delay: &Duration| delay.as_secs_f64() * 1000.0;
    score.median_ms = milliseconds(&delays[delays.len() / 2]);
    score.longest_ms = milliseconds(delays.last().unwrap());
    score
}

/// Whether `one` was acknowledged before `other` was sent. A value of an earlier run is older than all of this one.
fn is_older(log: &Log, one: u64, other: u64) -> bool {
    match (log.events.get(&one), log.events.get(&other)) {
        (Some(Publish { acknowledged, .. }), Some(later)) => acknowledged.is_some_and(|at| at < later.sent),
        (one, other) => one.is_none() && other.is_some(),
    }
}

/// Counts the connections between two nodes. A message goes to the sender's NATS server, and from there
/// either straight to the receiver or through the receiver's server.
fn hops(from: Node, to: Node) -> usize {
    if from == to { 0 } else { 2 + usize::from(from.nats_server != to.nats_server) }
}
