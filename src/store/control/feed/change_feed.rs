//! The task of the change feed: the loops that read changes, compile policies, and read and store credentials.

use std::{
    convert::Infallible,
    sync::{Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

use tokio::{
    sync::{Notify, mpsc},
    task::spawn_blocking,
    time::{sleep, timeout, timeout_at},
};

use super::{
    admission::decide,
    changes::ChangeReader,
    connection::FeedConnection,
    credential_rows,
    lookups::MAX_BATCH,
    notifications,
    policies::{self, PolicySize, PolicySource},
    state::FeedState,
};
use crate::{
    model::identity::{Admission, AuthError},
    node::{ControlUpdate, CredentialLookup},
    store::{
        cluster::Freshness,
        postgres::{Store, failure::describe},
    },
    util::time::{Now, Timestamp},
};

/// How often the feed looks for changes in case a notification was lost, and how long it waits after a failure.
const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// The least time between two queries for handshakes. A handshake that comes alone does not wait, and many that come
/// together share a query.
const LOOKUP_INTERVAL: Duration = Duration::from_millis(10);
/// After this long without a lookup, the query runs for an empty batch, so that no firewall drops the connection as
/// idle.
const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(30);

/// Turns operators' changes and the node's credential lookups into [`ControlUpdate`]s.
///
/// The server calls [`Self::catch_up`] and [`Self::recheck`] while it starts, and then spawns [`Self::run`].
pub struct ChangeFeed {
    store: Store,
    state: FeedState,
    changes: ChangeReader,
    lookups: FeedConnection,
}

impl ChangeFeed {
    pub fn new(store: &Store) -> Self {
        Self {
            store: store.clone(),
            state: FeedState::new(store.vault.clone()),
            changes: ChangeReader::new(store),
            lookups: FeedConnection::for_reading(store, "coapost feed lookups"),
        }
    }

    /// Returns all that has changed since the last call, with every policy compiled.
    pub async fn catch_up(&mut self) -> anyhow::Result<Vec<ControlUpdate>> {
        let changes = self.changes.read().await?;
        self.state.changes_read(changes);
        for size in [PolicySize::Small, PolicySize::Large] {
            while let Some(source) = self.state.tenants.start_compiling(size) {
                let text = policies::read_text(&self.store, &source).await?;
                let policy = policies::compile(&source, text).await;
                self.state.policy_compiled(source.tenant, policy);
            }
        }
        Ok(std::mem::take(&mut self.state.updates))
    }

    /// Checks the credentials of saved sessions again, and returns the answers in order. It enrols no device and
    /// records no certificate.
    pub async fn recheck(
        &mut self,
        lookups: &[CredentialLookup],
    ) -> anyhow::Result<Vec<Result<Admission, AuthError>>> {
        let lookups: Vec<&CredentialLookup> = lookups.iter().collect();
        let rows = credential_rows::read(&mut self.lookups, &lookups).await?;
        let now = Timestamp::now();
        let mut answers = Vec::new();
        for (lookup, row) in lookups.iter().zip(&rows) {
            answers.push(decide(&lookup.credential, row, &self.store.vault, &self.state.tenants, now));
        }
        Ok(answers)
    }

    /// Works until `lookups` is closed, and passes all updates and answers to `deliver`, in order.
    pub async fn run(
        self,
        lookups: mpsc::UnboundedReceiver<CredentialLookup>,
        freshness: Freshness,
        deliver: impl Fn(Vec<ControlUpdate>),
    ) {
        let feed = RunningFeed {
            store: self.store,
            state: Mutex::new(self.state),
            state_changed: Notify::new(),
            unfinished_reads: Mutex::default(),
            deliver,
        };
        let notified = Notify::new();
        tokio::select! {
            () = feed.receive_lookups(lookups) => {}
            () = notifications::listen(&feed.store.pool, &notified) => {}
            _ = feed.read_changes(self.changes, &notified, freshness) => {}
            _ = feed.compile_policies(PolicySize::Small) => {}
            _ = feed.compile_policies(PolicySize::Large) => {}
            _ = feed.read_credentials(self.lookups) => {}
            _ = feed.store_credentials() => {}
            _ = feed.run_timer() => {}
        }
    }
}

/// What the loops of [`ChangeFeed::run`] share. They all run in one task, so its locks are never contended.
struct RunningFeed<D> {
    store: Store,
    state: Mutex<FeedState>,
    state_changed: Notify,
    unfinished_reads: Mutex<UnfinishedReads>,
    deliver: D,
}

/// The start times of the reads of credentials and of a policy's text that have not succeeded yet. An operator's change
/// may not be in force until they do, so [`Freshness`] is not renewed past these times.
#[derive(Default)]
struct UnfinishedReads {
    credentials: Option<Instant>,
    policy_text: Option<Instant>,
}

impl<D: Fn(Vec<ControlUpdate>)> RunningFeed<D> {
    async fn receive_lookups(&self, mut lookups: mpsc::UnboundedReceiver<CredentialLookup>) {
        let mut arrived = Vec::new();
        while lookups.recv_many(&mut arrived, MAX_BATCH).await > 0 {
            let now = Instant::now();
            self.change(|state| {
                for lookup in arrived.drain(..) {
                    state.add(lookup, now);
                }
            });
        }
    }

    async fn read_changes(
        &self,
        mut reader: ChangeReader,
        notified: &Notify,
        freshness: Freshness,
    ) -> Infallible {
        let mut is_failing = false;
        let mut previous_read = None;
        loop {
            tokio::select! {
                () = notified.notified() => {}
                () = self.wait_for(|state| state.needs_changes().then_some(())), if !is_failing => {}
                () = sleep(POLL_INTERVAL) => {}
            }
            let began = Instant::now();
            self.change(FeedState::begin_changes);
            match reader.read().await {
                Ok(changes) => {
                    is_failing = false;
                    self.change(|state| state.changes_read(changes));
                    // A change is in force only once the sessions that it affects are rechecked, which follows its
                    // reading. So `freshness` is renewed with the start time of the previous successful reading.
                    if let Some(read_at) = previous_read.replace(began) {
                        let unfinished_reads = lock(&self.unfinished_reads);
                        let stalled_since = [unfinished_reads.credentials, unfinished_reads.policy_text]
                            .into_iter()
                            .flatten();
                        freshness.renew(stalled_since.fold(read_at, Instant::min));
                    }
                }
                Err(error) => {
                    if !is_failing {
                        tracing::error!(
                            "cannot read changes to credentials and policy: {}",
                            describe(&error)
                        );
                    }
                    is_failing = true;
                    self.change(FeedState::changes_failed);
                }
            }
        }
    }

    async fn compile_policies(&self, size: PolicySize) -> Infallible {
        loop {
            let source = self.wait_for(|state| state.tenants.start_compiling(size)).await;
            let text = match size {
                PolicySize::Small => policies::read_text(&self.store, &source).await.unwrap_or_default(),
                PolicySize::Large => self.read_large_policy(&source).await,
            };
            let policy = policies::compile(&source, text).await;
            self.change(|state| state.policy_compiled(source.tenant, policy));
        }
    }

    /// Reads a policy's text from the database, and tries again until that succeeds.
    async fn read_large_policy(&self, source: &PolicySource) -> Option<String> {
        lock(&self.unfinished_reads).policy_text = Some(Instant::now());
        let mut text = policies::read_text(&self.store, source).await;
        if let Err(error) = &text {
            tracing::error!(tenant = source.tenant_name, "cannot read the new policy: {}", describe(error));
        }
        while text.is_err() {
            sleep(POLL_INTERVAL).await;
            text = policies::read_text(&self.store, source).await;
        }
        lock(&self.unfinished_reads).policy_text = None;
        text.unwrap_or_default()
    }

    async fn read_credentials(&self, mut connection: FeedConnection) -> Infallible {
        let mut is_failing = false;
        loop {
            let began = Instant::now();
            lock(&self.unfinished_reads).credentials.get_or_insert(began);
            let batch = self.change(|state| state.reads.take_batch());
            let lookups: Vec<&CredentialLookup> = batch.iter().map(|pending| &pending.lookup).collect();
            let rows = match credential_rows::read(&mut connection, &lookups).await {
                Ok(rows) => rows,
                Err(error) => {
                    if !is_failing {
                        tracing::error!(
                            "cannot read credentials, so no new session is admitted: {}",
                            describe(&error)
                        );
                    }
                    is_failing = true;
                    self.change(|state| state.read_failed(batch));
                    sleep(POLL_INTERVAL).await;
                    continue;
                }
            };
            is_failing = false;
            lock(&self.unfinished_reads).credentials = None;
            let now = Timestamp::now();
            self.change(|state| {
                for (pending, row) in batch.into_iter().zip(rows) {
                    state.row_read(pending, row, now);
                }
            });

            let any = self.wait_for(|state| (!state.reads.is_empty()).then_some(()));
            let _ = timeout(KEEP_ALIVE_INTERVAL, any).await;
            let next_query = began + LOOKUP_INTERVAL;
            if Instant::now() < next_query {
                let urgent = self.wait_for(|state| state.reads.is_urgent().then_some(()));
                let _ = timeout_at(next_query.into(), urgent).await;
            }
        }
    }

    async fn store_credentials(&self) -> Infallible {
        let mut connection = FeedConnection::for_writing(&self.store, "coapost feed enrolments");
        loop {
            let batch = self.wait_for(|state| state.writes.take_batch()).await;
            let rows: Vec<_> =
                batch.iter().map(|write| (&*write.pending.lookup.credential, write.new)).collect();
            let result = credential_rows::store(&mut connection, &rows, Timestamp::now()).await;
            self.change(|state| state.written(batch, result, Now::read()));
        }
    }

    async fn run_timer(&self) -> Infallible {
        loop {
            sleep(POLL_INTERVAL).await;
            let unused = self.change(|state| {
                state.on_timer(Instant::now());
                state.tenants.take_unused_policies()
            });
            if !unused.is_empty() {
                spawn_blocking(move || drop(unused));
            }
        }
    }

    /// Calls `action` on the state, delivers the updates that result, and wakes the loops that wait.
    fn change<T>(&self, action: impl FnOnce(&mut FeedState) -> T) -> T {
        let mut state = lock(&self.state);
        let result = action(&mut state);
        if !state.updates.is_empty() {
            (self.deliver)(std::mem::take(&mut state.updates));
        }
        self.state_changed.notify_waiters();
        result
    }

    /// Calls `take` at once and after each change of the state, until it returns something.
    async fn wait_for<T>(&self, take: impl Fn(&mut FeedState) -> Option<T>) -> T {
        loop {
            let changed = self.state_changed.notified();
            let taken = take(&mut lock(&self.state));
            match taken {
                Some(taken) => return taken,
                None => changed.await,
            }
        }
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
