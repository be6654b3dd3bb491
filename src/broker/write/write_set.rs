//! The rules of create, publish and remove, applied to the topics that a transaction has read.

mod configure;

use std::{collections::HashMap, num::NonZeroU32, sync::Arc};

use bytes::Bytes;

use super::sealing::check_format;
use crate::{
    broker::{
        Binding, BindingKind, BrokerError, Change, DirectoryOp, Effect, PartitionId, Publication, Published,
        Record, RemovalScope, Streams, TRANSIENT_SECONDS, Topic, TopicKey, TopicSettings, Value, Write,
        WriteError, WriteOutcome, WriteResult,
    },
    model::{
        format::{DEFAULT_FORMAT, PARENT_FORMAT},
        identity::TenantId,
        limits::effective_limit,
    },
    policy::Action,
    util::time::Timestamp,
};

/// What a tenant has stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub topics: i64,
    pub bytes: i64,
}

/// It must be given each written topic and all above it, where they exist.
#[derive(Default)]
pub struct WriteSet {
    pub usage: HashMap<TenantId, Usage>,
    /// The written topics that some link takes commands from, each with the bytes that its next command pushes out.
    pub bound: HashMap<TopicKey, i64>,
    pub commands: Vec<NewCommand>,
    /// Of the tenants that have any.
    pub streams: HashMap<TenantId, Arc<Streams>>,
    pub records: Vec<NewRecord>,
    /// Who has given each topic a new value.
    pub publishers: HashMap<TopicKey, Arc<str>>,
    slots: HashMap<TopicKey, Slot>,
    effects: Vec<Effect>,
}

pub struct NewCommand {
    pub key: TopicKey,
    pub format: u16,
    pub payload: Bytes,
    pub expires: Option<Timestamp>,
    /// It does not wait for a wake-up.
    pub transient: bool,
}

/// The store gives it its offset and its time.
pub struct NewRecord {
    pub tenant: TenantId,
    pub partition: PartitionId,
    pub record: Record,
}

struct Slot {
    topic: Arc<Topic>,
    /// Of its payload, which is not read for a write.
    size: i64,
    changed: bool,
}

impl WriteSet {
    /// Adds a topic as the store has it, with its payload's size in place of the payload.
    pub fn insert(&mut self, key: TopicKey, topic: Arc<Topic>, size: i64) {
        self.slots.insert(key, Slot { topic, size, changed: false });
    }

    /// Hands over the topics to write back. One whose value has kept its tag has no payload.
    pub fn take_changes(&mut self) -> Vec<(TopicKey, Arc<Topic>)> {
        self.slots.drain().filter(|(_, slot)| slot.changed).map(|(key, slot)| (key, slot.topic)).collect()
    }

    /// `None` leaves the rest to the store: an errand, a batch, or a removal once what is below the topic is checked.
    pub fn apply(&mut self, write: &Write, now: Timestamp) -> Option<WriteResult> {
        let outcome = match &write.change {
            Change::Create { format, attributes, max_age } => {
                self.create(write, *format, attributes, *max_age, now)
            }
            Change::Publish(publication) => self.publish(write, publication, now),
            Change::Configure(configuration) => self.configure(write, configuration, now),
            Change::Remove(reach) => self.remove(write, *reach, now).transpose()?,
            Change::Directory(..) | Change::Produce(_) => return None,
        };
        Some(WriteResult {
            outcome: outcome.map_err(WriteError::from),
            effects: std::mem::take(&mut self.effects),
        })
    }

    /// Applies the parts of `write`: the bindings of a registration, or the publishes of a Kafka batch.
    ///
    /// If one part is refused, all changes are dropped. So the caller must have stored earlier changes by then.
    pub fn apply_all(&mut self, write: &Write, now: Timestamp) -> Result<Vec<Effect>, WriteError> {
        let usage_before = self.usage.clone();
        if let Err(error) = self.apply_parts(write, now) {
            *self =
                Self { usage: usage_before, streams: std::mem::take(&mut self.streams), ..Self::default() };
            return Err(error);
        }
        Ok(std::mem::take(&mut self.effects))
    }

    fn apply_parts(&mut self, write: &Write, now: Timestamp) -> Result<(), WriteError> {
        let blame = |index: usize| move |cause: BrokerError| WriteError { cause, item: Some(index) };
        if let Some(DirectoryOp::Register { bindings, .. }) = write.change.directory_op() {
            for (index, claim) in bindings.iter().enumerate() {
                self.bind(write, claim, now).map_err(blame(index))?;
            }
        }
        for (index, part) in write.parts().iter().enumerate() {
            if let Some(publication) = part.change.publication() {
                self.publish(part, publication, now).map_err(blame(index))?;
            }
        }
        Ok(())
    }

    fn bind(&mut self, write: &Write, claim: &Binding, now: Timestamp) -> Result<(), BrokerError> {
        let (Binding { permit, format, purpose }, key) = (claim, claim.key());
        let publishes = !matches!(purpose, BindingKind::Actuator(_));
        match self.live(&key, now) {
            Some(topic) if topic.is_parent() => return Err(BrokerError::IsParent),
            _ if !publishes => return Ok(()),
            Some(topic) if format.is_some_and(|format| format != topic.format) && !topic.is_open(now) => {
                return Err(BrokerError::FormatTaken(topic.format));
            }
            None if !permit.also(Action::Create) => return Err(BrokerError::Denied(Action::Create)),
            _ => check_format(permit, *format)?,
        }
        let parents = self.missing_parents(&key, now)?;
        if let (None, Some(format), BindingKind::Host(attributes)) = (self.live(&key, now), format, purpose) {
            let topic = Topic { attributes: attributes.clone(), ..Topic::new(*format) };
            self.keep(write, parents, key.clone(), Arc::new(topic), (0, 0), now)?;
            self.effects.push(Effect::Configured(key));
        }
        Ok(())
    }

    fn remove(
        &mut self,
        write: &Write,
        reach: RemovalScope,
        now: Timestamp,
    ) -> Result<Option<WriteOutcome>, BrokerError> {
        let key = write.key();
        let topic = self.live(&key, now).filter(|topic| reach != RemovalScope::Leaf || !topic.is_parent());
        let topic = topic.ok_or(BrokerError::NotFound)?;
        match reach {
            RemovalScope::Leaf => write.condition.check_settings(Some(topic))?,
            RemovalScope::Data if topic.is_half_created(now) => return Err(BrokerError::HalfCreated),
            RemovalScope::Data | RemovalScope::Tree => write.condition.check(Some(topic), now)?,
        }
        if reach != RemovalScope::Data || !topic.settings().staged {
            return Ok(None);
        }
        let mut topic = topic.clone();
        topic.clear();
        self.put(key.clone(), Arc::new(topic), 0, now);
        self.effects.push(Effect::Removed(key));
        Ok(Some(WriteOutcome::Removed))
    }

    fn create(
        &mut self,
        write: &Write,
        format: u16,
        attributes: &str,
        max_age: Option<u32>,
        now: Timestamp,
    ) -> Result<WriteOutcome, BrokerError> {
        let key = write.key();
        if let Some(above) = key.ancestors().next_back() {
            let above = self.live(&above, now).ok_or(BrokerError::NoParent)?;
            if !above.is_parent() {
                return Err(BrokerError::WrongFormat(above.format));
            }
        }
        let existing = self.live(&key, now);
        if let Some(existing) = existing {
            if existing.format != format && (!existing.is_open(now) || format == PARENT_FORMAT) {
                return Err(BrokerError::FormatTaken(existing.format));
            }
            if max_age.is_some_and(|seconds| seconds > 0 && existing.outlives(seconds))
                && !existing.settings().staged
                && !write.permit.also(Action::Remove)
            {
                return Err(BrokerError::DeniedShortening);
            }
        }
        write.condition.check(existing, now)?;
        let size = existing.and(self.slots.get(&key)).map_or(0, |slot| slot.size);
        let mut topic = existing.cloned().unwrap_or_else(|| Topic::new(format));
        topic.attributes = attributes.into();
        if topic.settings().staged {
            let settings = TopicSettings { any_format: false, ..topic.settings().clone() };
            (topic.format, topic.settings) = (format, Some(Arc::new(settings)));
        } else {
            if let Some(seconds) = max_age {
                topic.lifetime = NonZeroU32::new(seconds);
            }
            topic.refresh(now);
        }
        self.keep(write, vec![], key.clone(), Arc::new(topic), (size, 0), now)?;
        self.effects.push(Effect::Configured(key));
        Ok(WriteOutcome::Created)
    }

    fn publish(
        &mut self,
        write: &Write,
        publication: &Publication,
        now: Timestamp,
    ) -> Result<WriteOutcome, BrokerError> {
        let key = write.key();
        let existing = self.live(&key, now);
        let (mut topic, parents) = match existing {
            Some(topic) if topic.is_parent() => return Err(BrokerError::IsParent),
            Some(topic) if topic.is_open(now) => {
                (Topic { format: publication.new_format()?, ..topic.clone() }, vec![])
            }
            Some(topic) if publication.format.is_some_and(|format| format != topic.format) => {
                return Err(BrokerError::WrongFormat(topic.format));
            }
            Some(topic) => (topic.clone(), vec![]),
            None => self.plan_new(write, publication, now)?,
        };
        publication.seal_check.map(|seal_check| seal_check.check(topic.format)).transpose()?;
        write.condition.check(existing, now)?;
        let is_first = existing.is_none_or(|topic| topic.is_half_created(now));
        if let Some(seconds @ 1..) = publication.max_age
            && (existing.is_none() || !topic.outlives(seconds) || write.permit.also(Action::Remove))
        {
            topic.lifetime = NonZeroU32::new(seconds);
        }
        self.keep_value(write, publication, topic, parents, now)?;
        Ok(if is_first { WriteOutcome::Created } else { WriteOutcome::Changed })
    }

    /// Gives a topic its next value, and keeps that for the streams and the links that take it.
    fn keep_value(
        &mut self,
        write: &Write,
        publication: &Publication,
        mut topic: Topic,
        parents: Vec<TopicKey>,
        now: Timestamp,
    ) -> Result<(), BrokerError> {
        if topic.settings().staged {
            topic.lifetime = publication.max_age.and_then(NonZeroU32::new);
        }
        topic.refresh(now);
        topic.version += 1;
        let (key, max_age) = (write.key(), publication.max_age.or(topic.lifetime.map(u32::from)));
        let (topic, published) = publication.store_in(topic, write, now);
        let (transient, size) =
            (max_age == Some(0), topic.value.as_ref().map_or(0, |value| value.payload.len() as i64));
        let streams = self.streams.get(&key.tenant).into_iter();
        let records: Vec<_> =
            streams.flat_map(|streams| publication.records(write, topic.format, streams)).collect();
        let lasts =
            max_age.map(|seconds| now.after_seconds(if transient { TRANSIENT_SECONDS } else { seconds }));
        let command = self.bound.contains_key(&key).then(|| NewCommand {
            key: key.clone(),
            format: topic.format,
            payload: publication.payload.clone(),
            expires: lasts.into_iter().chain(topic.settings().ends).min(),
            transient,
        });
        let sizes =
            records.iter().map(|new| new.record.size()).chain(command.iter().map(|new| new.payload.len()));
        let (added, dropped) = (sizes.sum::<usize>() as i64, self.bound.get(&key).filter(|_| !transient));
        self.keep(write, parents, key.clone(), topic, (size, added - dropped.unwrap_or(&0)), now)?;
        // The store takes off what it drops.
        self.usage.entry(key.tenant).or_default().bytes += added;
        self.bound.get_mut(&key).into_iter().for_each(|oldest| *oldest = 0);
        self.commands.extend(command);
        self.records.extend(records);
        self.publishers.insert(key, write.permit.access().principal().name.clone());
        self.effects.push(published);
        Ok(())
    }

    /// Puts a topic and its new parents in place, if the quotas have room for them and for what queues and streams gain.
    fn keep(
        &mut self,
        write: &Write,
        parents: Vec<TopicKey>,
        key: TopicKey,
        topic: Arc<Topic>,
        (size, queued): (i64, i64),
        now: Timestamp,
    ) -> Result<(), BrokerError> {
        let planned: Vec<_> =
            parents.iter().map(|parent| (parent, 0)).chain([(&key, size + queued)]).collect();
        self.check_quota(write, &planned)?;
        for parent in parents {
            self.put(parent.clone(), Arc::new(Topic::new(PARENT_FORMAT)), 0, now);
            self.effects.push(Effect::Configured(parent));
        }
        self.put(key, topic, size, now);
        Ok(())
    }

    /// The topic that a publish would create, and the parents that it lacks.
    fn plan_new(
        &self,
        write: &Write,
        publication: &Publication,
        now: Timestamp,
    ) -> Result<(Topic, Vec<TopicKey>), BrokerError> {
        if !publication.creates {
            return Err(BrokerError::NotFound);
        }
        if !write.permit.also(Action::Create) {
            return Err(BrokerError::Denied(Action::Create));
        }
        Ok((Topic::new(publication.new_format()?), self.missing_parents(&write.key(), now)?))
    }

    fn missing_parents(&self, key: &TopicKey, now: Timestamp) -> Result<Vec<TopicKey>, BrokerError> {
        if key.ancestors().any(|above| self.live(&above, now).is_some_and(|topic| !topic.is_parent())) {
            return Err(BrokerError::BelowLeaf);
        }
        Ok(key.ancestors().filter(|above| self.live(above, now).is_none()).collect())
    }

    fn live(&self, key: &TopicKey, now: Timestamp) -> Option<&Topic> {
        self.slots.get(key).map(|slot| &*slot.topic).filter(|topic| !topic.has_expired(now))
    }

    fn growth(&self, key: &TopicKey, size: i64) -> Usage {
        let old = self.slots.get(key);
        Usage { topics: old.is_none().into(), bytes: size - old.map_or(0, |slot| slot.size) }
    }

    /// A tenant that is over a quota may still do what does not add to it.
    fn check_quota(&self, write: &Write, planned: &[(&TopicKey, i64)]) -> Result<(), BrokerError> {
        let used = self.usage.get(&write.permit.tenant()).ok_or(BrokerError::NotFound)?;
        let growth = || planned.iter().map(|(key, size)| self.growth(key, *size));
        for (used, more, limit, what) in [
            (used.topics, growth().map(|usage| usage.topics).sum::<i64>(), write.limits.max_topics, "topics"),
            (used.bytes, growth().map(|usage| usage.bytes).sum(), write.limits.max_bytes, "stored bytes"),
        ] {
            if more > 0 && (used + more) as u64 > effective_limit(limit) {
                return Err(BrokerError::OverQuota(limit, what));
            }
        }
        Ok(())
    }

    fn put(&mut self, key: TopicKey, topic: Arc<Topic>, size: i64, now: Timestamp) {
        let growth = self.growth(&key, size);
        let usage = self.usage.entry(key.tenant).or_default();
        usage.topics += growth.topics;
        usage.bytes += growth.bytes;
        let old = self.slots.insert(key.clone(), Slot { topic, size, changed: true });
        if old.is_some_and(|old| old.topic.has_expired(now)) {
            self.effects.push(Effect::Removed(key));
        }
    }
}

impl Publication {
    /// The format that it gives a topic that has none yet.
    fn new_format(&self) -> Result<u16, BrokerError> {
        Some(self.format.unwrap_or(DEFAULT_FORMAT))
            .filter(|format| *format != PARENT_FORMAT)
            .ok_or(BrokerError::ParentFormat)
    }

    /// Makes this the value of `topic`, whose lifetime and version are already brought up to date.
    pub fn store_in(&self, mut topic: Topic, write: &Write, time: Timestamp) -> (Arc<Topic>, Effect) {
        let max_age = self.max_age.or(topic.lifetime.map(u32::from));
        let expires = self.max_age.map(|seconds| time.after_seconds(seconds));
        let value = Value { payload: self.payload.clone(), tag: self.tag, expires };
        topic.value = (max_age != Some(0)).then(|| value.clone());
        let (key, topic, device) =
            (write.key(), Arc::new(topic), write.permit.access().principal().name.clone());
        (
            topic.clone(),
            Effect::Published(Published {
                key,
                topic,
                value,
                max_age,
                confirmable: self.confirmable,
                device,
                time,
            }),
        )
    }

    /// What it adds to `streams`, once its topic has turned out to have `format`.
    pub fn records(&self, write: &Write, format: u16, streams: &Streams) -> impl Iterator<Item = NewRecord> {
        streams.partitions_of(write.permit.topic()).map(move |partition| {
            let (topic, device) =
                (write.permit.topic().clone(), write.permit.access().principal().name.clone());
            let record = Record {
                topic,
                format,
                payload: self.payload.clone(),
                device: Some(device),
                time: None,
                number: 0,
                commit_seq: 0,
            };
            NewRecord { tenant: write.permit.tenant(), partition, record }
        })
    }
}
