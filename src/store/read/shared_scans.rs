//! Lets the readers of one filter share their scans of last values.
//!
//! After a restart, or when a publish may have been missed, all subscribers of a filter ask for the same page at once.
//! Only one scan for that page runs at a time, and the requests that arrive meanwhile are all answered by the next. A
//! request never joins a scan that has begun, because that scan could lack a publish from before the request.

use std::{
    collections::{HashMap, VecDeque, hash_map::Entry},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use tokio::sync::oneshot;

use super::{
    filter_scan::path_ranges,
    last_values::{self, PageRequest, ValueScan},
    limiter::Requester,
    page_builder::PageBuilder,
    pool::ReadPool,
};
use crate::{
    broker::{BrokerError, Page, PageSize},
    model::path::TopicPath,
    policy::Scope,
    util::time::Timestamp,
};

/// The most requests that one scan answers. Further ones wait for the next.
const MAX_REQUESTS_PER_SCAN: usize = 256;

/// The scans of last values that are under way, each with the requests that wait for the next scan of the same page.
/// The broker's budget for requests bounds their number.
pub struct SharedScans {
    pool: Arc<ReadPool>,
    waiting: Mutex<WaitingRequests>,
}

type WaitingRequests = HashMap<Arc<ValueScan>, VecDeque<PageRequest>>;

impl SharedScans {
    pub fn new(pool: Arc<ReadPool>) -> Arc<Self> {
        Arc::new(Self { pool, waiting: Mutex::default() })
    }

    /// Reads the first page of the values whose paths sort after `after`. With `since`, it reads only values that were
    /// published at that time or later.
    pub async fn read_page(
        self: &Arc<Self>,
        scope: &Scope,
        after: &TopicPath,
        since: Option<Timestamp>,
        size: &PageSize,
    ) -> Result<Page, BrokerError> {
        // A large policy makes many ranges of paths, so the reader waits for its turn before it computes them.
        let requester = Requester::of(scope.access());
        let mut reader = self.pool.reader(requester);
        reader.next_turn().await?;
        let ranges = path_ranges(scope, after);
        let mut meter = self.pool.shares.meter(requester.device);
        meter.charge(ranges.len());

        let scan = ValueScan {
            tenant: scope.tenant(),
            filter: scope.filter().clone(),
            ranges,
            is_catch_up: since.is_some(),
        };
        let (answer, page) = oneshot::channel();
        self.enqueue(
            scan,
            PageRequest { scope: scope.clone(), since, page: PageBuilder::new(size)?, meter, answer },
        );
        drop(reader);
        page.await.unwrap_or(Err(BrokerError::Busy))
    }

    /// Makes the request wait for the next such scan, and starts a task for those scans unless there is one.
    fn enqueue(self: &Arc<Self>, scan: ValueScan, request: PageRequest) {
        match self.lock().entry(Arc::new(scan)) {
            Entry::Occupied(entry) => entry.into_mut().push_back(request),
            Entry::Vacant(entry) => {
                tokio::spawn(self.clone().run_scans(entry.key().clone()));
                entry.insert([request].into());
            }
        }
    }

    /// Repeats the scan until no request waits for it. Each scan's time on the connections is charged to the device of
    /// its first request.
    async fn run_scans(self: Arc<Self>, scan: Arc<ValueScan>) {
        loop {
            let requests = self.take_requests(&scan);
            let Some(first) = requests.first() else { return };
            let mut reader = self.pool.reader(Requester::of(first.scope.access()));
            last_values::read_pages(&mut reader, &scan, requests).await;
        }
    }

    /// Takes the requests for the next scan. If there are none, a later request starts a new task.
    fn take_requests(&self, scan: &ValueScan) -> Vec<PageRequest> {
        let mut waiting = self.lock();
        let Some(queue) = waiting.get_mut(scan) else { return vec![] };
        queue.retain(|request| !request.answer.is_closed());
        let requests: Vec<_> = queue.drain(..queue.len().min(MAX_REQUESTS_PER_SCAN)).collect();
        if requests.is_empty() {
            waiting.remove(scan);
        }
        requests
    }

    fn lock(&self) -> MutexGuard<'_, WaitingRequests> {
        self.waiting.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
