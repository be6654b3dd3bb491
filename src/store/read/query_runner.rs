//! Runs each of the broker's queries as a task on a pooled connection, concurrently with the writer's group commit.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use sqlx::PgPool;
use tokio::{runtime::Handle, sync::mpsc, time::timeout};

use super::{
    directory_lookup, last_values, limiter::ConcurrencyLimiter, listing_size::ListingSize,
    stream_store::StreamStore, topic_listing,
};
use crate::{
    broker::{BrokerError, JobId, Listing, Query, QueryResult, Search, SearchKind, StoreJob, StoreReport},
    model::identity::TenantId,
    store::postgres::Store,
};

/// How many walks run at once, in total and for one tenant. Further ones wait. A walk is a scan of a range of topics or
/// registrations, which may take many statements.
const MAX_SCANS: usize = 4;
const MAX_WALKS_PER_TENANT: usize = 2;
/// How long a walk may take with all its statements. Then it fails with [`BrokerError::Busy`].
const WALK_TIMEOUT: Duration = Duration::from_secs(30);

/// Answers listings, reads of last values and of streams, and operations on cursors.
///
/// The server passes each [`Query`] of the broker to [`Self::spawn`], and later gets a [`StoreReport::QueryFinished`].
#[derive(Clone)]
pub struct QueryRunner {
    /// The runtime for the tasks, since the thread that starts them is outside it.
    runtime: Handle,
    pool: PgPool,
    streams: StreamStore,
    walks: Arc<ConcurrencyLimiter>,
    reports: mpsc::Sender<Vec<StoreReport>>,
    /// The writer's job queue. The sender is weak, so that it does not keep the writer running.
    writer: mpsc::WeakUnboundedSender<(Instant, Vec<StoreJob>)>,
}

impl QueryRunner {
    pub fn new(
        store: &Store,
        streams: StreamStore,
        reports: mpsc::Sender<Vec<StoreReport>>,
        writer: mpsc::WeakUnboundedSender<(Instant, Vec<StoreJob>)>,
    ) -> Self {
        let walks = Arc::new(ConcurrencyLimiter::new(MAX_SCANS, MAX_WALKS_PER_TENANT));
        Self { runtime: Handle::current(), pool: store.pool.clone(), streams, walks, reports, writer }
    }

    /// Starts a task that answers the query, and returns at once.
    pub fn spawn(&self, job: JobId, query: Query) {
        let runner = self.clone();
        self.runtime.spawn(async move {
            let result = runner.answer(&query).await;
            // A page of last values is sent through the writer's queue, so that it reaches the broker after the reports
            // of all the commits that it reflects. A send fails only when the broker is stopping.
            let needs_order = result.is_ok() && matches!(query, Query::Values { .. });
            let report = StoreReport::QueryFinished(job, result);
            if needs_order && let Some(writer) = runner.writer.upgrade() {
                let _ = writer.send((Instant::now(), vec![StoreJob::ReportAfterCommits(report)]));
            } else {
                let _ = runner.reports.send(vec![report]).await;
            }
        });
    }

    async fn answer(&self, query: &Query) -> Result<QueryResult, BrokerError> {
        match query {
            Query::Search(search) => {
                let listing = self.walk(query.tenant(), self.search(search)).await?;
                Ok(QueryResult::Listing(listing))
            }
            Query::Values { scope, after, since, size } => {
                let reading = last_values::read_page(&self.pool, scope, after, *since, size);
                Ok(QueryResult::Page(self.walk(scope.tenant(), reading).await?))
            }
            Query::Records { scope, partition, start, size } => {
                let is_visible = |topic: &_| scope.covers(topic);
                let page =
                    self.streams.read_page(scope.tenant(), *partition, *start, size, is_visible).await?;
                Ok(QueryResult::Page(page))
            }
            Query::Cursor(cursor, operation) => {
                Ok(QueryResult::Offset(self.streams.run_cursor_op(cursor, *operation).await?))
            }
        }
    }

    async fn search(&self, search: &Search) -> Result<Listing, BrokerError> {
        let size = ListingSize::new(&search.budget)?;
        match &search.kind {
            SearchKind::Topics(depth, render) => {
                topic_listing::list(&self.pool, &search.permit, depth, render, size).await
            }
            SearchKind::Registrations(lookup) => {
                directory_lookup::list(&self.pool, &search.permit, lookup, size).await
            }
        }
    }

    /// Runs a read of many statements within the limits on walks.
    async fn walk<T>(
        &self,
        tenant: TenantId,
        work: impl Future<Output = Result<T, BrokerError>>,
    ) -> Result<T, BrokerError> {
        let bounded = async { timeout(WALK_TIMEOUT, work).await.unwrap_or(Err(BrokerError::Busy)) };
        self.walks.run(tenant, bounded).await
    }
}
