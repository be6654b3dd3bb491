//! The rules for a topic's settings.

use std::sync::Arc;

use super::WriteSet;
use crate::{
    broker::{
        BrokerError, Configuration, ConfigureMode, DATA_TYPE, Effect, Properties, Topic, TopicSettings,
        Write, WriteOutcome,
    },
    model::format::{DEFAULT_FORMAT, PARENT_FORMAT},
    policy::Action,
    util::time::Timestamp,
};

impl WriteSet {
    pub(super) fn configure(
        &mut self,
        write: &Write,
        Configuration { mode, properties, initial }: &Configuration,
        now: Timestamp,
    ) -> Result<WriteOutcome, BrokerError> {
        let (key, may_remove) = (write.key(), write.permit.also(Action::Remove));
        if initial.is_some() && !write.permit.also(Action::Publish) {
            return Err(BrokerError::Denied(Action::Publish));
        }
        if properties.format == Some(PARENT_FORMAT) {
            return Err(BrokerError::ParentFormat);
        }
        let existing = self.live(&key, now);
        let (mut topic, parents) = match (existing, mode) {
            (Some(_), ConfigureMode::Create) => return Err(BrokerError::NameInUse),
            (None, ConfigureMode::Create) => (staged(properties), self.missing_parents(&key, now)?),
            (Some(topic), _) if !topic.is_parent() => (topic.clone(), vec![]),
            _ => return Err(BrokerError::NotFound),
        };
        write.condition.check_settings(existing)?;
        let (old, new) = (topic.settings(), topic.settings().changed(*mode, properties)?);
        if existing.is_some()
            && new.ends.is_some_and(|end| old.ends.is_none_or(|old| end < old))
            && !may_remove
        {
            return Err(BrokerError::DeniedShortening);
        }
        // An observation may not change its format (RFC 7641 3.2), so its subscribers have to start again.
        let reformats = existing.is_some() && properties.format.is_some_and(|format| format != topic.format);
        if reformats && topic.current(now).is_some() && !may_remove {
            return Err(BrokerError::DeniedClearing);
        }
        let limited = new.max_subscribers.map(|most| Effect::Limited(key.clone(), most));
        (topic.format, topic.settings) = (properties.format.unwrap_or(topic.format), Some(Arc::new(new)));
        if reformats {
            topic.clear();
        }
        let first_effect = self.effects.len();
        if let Some(initial) = initial.as_ref().filter(|_| topic.current(now).is_none()) {
            initial.seal_check.map(|seal_check| seal_check.check(topic.format)).transpose()?;
            self.keep_value(write, initial, topic.clone(), parents, now)?;
        } else {
            let size = topic.value.as_ref().and(self.slots.get(&key)).map_or(0, |slot| slot.size);
            self.keep(write, parents, key.clone(), Arc::new(topic.clone()), (size, 0), now)?;
            self.effects.push(Effect::Configured(key.clone()));
        }
        if reformats {
            self.effects.insert(first_effect, Effect::Removed(key));
        }
        self.effects.extend(limited);
        Ok(WriteOutcome::Configured(Arc::new(topic)))
    }
}

fn staged(properties: &Properties) -> Topic {
    let resource_type = properties.resource_type.clone().filter(|name| **name != *DATA_TYPE);
    let settings = TopicSettings { staged: true, resource_type, ..TopicSettings::default() };
    Topic { settings: Some(Arc::new(settings)), ..Topic::new(DEFAULT_FORMAT) }
}

impl TopicSettings {
    fn changed(&self, mode: ConfigureMode, properties: &Properties) -> Result<Self, BrokerError> {
        let Properties { resource_type, format, topic_type, ends, max_subscribers, observer_check } =
            properties.clone();
        if resource_type.is_some_and(|name| *name != *self.resource_type()) {
            return Err(BrokerError::Immutable);
        }
        let kept = if mode == ConfigureMode::Merge {
            self.clone()
        } else {
            Self { any_format: self.staged, ..Self::default() }
        };
        Ok(Self {
            staged: self.staged,
            any_format: kept.any_format && format.is_none(),
            resource_type: self.resource_type.clone(),
            topic_type: topic_type.or(kept.topic_type),
            ends: ends.or(kept.ends),
            max_subscribers: max_subscribers.or(kept.max_subscribers),
            observer_check: observer_check.or(kept.observer_check),
        })
    }
}
