//! The task that carries out the broker's jobs. It commits whatever has queued up, with no fixed wait.

use std::time::Instant;

use tokio::{
    sync::{mpsc, watch},
    time::timeout,
};

use super::{
    dispatcher::Dispatcher,
    health::Health,
    monitor::{HEARTBEAT_TIMEOUT, Monitor},
};
use crate::{
    broker::{StoreJob, StoreReport},
    model::identity::NodeId,
    store::{
        cluster::{BrokerLock, Freshness, Membership, NodeConfig, Reconciler},
        postgres::Store,
    },
};

/// Carries out the broker's [`StoreJob`]s and answers with [`StoreReport`]s.
///
/// The server calls [`Self::start`], restores its sessions, calls [`Self::connect`], and spawns
/// [`ConnectedWriter::run`].
pub struct Writer {
    monitor: Monitor,
    health: Health,
}

/// A writer whose connections are open.
pub struct ConnectedWriter {
    dispatcher: Dispatcher,
}

impl Writer {
    /// Becomes the database's only broker, or with `config` a node of its cluster. `instance` is a name that is the
    /// same at each start of one node. The broker has to get the returned reports before all others.
    pub async fn start(
        store: &Store,
        instance: &str,
        config: Option<NodeConfig>,
    ) -> anyhow::Result<(Self, Vec<StoreReport>)> {
        let mut lock = BrokerLock::acquire(store, instance, config).await?;
        let mut reconciler = None;
        let mut reports = vec![];
        if lock.is_clustered() {
            let mut connection = lock.take_connection().await?;
            let (started, report) = Reconciler::start(&mut connection, lock.node()).await?;
            lock.return_connection(connection);
            reconciler = Some(started);
            reports.push(report);
        }
        let monitor = Monitor { lock, reconciler, freshness: Freshness::as_of(Instant::now()) };
        Ok((Self { monitor, health: Health::default() }, reports))
    }

    pub fn node(&self) -> NodeId {
        self.monitor.lock.node()
    }

    pub fn lock(&self) -> &BrokerLock {
        &self.monitor.lock
    }

    /// The running nodes, if this broker is in a cluster.
    pub fn membership(&self) -> Option<watch::Receiver<Membership>> {
        self.monitor.reconciler.as_ref().map(Reconciler::membership)
    }

    /// Returns the [`Freshness`] of the node's credentials and policies, for the change feed to renew. Reconciliation
    /// pauses while they are stale.
    pub fn freshness(&self) -> Freshness {
        self.monitor.freshness.clone()
    }

    /// Whether the database works.
    pub fn health(&self) -> watch::Receiver<bool> {
        self.health.subscribe()
    }

    /// Opens the connections for steps. One that cannot be opened is tried again while the writer runs.
    pub async fn connect(self) -> anyhow::Result<ConnectedWriter> {
        let mut dispatcher = Dispatcher::new(self.monitor, self.health);
        dispatcher.open_connections().await?;
        Ok(ConnectedWriter { dispatcher })
    }
}

impl ConnectedWriter {
    /// Works until `jobs` is closed. Each list of jobs comes with the time at which the broker handed it over.
    /// `announce` is called with the reports before the broker gets them, so that it can tell the other nodes of a
    /// cluster.
    ///
    /// It returns the broker lock, for saving the sessions. It fails if another broker has taken over.
    pub async fn run(
        self,
        mut jobs: mpsc::UnboundedReceiver<(Instant, Vec<StoreJob>)>,
        reports: mpsc::Sender<Vec<StoreReport>>,
        announce: impl Fn(&[StoreReport]),
    ) -> anyhow::Result<BrokerLock> {
        let mut dispatcher = self.dispatcher;
        // The idle timeout starts only here, because the connection is idle while the sessions are restored. If this
        // fails, so does the first heartbeat, which logs the cause and reconnects.
        if let Some(lock) = dispatcher.idle_lock() {
            let _ = timeout(HEARTBEAT_TIMEOUT, lock.enable_idle_timeout()).await;
        }
        loop {
            dispatcher.start_work();
            let finished = std::mem::take(&mut dispatcher.reports);
            if !finished.is_empty() {
                announce(&finished);
                // Sending fails only once the node has stopped, and then the jobs end too.
                let _ = reports.send(finished).await;
            }

            let mut arrived = None;
            tokio::select! {
                biased;
                event = dispatcher.next_event() => dispatcher.handle(event?)?,
                received = jobs.recv() => match received {
                    Some(received) => arrived = Some(received),
                    None => return Ok(dispatcher.stop().await?.lock),
                },
            }
            while let Some((since, received)) = arrived.take().or_else(|| jobs.try_recv().ok()) {
                for job in received {
                    dispatcher.enqueue(job, since);
                }
            }
        }
    }
}
