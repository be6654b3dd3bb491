//! The writes of one round: committed together if they can be, and else in parts, so that one that PostgreSQL
//! refuses or cannot lock fails no other.

use std::{
    collections::{HashMap, HashSet},
    time::{Duration, Instant},
};

use sqlx::{Connection, PgConnection};

use super::{
    fast_path,
    slow_path::{Applied, apply},
    topics,
};
use crate::{
    broker::{BrokerError, Change, DirectoryOp, Effect, JobId, TopicKey, Write, WriteResult},
    model::identity::TenantId,
    store::{
        cluster::changes::{self, Author},
        postgres::failure::{Failure, describe},
    },
    util::time::Timestamp,
};

/// The bounds of one batch.
const MAX_WRITES: usize = 1024;
const MAX_BYTES: usize = 8 << 20;
/// Each segment of a path can be a topic to create, and each stream that matches it gets a record.
const MAX_ROWS: usize = 4096;
/// How long the search for a write that fails the others goes on. What is left by then waits for the next round.
const SEARCH: Duration = Duration::from_millis(300);
/// For how long after it was queued a write is tried again while someone else holds its lock.
const LOCK_PATIENCE: Duration = Duration::from_millis(500);
/// How long a tenant's writes wait for each topic that its removals looked at, refused ones too, and
/// for each link that its publishes were queued for.
const REST_PER_TOPIC: Duration = Duration::from_micros(5);
/// How long they wait after another node has been found in a long turn at that tenant.
const REST_FOR_NODE: Duration = Duration::from_millis(50);

pub struct QueuedWrite {
    pub ticket: JobId,
    /// When it was queued.
    pub since: Instant,
    pub write: Write,
    /// `None` while it is open.
    pub written: Option<WriteResult>,
}

#[derive(Default)]
pub struct CommitBatch {
    /// Those of one tenant are in the order of their asking.
    pub entries: Vec<QueuedWrite>,
    /// The time that a tenant has cost beyond its share. Other tenants get the connection for that long.
    pub debts: HashMap<TenantId, Duration>,
    /// Why PostgreSQL refused a write, if it did.
    pub rejection: Option<String>,
    /// The places of the writes whose commit may be on its way.
    under_way: Vec<usize>,
}

impl CommitBatch {
    pub fn fill(mut next: impl FnMut() -> Option<(Instant, (JobId, Write))>) -> Self {
        let (mut batch, mut bytes, mut rows) = (Self::default(), 0, 0);
        while batch.entries.len() < MAX_WRITES
            && bytes < MAX_BYTES
            && rows < MAX_ROWS
            && let Some((since, (ticket, write))) = next()
        {
            for each in write.parts() {
                // Each stream that it goes to gets a copy.
                let copies = 1 + write.streams.partitions_of(each.permit.topic()).count();
                bytes +=
                    copies * each.change.publication().map_or(0, |publication| publication.payload.len());
                rows += each.permit.topic().segments().count() + copies - 1;
            }
            batch.entries.push(QueuedWrite { ticket, since, write, written: None });
        }
        batch
    }

    /// If it succeeds, the writes that are still open were not begun, and are for the next round. Only a node of a
    /// cluster has an `author`.
    pub async fn commit(
        &mut self,
        connection: &mut PgConnection,
        author: Option<Author>,
    ) -> sqlx::Result<()> {
        let end = Instant::now() + SEARCH;
        // Both are stacks. Tenants that have had no failure of their own come first.
        let (mut innocent, mut suspect) = (vec![Vec::from_iter(0..self.entries.len())], vec![]);
        let (mut blocked, mut taken) = (Vec::<TopicKey>::new(), HashSet::new());
        while let Some(mut part) = innocent.pop().or_else(|| suspect.pop()).filter(|_| Instant::now() < end) {
            part.retain(|place| {
                self.entries.get(*place).is_some_and(|entry| {
                    !taken.contains(&entry.write.permit.tenant()) && !entry.waits_for(&mut blocked)
                })
            });
            let began = Instant::now();
            let error = match self.commit_part(connection, &part, author, Timestamp::now()).await {
                Ok(true) => continue,
                Ok(false) => break,
                Err(error) => error,
            };
            let failure = Failure::of(&error);
            if failure != Failure::Unknown {
                self.under_way.clear();
            }
            if matches!(failure, Failure::Unknown | Failure::Unwritable) {
                return Err(error);
            }
            part = self.open(&part).map(|(place, _)| place).collect();
            let tenants: HashSet<_> = self.open(&part).map(|(_, write)| write.permit.tenant()).collect();
            if failure == Failure::Locked && author.is_some() {
                let locked =
                    topics::locked_tenants(connection, tenants.iter().map(|tenant| tenant.0).collect())
                        .await?;
                if !locked.is_empty() {
                    self.debts.extend(locked.iter().map(|tenant| (*tenant, REST_FOR_NODE)));
                    taken.extend(locked);
                    innocent.push(part);
                    continue;
                }
            }
            if tenants.len() > 1 {
                let some: HashSet<_> = tenants.iter().take(tenants.len() / 2).collect();
                let (these, those): (Vec<_>, Vec<_>) =
                    self.open(&part).partition(|(_, write)| some.contains(&write.permit.tenant()));
                innocent
                    .extend([these, those].map(|half| half.into_iter().map(|(place, _)| place).collect()));
                continue;
            }
            tenants.into_iter().for_each(|tenant| *self.debts.entry(tenant).or_default() += began.elapsed());
            if let [place] = part[..] {
                blocked.extend(self.blame(place, &error));
            } else {
                suspect.extend([part.split_off(part.len() / 2), part]);
            }
        }
        Ok(())
    }

    /// Refuses a write that has failed alone, or returns its topic if it is to be tried again.
    fn blame(&mut self, place: usize, error: &sqlx::Error) -> Option<TopicKey> {
        let entry = self.entries.get_mut(place)?;
        let fault = match Failure::of(error) {
            Failure::Locked if entry.since.elapsed() < LOCK_PATIENCE => return Some(entry.write.key()),
            Failure::Locked => BrokerError::Locked,
            _ => BrokerError::Rejected,
        };
        entry.written = Some(fault.into());
        self.rejection =
            Some(format!("a write to {:?}: {}", entry.write.permit.topic().as_str(), describe(error)));
        None
    }

    fn open(&self, part: &[usize]) -> impl Iterator<Item = (usize, &Write)> {
        let entries = part.iter().filter_map(|place| Some((*place, self.entries.get(*place)?)));
        entries.filter(|(_, entry)| entry.written.is_none()).map(|(place, entry)| (place, &entry.write))
    }

    /// Tells whether it got through the whole part. Large removals end it early.
    pub(in crate::store) async fn commit_part(
        &mut self,
        connection: &mut PgConnection,
        part: &[usize],
        author: Option<Author>,
        now: Timestamp,
    ) -> sqlx::Result<bool> {
        self.under_way = part.into();
        let (places, writes): (Vec<_>, Vec<_>) = self.open(part).unzip();
        let written = fast_path::commit(connection, &writes, author, now).await?;
        self.settle(places, written);
        let (places, writes): (Vec<_>, Vec<_>) = self.open(part).unzip();
        if !writes.is_empty() {
            let mut transaction = connection.begin().await?;
            let Applied { mut written, examined, .. } = apply(&mut transaction, &writes, now).await?;
            if let Some(author) = author {
                let effects = written.iter_mut().flat_map(|written| &mut written.effects).collect();
                changes::record(&mut transaction, author, effects, now).await?;
            }
            transaction.commit().await?;
            self.settle(places, written.into_iter().map(Some).collect());
            for (tenant, topics) in examined.into_iter().filter(|(_, topics)| *topics > 0) {
                *self.debts.entry(tenant).or_default() += REST_PER_TOPIC * topics as u32;
            }
        }
        self.under_way.clear();
        Ok(self.open(part).next().is_none())
    }

    fn settle(&mut self, places: Vec<usize>, written: Vec<Option<WriteResult>>) {
        for (place, written) in places.into_iter().zip(written) {
            if let Some(entry) = self.entries.get_mut(place) {
                entry.written = written;
            }
        }
    }

    /// What may have changed, if the commit broke off.
    pub fn doubts(&self) -> impl Iterator<Item = Effect> {
        self.open(&self.under_way).flat_map(|(_, write)| match (&write.change, write.change.directory_op()) {
            (Change::Remove(_), _) => vec![Effect::TenantStale(write.permit.tenant())],
            (_, Some(DirectoryOp::Register { bindings, .. })) => {
                bindings.iter().map(|claim| Effect::CommitUnknown(claim.key())).collect()
            }
            (_, Some(_)) => vec![],
            _ => write.parts().iter().map(|each| Effect::CommitUnknown(each.key())).collect(),
        })
    }
}

impl QueuedWrite {
    /// A write may not overtake one to the same topic, or to one above or below it. If it waits, so do others for it.
    fn waits_for(&self, blocked: &mut Vec<TopicKey>) -> bool {
        let tenant = self.write.permit.tenant();
        let is_related = |TopicKey { path, .. }: &TopicKey| {
            let mut topics = self.write.parts().iter().map(|each| each.permit.topic());
            topics.any(|own| path == own || path.is_below(own) || own.is_below(path))
        };
        let waits = blocked.iter().any(|key| key.tenant == tenant && is_related(key));
        blocked.extend(waits.then(|| self.write.key()));
        waits
    }
}
