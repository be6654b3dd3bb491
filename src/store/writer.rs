//! The group commit: one connection that takes whatever has queued up, with no fixed wait.
//!
//! Cache loads and expiry go through it too, so that the broker hears of everything in commit order.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, anyhow, bail};
use sqlx::{Connection, PgConnection};
use tokio::{
    sync::{mpsc, watch},
    time::{sleep, sleep_until, timeout},
};

use super::{
    BROKER_LOCK, LOCK_CLASS, Recorder, Store,
    fair::FairQueue,
    publish,
    topics::{self, Applied},
};
use crate::{
    broker::{Change, Effect, Fault, Job, Key, Report, Write, Written},
    identity::TenantId,
    random,
    time::Timestamp,
};

/// A job that has waited this long is refused, and a round that takes this long is given up. Together they
/// keep the answer within five seconds when the database is away.
const MAX_WAIT: Duration = Duration::from_millis(1500);
const ROUND_TIMEOUT: Duration = Duration::from_secs(3);
/// The bounds of one round.
const MAX_WRITES: usize = 1024;
const MAX_WRITE_BYTES: usize = 8 << 20;
/// Each segment of a path can be a topic to create.
const MAX_WRITE_SEGMENTS: usize = 4096;
const MAX_LOADS: usize = 128;
/// How long a tenant's writes wait for each topic that its removals looked at, refused ones too. Other tenants
/// get the connection meanwhile.
const REST_PER_TOPIC: Duration = Duration::from_micros(5);
/// How often expired topics are looked for. It also shows whether the database is there.
const SWEEP: Duration = Duration::from_millis(250);
/// How long the connection of a broker that was just killed gets to release the lock.
const TAKEOVER: Duration = Duration::from_secs(3);

pub struct Writer {
    store: Store,
    /// Of this broker's row in `brokers`.
    id: i64,
    /// Tells this broker's connections from all others.
    name: String,
    connection: Option<PgConnection>,
    next_sweep: Instant,
    /// Whether the last round worked.
    up: watch::Sender<bool>,
    writes: FairQueue<Write>,
    loads: FairQueue<Key>,
}

/// Two brokers with a cache each would give wrong answers, so the earlier one stops.
#[derive(Debug, thiserror::Error)]
#[error("another broker has taken over this database")]
struct Displaced;

/// One round's work and what has come of it so far.
#[derive(Default)]
struct Round {
    writes: Vec<Write>,
    loads: Vec<Key>,
    /// What precedes the writes.
    reports: Vec<Report>,
    written: Vec<Option<Written>>,
    /// Effects to report if the round breaks off now, since a commit may have gone through.
    doubts: Vec<Effect>,
    writing: bool,
    /// When each write was queued.
    since: Vec<Instant>,
    /// How many of the last writes were not begun. Only a round with a removal leaves any.
    postponed: usize,
    examined: HashMap<TenantId, usize>,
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
        let (writes, loads) = Default::default();
        Ok(Self {
            store: store.clone(),
            id,
            name,
            connection: Some(connection),
            next_sweep: began,
            up: watch::Sender::new(true),
            writes,
            loads,
        })
    }

    pub fn recorder(&self) -> Recorder {
        Recorder::new(&self.store, self.id)
    }

    /// Whether the database works.
    pub fn health(&self) -> watch::Receiver<bool> {
        self.up.subscribe()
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
                        Job::Write(write) => self.writes.push(write.permit.tenant(), since, write),
                        Job::Load(key) => self.loads.push(key.tenant, since, key),
                        Job::Doubt(tenant) => {
                            at_once.push(Report::Happened(vec![Effect::TenantInDoubt(tenant)]))
                        }
                    }
                }
            }
            self.refuse_stale(&mut at_once);
            deliver(&reports, at_once).await;
            let mut round = self.fill();
            self.attempt(&mut round).await?;
            self.put_back(&mut round);
            deliver(&reports, round.into_reports()).await;
        }
    }

    fn refuse_stale(&mut self, reports: &mut Vec<Report>) {
        let fault = if *self.up.borrow() { Fault::Busy } else { Fault::StoreDown };
        if let Some(limit) = Instant::now().checked_sub(MAX_WAIT) {
            self.writes
                .expire(limit, |write| reports.push(Report::Written(write.permit.tenant(), fault.into())));
            self.loads.expire(limit, |key| reports.push(Report::Loaded(key, Err(fault))));
        }
    }

    fn fill(&mut self) -> Round {
        let mut round = Round::default();
        round.loads.extend(std::iter::from_fn(|| self.loads.pop()).take(MAX_LOADS).map(|(_, key)| key));
        let (mut bytes, mut segments) = (0, 0);
        while round.writes.len() < MAX_WRITES
            && bytes < MAX_WRITE_BYTES
            && segments < MAX_WRITE_SEGMENTS
            && let Some((since, write)) = self.writes.pop()
        {
            if let Change::Publish(publication) = &write.change {
                bytes += publication.payload.len();
            }
            segments += write.permit.topic().segments().count();
            round.since.push(since);
            round.writes.push(write);
            round.written.push(None);
        }
        round
    }

    /// Queues the writes that a round left for the next, and makes tenants rest for their large removals.
    fn put_back(&mut self, round: &mut Round) {
        for _ in 0..round.postponed {
            if let (Some(write), Some(since)) = (round.writes.pop(), round.since.pop()) {
                self.writes.put_back(write.permit.tenant(), since, write);
            }
        }
        for (tenant, topics) in round.examined.drain().filter(|(_, topics)| *topics > 0) {
            self.writes.rest(tenant, Instant::now() + REST_PER_TOPIC * topics as u32);
        }
    }

    /// Fails only if this broker has to stop.
    async fn attempt(&mut self, round: &mut Round) -> anyhow::Result<()> {
        let sweeps = Instant::now() >= self.next_sweep;
        if sweeps {
            self.next_sweep = Instant::now() + SWEEP;
        } else if !*self.up.borrow() {
            return Ok(());
        }
        match timeout(ROUND_TIMEOUT, self.perform(round, sweeps))
            .await
            .unwrap_or_else(|_| Err(anyhow!("no answer in time")))
        {
            Ok(()) if !self.up.send_replace(true) => tracing::info!("the database is back"),
            Ok(()) => {}
            Err(error) if error.is::<Displaced>() => return Err(error),
            Err(error) => {
                if self.up.send_replace(false) {
                    tracing::error!("the database has failed, so requests that need it get 5.03: {error}");
                }
            }
        }
        Ok(())
    }

    /// The connection is kept only if everything works, so nothing is ever left half done on it.
    async fn perform(&mut self, round: &mut Round, sweeps: bool) -> anyhow::Result<()> {
        let mut connection = self.take_connection().await?;
        let now = Timestamp::now();
        let overdue =
            if sweeps { topics::overdue_tenants(&mut connection, now).await? } else { BTreeSet::new() };
        if !overdue.is_empty() {
            round.doubts = overdue.iter().copied().map(Effect::TenantInDoubt).collect();
            round.reports.push(Report::Happened(topics::expire(&mut connection, overdue, now).await?));
            round.doubts.clear();
            self.next_sweep = Instant::now();
        }
        if !round.loads.is_empty() {
            let found = topics::load(&mut connection, &round.loads, true).await?;
            let loaded = round.loads.drain(..).zip(found);
            round.reports.extend(
                loaded.map(|(key, found)| Report::Loaded(key, Ok(found.map(|(topic, _)| Arc::new(topic))))),
            );
        }
        round.writing = true;
        let mut outcome = round.commit(&mut connection).await;
        // An operator's command can lock the same rows in another order. PostgreSQL then undoes one of the two.
        if outcome.as_ref().is_err_and(|error| {
            error.as_database_error().and_then(|e| e.code()).is_some_and(|code| code == "40P01")
        }) {
            outcome = round.commit(&mut connection).await;
        }
        outcome?;
        self.connection = Some(connection);
        Ok(())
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

impl Round {
    async fn commit(&mut self, connection: &mut PgConnection) -> sqlx::Result<()> {
        let now = Timestamp::now();
        if self.written.iter().all(Option::is_none) {
            publish::commit(connection, &self.writes, &mut self.written, now).await?;
        }
        let (open, rest): (Vec<_>, Vec<_>) =
            self.written.iter_mut().zip(&self.writes).filter(|(report, _)| report.is_none()).unzip();
        if !rest.is_empty() {
            let mut transaction = connection.begin().await?;
            let Applied { written, examined } = topics::apply(&mut transaction, &rest, now).await?;
            transaction.commit().await?;
            (self.postponed, self.examined) = (rest.len() - written.len(), examined);
            open.into_iter().zip(written).for_each(|(slot, report)| *slot = Some(report));
        }
        Ok(())
    }

    /// Whatever has no report yet has failed.
    fn into_reports(mut self) -> Vec<Report> {
        self.reports.extend((!self.doubts.is_empty()).then_some(Report::Happened(self.doubts)));
        self.reports.extend(self.loads.into_iter().map(|key| Report::Loaded(key, Err(Fault::StoreDown))));
        for (report, write) in self.written.into_iter().zip(&self.writes) {
            let doubt = || match write.change {
                Change::Remove => Effect::TenantInDoubt(write.permit.tenant()),
                _ => Effect::InDoubt(write.key()),
            };
            let failed = || Written {
                outcome: Err(Fault::StoreDown),
                effects: self.writing.then(doubt).into_iter().collect(),
            };
            self.reports.push(Report::Written(write.permit.tenant(), report.unwrap_or_else(failed)));
        }
        self.reports
    }
}
