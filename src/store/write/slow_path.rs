//! The slow path for writes: one transaction in which each write is checked against all of the broker's rules.
//!
//! It locks the tenants' usage rows, loads the topics that the writes touch into a [`WriteSet`], applies the writes
//! there, and stores what has changed. Removals, directory operations and Kafka batches also need rows that a write set
//! does not hold. So the writes are split into "runs", sequences that each end at such a write. The write set is stored
//! before the last write of a run is carried out in the database.

use std::collections::HashMap;

use sqlx::PgConnection;

use super::{
    bindings::{self, BoundTopic},
    commands::{self, Recipients},
    directory,
    producers::{self, ProducerKey},
    records::{self, Accounting, Appended},
    removal, topics, usage,
};
use crate::{
    broker::{Change, Effect, ProduceBatch, TopicKey, Write, WriteOutcome, WriteResult, WriteSet},
    model::identity::TenantId,
    store::read::streams,
    util::time::Timestamp,
};

/// A transaction begins no further write once it has spent this much "effort", an estimate of the database's work. One
/// unit is a topic that a removal has looked at, a binding that a command is queued for, a KiB of a command to deliver,
/// a publish or a stream record of a Kafka batch, or [`COUNTED_BINDINGS_PER_EFFORT`] bindings that a registration had
/// to count.
const MAX_EFFORT: usize = 5000;
/// The effort of the statements that each run of writes takes, whatever its size.
const EFFORT_PER_RUN: usize = 100;
/// Counting this many bindings costs about as much as changing one row.
const COUNTED_BINDINGS_PER_EFFORT: usize = 10;

/// What [`apply`] has done.
#[derive(Default)]
pub struct Applied {
    /// The results of the first writes, in order. The other writes were not begun.
    pub results: Vec<WriteResult>,
    /// The effort that each tenant has caused, without [`EFFORT_PER_RUN`].
    pub effort_by_tenant: HashMap<TenantId, usize>,
}

/// Carries out `writes` in order, inside the caller's transaction, until they have taken [`MAX_EFFORT`].
pub async fn apply(
    connection: &mut PgConnection,
    writes: &[&Write],
    now: Timestamp,
) -> sqlx::Result<Applied> {
    let usage_before =
        usage::lock(connection, writes.iter().map(|write| write.permit.tenant()).collect()).await?;
    let mut write_set = WriteSet::default();
    write_set.usage.clone_from(&usage_before);
    // The streams are read under the locks, since those that a write carries may be out of date.
    if writes.iter().any(|write| write.change.directory_op().is_none()) {
        let tenants = usage_before.keys().map(|tenant| tenant.0).collect();
        write_set.streams = streams::of_tenants(connection, tenants).await?;
    }

    let mut path = SlowPath { connection, write_set, applied: Applied::default(), total_effort: 0, now };
    let ends_run = |write: &&Write| {
        matches!(write.change, Change::Remove(_) | Change::Directory(..) | Change::Produce(_))
    };
    for run in writes.split_inclusive(ends_run) {
        if path.total_effort >= MAX_EFFORT {
            break;
        }
        if let Some(write) = path.apply_in_write_set(run).await? {
            path.apply_in_database(write).await?;
        }
        path.total_effort += EFFORT_PER_RUN;
    }
    usage::save(path.connection, &usage_before, &path.write_set.usage).await?;
    Ok(path.applied)
}

/// The state of one call of [`apply`].
struct SlowPath<'a> {
    connection: &'a mut PgConnection,
    write_set: WriteSet,
    applied: Applied,
    total_effort: usize,
    now: Timestamp,
}

/// What storing a write set has added to streams and queues.
struct Stored {
    effects: Vec<Effect>,
    appended: Vec<Appended>,
}

impl SlowPath<'_> {
    /// Applies a run of writes in the write set and stores it. Returns the run's last write if the write set has left
    /// that one to [`Self::apply_in_database`].
    async fn apply_in_write_set<'w>(&mut self, run: &[&'w Write]) -> sqlx::Result<Option<&'w Write>> {
        let mut bound_topics = self.load(run).await?;
        let mut recipients = Recipients::new();
        let mut unfinished = None;
        for &write in run {
            if self.total_effort >= MAX_EFFORT {
                break;
            }
            let commands_before = self.write_set.commands.len();
            match self.write_set.apply(write, self.now) {
                Some(result) => self.applied.results.push(result),
                None => unfinished = Some(write),
            }
            // A topic's sessions are told once, however many commands the run queues for them.
            if let Some(command) = self.write_set.commands.get(commands_before)
                && let Some(bound) = bound_topics.remove(&command.key)
            {
                self.spend(write.permit.tenant(), bound.sessions.len());
                recipients.entry(write.permit.tenant()).or_default().extend(bound.sessions);
            }
        }
        let stored = self.store(recipients).await?;
        if let Some(last) = self.applied.results.last_mut() {
            last.effects.extend(stored.effects);
        }
        Ok(unfinished)
    }

    /// Carries out a directory operation, a Kafka batch or a removal. The write set holds no changes at this point.
    async fn apply_in_database(&mut self, write: &Write) -> sqlx::Result<()> {
        let tenant = write.permit.tenant();
        let result = match &write.change {
            Change::Directory(session, operation) => {
                let done = directory::run(
                    self.connection,
                    write,
                    *session,
                    operation,
                    &mut self.write_set,
                    self.now,
                )
                .await?;
                self.spend(tenant, done.counted_bindings / COUNTED_BINDINGS_PER_EFFORT);
                done.result
            }
            Change::Produce(batch) => self.produce(write, batch).await?,
            // The only other change that a write set leaves is a removal.
            _ => {
                let below = removal::paths_below(self.connection, &write.key()).await?;
                self.spend(tenant, below.len());
                let usage = self.write_set.usage.entry(tenant).or_default();
                removal::remove_tree(self.connection, write, below, usage, self.now).await?
            }
        };
        if let Ok(WriteOutcome::NextCommand(Some(command))) = &result.outcome {
            self.spend(tenant, command.payload.len() / 1024);
        }
        self.applied.results.push(result);
        Ok(())
    }

    /// Publishes all of a Kafka batch or none of it. A batch that an idempotent producer repeats gets its first answer.
    async fn produce(&mut self, write: &Write, batch: &ProduceBatch) -> sqlx::Result<WriteResult> {
        let tenant = write.permit.tenant();
        let count = batch.writes().len();
        let mut idempotent = None;
        if let Some(sequence) = batch.sequence {
            let device = write.permit.device();
            let key = ProducerKey { device, producer: sequence.producer, partition: batch.partition };
            let producer = producers::load(self.connection, key).await?;
            match producer.check(sequence, count) {
                Ok(None) => idempotent = Some((key, sequence, producer)),
                Ok(Some(earlier)) => {
                    let outcome = Ok(WriteOutcome::Produced { base_offset: earlier.base_offset });
                    return Ok(WriteResult { outcome, effects: vec![] });
                }
                Err(error) => return Ok(error.into()),
            }
        }

        let bound_topics = self.load(&Vec::from_iter(batch.writes())).await?;
        let sessions: Vec<_> = bound_topics.into_values().flat_map(|bound| bound.sessions).collect();
        // The first `EFFORT_PER_RUN` units are not charged to the tenant, so that a small batch does not delay its next
        // writes.
        self.spend(tenant, (count + sessions.len()).saturating_sub(EFFORT_PER_RUN));
        let mut effects = match self.write_set.apply_all(write, self.now) {
            Ok(effects) => effects,
            Err(error) => return Ok(WriteResult { outcome: Err(error), effects: vec![] }),
        };
        self.spend(tenant, self.write_set.records.len().saturating_sub(EFFORT_PER_RUN));
        let mut recipients = Recipients::new();
        if !sessions.is_empty() {
            recipients.insert(tenant, sessions);
        }
        let stored = self.store(recipients).await?;
        effects.extend(stored.effects);

        // The topics decide which partitions get the records. The batch has a base offset only if all of them went to
        // the partition that the client has named.
        let base_offset = stored
            .appended
            .iter()
            .find(|appended| appended.partition == batch.partition && appended.count == count)
            .map(|appended| appended.first_offset);
        if let Some((key, sequence, mut producer)) = idempotent {
            producer.remember(sequence, count, base_offset);
            producers::save(self.connection, key, &producer, self.now).await?;
        }
        Ok(WriteResult { outcome: Ok(WriteOutcome::Produced { base_offset }), effects })
    }

    /// Gives the write set the topics of `writes`, and returns those of the published ones that have bindings.
    async fn load(&mut self, writes: &[&Write]) -> sqlx::Result<HashMap<TopicKey, BoundTopic>> {
        let keys_where = |applies: fn(&Change) -> bool| -> Vec<TopicKey> {
            writes.iter().filter(|write| applies(&write.change)).map(|write| write.key()).collect()
        };
        let touched = keys_where(|change| !matches!(change, Change::Directory(..) | Change::Produce(_)));
        topics::load_into(self.connection, &mut self.write_set, touched).await?;
        let published = keys_where(|change| change.publication().is_some());
        let bound_topics = bindings::bound_topics(self.connection, published, self.now).await?;
        self.write_set.bound_topics =
            bound_topics.iter().map(|(key, bound)| (key.clone(), bound.displaced_bytes)).collect();
        Ok(bound_topics)
    }

    /// Stores the write set's topics, records and commands.
    async fn store(&mut self, recipients: Recipients) -> sqlx::Result<Stored> {
        topics::save_changed(self.connection, &mut self.write_set, self.now).await?;
        let new_records = std::mem::take(&mut self.write_set.records);
        let appended = records::append(self.connection, new_records, Accounting::ByCaller, self.now).await?;
        let mut effects: Vec<_> = appended.iter().map(Appended::effect).collect();
        if !self.write_set.commands.is_empty() {
            effects
                .extend(commands::enqueue(self.connection, &mut self.write_set, recipients, self.now).await?);
        }
        Ok(Stored { effects, appended })
    }

    fn spend(&mut self, tenant: TenantId, effort: usize) {
        *self.applied.effort_by_tenant.entry(tenant).or_default() += effort;
        self.total_effort += effort;
    }
}
