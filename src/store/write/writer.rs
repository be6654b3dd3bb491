//! The group commit: one connection that commits whatever has queued up, with no fixed wait.
//!
//! Cache loads, expiry and a cluster's reconciliation use the same connection, so that the broker hears of everything
//! in commit order.

use std::time::{Duration, Instant};

use anyhow::anyhow;
use sqlx::PgConnection;
use tokio::{
    sync::{mpsc, watch},
    time::{sleep_until, timeout},
};

use super::{
    batch::{BatchEntry, CommitBatch, WriteJob},
    expiry,
    fair_queue::FairQueue,
    health::Health,
    loads,
};
use crate::{
    broker::{BrokerError, Effect, StoreJob, StoreReport, TopicKey},
    model::identity::NodeId,
    store::{
        cluster::{BrokerLock, Displaced, Freshness, Membership, NodeConfig, Reconciler, changes::WriterId},
        postgres::{
            Store,
            failure::{Failure, describe},
        },
    },
    util::time::Timestamp,
};

/// A job that has been queued for `QUEUE_TIMEOUT` is refused, and a round that takes `ROUND_TIMEOUT` is abandoned.
/// Together they keep the answer within five seconds when the database is unreachable.
const QUEUE_TIMEOUT: Duration = Duration::from_millis(1500);
const ROUND_TIMEOUT: Duration = Duration::from_secs(3);
/// The most cache loads in one round. The others wait for the next.
const MAX_LOADS: usize = 128;
/// How often a round also does maintenance: it reconciles, and looks for what has expired. Those queries also show
/// whether the database is reachable.
const MAINTENANCE_INTERVAL: Duration = Duration::from_millis(250);

/// The task that carries out the broker's [`StoreJob`]s and answers with [`StoreReport`]s.
///
/// The server calls [`Self::start`], restores its sessions, and spawns [`Self::run`], whose loop iterations are called
/// rounds. A round does the maintenance (reconciliation and expiry) if it is due, then loads topics for the cache, and
/// then commits one batch of writes.
pub struct Writer {
    lock: BrokerLock,
    /// Only a node of a cluster has a reconciler.
    reconciler: Option<Reconciler>,
    freshness: Freshness,
    health: Health,
    next_maintenance: Instant,
    /// Whether expiry has failed. While this is set, each attempt takes only one random tenant, so that one tenant's
    /// bad row does not keep the other tenants' topics from expiring.
    expiry_failed: bool,
    /// The effects that invalidate whatever a failed round may have committed. The broker gets them only once the
    /// database is back, so that its cache keeps serving those topics until they can be read again.
    stale: Vec<Effect>,
    writes: FairQueue<WriteJob>,
    loads: FairQueue<TopicKey>,
}

/// One round's work, and what has come of it so far. It outlives a round that is given up.
struct Round {
    /// The topics that are still to be loaded.
    loads: Vec<TopicKey>,
    /// The reports of the maintenance and the loads, which come before those of the writes.
    reports: Vec<StoreReport>,
    batch: CommitBatch,
}

/// What becomes of the writes that a round has not carried out.
#[derive(Clone, Copy)]
enum PendingWriteAction {
    Requeue,
    Refuse(BrokerError),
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
        let writer = Self {
            lock,
            reconciler,
            freshness: Freshness::as_of(Instant::now()),
            health: Health::default(),
            next_maintenance: Instant::now(),
            expiry_failed: false,
            stale: vec![],
            writes: FairQueue::default(),
            loads: FairQueue::default(),
        };
        Ok((writer, reports))
    }

    pub fn node(&self) -> NodeId {
        self.lock.node()
    }

    pub fn lock(&self) -> &BrokerLock {
        &self.lock
    }

    pub fn lock_mut(&mut self) -> &mut BrokerLock {
        &mut self.lock
    }

    /// The running nodes, if this broker is in a cluster.
    pub fn membership(&self) -> Option<watch::Receiver<Membership>> {
        self.reconciler.as_ref().map(Reconciler::membership)
    }

    /// Returns the [`Freshness`] of the node's credentials and policies, for the change feed to renew. Reconciliation
    /// pauses while they are stale.
    pub fn freshness(&self) -> Freshness {
        self.freshness.clone()
    }

    /// Whether the database works.
    pub fn health(&self) -> watch::Receiver<bool> {
        self.health.subscribe()
    }

    /// Works until `jobs` is closed. Each list of jobs comes with the time at which the broker handed it over.
    /// `announce` sees each round's reports before the broker does, to tell the other nodes of a cluster.
    ///
    /// The returned writer still holds the broker lock, for saving the sessions. The only error is that another
    /// broker has taken over.
    pub async fn run(
        mut self,
        mut jobs: mpsc::UnboundedReceiver<(Instant, Vec<StoreJob>)>,
        reports: mpsc::Sender<Vec<StoreReport>>,
        announce: impl Fn(&[StoreReport]),
    ) -> anyhow::Result<Self> {
        // The idle timeout starts only here, because the connection is idle while the sessions are restored. If this
        // fails, so does the first round, which logs the cause and reconnects.
        let _ = timeout(ROUND_TIMEOUT, self.lock.enable_idle_timeout()).await;
        loop {
            let next_resumption = self.writes.resume_due(Instant::now());
            let mut arrived = None;
            if !self.writes.is_ready() && !self.loads.is_ready() {
                let wake_at =
                    next_resumption.map_or(self.next_maintenance, |time| time.min(self.next_maintenance));
                tokio::select! {
                    received = jobs.recv() => match received {
                        Some(received) => arrived = Some(received),
                        None => return Ok(self),
                    },
                    () = sleep_until(wake_at.into()) => {}
                }
            }

            // These reports do not wait for the round, which may hang until its timeout.
            let mut immediate = Vec::new();
            while let Some((since, received)) = arrived.take().or_else(|| jobs.try_recv().ok()) {
                for job in received {
                    self.enqueue(job, since, &mut immediate);
                }
            }
            self.refuse_overdue_jobs(&mut immediate);
            deliver(&reports, immediate).await;

            let mut round = self.next_round();
            let leftovers = self.run_round(&mut round).await?;
            let results = self.finish_round(round, leftovers);
            announce(&results);
            deliver(&reports, results).await;
        }
    }

    /// Queues a write or a load. The other jobs need no database, and only have to be answered after the reports of all
    /// earlier rounds, so their reports go straight to `immediate`.
    fn enqueue(&mut self, job: StoreJob, since: Instant, immediate: &mut Vec<StoreReport>) {
        match job {
            StoreJob::Write(id, write) => {
                self.writes.push(write.permit.tenant(), since, WriteJob { id, write })
            }
            StoreJob::Load(key) => self.loads.push(key.tenant, since, key),
            StoreJob::ReportAfterCommits(report) => immediate.push(report),
            StoreJob::InvalidateTenant(tenant) => {
                immediate.push(StoreReport::Effects(vec![Effect::TenantStale(tenant)]));
            }
        }
    }

    fn refuse_overdue_jobs(&mut self, reports: &mut Vec<StoreReport>) {
        let error = if self.health.is_reachable() { BrokerError::Busy } else { BrokerError::StoreDown };
        if let Some(limit) = Instant::now().checked_sub(QUEUE_TIMEOUT) {
            self.writes.expire(limit, |job| reports.push(StoreReport::Written(job.id, error.into())));
            self.loads.expire(limit, |key| reports.push(StoreReport::Loaded(key, Err(error))));
        }
    }

    fn next_round(&mut self) -> Round {
        let loads =
            std::iter::from_fn(|| self.loads.pop()).take(MAX_LOADS).map(|queued| queued.item).collect();
        Round { loads, reports: vec![], batch: CommitBatch::take_from(&mut self.writes) }
    }

    /// Runs a round within its timeout, and handles the loss of the database. It fails only with [`Displaced`].
    async fn run_round(&mut self, round: &mut Round) -> anyhow::Result<PendingWriteAction> {
        let is_maintenance_due = Instant::now() >= self.next_maintenance;
        if is_maintenance_due {
            self.next_maintenance = Instant::now() + MAINTENANCE_INTERVAL;
        } else if !self.health.is_reachable() {
            // Only rounds with maintenance try to reconnect, so that jobs fail at once in between.
            return Ok(PendingWriteAction::Refuse(BrokerError::StoreDown));
        }
        let error = match timeout(ROUND_TIMEOUT, self.run_statements(round, is_maintenance_due)).await {
            Ok(Ok(leftovers)) => return Ok(leftovers),
            Ok(Err(error)) if error.is::<Displaced>() => return Err(error),
            Ok(Err(error)) => error,
            Err(_elapsed) => anyhow!("no answer in time"),
        };
        self.health.on_connection_lost(&error);
        self.stale.extend(round.batch.possibly_committed());
        if let Some(reconciler) = &mut self.reconciler {
            reconciler.change_author();
        }
        Ok(PendingWriteAction::Refuse(BrokerError::StoreDown))
    }

    /// Does the database work of a round. The connection goes back to the [`BrokerLock`] only if everything succeeds,
    /// so that no later round finds a transaction or a statement in progress on it.
    async fn run_statements(
        &mut self,
        round: &mut Round,
        is_maintenance_due: bool,
    ) -> anyhow::Result<PendingWriteAction> {
        let mut connection = self.lock.take_connection().await?;
        if !self.stale.is_empty() {
            round.reports.push(StoreReport::Effects(std::mem::take(&mut self.stale)));
        }
        if is_maintenance_due {
            self.reconcile(&mut connection, &mut round.reports).await?;
            self.expire(&mut connection, &mut round.reports).await?;
        }
        let is_clustered = self.lock.is_clustered();
        loads::load(&mut connection, &mut round.loads, is_clustered, &mut self.health, &mut round.reports)
            .await?;

        let may_write = self.health.may_write();
        if may_write && !round.batch.entries.is_empty() {
            match round.batch.commit(&mut connection, self.author()).await {
                Ok(()) => {}
                // The connection is dropped, since after a failover a new one may reach the server that takes writes.
                Err(error) if Failure::of(&error) == Failure::Unwritable => {
                    self.health.on_unwritable(&error);
                    return Ok(PendingWriteAction::Refuse(BrokerError::Unwritable));
                }
                Err(error) => return Err(error.into()),
            }
        }
        self.health.on_success();
        self.lock.return_connection(connection);
        Ok(if may_write {
            PendingWriteAction::Requeue
        } else {
            PendingWriteAction::Refuse(BrokerError::Unwritable)
        })
    }

    async fn reconcile(
        &mut self,
        connection: &mut PgConnection,
        reports: &mut Vec<StoreReport>,
    ) -> sqlx::Result<()> {
        let Some(reconciler) = &mut self.reconciler else { return Ok(()) };
        match reconciler.step(connection, &self.freshness).await {
            Ok(report) => reports.extend(report),
            // The next maintenance tries again.
            Err(error) if Failure::of(&error) == Failure::Locked => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Removes some of what has expired. If there was any, the next round looks for more at once.
    async fn expire(
        &mut self,
        connection: &mut PgConnection,
        reports: &mut Vec<StoreReport>,
    ) -> sqlx::Result<()> {
        let now = Timestamp::now();
        let mut tenants = loop {
            match expiry::overdue_tenants(connection, now).await {
                // Only a lock on the whole table stops a read, and then nothing else can be done either.
                Err(error) if Failure::of(&error) == Failure::Locked => {}
                result => break result?,
            }
        };
        let has_several = tenants.len() > 1;
        if self.expiry_failed {
            tenants = fastrand::choice(tenants).into_iter().collect();
        }
        if tenants.is_empty() {
            return Ok(());
        }
        // If the round is cut short during the transaction, any of these tenants' topics may have been removed.
        self.stale = tenants.iter().copied().map(Effect::TenantStale).collect();
        match expiry::expire(connection, tenants, self.author(), now).await {
            Ok(effects) => {
                reports.push(StoreReport::Effects(effects));
                self.next_maintenance = Instant::now();
                // The bad row may belong to one of the tenants that were left out.
                self.expiry_failed &= has_several;
            }
            Err(error) => {
                match Failure::of(&error) {
                    Failure::ConnectionLost => return Err(error),
                    // Another node holds a tenant's usage row, which is normal.
                    Failure::Locked if self.lock.is_clustered() => {}
                    _ => self
                        .health
                        .on_rejection(&format!("the removal of expired topics: {}", describe(&error))),
                }
                self.expiry_failed = true;
            }
        }
        self.stale.clear();
        Ok(())
    }

    /// Returns the reports of what the round has done, and refuses or queues again what it has not.
    fn finish_round(&mut self, round: Round, leftovers: PendingWriteAction) -> Vec<StoreReport> {
        let Round { loads, mut reports, batch } = round;
        for key in loads {
            reports.push(StoreReport::Loaded(key, Err(BrokerError::StoreDown)));
        }
        let mut postponed = Vec::new();
        for BatchEntry { job, since, result } in batch.entries {
            match (result, leftovers) {
                (Some(result), _) => reports.push(StoreReport::Written(job.id, result)),
                (None, PendingWriteAction::Refuse(error)) => {
                    reports.push(StoreReport::Written(job.id, error.into()))
                }
                (None, PendingWriteAction::Requeue) => postponed.push((since, job)),
            }
        }
        for (since, job) in postponed.into_iter().rev() {
            self.writes.put_back(job.write.permit.tenant(), since, job);
        }
        for (tenant, delay) in batch.delays {
            self.writes.suspend(tenant, Instant::now() + delay);
        }
        if let Some(rejection) = batch.rejection {
            self.health.on_rejection(&rejection);
        }
        reports
    }

    /// The id under which this node's commits appear in the list of changes, if it is in a cluster.
    fn author(&self) -> Option<WriterId> {
        self.reconciler.as_ref().map(Reconciler::author)
    }
}

/// Sends reports to the broker. That fails only once the node has stopped, and then the jobs end too.
async fn deliver(sender: &mpsc::Sender<Vec<StoreReport>>, reports: Vec<StoreReport>) {
    if !reports.is_empty() {
        let _ = sender.send(reports).await;
    }
}
