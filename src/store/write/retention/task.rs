//! A broker's task that finds what has to be deleted, and shares one connection's time among the tenants.

use std::{
    collections::{HashSet, VecDeque},
    time::{Duration, Instant},
};

use sqlx::PgConnection;
use tokio::time::sleep_until;

use super::{
    job::{Deletion, DeletionId, DeletionTarget},
    streams, tenants,
};
use crate::{
    model::identity::TenantId,
    store::postgres::{
        Store,
        failure::{ErrorLog, Failure, with_timeout},
        statement::{Script, statements},
    },
    util::{
        fair_queue::{FairQueue, Popped},
        time::Timestamp,
    },
};

/// The time between two searches for new jobs.
const INTERVAL: Duration = Duration::from_secs(1);
/// How long a job waits after a step that has failed.
const RETRY_DELAY: Duration = Duration::from_secs(2);
/// A step that takes longer is given up, together with its connection.
const STEP_TIMEOUT: Duration = Duration::from_secs(30);

statements! {
    /// Keeps a lock on one tenant's rows from holding up the steps of the others.
    const LIMIT_LOCK_WAITS: Script = "SET lock_timeout = '500ms'";
}

/// The task that keeps all streams within their limits, deletes what is left of removed streams and tenants, and prunes
/// the cluster's list of changes. Every broker spawns one with [`Self::run`].
///
/// It has at most one job for each stream and each removed tenant. The next step goes to the tenant whose steps have
/// taken least time, and within that tenant to the job whose steps have taken least time.
pub struct RetentionTask {
    store: Store,
    /// The connection is dropped when it is lost, and the next pass opens a new one.
    connection: Option<PgConnection>,
    queue: FairQueue<Option<TenantId>, DeletionId, Deletion>,
    /// The jobs whose last step has failed, in the order in which they return to the queue.
    failed: VecDeque<FailedJob>,
    /// The jobs that are in `queue` or in `failed`.
    known: HashSet<DeletionId>,
    errors: ErrorLog,
}

struct FailedJob {
    job: Deletion,
    retry_at: Instant,
}

impl RetentionTask {
    pub fn new(store: &Store) -> Self {
        Self {
            store: store.clone(),
            connection: None,
            queue: FairQueue::default(),
            failed: VecDeque::new(),
            known: HashSet::new(),
            errors: ErrorLog::new(),
        }
    }

    /// Searches for jobs and works on them, in an endless loop.
    pub async fn run(mut self) {
        loop {
            if let Err(error) = with_timeout(STEP_TIMEOUT, self.find_jobs()).await {
                self.warn(&error);
            }
            let next_search = Instant::now() + INTERVAL;
            self.work_until(next_search).await;
            sleep_until(next_search.into()).await;
        }
    }

    /// Queues a job for everything that is due and has none, and the failed jobs that have waited long enough.
    async fn find_jobs(&mut self) -> sqlx::Result<()> {
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => {
                let mut connection = self.store.connect("coapost retention").await?;
                LIMIT_LOCK_WAITS.run(&mut connection).await?;
                connection
            }
        };
        let mut subjects = vec![DeletionTarget::Changes];
        subjects.extend(
            streams::due(&mut connection, Timestamp::now()).await?.into_iter().map(DeletionTarget::Stream),
        );
        subjects.extend(tenants::removed(&mut connection).await?.into_iter().map(DeletionTarget::Tenant));
        self.connection = Some(connection);

        for job in subjects.into_iter().map(Deletion::new) {
            if self.known.insert(job.id()) {
                self.enqueue(job);
            }
        }
        let now = Instant::now();
        while let Some(failed) = self.failed.pop_front_if(|failed| failed.retry_at <= now) {
            self.enqueue(failed.job);
        }
        Ok(())
    }

    /// Takes steps until `deadline` has passed, no job is left or the connection is lost.
    async fn work_until(&mut self, deadline: Instant) {
        while Instant::now() < deadline
            && let Some(connection) = &mut self.connection
            && let Some(Popped { group: tenant, member: id, item: mut job }) = self.queue.pop()
        {
            let began = Instant::now();
            let outcome = with_timeout(STEP_TIMEOUT, job.step(connection)).await;
            let elapsed = began.elapsed();
            job.size.adapt(elapsed);
            match outcome {
                Ok(true) => self.enqueue(job),
                Ok(false) => {
                    self.known.remove(&id);
                }
                Err(error) => {
                    self.warn(&error);
                    self.failed.push_back(FailedJob { job, retry_at: Instant::now() + RETRY_DELAY });
                    if Failure::of(&error) == Failure::ConnectionLost {
                        self.connection = None;
                    }
                }
            }
            self.queue.charge(tenant, id, elapsed);
        }
    }

    fn enqueue(&mut self, job: Deletion) {
        self.queue.push(job.id().tenant, job.id(), job);
    }

    fn warn(&self, error: &sqlx::Error) {
        self.errors.warn("cannot delete the streams' old records, or a removed tenant's rows", error);
    }
}
