//! The regular work on the connection that holds the broker lock. Its queries are small whatever the tenants do, so
//! they also show whether the database answers.

use std::time::Duration;

use anyhow::anyhow;
use tokio::time::timeout;

use super::expiry::{self, DueRows};
use crate::{
    broker::StoreReport,
    store::{
        cluster::{BrokerLock, Freshness, OwnCommits, Reconciler},
        postgres::failure::Failure,
    },
    util::time::Timestamp,
};

/// A database that does not get through a heartbeat in this time counts as down. With the time between two heartbeats,
/// this keeps the answer to every request within five seconds while the database is unreachable.
pub const HEARTBEAT_TIMEOUT: Duration = Duration::from_secs(3);

pub struct Monitor {
    pub lock: BrokerLock,
    /// Only a node of a cluster has a reconciler.
    pub reconciler: Option<Reconciler>,
    pub freshness: Freshness,
}

/// What one heartbeat has found. The reconciliation is valid even if the heartbeat has failed after it.
#[derive(Default)]
pub struct Findings {
    pub reconciliation: Option<StoreReport>,
    pub due: DueRows,
    /// The numbers of the lost connections that can no longer commit.
    pub ended: Vec<u8>,
}

impl Monitor {
    /// Takes the broker lock again if it was lost, ends the `lost` connections for steps, reconciles in a cluster, and
    /// looks for what has expired. It fails with [`Displaced`](crate::store::cluster::Displaced) if another broker has
    /// taken over.
    pub async fn heartbeat(
        &mut self,
        own: Option<OwnCommits>,
        lost: &[u8],
        findings: &mut Findings,
    ) -> anyhow::Result<()> {
        let finished = timeout(HEARTBEAT_TIMEOUT, self.run_statements(own, lost, findings)).await;
        finished.unwrap_or_else(|_elapsed| Err(anyhow!("no answer in time")))
    }

    /// Runs the heartbeat's statements. The connection goes back to the [`BrokerLock`] only if everything succeeds, so
    /// that no later heartbeat finds a statement in progress on it.
    async fn run_statements(
        &mut self,
        own: Option<OwnCommits>,
        lost: &[u8],
        findings: &mut Findings,
    ) -> anyhow::Result<()> {
        let mut connection = self.lock.take_connection().await?;
        for &number in lost {
            if self.lock.commit_connector().end_lost(&mut connection, number).await? {
                findings.ended.push(number);
            }
        }
        if let (Some(reconciler), Some(own)) = (&mut self.reconciler, own) {
            match reconciler.step(&mut connection, &self.freshness, own).await {
                Ok(report) => findings.reconciliation = report,
                // The next heartbeat tries again.
                Err(error) if Failure::of(&error) == Failure::Locked => {}
                Err(error) => return Err(error.into()),
            }
        }
        findings.due = loop {
            match expiry::find_due(&mut connection, Timestamp::now()).await {
                // Only a lock on a whole table can make a read time out. No step can run then either, so the query is
                // repeated until the heartbeat's timeout.
                Err(error) if Failure::of(&error) == Failure::Locked => {}
                result => break result?,
            }
        };
        self.lock.return_connection(connection);
        Ok(())
    }
}
