//! What the system tests share: a broker to run, tenants and devices to use it, and ways to make it fail.
//!
//! A new test goes into the module of its feature, and looks like this:
//!
//! ```ignore
//! use crate::support::*;
//!
//! #[test]
//! fn a_subscriber_is_notified_of_a_publish() {
//!     let tenant = Tenant::open(); // A new tenant on the shared broker, which may use all topics.
//!     let mut publisher = tenant.device("publisher"); // An enrolled device with a DTLS session.
//!     let mut observer = tenant.device("observer");
//!     publisher.ask(put("/ps/t", "1")).has("2.01");
//!     observer.ask(observe("/ps/t")).has("2.05");
//!     publisher.ask(put("/ps/t", "2")).has("2.04");
//!     assert_eq!(observer.notified().content(), "2");
//!     tenant.run("topic show TENANT missing").fails(1, "does not exist"); // A command of the binary.
//! }
//! ```
//!
//! | To do this | Use |
//! |---|---|
//! | Restart the broker, or read its log, metrics or database | [`Site`] |
//! | Wait for something that happens in the background | [`eventually`] |
//! | Change the handshake | [`Dial`], [`pki`] |
//! | Lose or reorder datagrams | [`Nat`] |
//! | Make the database fail, delay it or count its round trips | [`ProxiedDatabase`], [`FrozenDatabase`] |
//! | Send Kafka requests | [`kafka`] |
//! | Run several nodes | `cluster` |
//!
//! Every helper panics when something unexpected happens, so a call is a check even if its result is unused.

#[cfg(feature = "outside-clients")]
pub mod cluster;
mod database_proxy;
mod device;
pub mod kafka;
mod message;
mod nat;
pub mod pki;
mod postgres;
mod process;
mod records;
mod site;

use std::time::{Duration, Instant};

pub use self::{
    database_proxy::*, device::*, message::*, nat::*, postgres::*, process::*, records::*, site::*,
};

/// How long a test waits for something that has to happen, before it fails. No test measures speed with it.
pub const TIMEOUT: Duration = Duration::from_secs(30);

/// The resources that `/.well-known/core` lists to every device, in the broker's order.
pub const ENTRY_POINTS: [&str; 7] =
    ["/ps", "/topics", "/mq", "/rd", "/rd-lookup/ep", "/rd-lookup/res", "/streams"];

pub fn sleep_ms(milliseconds: u64) {
    std::thread::sleep(Duration::from_millis(milliseconds));
}

/// Polls `holds` until it returns true, and panics after [`TIMEOUT`]. `what` names the condition in that
/// panic.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + TIMEOUT;
    while !holds() {
        assert!(Instant::now() < deadline, "timed out waiting until: {what}");
        sleep_ms(20);
    }
}

/// Returns random bytes that depend only on `seed`, so that a misplaced block of a payload is noticed.
pub fn seeded_bytes(length: usize, seed: u64) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Returns one rule of a policy file. The items of `who`, `actions` and `topics` are separated by spaces.
pub fn rule(effect: &str, who: &str, actions: &str, topics: &str) -> String {
    let list = |items: &str| format!("{:?}", items.split(' ').collect::<Vec<_>>());
    format!(
        "[[rule]]\neffect = {effect:?}\nwho = {}\nactions = {}\ntopics = {}\n",
        list(who),
        list(actions),
        list(topics)
    )
}

/// Returns a [`rule`] that allows. Rules are joined with `+`, and given to [`Tenant::apply_policy`].
pub fn allow(who: &str, actions: &str, topics: &str) -> String {
    rule("allow", who, actions, topics)
}

/// Returns the field `key` of each object in a JSON array, as text.
pub fn column(rows: &serde_json::Value, key: &str) -> Vec<String> {
    let text = |field: &serde_json::Value| field.as_str().map_or_else(|| field.to_string(), String::from);
    rows.as_array().unwrap().iter().map(|row| text(&row[key])).collect()
}

/// Returns the path of a file in this repository.
pub fn source(path: &str) -> std::path::PathBuf {
    std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// Returns the path of something that `make test` has built under the target directory. Panics if it is
/// missing.
#[cfg(feature = "outside-clients")]
#[track_caller]
pub fn built(name: &str) -> std::path::PathBuf {
    let path = std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name(name);
    assert!(path.exists(), "{} is missing; `make test` builds it", path.display());
    path
}
