//! What the subscribers have got, against what was published.

use std::{
    collections::{HashMap, HashSet},
    time::Duration,
};

use serde::Serialize;

use crate::{
    fleet::{Arrival, Log, Publish, Subscriber},
    nodes::{Node, Traffic},
};

#[derive(Default, Serialize)]
pub struct Score {
    events: usize,
    /// Pairs of an acknowledged publish and a subscriber who was there for the whole run, and those that met.
    owed: usize,
    hits: usize,
    /// All subscriptions, those whose last value is not the stored one, and values that came after a newer one.
    subscriptions: usize,
    stale: usize,
    backwards: usize,
    /// The messages that nodes need: one for each publish and each other node with a subscriber.
    needed: usize,
    /// Likewise between NATS servers.
    needed_routed: usize,
    received: u64,
    unused: u64,
    repaired: u64,
    delivered: u64,
    routed: u64,
    /// The links that the hits have crossed, from the publisher's node to the subscriber's.
    hops: usize,
    /// From sending a publish until a subscriber has it, or a newer value.
    median_ms: f64,
    longest_ms: f64,
}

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

/// A node's message goes to its NATS server, and from there straight to a node, or to that node's server.
fn hops(from: Node, to: Node) -> usize {
    if from == to { 0 } else { 2 + usize::from(from.nats_server != to.nats_server) }
}
