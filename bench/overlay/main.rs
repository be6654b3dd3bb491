//! Measures a cluster as the paper on the overlay network Vitis measures its own, and prints a line of JSON
//! for each run. docs/reference/performance.md describes the runs.
//!
//! bench/clustered.py starts this program with the binary and the number of nodes. The program starts the
//! [`Nodes`], subscribes a [`Fleet`] for each pattern of interests, publishes, and scores what has arrived.
//! Its devices are those of the system tests.
#![cfg(test)]

mod fleet;
mod interests;
mod nodes;
mod score;
#[allow(dead_code, unused_imports, reason = "the tests need more of it")]
#[path = "../../tests/system/support/mod.rs"]
mod support;

use std::{sync::Arc, time::Duration};

use serde_json::json;

use self::{
    fleet::Fleet,
    interests::{PATTERNS, Rates},
    nodes::Nodes,
    support::sleep_ms,
};

/// The exponents of the power law of publish rates, from nearly even to nearly all on one topic.
const SKEWS: [f64; 3] = [0.3, 1.0, 3.0];
const CALM_DURATION: Duration = Duration::from_secs(8);
/// How many nodes are killed and replaced in a run with churn.
const REPLACED_NODES: usize = 10;
const REPLACEMENT_INTERVAL_MS: u64 = 1500;

fn main() {
    let arguments: Vec<String> = std::env::args().collect();
    let nodes = Arc::new(Nodes::start(arguments[1].as_ref(), arguments[2].parse().unwrap()));
    let mut random = fastrand::Rng::with_seed(1);
    for (index, pattern) in PATTERNS.iter().enumerate() {
        let fleet = Fleet::subscribe(&nodes, pattern, &mut random);
        let mut run = |state: &str, skew: f64, meanwhile: &mut dyn FnMut(&mut fastrand::Rng)| {
            let rates = Rates::new(skew, fleet.subscribed(), &mut random);
            let before = nodes.traffic();
            let log = fleet.publish(&rates, || meanwhile(&mut random));
            let score = score::of(&log, nodes.traffic().since(&before));
            println!("{}", json!({ "pattern": pattern.name, "state": state, "skew": skew, "score": score }));
        };
        for skew in SKEWS {
            run("calm", skew, &mut |_| std::thread::sleep(CALM_DURATION));
        }
        run("churn", SKEWS[index], &mut |random| {
            for slot in random.choose_multiple(1..nodes.count(), REPLACED_NODES) {
                nodes.replace(slot);
                sleep_ms(REPLACEMENT_INTERVAL_MS);
            }
        });
        if index == PATTERNS.len() - 1 {
            run("without NATS", SKEWS[0], &mut |_| {
                sleep_ms(2000);
                nodes.kill_nats();
                std::thread::sleep(CALM_DURATION);
            });
        }
    }
}
