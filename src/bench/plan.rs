//! What one run of the load generator is to do.

use std::time::Duration;

use bytes::Bytes;
use serde::Serialize;

use super::identities::Identity;
use crate::{client::Target, coap::Code};

/// The settings of one run. The command line has checked that they go together.
pub struct BenchPlan {
    pub workload: Workload,
    /// The server, and the path below which the topics `bench-0`, `bench-1` and so on are.
    pub target: Target,
    pub identities: Vec<Identity>,
    /// How many sessions work at once. It is at least 1.
    pub sessions: usize,
    pub topics: usize,
    /// The size of each value in bytes.
    pub size: usize,
    /// The Max-Age of each publish in seconds.
    pub max_age: Option<u32>,
    /// The operations per second of all sessions together or, for `Notify`, the publishes per second. Without a rate,
    /// each operation follows the last at once.
    pub rate: Option<u32>,
    /// How long the load runs before the measurement begins.
    pub warm_up: Duration,
    /// How long the measurement lasts, or how long idle sessions sleep.
    pub duration: Duration,
    /// How long to wait for a handshake and for each answer.
    pub timeout: Duration,
    /// The server's processes, if they are on this machine and their CPU time and memory are to be reported.
    pub pids: Vec<u32>,
    /// Whether an earlier run has left the topics, so that this one neither creates nor removes them.
    pub topics_exist: bool,
    /// Whether the topics and the idle sessions are left behind at the end.
    pub keep: bool,
    pub script: UrlWorkload,
    /// A function that is called when the measurement begins.
    pub on_start: Option<fn()>,
}

/// The settings of the workloads `Request`, `Observe` and `Actuate`, which use the URL's own path and create no topics
/// below it.
pub struct UrlWorkload {
    pub method: Code,
    pub payload: Bytes,
    pub format: Option<u16>,
    /// How many requests each session sends. Without a count, they go on for the plan's duration.
    pub count: Option<u64>,
    /// How many times each observer subscribes.
    pub subscriptions: u32,
    /// Observers and actuators stop at the first payload that contains these bytes. For those two workloads, this is
    /// never empty.
    pub last_value: Vec<u8>,
}

impl UrlWorkload {
    pub fn is_last(&self, payload: &[u8]) -> bool {
        payload.windows(self.last_value.len().max(1)).any(|part| part == self.last_value)
    }
}

/// The kind of load, which also decides what counts as one operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Workload {
    /// An operation is one GET.
    Read,
    /// An operation is one confirmable PUT.
    Publish,
    /// An operation is one value reaching one observer.
    Notify,
    /// An operation is one full DTLS handshake.
    Handshake,
    /// An operation is one subscribed session that still answers after it has been silent.
    Idle,
    /// An operation is one request to the URL.
    Request,
    /// An operation is one subscription to the URL that has received [`UrlWorkload::last_value`].
    Observe,
    /// An operation is one device that has received a command with [`UrlWorkload::last_value`].
    Actuate,
}
