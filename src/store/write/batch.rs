//! The writes of one round of the [`super::Writer`]. They are committed together if they can be, and otherwise in
//! parts, so that a write that PostgreSQL refuses or cannot lock does not make the others fail.
//!
//! A part that fails is halved, first by tenants and then by writes, until the write that fails is alone.

use std::{
    collections::{HashMap, HashSet},
    time::{Duration, Instant},
};

use sqlx::{Connection, PgConnection};

use super::{fair_queue::FairQueue, fast_path, slow_path, usage};
use crate::{
    broker::{BrokerError, Change, DirectoryOp, Effect, JobId, TopicKey, Write, WriteResult},
    model::identity::TenantId,
    store::{
        cluster::changes::{self, WriterId},
        postgres::failure::{Failure, describe},
    },
    util::time::Timestamp,
};

/// A batch takes no further write once it has this many writes, bytes of payloads, or rows. Each segment of a path
/// counts as a row, since it may be a topic to create, and so does each record for a stream.
const MAX_WRITES: usize = 1024;
const MAX_BYTES: usize = 8 << 20;
const MAX_ROWS: usize = 4096;
/// How long a batch goes on committing parts. The writes that are left by then wait for the next round.
const MAX_BISECTION_TIME: Duration = Duration::from_millis(300);
/// For how long after it was queued a write is tried again while another transaction holds its lock. Then it fails
/// with [`BrokerError::Locked`].
const LOCK_RETRY_TIME: Duration = Duration::from_millis(500);
/// How long a tenant's next writes are delayed for each unit of effort that it has caused on the slow path, even with a
/// write that was refused. `MAX_EFFORT` in [`slow_path`] says what a unit is.
const DELAY_PER_EFFORT: Duration = Duration::from_micros(5);
/// How long a tenant's writes are delayed after the lock timeout has run out while another node held its usage row.
const DELAY_FOR_OTHER_NODE: Duration = Duration::from_millis(50);

pub struct WriteJob {
    pub id: JobId,
    pub write: Write,
}

pub struct BatchEntry {
    pub job: WriteJob,
    /// When the write was queued.
    pub since: Instant,
    /// `None` while the write is pending.
    pub result: Option<WriteResult>,
}

/// The writes that one round commits, with their results. The writer fills a batch with [`Self::take_from`], calls
/// [`Self::commit`], and then reads the public fields.
#[derive(Default)]
pub struct CommitBatch {
    /// The writes. Those of one tenant are in the order in which they were queued.
    pub entries: Vec<BatchEntry>,
    /// How long the writer is to hold back each tenant's next writes, so that other tenants get the connection. A
    /// tenant is delayed for its failed commits, for its effort on the slow path, and when another node holds its usage
    /// row.
    pub delays: HashMap<TenantId, Duration>,
    /// The last write that PostgreSQL has refused and the cause, for the log.
    pub rejection: Option<String>,
    /// The indexes of the writes whose commit may have been sent.
    in_flight: Vec<usize>,
}

/// How far [`CommitBatch::commit_part`] has got.
#[derive(Debug, PartialEq, Eq)]
pub enum BatchProgress {
    Complete,
    /// The slow path has reached its limit of effort, as with large removals, and some writes are still pending.
    EffortSpent,
}

impl CommitBatch {
    pub fn take_from(queue: &mut FairQueue<WriteJob>) -> Self {
        let mut batch = Self::default();
        let mut bytes = 0;
        let mut rows = 0;
        while batch.entries.len() < MAX_WRITES
            && bytes < MAX_BYTES
            && rows < MAX_ROWS
            && let Some(queued) = queue.pop()
        {
            let write = &queued.item.write;
            for part in write.parts() {
                let topic = part.permit.topic();
                let records = write.streams.partitions_of(topic).count();
                let payload_size =
                    part.change.publication().map_or(0, |publication| publication.payload.len());
                bytes += (1 + records) * payload_size;
                rows += topic.segments().count() + records;
            }
            batch.entries.push(BatchEntry { job: queued.item, since: queued.since, result: None });
        }
        batch
    }

    /// Commits the writes and stores their results. Only a node of a cluster has an `author`.
    ///
    /// After success, the writes that are still pending have changed nothing, and are for the next round. An error
    /// means that the connection is lost or that the database takes no writes.
    pub async fn commit(
        &mut self,
        connection: &mut PgConnection,
        author: Option<WriterId>,
    ) -> sqlx::Result<()> {
        let deadline = Instant::now() + MAX_BISECTION_TIME;
        // Both variables are stacks of parts, and a part is a list of indexes into `entries`. The halves of a failed
        // part that held only one tenant's writes are suspect, and are tried after all other parts.
        let mut unsuspected = vec![Vec::from_iter(0..self.entries.len())];
        let mut suspect: Vec<Vec<usize>> = vec![];
        // These topics and tenants are locked elsewhere, so their writes wait for a later round.
        let mut blocked_topics = Vec::new();
        let mut blocked_tenants = HashSet::new();

        while let Some(mut part) = unsuspected.pop().or_else(|| suspect.pop())
            && Instant::now() < deadline
        {
            part.retain(|index| {
                self.entries.get(*index).is_some_and(|entry| {
                    let write = &entry.job.write;
                    !blocked_tenants.contains(&write.permit.tenant())
                        && !hold_back(write, &mut blocked_topics)
                })
            });
            let began = Instant::now();
            let error = match self.commit_part(connection, &part, author, Timestamp::now()).await {
                Ok(BatchProgress::Complete) => continue,
                Ok(BatchProgress::EffortSpent) => break,
                Err(error) => error,
            };
            let failure = Failure::of(&error);
            if failure != Failure::ConnectionLost {
                self.in_flight.clear();
            }
            if matches!(failure, Failure::ConnectionLost | Failure::Unwritable) {
                return Err(error);
            }

            // The fast path may have committed some writes before the slow path failed.
            part = self.pending(&part).map(|(index, _)| index).collect();
            let tenants: HashSet<_> = self.pending(&part).map(|(_, write)| write.permit.tenant()).collect();
            if failure == Failure::Locked && author.is_some() {
                let ids = tenants.iter().map(|tenant| tenant.0).collect();
                let locked = usage::locked_by_others(connection, ids).await?;
                if !locked.is_empty() {
                    self.delays.extend(locked.iter().map(|tenant| (*tenant, DELAY_FOR_OTHER_NODE)));
                    blocked_tenants.extend(locked);
                    unsuspected.push(part);
                    continue;
                }
            }
            if tenants.len() > 1 {
                unsuspected.extend(self.halve_by_tenants(&part, &tenants));
                continue;
            }
            for tenant in tenants {
                *self.delays.entry(tenant).or_default() += began.elapsed();
            }
            if let [index] = part[..] {
                blocked_topics.extend(self.refuse_or_postpone(index, &error));
            } else {
                // The first half goes on top, so that the writes keep their order.
                let second_half = part.split_off(part.len() / 2);
                suspect.extend([second_half, part]);
            }
        }
        Ok(())
    }

    /// Commits the pending writes with these indexes: first those that the fast path takes, and then the rest.
    pub async fn commit_part(
        &mut self,
        connection: &mut PgConnection,
        part: &[usize],
        author: Option<WriterId>,
        now: Timestamp,
    ) -> sqlx::Result<BatchProgress> {
        self.in_flight = part.into();
        let (indexes, writes): (Vec<_>, Vec<_>) = self.pending(part).unzip();
        let results = fast_path::commit(connection, &writes, author, now).await?;
        self.store_results(indexes, results);

        let (indexes, writes): (Vec<_>, Vec<_>) = self.pending(part).unzip();
        if !writes.is_empty() {
            let mut transaction = connection.begin().await?;
            let mut applied = slow_path::apply(&mut transaction, &writes, now).await?;
            if let Some(author) = author {
                let effects = applied.results.iter_mut().map(|result| &mut result.effects).collect();
                changes::record_commit(&mut transaction, author, effects, now).await?;
            }
            transaction.commit().await?;
            self.store_results(indexes, applied.results.into_iter().map(Some));
            for (tenant, effort) in applied.effort_by_tenant {
                if effort > 0 {
                    *self.delays.entry(tenant).or_default() += DELAY_PER_EFFORT * effort as u32;
                }
            }
        }
        self.in_flight.clear();
        Ok(if self.pending(part).next().is_none() {
            BatchProgress::Complete
        } else {
            BatchProgress::EffortSpent
        })
    }

    /// Returns effects that invalidate whatever a commit may have changed, if it was cut short by a timeout or a lost
    /// connection and its outcome is unknown.
    pub fn possibly_committed(&self) -> Vec<Effect> {
        let mut effects = vec![];
        for (_, write) in self.pending(&self.in_flight) {
            match (&write.change, write.change.directory_op()) {
                (Change::Remove(_), _) => effects.push(Effect::TenantStale(write.permit.tenant())),
                (_, Some(DirectoryOp::Register { bindings, .. })) => {
                    effects.extend(bindings.iter().map(|binding| Effect::CommitUnknown(binding.key())));
                }
                // The other directory operations change no topic.
                (_, Some(_)) => {}
                (_, None) => {
                    effects.extend(write.parts().iter().map(|part| Effect::CommitUnknown(part.key())))
                }
            }
        }
        effects
    }

    /// Returns the writes of `part` that have no result yet, with their indexes.
    fn pending(&self, part: &[usize]) -> impl Iterator<Item = (usize, &Write)> {
        part.iter().filter_map(|&index| {
            let entry = self.entries.get(index)?;
            entry.result.is_none().then_some((index, &entry.job.write))
        })
    }

    fn store_results(&mut self, indexes: Vec<usize>, results: impl IntoIterator<Item = Option<WriteResult>>) {
        for (index, result) in indexes.into_iter().zip(results) {
            if let Some(entry) = self.entries.get_mut(index) {
                entry.result = result;
            }
        }
    }

    /// Splits a part into the writes of one half of its `tenants` and those of the other half.
    fn halve_by_tenants(&self, part: &[usize], tenants: &HashSet<TenantId>) -> [Vec<usize>; 2] {
        let first_tenants: HashSet<_> = tenants.iter().take(tenants.len() / 2).collect();
        let mut first = vec![];
        let mut second = vec![];
        for (index, write) in self.pending(part) {
            let half = if first_tenants.contains(&write.permit.tenant()) { &mut first } else { &mut second };
            half.push(index);
        }
        [first, second]
    }

    /// Refuses a write that has failed alone, or returns its topic if the write is to be tried again later.
    fn refuse_or_postpone(&mut self, index: usize, error: &sqlx::Error) -> Option<TopicKey> {
        let entry = self.entries.get_mut(index)?;
        let write = &entry.job.write;
        let answer = match Failure::of(error) {
            Failure::Locked if entry.since.elapsed() < LOCK_RETRY_TIME => return Some(write.key()),
            Failure::Locked => BrokerError::Locked,
            _ => BrokerError::Rejected,
        };
        entry.result = Some(answer.into());
        self.rejection = Some(format!("a write to {:?}: {}", write.permit.topic().as_str(), describe(error)));
        None
    }
}

/// Tells whether the write has to wait, because it may not overtake a blocked write to the same topic, or to one above
/// or below it. If so, its own topic is added to `blocked`.
fn hold_back(write: &Write, blocked: &mut Vec<TopicKey>) -> bool {
    let is_related = |key: &TopicKey| {
        let mut topics = write.parts().iter().map(|part| part.permit.topic());
        key.tenant == write.permit.tenant()
            && topics.any(|topic| key.path == *topic || key.path.is_below(topic) || topic.is_below(&key.path))
    };
    let has_to_wait = blocked.iter().any(is_related);
    if has_to_wait {
        blocked.push(write.key());
    }
    has_to_wait
}
