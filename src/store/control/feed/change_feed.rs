//! The task of the change feed: when it reads changes, and how it batches lookups.

use std::{collections::VecDeque, time::Duration};

use anyhow::anyhow;
use sqlx::PgConnection;
use tokio::{
    sync::{Notify, mpsc},
    time::{Instant, sleep, sleep_until, timeout},
};

use super::{admission, notifications, tenant_cache::TenantCache};
use crate::{
    model::identity::AuthCause,
    node::{ControlUpdate, CredentialLookup, LookupPurpose},
    store::{cluster::Freshness, postgres::Store},
    util::time::Timestamp,
};

/// How often the feed looks for changes, in case a notification was lost.
const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// How long connecting, asking for the version, reading the changes and a batch of lookups may take. Past any of
/// these, the connection counts as lost.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const PROBE_TIMEOUT: Duration = Duration::from_secs(1);
const LOAD_TIMEOUT: Duration = Duration::from_secs(120);
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(5);
/// The least time between two queries for handshakes. A handshake that comes alone does not wait, and many that come
/// together share a query.
const LOOKUP_INTERVAL: Duration = Duration::from_millis(10);
/// The most lookups for handshakes in one query, and also the most rechecks of established sessions. Further lookups
/// wait for the next query.
const MAX_BATCH: usize = 512;

/// Turns operators' changes and the node's credential lookups into [`ControlUpdate`]s.
///
/// The server calls [`Self::step`] directly while it starts, and then spawns [`Self::run`].
pub struct ChangeFeed {
    store: Store,
    /// The connection is dropped after a failure, and the next step opens a new one.
    connection: Option<PgConnection>,
    tenants: TenantCache,
}

impl ChangeFeed {
    pub fn new(store: &Store) -> Self {
        Self { store: store.clone(), connection: None, tenants: TenantCache::default() }
    }

    /// Works until `lookups` is closed, and passes all updates and answers to `deliver`, in order.
    pub async fn run(
        mut self,
        lookups: mpsc::UnboundedReceiver<CredentialLookup>,
        freshness: Freshness,
        deliver: impl Fn(Vec<ControlUpdate>),
    ) {
        let pool = self.store.pool.clone();
        let changed = Notify::new();
        let queue = LookupQueue { incoming: lookups, rechecks: VecDeque::new(), next_query: Instant::now() };
        tokio::select! {
            () = self.serve(queue, &changed, freshness, deliver) => {}
            () = notifications::listen(&pool, &changed) => {}
        }
    }

    async fn serve(
        &mut self,
        mut queue: LookupQueue,
        changed: &Notify,
        freshness: Freshness,
        deliver: impl Fn(Vec<ControlUpdate>),
    ) {
        let mut is_failing = false;
        let mut previous_read = None;
        loop {
            let mut arrived = None;
            if queue.rechecks.is_empty() || is_failing {
                tokio::select! {
                    lookup = queue.incoming.recv() => match lookup {
                        Some(lookup) => arrived = Some(lookup),
                        None => return,
                    },
                    () = changed.notified() => {}
                    () = sleep(POLL_INTERVAL) => {}
                }
            }
            let mut batch = queue.next_batch(arrived).await;

            let mut updates = Vec::new();
            let began = std::time::Instant::now();
            let outcome = self.step_with_retry(&mut batch, &mut updates).await;
            if !is_failing && let Err(error) = &outcome {
                tracing::error!("cannot read credentials and policy, so no new session is admitted: {error}");
            }
            is_failing = outcome.is_err();

            // The batch still holds lookups only if the step has failed. The recheck of an established session is
            // queued again until the database is back, but a handshake is refused.
            for lookup in batch {
                if lookup.purpose == LookupPurpose::Recheck {
                    queue.rechecks.push_back(lookup);
                } else {
                    let error = AuthCause::StoreDown.with_detail("the database is not reachable");
                    updates.push(ControlUpdate::LookupAnswered(lookup, Err(error)));
                }
            }
            if !updates.is_empty() {
                deliver(updates);
            }
            // A change is in force only once the sessions that it affects are rechecked, which the next step does. So
            // `freshness` is renewed with the start time of the previous successful step.
            if !is_failing && let Some(read_at) = previous_read.replace(began) {
                freshness.renew(read_at);
            }
        }
    }

    /// Runs [`Self::step`], and retries once on a new connection if it fails on one that was already open, because that
    /// connection may have died since its last use.
    async fn step_with_retry(
        &mut self,
        batch: &mut Vec<CredentialLookup>,
        updates: &mut Vec<ControlUpdate>,
    ) -> anyhow::Result<()> {
        let was_connected = self.connection.is_some();
        match self.step(batch, updates).await {
            Err(_) if was_connected => self.step(batch, updates).await,
            outcome => outcome,
        }
    }

    /// Adds to `updates` what has changed, and then an answer for each lookup, which it takes out of `batch`.
    pub async fn step(
        &mut self,
        batch: &mut Vec<CredentialLookup>,
        updates: &mut Vec<ControlUpdate>,
    ) -> anyhow::Result<()> {
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => within(CONNECT_TIMEOUT, self.store.connect("coapost feed")).await?,
        };
        if !within(PROBE_TIMEOUT, self.tenants.is_current(&mut connection)).await? {
            updates.extend(within(LOAD_TIMEOUT, self.tenants.catch_up(&mut connection)).await?);
        }
        if !batch.is_empty() {
            let admitting =
                admission::admit(&mut connection, &self.store.vault, &self.tenants, batch, Timestamp::now());
            let answers = within(LOOKUP_TIMEOUT, admitting).await?;
            for (lookup, answer) in batch.drain(..).zip(answers) {
                updates.push(ControlUpdate::LookupAnswered(lookup, answer));
            }
        }
        self.connection = Some(connection);
        Ok(())
    }
}

/// The lookups that wait for a query. Rechecks have their own queue, so that many of them delay no handshake.
struct LookupQueue {
    incoming: mpsc::UnboundedReceiver<CredentialLookup>,
    /// The rechecks of live sessions. The node bounds their number by that of its sessions.
    rechecks: VecDeque<CredentialLookup>,
    /// The earliest time for the next query for handshakes.
    next_query: Instant,
}

impl LookupQueue {
    /// Collects the lookups for one query. `arrived` is one that was just taken from `incoming`.
    async fn next_batch(&mut self, mut arrived: Option<CredentialLookup>) -> Vec<CredentialLookup> {
        if arrived.as_ref().is_some_and(|lookup| lookup.purpose != LookupPurpose::Recheck) {
            if Instant::now() < self.next_query && self.incoming.len() < MAX_BATCH {
                sleep_until(self.next_query).await;
            }
            self.next_query = Instant::now() + LOOKUP_INTERVAL;
        }
        let mut batch = Vec::new();
        while batch.len() < MAX_BATCH
            && let Some(lookup) = arrived.take().or_else(|| self.incoming.try_recv().ok())
        {
            if lookup.purpose == LookupPurpose::Recheck {
                self.rechecks.push_back(lookup);
            } else {
                batch.push(lookup);
            }
        }
        batch.extend(self.rechecks.drain(..self.rechecks.len().min(MAX_BATCH)));
        batch
    }
}

async fn within<T>(limit: Duration, work: impl Future<Output = sqlx::Result<T>>) -> anyhow::Result<T> {
    match timeout(limit, work).await {
        Ok(result) => Ok(result?),
        Err(_elapsed) => Err(anyhow!("no answer in time")),
    }
}
