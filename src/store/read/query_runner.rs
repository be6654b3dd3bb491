//! Runs each of the broker's queries as a task on the read connections, concurrently with the writer's group commit.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::{runtime::Handle, sync::mpsc, time::timeout};

use super::{
    directory_lookup, limiter::Requester, listing_size::ListingSize, shared_scans::SharedScans,
    stream_pages::Visibility, stream_store::StreamStore, topic_listing,
};
use crate::broker::{
    BrokerError, JobId, Listing, Query, QueryResult, Search, SearchKind, StoreJob, StoreReport,
};

/// How long a query may take with all its statements and its waiting. Then it fails with [`BrokerError::Busy`].
const QUERY_TIMEOUT: Duration = Duration::from_secs(30);

/// Answers listings, reads of last values and of streams, and operations on cursors.
///
/// The server passes each [`Query`] of the broker to [`Self::spawn`], and later gets a [`StoreReport::QueryFinished`].
#[derive(Clone)]
pub struct QueryRunner {
    /// The runtime for the tasks, since the thread that starts them is outside it.
    runtime: Handle,
    streams: StreamStore,
    values: Arc<SharedScans>,
    reports: mpsc::Sender<Vec<StoreReport>>,
    /// The writer's job queue. The sender is weak, so that it does not keep the writer running.
    writer: mpsc::WeakUnboundedSender<(Instant, Vec<StoreJob>)>,
}

impl QueryRunner {
    pub fn new(
        streams: StreamStore,
        reports: mpsc::Sender<Vec<StoreReport>>,
        writer: mpsc::WeakUnboundedSender<(Instant, Vec<StoreJob>)>,
    ) -> Self {
        let values = SharedScans::new(streams.pool.clone());
        Self { runtime: Handle::current(), streams, values, reports, writer }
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
                let _ =
                    writer.send((Instant::now(), vec![StoreJob::ReportAfterCommits(query.tenant(), report)]));
            } else {
                let _ = runner.reports.send(vec![report]).await;
            }
        });
    }

    /// Runs the query, unless it is a costly kind and its device is past its share of those.
    async fn answer(&self, query: &Query) -> Result<QueryResult, BrokerError> {
        let requester = Requester::of(query.access());
        let check_share = || match query {
            Query::Cursor(..) => Ok(()),
            _ => self.streams.pool.shares.check(requester.device),
        };
        check_share()?;
        match timeout(QUERY_TIMEOUT, self.run(query, requester)).await {
            // A device that has used up its share meanwhile has most likely waited behind its own reads.
            Ok(Err(BrokerError::Busy)) | Err(_) => check_share().and(Err(BrokerError::Busy)),
            Ok(result) => result,
        }
    }

    async fn run(&self, query: &Query, requester: Requester) -> Result<QueryResult, BrokerError> {
        match query {
            Query::Search(search) => Ok(QueryResult::Listing(self.search(search, requester).await?)),
            Query::Values { scope, after, since, size } => {
                Ok(QueryResult::Page(self.values.read_page(scope, after, *since, size).await?))
            }
            Query::Records { scope, partition, start, size } => {
                let visibility = Visibility::Within(scope.clone());
                Ok(QueryResult::Page(
                    self.streams.read_page(requester, *partition, *start, size, visibility).await?,
                ))
            }
            Query::Cursor(cursor, operation) => {
                Ok(QueryResult::Offset(self.streams.run_cursor_op(cursor, *operation).await?))
            }
        }
    }

    async fn search(&self, search: &Search, requester: Requester) -> Result<Listing, BrokerError> {
        let size = ListingSize::new(&search.budget)?;
        let reader = &mut self.streams.pool.reader(requester);
        match &search.kind {
            SearchKind::Topics(depth, render) => {
                topic_listing::list(reader, &search.permit, depth, render, size).await
            }
            SearchKind::Registrations(lookup) => {
                directory_lookup::list(reader, &search.permit, lookup, size).await
            }
        }
    }
}
