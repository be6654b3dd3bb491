//! The long way for writes: one transaction in which the broker's rules decide.

use std::collections::HashMap;

use sqlx::PgConnection;

use super::{
    append::{self, Appended},
    commands::{self, Bound},
    directory, topics,
};
use crate::{
    broker::{Change, Effect, ProduceBatch, TopicKey, Write, WriteOutcome, WriteResult, WriteSet},
    model::identity::{SessionId, TenantId},
    store::read::streams::of_tenants,
    util::time::Timestamp,
};

/// One transaction takes no further write once it has looked at this many topics to remove, links to queue for,
/// KiB to deliver or publishes of batches. The statements of each removal, errand or batch count as some.
const EFFORT: usize = 5000;
const OVERHEAD: usize = 100;

#[derive(Default)]
pub struct Applied {
    /// For the first writes. The others were not begun.
    pub written: Vec<WriteResult>,
    /// What each tenant has spent of the effort, without the overhead.
    pub examined: HashMap<TenantId, usize>,
    effort: usize,
}

/// Carries out `writes` in order, inside the caller's transaction, until they have taken long enough.
pub async fn apply(
    connection: &mut PgConnection,
    writes: &[&Write],
    now: Timestamp,
) -> sqlx::Result<Applied> {
    let before =
        topics::lock_usage(connection, writes.iter().map(|write| write.permit.tenant()).collect()).await?;
    let (mut draft, mut applied) = (WriteSet::default(), Applied::default());
    draft.usage.clone_from(&before);
    if writes.iter().any(|write| write.change.directory_op().is_none()) {
        draft.streams = of_tenants(connection, before.keys().map(|tenant| tenant.0).collect()).await?;
    }
    // These reach rows that no draft holds, so they run between two drafts.
    let stands_alone = |write: &&Write| {
        matches!(write.change, Change::Remove(_) | Change::Directory(..) | Change::Produce(_))
    };
    for run in writes.split_inclusive(stands_alone) {
        if applied.effort >= EFFORT {
            break;
        }
        if let Some(write) = applied.draft(connection, run, &mut draft, now).await? {
            applied.finish(connection, write, &mut draft, now).await?;
        }
        applied.effort += OVERHEAD;
    }
    topics::save_usage(connection, &before, &draft.usage).await?;
    Ok(applied)
}

impl Applied {
    fn spend(&mut self, tenant: TenantId, effort: usize) {
        *self.examined.entry(tenant).or_default() += effort;
        self.effort += effort;
    }

    /// Returns the run's last write, if the draft has left it to the store.
    async fn draft<'a>(
        &mut self,
        connection: &mut PgConnection,
        run: &[&'a Write],
        draft: &mut WriteSet,
        now: Timestamp,
    ) -> sqlx::Result<Option<&'a Write>> {
        let mut bound = prepare(connection, run, draft, now).await?;
        let (mut left, mut sessions) = (None, vec![]);
        for &write in run {
            if self.effort >= EFFORT {
                break;
            }
            let queued = draft.commands.len();
            match draft.apply(write, now) {
                Some(written) => self.written.push(written),
                None => left = Some(write),
            }
            if let Some(takers) = draft.commands.get(queued).and_then(|command| bound.remove(&command.key)) {
                self.spend(write.permit.tenant(), takers.sessions.len());
                sessions.extend(takers.sessions.into_iter().map(|session| (write.permit.tenant(), session)));
            }
        }
        let (effects, _) = write_back(connection, draft, sessions, now).await?;
        if let Some(last) = self.written.last_mut() {
            last.effects.extend(effects);
        }
        Ok(left)
    }

    async fn produce(
        &mut self,
        connection: &mut PgConnection,
        (write, batch): (&Write, &ProduceBatch),
        draft: &mut WriteSet,
        now: Timestamp,
    ) -> sqlx::Result<WriteResult> {
        let (tenant, count, mut sender) = (write.permit.tenant(), batch.writes().len(), None);
        if let Some(sequence) = batch.sequence {
            let key = (write.permit.device(), sequence, batch.partition);
            let producer = append::producer(connection, key).await?;
            match producer.check(sequence, count) {
                Ok(None) => {}
                Ok(Some(stored)) => {
                    let outcome = Ok(WriteOutcome::Produced { base_offset: stored.base_offset });
                    return Ok(WriteResult { outcome, effects: vec![] });
                }
                Err(fault) => return Ok(fault.into()),
            }
            sender = Some((key, producer));
        }
        let bound = prepare(connection, &Vec::from_iter(batch.writes()), draft, now).await?;
        let sessions: Vec<_> =
            bound.into_values().flat_map(|takers| takers.sessions).map(|id| (tenant, id)).collect();
        // A small batch costs no more than its share of a round.
        self.spend(tenant, (count + sessions.len()).saturating_sub(OVERHEAD));
        let mut effects = match draft.apply_all(write, now) {
            Ok(effects) => effects,
            Err(error) => return Ok(WriteResult { outcome: Err(error), effects: vec![] }),
        };
        self.spend(tenant, draft.records.len().saturating_sub(OVERHEAD));
        let (further, appended) = write_back(connection, draft, sessions, now).await?;
        effects.extend(further);
        let whole = appended.iter().find(|each| each.partition == batch.partition && each.count == count);
        let base_offset = whole.map(|each| each.first);
        if let Some((key @ (_, sequence, _), mut producer)) = sender {
            producer.note(sequence, count, base_offset);
            append::save_producer(connection, key, &producer, now).await?;
        }
        Ok(WriteResult { outcome: Ok(WriteOutcome::Produced { base_offset }), effects })
    }

    async fn finish(
        &mut self,
        connection: &mut PgConnection,
        write: &Write,
        draft: &mut WriteSet,
        now: Timestamp,
    ) -> sqlx::Result<()> {
        let written = if let Change::Directory(session, directory_op) = &write.change {
            let (written, counted) =
                directory::run(connection, write, *session, directory_op, draft, now).await?;
            // Counting a link takes a tenth of what changing a row does.
            self.spend(write.permit.tenant(), counted / 10);
            written
        } else if let Change::Produce(batch) = &write.change {
            self.produce(connection, (write, batch), draft, now).await?
        } else {
            let below = topics::paths_below(connection, &write.key()).await?;
            self.spend(write.permit.tenant(), below.len());
            topics::remove(connection, write, below, &mut draft.usage, now).await?
        };
        if let Ok(WriteOutcome::Next(Some(command))) = &written.outcome {
            self.spend(write.permit.tenant(), command.payload.len() >> 10);
        }
        self.written.push(written);
        Ok(())
    }
}

/// Gives the draft what it needs for `writes`, and returns those of their topics that links take commands from.
async fn prepare(
    connection: &mut PgConnection,
    writes: &[&Write],
    draft: &mut WriteSet,
    now: Timestamp,
) -> sqlx::Result<HashMap<TopicKey, Bound>> {
    let keys = |wanted: fn(&Change) -> bool| -> Vec<TopicKey> {
        writes.iter().filter(|write| wanted(&write.change)).map(|write| write.key()).collect()
    };
    topics::fill(
        connection,
        draft,
        keys(|change| !matches!(change, Change::Directory(..) | Change::Produce(_))),
    )
    .await?;
    let bound = commands::bound(connection, keys(|change| change.publication().is_some()), now).await?;
    draft.bound = bound.iter().map(|(key, bound)| (key.clone(), bound.oldest)).collect();
    Ok(bound)
}

/// Stores the draft's topics, commands and records. `sessions` are those that the commands are for.
async fn write_back(
    connection: &mut PgConnection,
    draft: &mut WriteSet,
    sessions: Vec<(TenantId, SessionId)>,
    now: Timestamp,
) -> sqlx::Result<(Vec<Effect>, Vec<Appended>)> {
    topics::write_back(connection, draft, now).await?;
    let appended = append::append(connection, std::mem::take(&mut draft.records), false, now).await?;
    let mut effects: Vec<_> =
        appended.iter().map(|each| Effect::Appended(each.tenant, each.partition)).collect();
    if !draft.commands.is_empty() {
        effects.extend(commands::append(connection, draft, sessions, now).await?);
    }
    Ok((effects, appended))
}
