//! Writes a running broker's report and its devices' activity to the database.

use sqlx::PgConnection;

use super::{activity, broker_lock::BrokerLock, broker_report::BrokerReport};
use crate::{
    node::ActivityBuffer,
    store::postgres::{
        Store,
        statement::{Statement, statements},
    },
};

statements! {
    /// Reports and activity need not survive a crash, so their commits do not wait for the disk.
    const COMMIT_ASYNCHRONOUSLY: Statement = "SET synchronous_commit = off";

    const UPDATE_REPORT: Statement = "UPDATE brokers SET report = $2 WHERE id = $1";
}

/// Stores a broker's [`BrokerReport`] and its devices' activity. The server calls [`Self::write`] periodically. The
/// writes use a connection of their own, so that they delay no publish.
pub struct StatusWriter {
    store: Store,
    /// The id of the broker's row in `brokers`.
    broker: i64,
    /// The connection is dropped after a failure, and the next write opens a new one.
    connection: Option<PgConnection>,
    last_written: Option<BrokerReport>,
}

impl StatusWriter {
    pub fn new(lock: &BrokerLock) -> Self {
        Self { store: lock.store.clone(), broker: lock.broker.id, connection: None, last_written: None }
    }

    /// Stores the report and the activity. An idle broker, whose report has not changed, writes nothing.
    pub async fn write(&mut self, report: BrokerReport, activity: &ActivityBuffer) -> anyhow::Result<()> {
        if activity.is_empty() && self.last_written.as_ref() == Some(&report) {
            return Ok(());
        }
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => {
                let mut connection = self.store.connect("coapost recorder").await?;
                COMMIT_ASYNCHRONOUSLY.query().execute(&mut connection).await?;
                connection
            }
        };
        // The report comes first, so that it stays current even if the activity takes too long.
        let json = serde_json::to_string(&report)?;
        UPDATE_REPORT.query().bind(self.broker).bind(json).execute(&mut connection).await?;
        activity::write(&mut connection, activity).await?;
        self.connection = Some(connection);
        self.last_written = Some(report);
        Ok(())
    }
}
