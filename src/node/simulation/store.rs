//! A store in memory, which applies the broker's own rules through a `WriteSet`.
//!
//! It is simpler than the real store: it answers no listing, keeps one registration and one partition, and removes no
//! topic when it expires.

use std::{
    collections::{BTreeMap, HashMap},
    ops::Range,
    sync::Arc,
};

use super::fixtures::{STREAMS, TENANT};
use crate::{
    broker::{
        BindingKind, BrokerError, Change, Command, CommandId, DirectoryOp, Effect, NewCommand, Page,
        PageSize, Query, QueryResult, Record, Registration, Start, StoreJob, StoreReport, Topic, TopicKey,
        Usage, Write, WriteError, WriteOutcome, WriteResult, WriteSet,
    },
    model::identity::SessionId,
    util::time::Timestamp,
};

/// The simulation's stand-in for PostgreSQL. `World` passes each of the broker's jobs to [`Self::run`], and each query
/// to [`Self::answer`].
#[derive(Default)]
pub struct MemoryStore {
    /// While this is set, every job and query fails as if the database were down.
    pub fails: bool,
    pub topics: HashMap<TopicKey, Arc<Topic>>,
    /// The commands that wait for the registered device.
    pub commands: Vec<Command>,
    registration: Option<Registration>,
    actuators: Vec<Actuator>,
    last_command_number: i64,
    /// The records of the one partition.
    records: Vec<Record>,
}

/// A resource of the registered device to which a topic's values are sent as commands.
struct Actuator {
    topic: TopicKey,
    target: String,
}

impl MemoryStore {
    pub fn run(&mut self, job: StoreJob, now: Timestamp) -> StoreReport {
        match job {
            StoreJob::Write(id, _) if self.fails => StoreReport::Written(id, BrokerError::StoreDown.into()),
            StoreJob::Load(key) if self.fails => StoreReport::Loaded(key, Err(BrokerError::StoreDown)),
            StoreJob::Write(id, write) => StoreReport::Written(id, self.write(&write, now)),
            StoreJob::Load(key) => StoreReport::Loaded(key.clone(), Ok(self.topics.get(&key).cloned())),
            StoreJob::InvalidateTenant(tenant) => StoreReport::Effects(vec![Effect::TenantStale(tenant)]),
            StoreJob::ReportAfterCommits(report) => report,
        }
    }

    pub fn answer(&self, query: &Query, now: Timestamp) -> Result<QueryResult, BrokerError> {
        if self.fails {
            return Err(BrokerError::StoreDown);
        }
        match query {
            Query::Search(_) => Err(BrokerError::StoreDown),
            Query::Cursor(..) => Ok(QueryResult::Offset(None)),
            Query::Values { scope, after, since, size } => {
                let mut values = self.last_values(now);
                values.retain(|value| {
                    value.topic > *after && value.time >= *since && scope.covers(&value.topic)
                });
                first_page(values, 0..0, size)
            }
            Query::Records { scope, start, size, .. } => {
                let end = self.records.len() as i64;
                let from = match *start {
                    Start::Offset(offset) if offset > end => return Err(BrokerError::OffsetAhead(end)),
                    Start::Offset(offset) => offset,
                    Start::Latest => end,
                    Start::Earliest | Start::Since(_) => 0,
                };
                let visible =
                    self.records.iter().skip(from as usize).filter(|record| scope.covers(&record.topic));
                first_page(visible.cloned().collect(), from..end, size)
            }
        }
    }

    /// The current value of each topic, in the order of the paths.
    fn last_values(&self, now: Timestamp) -> Vec<Record> {
        let latest: BTreeMap<_, _> = self.records.iter().map(|record| (&record.topic, record)).collect();
        let current = latest.into_values().filter_map(|record| {
            let topic = self.topics.get(&TopicKey { tenant: TENANT, path: record.topic.clone() })?;
            let (value, _) = topic.current(now)?;
            Some(Record { number: value.tag.0, ..record.clone() })
        });
        current.collect()
    }

    fn write(&mut self, write: &Write, now: Timestamp) -> WriteResult {
        let mut write_set = WriteSet::default();
        write_set.usage.insert(write.permit.tenant(), Usage::default());
        write_set.streams.insert(write.permit.tenant(), STREAMS.clone());
        write_set.bound_topics = self.actuators.iter().map(|actuator| (actuator.topic.clone(), 0)).collect();
        for (key, topic) in &self.topics {
            write_set.insert(key.clone(), topic.clone(), 0);
        }

        // The write set leaves directory operations and removals to the store.
        let mut result = match (write_set.apply(write, now), &write.change) {
            (Some(result), _) => result,
            (None, Change::Directory(session, _)) => {
                self.change_directory(write, *session, &mut write_set, now)
            }
            (None, _) => self.remove_tree(write),
        };

        self.topics.extend(write_set.take_changes());
        for new in write_set.records {
            self.records.push(Record { number: self.records.len() as i64, time: Some(now), ..new.record });
            result.effects.push(Effect::RecordsAppended(TENANT, new.partition));
        }
        for new in write_set.commands {
            self.queue_command(&new);
            let sessions = self.registration.iter().map(|registration| registration.session).collect();
            result.effects.push(Effect::CommandsQueued { tenant: TENANT, sessions });
        }
        result
    }

    fn remove_tree(&mut self, write: &Write) -> WriteResult {
        let root = write.permit.topic();
        let removed = self.topics.extract_if(|key, _| key.path == *root || key.path.is_below(root));
        WriteResult {
            outcome: Ok(WriteOutcome::Removed),
            effects: removed.map(|(key, _)| Effect::Removed(key)).collect(),
        }
    }

    fn queue_command(&mut self, new: &NewCommand) {
        self.last_command_number += 1;
        for (link, actuator) in (0..).zip(&self.actuators).filter(|(_, actuator)| actuator.topic == new.key) {
            self.commands.push(Command {
                id: CommandId { link, number: self.last_command_number },
                topic: new.key.path.clone(),
                target: actuator.target.clone(),
                format: new.format,
                payload: new.payload.clone(),
                expires: new.expires,
            });
        }
    }

    fn change_directory(
        &mut self,
        write: &Write,
        session: SessionId,
        write_set: &mut WriteSet,
        now: Timestamp,
    ) -> WriteResult {
        self.commands.retain(|command| command.expires.is_none_or(|end| end > now));
        let session_before = self.registered_session();
        let mut effects = vec![];
        let outcome = self.run_directory_op(write, session, write_set, &mut effects, now);
        if let Some(earlier) = session_before.filter(|_| self.registered_session() != session_before) {
            effects.push(Effect::Unregistered(TENANT, earlier));
        }
        WriteResult { outcome, effects }
    }

    fn run_directory_op(
        &mut self,
        write: &Write,
        session: SessionId,
        write_set: &mut WriteSet,
        effects: &mut Vec<Effect>,
        now: Timestamp,
    ) -> Result<WriteOutcome, WriteError> {
        let registration = match write.change.directory_op().unwrap() {
            DirectoryOp::Register { parameters, links, bindings } => {
                let new = Registration::new(1, "a", links).refresh(parameters, session, now)?;
                effects.extend(write_set.apply_all(write, now)?);
                self.actuators.clear();
                for binding in bindings {
                    if let BindingKind::Actuator(target) = &binding.kind {
                        self.actuators.push(Actuator { topic: binding.key(), target: target.clone() });
                    }
                }
                new
            }
            DirectoryOp::Refresh { parameters, .. } => self
                .registration
                .clone()
                .ok_or(BrokerError::NoRegistration)?
                .refresh(parameters, session, now)?,
            DirectoryOp::Unregister { .. } => {
                self.actuators.clear();
                self.commands.clear();
                self.registration.take().ok_or(BrokerError::NoRegistration)?;
                return Ok(WriteOutcome::Removed);
            }
            DirectoryOp::NextCommand { answered, skipped_links, .. } => {
                self.commands.retain(|command| Some(command.id) != *answered);
                let is_registered = self.registered_session() == Some(session);
                let next = self
                    .commands
                    .iter()
                    .find(|command| is_registered && !skipped_links.contains(&command.id.link));
                return Ok(WriteOutcome::NextCommand(next.cloned().map(Box::new)));
            }
        };
        let is_new = self.registration.replace(registration.clone()).is_none();
        Ok(WriteOutcome::Registered {
            registration: Box::new(registration),
            is_new,
            waiting: self.commands.len(),
        })
    }

    fn registered_session(&self) -> Option<SessionId> {
        self.registration.as_ref().map(|registration| registration.session)
    }
}

/// Cuts `records`, which were found among the offsets `span`, to the size of a page.
fn first_page(
    mut records: Vec<Record>,
    mut span: Range<i64>,
    size: &PageSize,
) -> Result<QueryResult, BrokerError> {
    let more = records.len() > size.records;
    if let Some(first_left_out) = records.get(size.records) {
        span.end = first_left_out.number;
    }
    records.truncate(size.records);
    let lease = size.budget.lease(0).ok_or(BrokerError::MemoryExhausted)?;
    Ok(QueryResult::Page(Page { records, more, span, lease }))
}
