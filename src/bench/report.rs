//! The figures of one run. The field names are those of `coapost bench --json`.

use std::collections::BTreeMap;

use serde::Serialize;

use super::plan::Workload;

/// What the meter counted. Fractions are rounded to two decimals.
#[derive(Serialize)]
pub struct Report {
    pub workload: Workload,
    pub sessions: usize,
    /// The size of each value in bytes.
    pub size: usize,
    /// How long the measurement lasted.
    pub seconds: f64,
    /// The operations that succeeded during the measurement.
    pub operations: u64,
    pub per_second: f64,
    /// The operations that failed, during the measurement or outside it.
    pub errors: u64,
    /// How often each error message occurred.
    pub causes: BTreeMap<String, u64>,
    pub retransmissions: u64,
    /// The notifications that asked for no acknowledgement.
    pub non_confirmable: u64,
    /// The latency in microseconds, if any operation succeeded.
    pub latency_us: Option<Latency>,
    /// The datagrams that the kernel dropped at full sockets. They are known only for a server on loopback.
    pub socket_drops: Option<u64>,
    /// What the server's processes used, if the plan names them.
    pub server: Option<ServerUsage>,
}

#[derive(Serialize)]
pub struct Latency {
    pub p50: u64,
    pub p99: u64,
    pub max: u64,
}

#[derive(Serialize)]
pub struct ServerUsage {
    /// Microseconds of CPU time for each operation.
    pub cpu_us_each: Option<f64>,
    /// Resident memory at the end of the measurement.
    pub memory_bytes: u64,
    /// The growth of resident memory for each idle session. The other workloads do not report it.
    pub memory_bytes_each: Option<f64>,
}
