//! What a running broker tells the database about itself.

use serde::{Deserialize, Serialize};
use sqlx::PgConnection;

use super::activity;
use crate::{model::identity::TenantId, node::ActivityBuffer, store::postgres::database::Store};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct BrokerReport {
    pub host: String,
    pub pid: u32,
    pub version: String,
    pub listen: Vec<String>,
    /// Whether a node of a cluster reaches NATS.
    pub nats: bool,
    #[serde(flatten)]
    pub load: Load,
    pub requests_per_second: f64,
    pub handshakes_per_second: f64,
    /// Only those with any load.
    pub tenants: Vec<(TenantId, Load)>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Load {
    pub sessions: u64,
    pub subscriptions: u64,
    pub publishes_per_second: f64,
}

impl Load {
    pub fn add(&mut self, other: &Self) {
        self.sessions += other.sessions;
        self.subscriptions += other.subscriptions;
        self.publishes_per_second =
            ((self.publishes_per_second + other.publishes_per_second) * 10.0).round() / 10.0;
    }
}

/// Writes one broker's figures and its journal, on a connection that holds up no commit.
pub struct StatusWriter {
    store: Store,
    broker: i64,
    connection: Option<PgConnection>,
    written: Option<BrokerReport>,
}

impl StatusWriter {
    pub(in crate::store) fn new(store: &Store, broker: i64) -> Self {
        Self { store: store.clone(), broker, connection: None, written: None }
    }

    /// An idle broker writes nothing.
    pub async fn write(&mut self, report: BrokerReport, activity: &ActivityBuffer) -> anyhow::Result<()> {
        if activity.is_empty() && self.written.as_ref() == Some(&report) {
            return Ok(());
        }
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => {
                let mut connection = self.store.connect("coapost recorder").await?;
                // Nobody is promised that these survive a crash.
                sqlx::query("SET synchronous_commit = off").execute(&mut connection).await?;
                connection
            }
        };
        activity::write(&mut connection, activity).await?;
        let query = sqlx::query("UPDATE brokers SET report = $2 WHERE id = $1").bind(self.broker);
        query.bind(serde_json::to_string(&report)?).execute(&mut connection).await?;
        (self.connection, self.written) = (Some(connection), Some(report));
        Ok(())
    }
}

#[cfg(test)]
mod released_format;
