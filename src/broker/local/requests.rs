//! The requests that wait for the store.

use foldhash::{HashMap, HashMapExt};

use crate::{
    broker::{
        job::{JobId, StoreJob},
        query::Query,
        topic::TopicKey,
        write::Write,
    },
    model::identity::TenantId,
    util::budget::Lease,
};

/// Holds the jobs and queries that the store has not taken yet, and the waiters of those that it has not answered yet.
///
/// Each waiter comes with a lease on its tenant's budget for requests, and that budget bounds these collections.
pub struct StoreRequests<W> {
    jobs: Vec<StoreJob>,
    queries: Vec<(JobId, Query)>,
    last_job_id: JobId,
    /// The waiter of each write and each query.
    waiting: HashMap<JobId, Waiting<W>>,
    /// The topics that are being loaded. All reads of one topic share one load, and a repair's load has no waiter.
    loads: HashMap<TopicKey, Vec<Waiting<W>>>,
}

struct Waiting<W> {
    waiter: W,
    tenant: TenantId,
    /// Keeps the request charged to its tenant's budget until it is answered.
    _lease: Lease,
}

impl<W> StoreRequests<W> {
    pub fn new() -> Self {
        Self { jobs: vec![], queries: vec![], last_job_id: 0, waiting: HashMap::new(), loads: HashMap::new() }
    }

    pub fn submit_write(&mut self, write: Write, waiter: W, lease: Lease) -> JobId {
        let job = self.add_waiter(Waiting { waiter, tenant: write.permit.tenant(), _lease: lease });
        self.jobs.push(StoreJob::Write(job, write));
        job
    }

    pub fn submit_query(&mut self, query: Query, waiter: W, lease: Lease) {
        let job = self.add_waiter(Waiting { waiter, tenant: query.tenant(), _lease: lease });
        self.queries.push((job, query));
    }

    /// Adds a waiter to the topic's load, and starts that load unless it is under way.
    pub fn submit_load(&mut self, key: TopicKey, waiter: W, lease: Lease) {
        let waiting = Waiting { waiter, tenant: key.tenant, _lease: lease };
        self.ensure_load(key).push(waiting);
    }

    /// Starts a load of the topic unless one is under way.
    pub fn submit_load_without_waiter(&mut self, key: TopicKey) {
        self.ensure_load(key);
    }

    /// Queues a job without registering a waiter or a load for it.
    pub fn push_job(&mut self, job: StoreJob) {
        self.jobs.push(job);
    }

    pub fn take_jobs(&mut self) -> Vec<StoreJob> {
        std::mem::take(&mut self.jobs)
    }

    pub fn take_queries(&mut self) -> Vec<(JobId, Query)> {
        std::mem::take(&mut self.queries)
    }

    /// Returns the tenant of a write or a query that has not ended yet.
    pub fn tenant_of(&self, job: JobId) -> Option<TenantId> {
        Some(self.waiting.get(&job)?.tenant)
    }

    /// Ends a write or a query, and returns its waiter.
    pub fn finish(&mut self, job: JobId) -> Option<W> {
        Some(self.waiting.remove(&job)?.waiter)
    }

    /// Ends the topic's load, and returns its waiters in the order in which they came.
    pub fn finish_load(&mut self, key: &TopicKey) -> impl Iterator<Item = W> + use<W> {
        self.loads.remove(key).unwrap_or_default().into_iter().map(|waiting| waiting.waiter)
    }

    pub fn is_loading(&self, key: &TopicKey) -> bool {
        self.loads.contains_key(key)
    }

    pub fn has_load_waiters(&self, key: &TopicKey) -> bool {
        self.loads.get(key).is_some_and(|waiters| !waiters.is_empty())
    }

    pub fn waiting_count(&self) -> usize {
        self.waiting.len() + self.loads.values().map(Vec::len).sum::<usize>()
    }

    fn add_waiter(&mut self, waiting: Waiting<W>) -> JobId {
        self.last_job_id += 1;
        self.waiting.insert(self.last_job_id, waiting);
        self.last_job_id
    }

    fn ensure_load(&mut self, key: TopicKey) -> &mut Vec<Waiting<W>> {
        self.loads.entry(key).or_insert_with_key(|key| {
            self.jobs.push(StoreJob::Load(key.clone()));
            vec![]
        })
    }
}
