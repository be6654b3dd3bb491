//! The fuzz targets. A target takes any bytes, and panics if the code under test panics or breaks an invariant.
//!
//! `make fuzz` calls [`run`] from libFuzzer, and `cargo test` calls it with the inputs saved in `fuzz/inputs`.
//! Those inputs keep their meaning only while each target reads its bytes in the same order, and the tables that
//! the bytes index keep their length and order.
#![allow(
    clippy::unwrap_used,
    clippy::indexing_slicing,
    clippy::panic,
    reason = "a panic is how a target reports"
)]

mod kafka;
mod parsers;
mod records;
mod requests;
mod script;

type Target = fn(&[u8]);

/// The targets by name. Each target has a directory of the same name in `fuzz/inputs`.
const TARGETS: [(&str, Target); 10] = [
    ("batches", kafka::batches),
    ("coap", parsers::coap),
    ("cose", crate::seal::fuzz),
    ("kafka", kafka::requests),
    ("links", parsers::links),
    ("nats", parsers::nats),
    ("policy", parsers::policy),
    ("properties", parsers::properties),
    ("records", records::run),
    ("requests", requests::run),
];

/// Gives `input` to the target `name`.
pub fn run(name: &str, input: &[u8]) {
    let Some((_, target)) = TARGETS.iter().find(|(target_name, _)| *target_name == name) else {
        panic!("no target {name:?}")
    };
    // Message ids and timers come from `fastrand`, and an input has to behave the same each time.
    fastrand::seed(1);
    target(input);
}

#[cfg(test)]
mod tests {
    use std::{fs, path::Path};

    use super::*;

    #[test]
    fn every_saved_input_passes() {
        for (name, _) in TARGETS {
            let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("fuzz/inputs").join(name);
            let files: Vec<_> = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path()).collect();
            assert!(!files.is_empty(), "{name}");
            for file in files {
                println!("{}", file.display());
                run(name, &fs::read(file).unwrap());
            }
        }
    }

    #[test]
    fn random_scripts_pass() {
        for seed in 0..100 {
            let mut script = vec![0; 600];
            fastrand::Rng::with_seed(seed).fill(&mut script);
            run("records", &script);
            run("requests", &script);
        }
    }
}
