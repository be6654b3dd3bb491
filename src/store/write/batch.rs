//! The writes of one step. They are committed together if they can be, and otherwise in parts, so that a write that
//! PostgreSQL refuses or cannot lock does not make the others fail.
//!
//! A part that fails is halved, first by tenants and then by writes, until the write that fails is alone.

use std::{
    collections::HashSet,
    time::{Duration, Instant},
};

use sqlx::PgConnection;

use super::{
    fast_path::{self, FastPathResults},
    rows::{snapshot::ReadLimit, usage},
    slow_path::{self, CommitOptions, RetryReason},
    tally::{Tally, effort},
};
use crate::{
    broker::{BrokerError, Change, DirectoryOp, Effect, JobId, TopicKey, Write, WriteResult},
    model::identity::TenantId,
    store::postgres::failure::{Failure, describe},
};

/// How long a batch goes on committing parts. The writes that are left by then wait for their next step.
const MAX_BISECTION_TIME: Duration = Duration::from_millis(300);
/// For how long after it was queued a write is tried again while another transaction holds its lock. Then it fails
/// with [`BrokerError::Locked`].
const LOCK_RETRY_TIME: Duration = Duration::from_millis(500);
/// How long a tenant's writes are delayed after a lock timeout, if another node or an operator holds the tenant's usage
/// row.
const DELAY_FOR_LOCKED_TENANT: Duration = Duration::from_millis(50);

pub struct QueuedWrite {
    pub id: JobId,
    pub write: Write,
    /// When the broker handed the write over.
    pub since: Instant,
    /// An estimate of the write's [`effort`], made from the write alone before any row is read.
    pub effort: usize,
}

impl QueuedWrite {
    pub fn new(id: JobId, write: Write, since: Instant) -> Self {
        let mut rows = 0;
        let mut bytes = 0;
        // Each segment of a path counts as a row, since it may be a topic to create.
        for part in write.parts() {
            let topic = part.permit.topic();
            let records = write.streams.partitions_of(topic).count();
            rows += topic.segments().count().max(1) + records;
            bytes += (1 + records) * part.change.payload_len();
        }
        if let Some(DirectoryOp::Register { links, bindings, .. }) = write.change.directory_op() {
            rows += bindings.iter().map(|binding| binding.permit.topic().segments().count()).sum::<usize>();
            bytes += links.len();
        }
        Self { id, write, since, effort: effort(rows, bytes) }
    }
}

pub struct BatchEntry {
    pub queued: QueuedWrite,
    /// `None` while the write is pending.
    pub result: Option<WriteResult>,
}

/// The writes that one step commits, with their results.
#[derive(Default)]
pub struct CommitBatch {
    /// The writes. Those of one tenant are in the order in which they were queued, and are committed in that order.
    pub entries: Vec<BatchEntry>,
    /// The indexes of the writes whose commit may have been sent.
    in_flight: Vec<usize>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CommitPath {
    Fast,
    Slow,
}

impl CommitBatch {
    pub fn push(&mut self, queued: QueuedWrite) {
        self.entries.push(BatchEntry { queued, result: None });
    }

    /// Commits the writes and stores their results.
    ///
    /// After success, the writes that are still pending have changed nothing, and are for a later step. An error means
    /// that the connection is lost or that the database takes no writes.
    pub async fn commit(
        &mut self,
        connection: &mut PgConnection,
        path: CommitPath,
        options: CommitOptions,
        tally: &mut Tally,
    ) -> sqlx::Result<()> {
        let deadline = Instant::now() + MAX_BISECTION_TIME;
        // Both variables are stacks of parts, and a part is a list of indexes into `entries`. The halves of a failed
        // part that held only one tenant's writes are suspect, and are tried after all other parts.
        let mut unsuspected = vec![Vec::from_iter(0..self.entries.len())];
        let mut suspect: Vec<Vec<usize>> = vec![];
        // The writes to these topics and of these tenants wait for a later step, so that none overtakes a pending one.
        let mut blocked_topics = Vec::new();
        let mut blocked_tenants = HashSet::new();

        while let Some(mut part) = unsuspected.pop().or_else(|| suspect.pop())
            && Instant::now() < deadline
        {
            part.retain(|index| {
                self.entries.get(*index).is_some_and(|entry| {
                    let write = &entry.queued.write;
                    !blocked_tenants.contains(&write.permit.tenant())
                        && !hold_back(write, &mut blocked_topics)
                })
            });
            if part.is_empty() {
                continue;
            }
            let began = Instant::now();
            self.in_flight.clone_from(&part);
            let committed = self.commit_part(connection, &part, path, options, tally).await;
            let tenants: HashSet<_> = self.pending(&part).map(|(_, write)| write.permit.tenant()).collect();
            let Err(error) = committed else {
                self.in_flight.clear();
                blocked_tenants.extend(tenants);
                continue;
            };
            let failure = Failure::of(&error);
            if failure != Failure::ConnectionLost {
                self.in_flight.clear();
            }
            if matches!(failure, Failure::ConnectionLost | Failure::Unwritable) {
                return Err(error);
            }

            if failure == Failure::Locked {
                let ids = tenants.iter().map(|tenant| tenant.0).collect();
                let locked = usage::locked_by_others(connection, ids).await?;
                if !locked.is_empty() {
                    for tenant in locked {
                        tally.of_tenant(tenant).delay = DELAY_FOR_LOCKED_TENANT;
                        blocked_tenants.insert(tenant);
                    }
                    unsuspected.push(part);
                    continue;
                }
            }
            if tenants.len() > 1 {
                unsuspected.extend(self.halve_by_tenants(&part, &tenants));
                continue;
            }
            for tenant in tenants {
                tally.of_tenant(tenant).delay += began.elapsed();
            }
            if let [index] = part[..] {
                blocked_topics.extend(self.refuse_or_postpone(index, &error, tally));
            } else {
                // The first half goes on top, so that the writes keep their order.
                let second_half = part.split_off(part.len() / 2);
                suspect.extend([second_half, part]);
            }
        }
        Ok(())
    }

    /// Commits the pending writes whose indexes are in `part`. Those that `path` cannot take stay pending.
    async fn commit_part(
        &mut self,
        connection: &mut PgConnection,
        part: &[usize],
        path: CommitPath,
        options: CommitOptions,
        tally: &mut Tally,
    ) -> sqlx::Result<()> {
        let (indexes, writes): (Vec<_>, Vec<_>) = self.pending(part).unzip();
        let mut results = vec![];
        if path == CommitPath::Fast {
            let FastPathResults { results: taken, skipped } =
                fast_path::commit(connection, &writes, options).await?;
            for tenant in skipped {
                tally.of_tenant(tenant).retry_reason = Some(RetryReason::Conflict);
            }
            results.extend(
                taken.into_iter().enumerate().filter_map(|(position, result)| Some((position, result?))),
            );
        } else {
            for (tenant, result) in slow_path::commit(connection, &writes, options).await? {
                tally.add_result(tenant, &result);
                results.extend(result.results);
                if result.retry_reason == Some(RetryReason::TooLarge) && options.limit == ReadLimit::OVERSIZED
                {
                    // A step with this limit has only one write, at position 0. No step has a higher limit, so the
                    // write is refused.
                    results.push((0, BrokerError::TooManyQueueRows(options.limit.rows).into()));
                }
            }
        }
        for (position, result) in results {
            if let Some(entry) = indexes.get(position).and_then(|index| self.entries.get_mut(*index)) {
                entry.result = Some(result);
            }
        }
        Ok(())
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
            entry.result.is_none().then_some((index, &entry.queued.write))
        })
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
    fn refuse_or_postpone(
        &mut self,
        index: usize,
        error: &sqlx::Error,
        tally: &mut Tally,
    ) -> Option<TopicKey> {
        let entry = self.entries.get_mut(index)?;
        let write = &entry.queued.write;
        let answer = match Failure::of(error) {
            Failure::Locked if entry.queued.since.elapsed() < LOCK_RETRY_TIME => return Some(write.key()),
            Failure::Locked => BrokerError::Locked,
            _ => BrokerError::Rejected,
        };
        entry.result = Some(answer.into());
        tally.rejection =
            Some(format!("a write to {:?}: {}", write.permit.topic().as_str(), describe(error)));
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
