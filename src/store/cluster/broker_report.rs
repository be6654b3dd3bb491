//! The status report that a running broker writes to the database.

use serde::{Deserialize, Serialize};

use crate::model::identity::TenantId;

/// A broker's latest figures, which `coapost status` shows. They are stored as JSON in `brokers.report`, where
/// other versions read them, so any field may be missing.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct BrokerReport {
    pub host: String,
    pub pid: u32,
    pub version: String,
    pub listen: Vec<String>,
    /// Whether a node of a cluster reaches NATS.
    pub nats: bool,
    /// The load of all tenants together.
    #[serde(flatten)]
    pub load: Load,
    pub requests_per_second: f64,
    pub handshakes_per_second: f64,
    /// The tenants that have any load.
    pub tenants: Vec<(TenantId, Load)>,
}

/// The load that one tenant, or all tenants together, put on a broker.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Load {
    pub sessions: u64,
    pub subscriptions: u64,
    pub publishes_per_second: f64,
}

impl Load {
    /// Adds `other`, and rounds the rate to one decimal.
    pub fn add(&mut self, other: &Self) {
        self.sessions += other.sessions;
        self.subscriptions += other.subscriptions;
        self.publishes_per_second =
            ((self.publishes_per_second + other.publishes_per_second) * 10.0).round() / 10.0;
    }
}

#[cfg(test)]
mod released_format;
