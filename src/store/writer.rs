//! The group commit: one connection that takes whatever has queued up, with no fixed wait.
//!
//! Cache loads and expiry go through it too, so that the broker hears of everything in commit order.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, anyhow, bail};
use sqlx::PgConnection;
use tokio::{
    sync::{mpsc, watch},
    time::{sleep, sleep_until, timeout},
};

use super::{
    BROKER_LOCK, LOCK_CLASS, Recorder, Store,
    batch::{Batch, Entry},
    expiry,
    failure::{Failure, describe},
    fair::FairQueue,
    health::Health,
    topics,
};
use crate::{
    broker::{Effect, Fault, Job, Key, Report, Ticket, Write},
    random,
    time::Timestamp,
};

/// A job that has waited this long is refused, and a round that takes this long is given up. Together they
/// keep the answer within five seconds when the database is away.
const MAX_WAIT: Duration = Duration::from_millis(1500);
const ROUND_TIMEOUT: Duration = Duration::from_secs(3);
/// The most loads in one round.
const MAX_LOADS: usize = 128;
/// How often expired topics are looked for. It also shows whether the database is there.
const SWEEP: Duration = Duration::from_millis(250);
/// How long the connection of a broker that was just killed gets to release the lock.
const TAKEOVER: Duration = Duration::from_secs(3);
/// All tenants wait while a statement does, so it soon gives way.
const IMPATIENCE: &str = "SET lock_timeout = '20ms'";

pub struct Writer {
    store: Store,
    /// Of this broker's row in `brokers`.
    id: i64,
    /// Tells this broker's connections from all others.
    name: String,
    connection: Option<PgConnection>,
    next_sweep: Instant,
    /// After a failure, each sweep takes one tenant, so that one's bad row keeps no other's topics alive.
    expiry_failed: bool,
    health: Health,
    /// What a round that broke off may have changed. The cache keeps serving it until it can be read again.
    doubts: Vec<Effect>,
    writes: FairQueue<(Ticket, Write)>,
    loads: FairQueue<Key>,
}

/// Two brokers with a cache each would give wrong answers, so the earlier one stops.
#[derive(Debug, thiserror::Error)]
#[error("another broker has taken over this database")]
struct Displaced;

/// One round's work and what has come of it so far.
struct Round {
    loads: Vec<Key>,
    /// What precedes the writes.
    reports: Vec<Report>,
    batch: Batch,
}

impl Writer {
    /// Becomes the database's one broker.
    pub async fn claim(store: &Store) -> anyhow::Result<Self> {
        let name = format!("coapost writer {:016x}", u64::from_be_bytes(random::bytes()));
        let mut connection = store.connect(&name).await.context("cannot connect to the database")?;
        let began = Instant::now();
        while !try_lock(&mut connection).await? {
            if began.elapsed() > TAKEOVER {
                bail!(
                    "another broker is running on this database; two would each miss the other's publishes"
                );
            }
            sleep(Duration::from_millis(50)).await;
        }
        let query =
            "WITH earlier AS (DELETE FROM brokers) INSERT INTO brokers (started) VALUES ($1) RETURNING id";
        let id = sqlx::query_scalar(query).bind(Timestamp::now().0).fetch_one(&mut connection).await?;
        sqlx::query(IMPATIENCE).execute(&mut connection).await?;
        let (writes, loads, health, doubts) = Default::default();
        let (store, connection) = (store.clone(), Some(connection));
        Ok(Self {
            store,
            id,
            name,
            connection,
            next_sweep: began,
            expiry_failed: false,
            health,
            doubts,
            writes,
            loads,
        })
    }

    pub fn recorder(&self) -> Recorder {
        Recorder::new(&self.store, self.id)
    }

    /// Whether the database works.
    pub fn health(&self) -> watch::Receiver<bool> {
        self.health.subscribe()
    }

    /// Works until `jobs` is closed. The result still holds the database, for saving the sessions.
    pub async fn run(
        mut self,
        mut jobs: mpsc::UnboundedReceiver<(Instant, Vec<Job>)>,
        reports: mpsc::Sender<Vec<Report>>,
    ) -> anyhow::Result<Self> {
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
                        Job::Write(ticket, write) => {
                            self.writes.push(write.permit.tenant(), since, (ticket, write))
                        }
                        Job::Load(key) => self.loads.push(key.tenant, since, key),
                        Job::Relay(report) => at_once.push(report),
                        Job::Doubt(tenant) => {
                            at_once.push(Report::Happened(vec![Effect::TenantInDoubt(tenant)]))
                        }
                    }
                }
            }
            self.refuse_stale(&mut at_once);
            deliver(&reports, at_once).await;
            let loads = std::iter::from_fn(|| self.loads.pop()).take(MAX_LOADS).map(|(_, key)| key).collect();
            let mut round = Round { loads, reports: vec![], batch: Batch::fill(|| self.writes.pop()) };
            let fault = self.attempt(&mut round).await?;
            deliver(&reports, self.conclude(round, fault)).await;
        }
    }

    fn refuse_stale(&mut self, reports: &mut Vec<Report>) {
        let fault = if self.health.is_reachable() { Fault::Busy } else { Fault::StoreDown };
        if let Some(limit) = Instant::now().checked_sub(MAX_WAIT) {
            self.writes.expire(limit, |(ticket, _)| reports.push(Report::Written(ticket, fault.into())));
            self.loads.expire(limit, |key| reports.push(Report::Loaded(key, Err(fault))));
        }
    }

    /// Returns what the writes that are still open get, if they are not to wait for the next round. It fails only
    /// if this broker has to stop.
    async fn attempt(&mut self, round: &mut Round) -> anyhow::Result<Option<Fault>> {
        let sweeps = Instant::now() >= self.next_sweep;
        if sweeps {
            self.next_sweep = Instant::now() + SWEEP;
        } else if !self.health.is_reachable() {
            return Ok(Some(Fault::StoreDown));
        }
        let outcome = timeout(ROUND_TIMEOUT, self.perform(round, sweeps)).await;
        match outcome.unwrap_or_else(|_| Err(anyhow!("no answer in time"))) {
            Err(error) if error.is::<Displaced>() => Err(error),
            Err(error) => {
                self.health.lost(&error);
                self.doubts.extend(round.batch.doubts());
                Ok(Some(Fault::StoreDown))
            }
            outcome => outcome,
        }
    }

    /// The connection is kept only if everything works, so nothing is ever left half done on it.
    async fn perform(&mut self, round: &mut Round, sweeps: bool) -> anyhow::Result<Option<Fault>> {
        let mut connection = self.take_connection().await?;
        round
            .reports
            .extend((!self.doubts.is_empty()).then(|| Report::Happened(std::mem::take(&mut self.doubts))));
        if sweeps {
            self.sweep(&mut connection, round).await?;
        }
        self.load(&mut connection, round).await?;
        let mut fault = Some(Fault::Unwritable).filter(|_| !self.health.may_write());
        let writes = fault.is_none() && !round.batch.entries.is_empty();
        match if writes { round.batch.commit(&mut connection).await } else { Ok(()) } {
            Ok(()) => {
                self.health.answered();
                self.connection = Some(connection);
            }
            // After a failover, a new connection may lead to the server that does take writes.
            Err(error) if Failure::of(&error) == Failure::Unwritable => {
                self.health.unwritable(&error);
                fault = Some(Fault::Unwritable);
            }
            Err(error) => return Err(error.into()),
        }
        Ok(fault)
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
        self.doubts = overdue.iter().copied().map(Effect::TenantInDoubt).collect();
        match expiry::expire(connection, overdue, now).await {
            Ok(effects) => {
                round.reports.push(Report::Happened(effects));
                (self.next_sweep, self.expiry_failed) = (Instant::now(), self.expiry_failed && tenants > 1);
            }
            Err(error) if Failure::of(&error) == Failure::Unknown => return Err(error),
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
                Ok(found) => {
                    found.into_iter().map(|found| Ok(found.map(|(topic, _)| Arc::new(topic)))).collect()
                }
                Err((Failure::Locked, _)) => continue,
                Err((Failure::Row, _)) if keys.len() > 1 => {
                    step = 1;
                    continue;
                }
                Err((Failure::Row, error)) => {
                    self.health.rejected(&format!("the reading of a topic: {}", describe(&error)));
                    vec![Err(Fault::Rejected)]
                }
                Err((_, error)) => return Err(error),
            };
            let loaded = round.loads.drain(..found.len()).zip(found);
            round.reports.extend(loaded.map(|(key, found)| Report::Loaded(key, found)));
        }
        Ok(())
    }

    /// Reports what the round has done, and refuses or queues again what it has not.
    fn conclude(&mut self, Round { loads, mut reports, batch }: Round, fault: Option<Fault>) -> Vec<Report> {
        reports.extend(loads.into_iter().map(|key| Report::Loaded(key, Err(Fault::StoreDown))));
        let mut postponed = Vec::new();
        for Entry { ticket, since, write, written } in batch.entries {
            match written.or_else(|| fault.map(Into::into)) {
                Some(written) => reports.push(Report::Written(ticket, written)),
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

    pub(super) async fn take_connection(&mut self) -> anyhow::Result<PgConnection> {
        if let Some(connection) = self.connection.take() {
            return Ok(connection);
        }
        let mut connection = self.store.connect(&self.name).await?;
        // Once the earlier connection is gone, nothing that was sent on it can still commit.
        let query = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = $1 AND pid <> pg_backend_pid()";
        sqlx::query(query).bind(&self.name).execute(&mut connection).await?;
        loop {
            let locked = try_lock(&mut connection).await?;
            let latest: Option<i64> =
                sqlx::query_scalar("SELECT max(id) FROM brokers").fetch_one(&mut connection).await?;
            if latest != Some(self.id) {
                return Err(Displaced.into());
            }
            if locked {
                sqlx::query(IMPATIENCE).execute(&mut connection).await?;
                return Ok(connection);
            }
            sleep(Duration::from_millis(20)).await;
        }
    }

    pub(super) fn store(&self) -> &Store {
        &self.store
    }
}

/// It fails only once the node has stopped, and then the jobs end too.
async fn deliver(to: &mpsc::Sender<Vec<Report>>, reports: Vec<Report>) {
    if !reports.is_empty() {
        let _ = to.send(reports).await;
    }
}

async fn try_lock(connection: &mut PgConnection) -> sqlx::Result<bool> {
    sqlx::query_scalar("SELECT pg_try_advisory_lock($1, $2)")
        .bind(LOCK_CLASS)
        .bind(BROKER_LOCK)
        .fetch_one(connection)
        .await
}
