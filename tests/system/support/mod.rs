//! What the tests stand on.

#[cfg(feature = "outside-clients")]
pub mod cluster;
mod device;
pub mod kafka;
mod message;
pub mod pki;
mod postgres;
mod process;
mod proxy;
mod records;
mod site;

use std::time::{Duration, Instant};

pub use self::{device::*, message::*, postgres::*, process::*, proxy::*, records::*, site::*};

/// How long a test waits for something that has to happen. It bounds a failure, and measures nothing.
pub const TIMEOUT: Duration = Duration::from_secs(30);

pub const ENTRY_POINTS: [&str; 7] =
    ["/ps", "/topics", "/mq", "/rd", "/rd-lookup/ep", "/rd-lookup/res", "/streams"];

pub fn sleep_ms(milliseconds: u64) {
    std::thread::sleep(Duration::from_millis(milliseconds));
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + TIMEOUT;
    while !holds() {
        assert!(Instant::now() < deadline, "timed out waiting until: {what}");
        sleep_ms(20);
    }
}

/// Bytes that show any misplaced block.
pub fn seeded_bytes(length: usize, seed: u64) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// One rule of a policy file. The lists are separated by spaces.
pub fn rule(effect: &str, who: &str, actions: &str, topics: &str) -> String {
    let list = |items: &str| format!("{:?}", items.split(' ').collect::<Vec<_>>());
    format!(
        "[[rule]]\neffect = {effect:?}\nwho = {}\nactions = {}\ntopics = {}\n",
        list(who),
        list(actions),
        list(topics)
    )
}

pub fn allow(who: &str, actions: &str, topics: &str) -> String {
    rule("allow", who, actions, topics)
}

/// The field `key` of each object in a JSON array.
pub fn column(rows: &serde_json::Value, key: &str) -> Vec<String> {
    let text = |field: &serde_json::Value| field.as_str().map_or_else(|| field.to_string(), String::from);
    rows.as_array().unwrap().iter().map(|row| text(&row[key])).collect()
}

/// A file of this repository.
pub fn source(path: &str) -> std::path::PathBuf {
    std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// The path of something that `make test` has built under the target directory. Panics if it is missing.
#[cfg(feature = "outside-clients")]
#[track_caller]
pub fn built(name: &str) -> std::path::PathBuf {
    let path = std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name(name);
    assert!(path.exists(), "{} is missing; `make test` builds it", path.display());
    path
}
