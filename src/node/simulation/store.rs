//! A store in memory, which applies the broker's own rules through a `CommitPlanner`.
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
        BrokerError, Change, Command, CommandId, CommitPlanner, DirectoryOp, Effect, Page, PageSize, Query,
        QueryResult, Recipient, Record, Registration, RowChanges, Start, StoreJob, StoreReport, Topic,
        TopicAction, TopicKey, Usage, Write, WriteError, WriteOutcome, WriteResult,
    },
    model::identity::{DeviceId, SessionId},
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
            StoreJob::ReportAfterCommits(_, report) => report,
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
        let tenant = write.permit.tenant();
        let mut planner = CommitPlanner::new(tenant, Usage::default());
        planner.write_set.streams = STREAMS.clone();
        for (key, topic) in self.topics.iter().filter(|(key, _)| key.tenant == tenant) {
            planner.write_set.topics.insert(key.path.clone(), topic.clone(), 0);
        }
        let session = self.registered_session().unwrap_or_default();
        for actuator in &self.actuators {
            let recipient = Recipient { device: DeviceId(0), link: None, session, answered: 0 };
            planner.write_set.queues.insert_binding(actuator.topic.path.clone(), recipient);
        }

        let mut result = match &write.change {
            Change::Directory(session, _) => self.change_directory(write, *session, &mut planner, now),
            _ => planner.apply(write, now),
        };
        let mut changes = planner.finish();
        result.effects.append(&mut changes.effects);
        self.store(changes, now);
        result
    }

    fn store(&mut self, changes: RowChanges, now: Timestamp) {
        for changed in changes.topics {
            self.topics.insert(TopicKey { tenant: changes.tenant, path: changed.path }, changed.topic);
        }
        for (path, action) in changes.topic_actions {
            if action == TopicAction::Delete {
                self.topics.remove(&TopicKey { tenant: changes.tenant, path });
            }
        }
        for new in changes.records {
            self.records.push(Record { number: self.records.len() as i64, time: Some(now), ..new.record });
        }
        for new in changes.new_commands {
            self.last_command_number += 1;
            for (link, actuator) in
                (0..).zip(&self.actuators).filter(|(_, actuator)| actuator.topic.path == new.topic)
            {
                self.commands.push(Command {
                    id: CommandId { link, number: self.last_command_number },
                    topic: new.topic.clone(),
                    target: actuator.target.clone(),
                    format: new.format,
                    payload: new.payload.clone(),
                    expires: new.expires,
                });
            }
        }
    }

    fn change_directory(
        &mut self,
        write: &Write,
        session: SessionId,
        planner: &mut CommitPlanner,
        now: Timestamp,
    ) -> WriteResult {
        self.commands.retain(|command| command.expires.is_none_or(|end| end > now));
        let session_before = self.registered_session();
        let mut effects = vec![];
        let outcome = self.run_directory_op(write, session, planner, &mut effects, now);
        if let Some(earlier) = session_before.filter(|_| self.registered_session() != session_before) {
            effects.push(Effect::Unregistered(TENANT, earlier));
        }
        WriteResult { outcome, effects }
    }

    fn run_directory_op(
        &mut self,
        write: &Write,
        session: SessionId,
        planner: &mut CommitPlanner,
        effects: &mut Vec<Effect>,
        now: Timestamp,
    ) -> Result<WriteOutcome, WriteError> {
        let registration = match write.change.directory_op().unwrap() {
            DirectoryOp::Register { parameters, links, bindings } => {
                let new = Registration::new(1, "a", links).refresh(parameters, session, now)?;
                // The planner checks the links, and creates the topics that they name.
                let planned = planner.apply(write, now);
                planned.outcome?;
                effects.extend(planned.effects);
                self.actuators.clear();
                for binding in bindings {
                    if let Some(target) = binding.target() {
                        self.actuators.push(Actuator { topic: binding.key(), target: target.into() });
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
