//! A request to configure a topic, and how it changes the topic's settings.

use std::{num::NonZeroU64, sync::Arc};

use super::publication::Publication;
use crate::{
    broker::{
        error::BrokerError,
        topic::{DATA_TYPE, Topic, TopicSettings},
    },
    model::format::DEFAULT_FORMAT,
    util::time::Timestamp,
};

/// Creates a topic from its settings, or changes the settings of an existing one.
pub struct Configuration {
    pub mode: ConfigureMode,
    pub properties: Properties,
    /// A value that is published in the same write if the topic has none.
    pub initial: Option<Publication>,
}

/// How a configuration relates to what is already there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ConfigureMode {
    /// Creates a half-created topic, along with the parents that it lacks.
    Create,
    /// Resets the settings that the request leaves out.
    Replace,
    /// Keeps the settings that the request leaves out.
    Merge,
}

/// What a request says about a topic's format and its [`TopicSettings`]. `None` means that it says nothing.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Properties {
    pub resource_type: Option<Box<str>>,
    pub format: Option<u16>,
    pub topic_type: Option<Box<str>>,
    pub ends: Option<Timestamp>,
    pub max_subscribers: Option<u64>,
    pub observer_check: Option<NonZeroU64>,
}

impl Configuration {
    /// Returns the topic that [`ConfigureMode::Create`] starts from. It has only the settings that never change.
    pub(super) fn new_topic(&self) -> Topic {
        let resource_type = self.properties.resource_type.clone().filter(|name| **name != *DATA_TYPE);
        let settings = TopicSettings { can_be_half_created: true, resource_type, ..TopicSettings::default() };
        Topic { settings: Some(Arc::new(settings)), ..Topic::new(DEFAULT_FORMAT) }
    }

    /// Returns the settings that replace `old`.
    pub(super) fn new_settings(&self, old: &TopicSettings) -> Result<TopicSettings, BrokerError> {
        let Properties { resource_type, format, topic_type, ends, max_subscribers, observer_check } =
            self.properties.clone();
        if resource_type.is_some_and(|name| *name != *old.resource_type()) {
            return Err(BrokerError::Immutable);
        }
        let fallback = match self.mode {
            ConfigureMode::Merge => old.clone(),
            // Only a topic that can be half created can leave its format to the first value.
            ConfigureMode::Create | ConfigureMode::Replace => {
                TopicSettings { any_format: old.can_be_half_created, ..TopicSettings::default() }
            }
        };
        Ok(TopicSettings {
            can_be_half_created: old.can_be_half_created,
            any_format: fallback.any_format && format.is_none(),
            resource_type: old.resource_type.clone(),
            topic_type: topic_type.or(fallback.topic_type),
            ends: ends.or(fallback.ends),
            max_subscribers: max_subscribers.or(fallback.max_subscribers),
            observer_check: observer_check.or(fallback.observer_check),
        })
    }
}
