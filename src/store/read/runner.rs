//! Runs the broker's searches and queries beside the group commit, each as a task.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::{runtime::Handle, sync::mpsc, time::timeout};

use super::{limiter::ConcurrencyLimiter, listing, logs::StreamStore, values};
use crate::{
    broker::{BrokerError, JobId, Query, QueryResult, StoreJob, StoreReport},
    model::identity::TenantId,
    store::postgres::database::Store,
};

/// How many walks over topics or registrations are under way at once: in all, and for one tenant.
const AT_ONCE: usize = 4;
const AT_ONCE_FOR_TENANT: usize = 2;
const WALK_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub struct QueryRunner {
    /// Where the tasks run, whichever thread starts them.
    runtime: Handle,
    store: Store,
    logs: StreamStore,
    turns: Arc<ConcurrencyLimiter>,
    reports: mpsc::Sender<Vec<StoreReport>>,
    /// It does not keep the writer running.
    writer: mpsc::WeakUnboundedSender<(Instant, Vec<StoreJob>)>,
}

impl QueryRunner {
    pub fn new(
        (store, logs): (Store, StreamStore),
        reports: mpsc::Sender<Vec<StoreReport>>,
        writer: mpsc::WeakUnboundedSender<(Instant, Vec<StoreJob>)>,
    ) -> Self {
        let turns = Arc::new(ConcurrencyLimiter::new(AT_ONCE, AT_ONCE_FOR_TENANT));
        Self { runtime: Handle::current(), store, logs, turns, reports, writer }
    }

    pub fn ask(&self, ticket: JobId, query: Query) {
        let own = self.clone();
        self.runtime.spawn(async move {
            let finding = own.answer(&query).await;
            let is_ordered = finding.is_ok() && matches!(query, Query::Values { .. });
            let report = StoreReport::Answered(ticket, finding);
            match own.writer.upgrade().filter(|_| is_ordered) {
                Some(writer) => drop(writer.send((Instant::now(), vec![StoreJob::Relay(report)]))),
                None => drop(own.reports.send(vec![report]).await),
            }
        });
    }

    async fn answer(&self, query: &Query) -> Result<QueryResult, BrokerError> {
        match query {
            Query::Search(search) => {
                let listing = listing::list(&self.store, search);
                self.walk(query.tenant(), listing).await.map(QueryResult::Listing)
            }
            Query::Values { scope, after, since, size } => {
                let reading = values::read(&self.store.pool, scope, (after, *since), size);
                self.walk(scope.tenant(), reading).await.map(QueryResult::Page)
            }
            Query::Records { scope, partition, start, size } => {
                let shows = |topic: &_| scope.covers(topic);
                self.logs.read((scope.tenant(), *partition), *start, size, shows).await.map(QueryResult::Page)
            }
            Query::Cursor(cursor, step) => self.logs.step(cursor, *step).await.map(QueryResult::Offset),
        }
    }

    async fn walk<T>(
        &self,
        tenant: TenantId,
        work: impl Future<Output = Result<T, BrokerError>>,
    ) -> Result<T, BrokerError> {
        self.turns
            .run(tenant, async { timeout(WALK_TIMEOUT, work).await.unwrap_or(Err(BrokerError::Busy)) })
            .await
    }
}
