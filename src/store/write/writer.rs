//! The group commit: one connection that takes whatever has queued up, with no fixed wait.
//!
//! Cache loads, expiry and a cluster's reviews go through it too, so that the broker hears of everything in commit order.

use std::time::{Duration, Instant};

use anyhow::anyhow;
use sqlx::PgConnection;
use tokio::{
    sync::{mpsc, watch},
    time::{sleep_until, timeout},
};

use super::{
    batch::{CommitBatch, QueuedWrite},
    expiry,
    fair::FairQueue,
    health::Health,
    topics,
};
use crate::{
    broker::{BrokerError, Effect, JobId, StoreJob, StoreReport, TopicKey, Write},
    model::identity::NodeId,
    store::{
        cluster::{
            changes::Author,
            freshness::Freshness,
            lock::{BrokerLock, Displaced, NodeConfig},
            membership::Membership,
            reconciler::Reconciler,
            report::StatusWriter,
        },
        postgres::{
            database::Store,
            failure::{Failure, describe},
        },
    },
    util::time::Timestamp,
};

/// A job that has waited this long is refused, and a round that takes this long is given up. Together they
/// keep the answer within five seconds when the database is away.
const MAX_WAIT: Duration = Duration::from_millis(1500);
const ROUND_TIMEOUT: Duration = Duration::from_secs(3);
/// The most loads in one round.
const MAX_LOADS: usize = 128;
/// How often expired topics are looked for. It also shows whether the database is there.
const SWEEP: Duration = Duration::from_millis(250);

pub struct Writer {
    pub(in crate::store) seat: BrokerLock,
    /// Only in a cluster.
    reviewer: Option<Reconciler>,
    freshness: Freshness,
    connection: Option<PgConnection>,
    next_sweep: Instant,
    /// After a failure, each sweep takes one tenant, so that one's bad row keeps no other's topics alive.
    expiry_failed: bool,
    health: Health,
    /// What a round that broke off may have changed. The cache keeps serving it until it can be read again.
    doubts: Vec<Effect>,
    writes: FairQueue<(JobId, Write)>,
    loads: FairQueue<TopicKey>,
}

/// One round's work and what has come of it so far.
struct Round {
    loads: Vec<TopicKey>,
    /// What precedes the writes.
    reports: Vec<StoreReport>,
    batch: CommitBatch,
}

impl Writer {
    /// Becomes the database's one broker, or one node of its cluster. The reports come before all others.
    pub async fn claim(
        store: &Store,
        place: &str,
        candidate: Option<NodeConfig>,
    ) -> anyhow::Result<(Self, Vec<StoreReport>)> {
        let (seat, mut connection) = BrokerLock::take(store, place, candidate).await?;
        let (reviewer, first) = match seat.is_clustered {
            true => Some(Reconciler::start(&mut connection, seat.node).await?).unzip(),
            false => (None, None),
        };
        let (writes, loads, health, doubts, expiry_failed) = Default::default();
        let (connection, next_sweep, freshness) =
            (Some(connection), Instant::now(), Freshness::as_of(Instant::now()));
        let writer = Self {
            seat,
            reviewer,
            freshness,
            connection,
            next_sweep,
            expiry_failed,
            health,
            doubts,
            writes,
            loads,
        };
        Ok((writer, Vec::from_iter(first)))
    }

    pub fn node(&self) -> NodeId {
        self.seat.node
    }

    pub fn membership(&self) -> Option<watch::Receiver<Membership>> {
        self.reviewer.as_ref().map(|reviewer| reviewer.membership.subscribe())
    }

    /// Reviews rest while it does not hold.
    pub fn freshness(&self) -> Freshness {
        self.freshness.clone()
    }

    pub fn recorder(&self) -> StatusWriter {
        StatusWriter::new(&self.seat.store, self.seat.id)
    }

    fn author(&self) -> Option<Author> {
        self.reviewer.as_ref().map(|reviewer| reviewer.author)
    }

    /// Whether the database works.
    pub fn health(&self) -> watch::Receiver<bool> {
        self.health.subscribe()
    }

    /// Works until `jobs` is closed. The result still holds the database, for saving the sessions.
    /// `announce` sees each round's reports before anyone is answered.
    pub async fn run(
        mut self,
        mut jobs: mpsc::UnboundedReceiver<(Instant, Vec<StoreJob>)>,
        reports: mpsc::Sender<Vec<StoreReport>>,
        announce: impl Fn(&[StoreReport]),
    ) -> anyhow::Result<Self> {
        // Not before, since restoring sessions takes long. If it fails, so does the first round, which starts over.
        if let Some(connection) = &mut self.connection {
            let _ = timeout(ROUND_TIMEOUT, self.seat.forfeit_when_idle(connection)).await;
        }
        loop {
            let (mut arrived, rest_ends) = (None, self.writes.wake(Instant::now()));
            if !self.writes.is_ready() && !self.loads.is_ready() {
                tokio::select! {
                    batch = jobs.recv() => match batch {
                        Some(batch) => arrived = Some(batch),
                        None => return Ok(self),
                    },
                    () = sleep_until(rest_ends.map_or(self.next_sweep, |end| end.min(self.next_sweep)).into()) => {}
                }
            }
            // These do not wait for the round, which may be one that hangs.
            let mut at_once = Vec::new();
            while let Some((since, batch)) = arrived.take().or_else(|| jobs.try_recv().ok()) {
                for job in batch {
                    match job {
                        StoreJob::Write(ticket, write) => {
                            self.writes.push(write.permit.tenant(), since, (ticket, write))
                        }
                        StoreJob::Load(key) => self.loads.push(key.tenant, since, key),
                        StoreJob::Relay(report) => at_once.push(report),
                        StoreJob::InvalidateTenant(tenant) => {
                            at_once.push(StoreReport::Happened(vec![Effect::TenantStale(tenant)]))
                        }
                    }
                }
            }
            self.refuse_stale(&mut at_once);
            deliver(&reports, at_once).await;
            let loads = std::iter::from_fn(|| self.loads.pop()).take(MAX_LOADS).map(|(_, key)| key).collect();
            let mut round = Round { loads, reports: vec![], batch: CommitBatch::fill(|| self.writes.pop()) };
            let fault = self.attempt(&mut round).await?;
            let concluded = self.conclude(round, fault);
            announce(&concluded);
            deliver(&reports, concluded).await;
        }
    }

    fn refuse_stale(&mut self, reports: &mut Vec<StoreReport>) {
        let fault = if self.health.is_reachable() { BrokerError::Busy } else { BrokerError::StoreDown };
        if let Some(limit) = Instant::now().checked_sub(MAX_WAIT) {
            self.writes.expire(limit, |(ticket, _)| reports.push(StoreReport::Written(ticket, fault.into())));
            self.loads.expire(limit, |key| reports.push(StoreReport::Loaded(key, Err(fault))));
        }
    }

    /// Returns what the writes that are still open get, if they are not to wait for the next round. It fails only
    /// if this broker has to stop.
    async fn attempt(&mut self, round: &mut Round) -> anyhow::Result<Option<BrokerError>> {
        let sweeps = Instant::now() >= self.next_sweep;
        if sweeps {
            self.next_sweep = Instant::now() + SWEEP;
        } else if !self.health.is_reachable() {
            return Ok(Some(BrokerError::StoreDown));
        }
        let outcome = timeout(ROUND_TIMEOUT, self.perform(round, sweeps)).await;
        match outcome.unwrap_or_else(|_| Err(anyhow!("no answer in time"))) {
            Err(error) if error.is::<Displaced>() => Err(error),
            Err(error) => {
                self.health.lost(&error);
                self.doubts.extend(round.batch.doubts());
                // What it has committed without knowing is then reviewed like the changes of others.
                self.reviewer.iter_mut().for_each(|reviewer| reviewer.author = Author::fresh());
                Ok(Some(BrokerError::StoreDown))
            }
            outcome => outcome,
        }
    }

    /// The connection is kept only if everything works, so nothing is ever left half done on it.
    async fn perform(&mut self, round: &mut Round, sweeps: bool) -> anyhow::Result<Option<BrokerError>> {
        let mut connection = self.take_connection().await?;
        round.reports.extend(
            (!self.doubts.is_empty()).then(|| StoreReport::Happened(std::mem::take(&mut self.doubts))),
        );
        if sweeps {
            self.review(&mut connection, round).await?;
            self.sweep(&mut connection, round).await?;
        }
        self.load(&mut connection, round).await?;
        let mut fault = Some(BrokerError::Unwritable).filter(|_| !self.health.may_write());
        let writes = fault.is_none() && !round.batch.entries.is_empty();
        match if writes { round.batch.commit(&mut connection, self.author()).await } else { Ok(()) } {
            Ok(()) => {
                self.health.answered();
                self.connection = Some(connection);
            }
            // After a failover, a new connection may lead to the server that does take writes.
            Err(error) if Failure::of(&error) == Failure::Unwritable => {
                self.health.unwritable(&error);
                fault = Some(BrokerError::Unwritable);
            }
            Err(error) => return Err(error.into()),
        }
        Ok(fault)
    }

    async fn review(&mut self, connection: &mut PgConnection, round: &mut Round) -> sqlx::Result<()> {
        let Some(reviewer) = &mut self.reviewer else { return Ok(()) };
        match reviewer.step(connection, self.freshness.holds()).await {
            Err(error) if Failure::of(&error) == Failure::Locked => {}
            other => round.reports.extend(other?),
        }
        Ok(())
    }

    async fn sweep(&mut self, connection: &mut PgConnection, round: &mut Round) -> sqlx::Result<()> {
        let now = Timestamp::now();
        let mut overdue = loop {
            match expiry::overdue_tenants(connection, now).await {
                // Only a lock on the whole table stops a read, and then nothing else can be done either.
                Err(error) if Failure::of(&error) == Failure::Locked => {}
                other => break other?,
            }
        };
        let tenants = overdue.len();
        if self.expiry_failed {
            overdue = fastrand::choice(overdue).into_iter().collect();
        }
        if overdue.is_empty() {
            return Ok(());
        }
        self.doubts = overdue.iter().copied().map(Effect::TenantStale).collect();
        match expiry::expire(connection, overdue, self.author(), now).await {
            Ok(effects) => {
                round.reports.push(StoreReport::Happened(effects));
                (self.next_sweep, self.expiry_failed) = (Instant::now(), self.expiry_failed && tenants > 1);
            }
            Err(error) if Failure::of(&error) == Failure::Unknown => return Err(error),
            // It is another node's turn.
            Err(error) if Failure::of(&error) == Failure::Locked && self.seat.is_clustered => {
                self.expiry_failed = true
            }
            Err(error) => {
                self.health.rejected(&format!("the removal of expired topics: {}", describe(&error)));
                self.expiry_failed = true;
            }
        }
        self.doubts.clear();
        Ok(())
    }

    /// If one row is damaged, each is read alone.
    async fn load(&mut self, connection: &mut PgConnection, round: &mut Round) -> sqlx::Result<()> {
        let mut step = MAX_LOADS;
        while let Some(keys) = round.loads.chunks(step).next() {
            let found = match topics::load(connection, keys, true).await.map_err(|e| (Failure::of(&e), e)) {
                Ok(found) => found.into_iter().map(|(reading, _)| Ok(reading)).collect(),
                Err((Failure::Locked, _)) => continue,
                Err((Failure::Row, _)) if keys.len() > 1 => {
                    step = 1;
                    continue;
                }
                Err((Failure::Row, error)) => {
                    self.health.rejected(&format!("the reading of a topic: {}", describe(&error)));
                    vec![Err(BrokerError::Rejected)]
                }
                Err((_, error)) => return Err(error),
            };
            let loaded = round.loads.drain(..found.len()).zip(found);
            round.reports.extend(loaded.map(|(key, reading)| match reading {
                Ok(reading) if self.seat.is_clustered => StoreReport::Read(key, reading),
                other => StoreReport::Loaded(key, other.map(|reading| reading.found)),
            }));
        }
        Ok(())
    }

    /// Reports what the round has done, and refuses or queues again what it has not.
    fn conclude(
        &mut self,
        Round { loads, mut reports, batch }: Round,
        fault: Option<BrokerError>,
    ) -> Vec<StoreReport> {
        reports.extend(loads.into_iter().map(|key| StoreReport::Loaded(key, Err(BrokerError::StoreDown))));
        let mut postponed = Vec::new();
        for QueuedWrite { ticket, since, write, written } in batch.entries {
            match written.or_else(|| fault.map(Into::into)) {
                Some(written) => reports.push(StoreReport::Written(ticket, written)),
                None => postponed.push((since, ticket, write)),
            }
        }
        for (since, ticket, write) in postponed.into_iter().rev() {
            self.writes.put_back(write.permit.tenant(), since, (ticket, write));
        }
        batch.debts.into_iter().for_each(|(tenant, debt)| self.writes.rest(tenant, Instant::now() + debt));
        batch.rejection.into_iter().for_each(|what| self.health.rejected(&what));
        reports
    }

    pub(in crate::store) async fn take_connection(&mut self) -> anyhow::Result<PgConnection> {
        match self.connection.take() {
            Some(connection) => Ok(connection),
            None => self.seat.reconnect().await,
        }
    }
}

/// It fails only once the node has stopped, and then the jobs end too.
async fn deliver(to: &mpsc::Sender<Vec<StoreReport>>, reports: Vec<StoreReport>) {
    if !reports.is_empty() {
        let _ = to.send(reports).await;
    }
}
