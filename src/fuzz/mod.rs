//! The fuzz targets. Each takes any bytes, and panics if the code under it does or breaks a promise.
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

type Target = fn(&[u8]);

/// Each has a directory of its name in `fuzz/inputs`.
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
    let Some((_, target)) = TARGETS.iter().find(|(own, _)| *own == name) else {
        panic!("no target {name:?}")
    };
    // Message ids and timers are drawn from it, and an input has to do the same each time.
    fastrand::seed(1);
    target(input);
}

/// Reads an input as a script. Past its end it gives zeros.
struct Script<'a>(&'a [u8]);

impl<'a> Script<'a> {
    fn next_step(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    fn byte(&mut self) -> u8 {
        self.next_step().unwrap_or(0)
    }

    fn pick<T: Copy>(&mut self, from: &[T]) -> T {
        from[usize::from(self.byte()) % from.len()]
    }

    /// Up to 1,023 bytes, after their length.
    fn bytes(&mut self) -> &'a [u8] {
        let length = usize::from(u16::from_le_bytes([self.byte(), self.byte() & 3]));
        self.0.split_off(..length.min(self.0.len())).unwrap()
    }
}

#[cfg(test)]
mod tests {
    use std::{fs, path::Path};

    use super::*;

    #[test]
    fn the_seeds_and_all_that_fuzzing_has_found_pass() {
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
            ["records", "requests"].iter().for_each(|name| run(name, &script));
        }
    }
}
