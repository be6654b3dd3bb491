//! A store in memory. It has no listings, keeps one registration and one partition, and removes nothing for its age.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use super::{STREAMS, TENANT};
use crate::{
    broker::{
        BindingKind, BrokerError, Change, Command, CommandId, DirectoryOp, Effect, Page, Query, QueryResult,
        Record, Registration, Start, StoreJob, StoreReport, Topic, TopicKey, Usage, Write, WriteError,
        WriteOutcome, WriteResult, WriteSet,
    },
    model::identity::SessionId,
    util::time::Timestamp,
};

#[derive(Default)]
pub struct Memory {
    pub fails: bool,
    pub topics: HashMap<TopicKey, Arc<Topic>>,
    pub commands: Vec<Command>,
    registration: Option<Registration>,
    /// The topics and the targets of its links that take commands.
    links: Vec<(TopicKey, String)>,
    last_number: i64,
    log: Vec<Record>,
}

impl Memory {
    pub fn run(&mut self, job: StoreJob, now: Timestamp) -> StoreReport {
        match job {
            StoreJob::Write(ticket, _) if self.fails => {
                StoreReport::Written(ticket, BrokerError::StoreDown.into())
            }
            StoreJob::Load(key) if self.fails => StoreReport::Loaded(key, Err(BrokerError::StoreDown)),
            StoreJob::Write(ticket, write) => StoreReport::Written(ticket, self.write(&write, now)),
            StoreJob::Load(key) => StoreReport::Loaded(key.clone(), Ok(self.topics.get(&key).cloned())),
            StoreJob::InvalidateTenant(tenant) => StoreReport::Happened(vec![Effect::TenantStale(tenant)]),
            StoreJob::Relay(report) => report,
        }
    }

    pub fn answer(&self, query: &Query, now: Timestamp) -> Result<QueryResult, BrokerError> {
        let (size, mut records, mut span): (_, Vec<Record>, _) = match query {
            _ if self.fails => return Err(BrokerError::StoreDown),
            Query::Search(_) => return Err(BrokerError::StoreDown),
            Query::Cursor(..) => return Ok(QueryResult::Offset(None)),
            Query::Values { scope, after, since, size } => {
                let latest: BTreeMap<_, _> = self.log.iter().map(|record| (&record.topic, record)).collect();
                let current = latest.into_values().filter_map(|record| {
                    let (value, _) = self
                        .topics
                        .get(&TopicKey { tenant: TENANT, path: record.topic.clone() })?
                        .current(now)?;
                    Some(Record { number: value.tag.0, ..record.clone() })
                });
                let wanted = |record: &Record| {
                    record.topic > *after && record.time >= *since && scope.covers(&record.topic)
                };
                (size, current.filter(wanted).collect(), 0..0)
            }
            Query::Records { scope, start, size, .. } => {
                let end = self.log.len() as i64;
                let from = match *start {
                    Start::Offset(offset) if offset > end => return Err(BrokerError::OffsetAhead(end)),
                    Start::Offset(offset) => offset,
                    Start::Latest => end,
                    Start::Earliest | Start::Since(_) => 0,
                };
                let rest = self.log.iter().skip(from as usize);
                (size, rest.filter(|record| scope.covers(&record.topic)).cloned().collect(), from..end)
            }
        };
        let more = records.get(size.records).map(|next| span.end = next.number).is_some();
        records.truncate(size.records);
        Ok(QueryResult::Page(Page {
            records,
            more,
            span,
            lease: size.budget.lease(0).ok_or(BrokerError::MemoryExhausted)?,
        }))
    }

    fn write(&mut self, write: &Write, now: Timestamp) -> WriteResult {
        let mut draft = WriteSet::default();
        draft.usage.insert(TENANT, Usage::default());
        draft.streams.insert(TENANT, STREAMS.clone());
        draft.bound = self.links.iter().map(|(key, _)| (key.clone(), 0)).collect();
        self.topics.iter().for_each(|(key, topic)| draft.insert(key.clone(), topic.clone(), 0));
        let mut written = draft.apply(write, now).unwrap_or_else(|| {
            if let Change::Directory(session, directory_op) = &write.change {
                let earlier = self.registration.as_ref().map(|earlier| earlier.session);
                let mut effects = vec![];
                let outcome =
                    self.directory_op(write, (*session, directory_op), (&mut draft, &mut effects), now);
                let later = self.registration.as_ref().map(|later| later.session);
                effects.extend(
                    earlier.filter(|_| earlier != later).map(|session| Effect::Unregistered(TENANT, session)),
                );
                return WriteResult { outcome, effects };
            }
            let top = write.permit.topic();
            let gone = self.topics.extract_if(|key, _| key.path == *top || key.path.is_below(top));
            WriteResult {
                outcome: Ok(WriteOutcome::Removed),
                effects: gone.map(|(key, _)| Effect::Removed(key)).collect(),
            }
        });
        self.topics.extend(draft.take_changes());
        for new in draft.records {
            self.log.push(Record { number: self.log.len() as i64, time: Some(now), ..new.record });
            written.effects.push(Effect::Appended(TENANT, new.partition));
        }
        for new in draft.commands {
            self.last_number += 1;
            for (link, (key, target)) in (0..).zip(&self.links).filter(|(_, (key, _))| *key == new.key) {
                let (id, topic, target) =
                    (CommandId { link, number: self.last_number }, key.path.clone(), target.clone());
                let (format, payload, expires) = (new.format, new.payload.clone(), new.expires);
                self.commands.push(Command { id, topic, target, format, payload, expires });
            }
            let sessions = self.registration.iter().map(|registration| registration.session).collect();
            written.effects.push(Effect::Queued(TENANT, sessions));
        }
        written
    }

    fn directory_op(
        &mut self,
        write: &Write,
        (session, directory_op): (SessionId, &DirectoryOp),
        (draft, effects): (&mut WriteSet, &mut Vec<Effect>),
        now: Timestamp,
    ) -> Result<WriteOutcome, WriteError> {
        self.commands.retain(|command| command.expires.is_none_or(|end| end > now));
        let registration = match directory_op {
            DirectoryOp::Register { parameters, links, bindings } => {
                let new = Registration::new(1, "a", links).refresh(parameters, session, now)?;
                *effects = draft.apply_all(write, now)?;
                let link = |claim: &crate::broker::Binding| match &claim.purpose {
                    BindingKind::Actuator(target) => Some((claim.key(), target.clone())),
                    _ => None,
                };
                self.links = bindings.iter().filter_map(link).collect();
                new
            }
            DirectoryOp::Refresh { parameters, .. } => self
                .registration
                .clone()
                .ok_or(BrokerError::NoRegistration)?
                .refresh(parameters, session, now)?,
            DirectoryOp::Unregister { .. } => {
                (self.links, self.commands) = (vec![], vec![]);
                return self
                    .registration
                    .take()
                    .map(|_| WriteOutcome::Removed)
                    .ok_or(BrokerError::NoRegistration.into());
            }
            DirectoryOp::Next { answered, held, .. } => {
                self.commands.retain(|command| Some(command.id) != *answered);
                let is_own = self.registration.as_ref().is_some_and(|own| own.session == session);
                let next = self.commands.iter().find(|command| is_own && !held.contains(&command.id.link));
                return Ok(WriteOutcome::Next(next.cloned().map(Box::new)));
            }
        };
        let is_new = self.registration.replace(registration.clone()).is_none();
        Ok(WriteOutcome::Registered {
            registration: Box::new(registration),
            is_new,
            waiting: self.commands.len(),
        })
    }
}
