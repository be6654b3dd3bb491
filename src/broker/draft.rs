//! The rules of create and publish, applied to the topics that a transaction has read.

use std::{collections::HashMap, sync::Arc};

use super::{
    DEFAULT_FORMAT, Effect, Fault, Key, Outcome, PARENT_FORMAT, Publication, Topic, Value, Write, Written,
    cap,
};
use crate::{identity::TenantId, policy::Action, time::Timestamp};

/// What a tenant has stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub topics: i64,
    pub bytes: i64,
}

/// It must be given each written topic and all above it, where they exist.
#[derive(Default)]
pub struct Draft {
    pub usage: HashMap<TenantId, Usage>,
    slots: HashMap<Key, Slot>,
    effects: Vec<Effect>,
}

struct Slot {
    topic: Arc<Topic>,
    /// Of its payload, which is not read for a write.
    size: i64,
    changed: bool,
}

impl Draft {
    /// Adds a topic as the store has it, with its payload's size in place of the payload.
    pub fn insert(&mut self, key: Key, topic: Topic, size: i64) {
        self.slots.insert(key, Slot { topic: Arc::new(topic), size, changed: false });
    }

    /// Hands over the topics to write back. One whose value has kept its tag has no payload.
    pub fn take_changes(&mut self) -> Vec<(Key, Arc<Topic>)> {
        self.slots.drain().filter(|(_, slot)| slot.changed).map(|(key, slot)| (key, slot.topic)).collect()
    }

    pub fn create(
        &mut self,
        write: &Write,
        format: u16,
        attributes: &str,
        max_age: Option<u32>,
        now: Timestamp,
    ) -> Written {
        let outcome = self.try_create(write, format, attributes, max_age, now);
        Written { outcome, effects: std::mem::take(&mut self.effects) }
    }

    pub fn publish(&mut self, write: &Write, publication: &Publication, now: Timestamp) -> Written {
        let outcome = self.try_publish(write, publication, now);
        Written { outcome, effects: std::mem::take(&mut self.effects) }
    }

    /// All that a removal needs of the topic itself. What is below it is the store's to check.
    pub fn check_removal(&self, write: &Write, now: Timestamp) -> Result<(), Fault> {
        write.condition.check(Some(self.live(&write.key(), now).ok_or(Fault::NotFound)?), now)
    }

    fn try_create(
        &mut self,
        write: &Write,
        format: u16,
        attributes: &str,
        max_age: Option<u32>,
        now: Timestamp,
    ) -> Result<Outcome, Fault> {
        let key = write.key();
        if let Some(above) = key.ancestors().next_back() {
            let above = self.live(&above, now).ok_or(Fault::NoParent)?;
            if !above.is_parent() {
                return Err(Fault::WrongFormat(above.format));
            }
        }
        let existing = self.live(&key, now);
        if let Some(existing) = existing {
            if existing.format != format {
                return Err(Fault::FormatTaken(existing.format));
            }
            if max_age.is_some_and(|seconds| seconds > 0 && existing.outlives(seconds))
                && !write.permit.also(Action::Remove)
            {
                return Err(Fault::DeniedShortening);
            }
        }
        write.condition.check(existing, now)?;
        let size = existing.and(self.slots.get(&key)).map_or(0, |slot| slot.size);
        let mut topic = existing.cloned().unwrap_or_else(|| Topic::new(format));
        topic.attributes = attributes.into();
        if let Some(seconds) = max_age {
            topic.lifetime = (seconds > 0).then_some(seconds);
        }
        topic.refresh(now);
        self.check_quota(write, &[(&key, size)])?;
        self.put(key.clone(), Arc::new(topic), size, now);
        self.effects.push(Effect::Configured(key));
        Ok(Outcome::Created)
    }

    fn try_publish(
        &mut self,
        write: &Write,
        publication: &Publication,
        now: Timestamp,
    ) -> Result<Outcome, Fault> {
        let key = write.key();
        let existing = self.live(&key, now);
        let (mut topic, parents) = match existing {
            Some(topic) if topic.is_parent() => return Err(Fault::IsParent),
            Some(topic) if publication.format.is_some_and(|format| format != topic.format) => {
                return Err(Fault::WrongFormat(topic.format));
            }
            Some(topic) => (topic.clone(), vec![]),
            None => self.plan_new(write, publication, now)?,
        };
        publication.screening.map(|screening| screening.check(topic.format)).transpose()?;
        write.condition.check(existing, now)?;
        let outcome = if existing.is_some() { Outcome::Changed } else { Outcome::Created };
        if let Some(seconds @ 1..) = publication.max_age
            && (existing.is_none() || !topic.outlives(seconds) || write.permit.also(Action::Remove))
        {
            topic.lifetime = Some(seconds);
        }
        topic.refresh(now);
        topic.version += 1;
        let (topic, published) = publication.store_in(topic, key.clone(), now);
        let size = topic.value.as_ref().map_or(0, |value| value.payload.len() as i64);
        let planned: Vec<_> = parents.iter().map(|parent| (parent, 0)).chain([(&key, size)]).collect();
        self.check_quota(write, &planned)?;
        for parent in parents {
            self.put(parent.clone(), Arc::new(Topic::new(PARENT_FORMAT)), 0, now);
            self.effects.push(Effect::Configured(parent));
        }
        self.put(key, topic, size, now);
        self.effects.push(published);
        Ok(outcome)
    }

    /// The topic that a publish would create, and the parents that it lacks.
    fn plan_new(
        &self,
        write: &Write,
        publication: &Publication,
        now: Timestamp,
    ) -> Result<(Topic, Vec<Key>), Fault> {
        if !publication.creates {
            return Err(Fault::NotFound);
        }
        if !write.permit.also(Action::Create) {
            return Err(Fault::Denied(Action::Create));
        }
        if publication.format == Some(PARENT_FORMAT) {
            return Err(Fault::ParentFormat);
        }
        let key = write.key();
        if key.ancestors().any(|above| self.live(&above, now).is_some_and(|topic| !topic.is_parent())) {
            return Err(Fault::BelowLeaf);
        }
        let missing = key.ancestors().filter(|above| self.live(above, now).is_none());
        Ok((Topic::new(publication.format.unwrap_or(DEFAULT_FORMAT)), missing.collect()))
    }

    fn live(&self, key: &Key, now: Timestamp) -> Option<&Topic> {
        self.slots.get(key).map(|slot| &*slot.topic).filter(|topic| !topic.has_expired(now))
    }

    fn growth(&self, key: &Key, size: i64) -> Usage {
        let old = self.slots.get(key);
        Usage { topics: old.is_none().into(), bytes: size - old.map_or(0, |slot| slot.size) }
    }

    /// A tenant that is over a quota may still do what does not add to it.
    fn check_quota(&self, write: &Write, planned: &[(&Key, i64)]) -> Result<(), Fault> {
        let used = self.usage.get(&write.permit.tenant()).ok_or(Fault::NotFound)?;
        let growth = || planned.iter().map(|(key, size)| self.growth(key, *size));
        for (used, more, limit, what) in [
            (used.topics, growth().map(|usage| usage.topics).sum::<i64>(), write.limits.max_topics, "topics"),
            (used.bytes, growth().map(|usage| usage.bytes).sum(), write.limits.max_bytes, "stored bytes"),
        ] {
            if more > 0 && (used + more) as u64 > cap(limit) {
                return Err(Fault::OverQuota(limit, what));
            }
        }
        Ok(())
    }

    fn put(&mut self, key: Key, topic: Arc<Topic>, size: i64, now: Timestamp) {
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
    /// Makes this the value of `topic`, whose lifetime and version are already brought up to date.
    pub fn store_in(&self, mut topic: Topic, key: Key, now: Timestamp) -> (Arc<Topic>, Effect) {
        let max_age = self.max_age.or(topic.lifetime);
        let expires = self.max_age.map(|seconds| now.after_seconds(seconds));
        let value = Value { payload: self.payload.clone(), tag: self.tag, expires };
        topic.value = (max_age != Some(0)).then(|| value.clone());
        let topic = Arc::new(topic);
        (topic.clone(), Effect::Published { key, topic, value, max_age, confirmable: self.confirmable })
    }
}
