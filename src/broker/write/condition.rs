//! Conditional requests (RFC 7252 5.10.8).

use crate::{
    broker::{
        error::BrokerError,
        topic::{Tag, Topic},
    },
    util::time::Timestamp,
};

/// What must hold for a request to go ahead. The default always holds.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Condition {
    /// The resource must not exist, as If-None-Match asks.
    pub absent: bool,
    /// The resource must exist, as an empty If-Match asks.
    pub present: bool,
    /// The resource must have one of these ETags.
    pub one_of: Option<Vec<Tag>>,
}

impl Condition {
    /// Checks the condition against a topic's data. A half-created topic has none, so it counts as absent.
    pub fn check(&self, topic: Option<&Topic>, now: Timestamp) -> Result<(), BrokerError> {
        let exists = topic.is_some_and(|topic| !topic.is_half_created(now));
        let tag = topic.and_then(|topic| topic.current(now)).map(|(value, _)| value.tag);
        self.check_resource(exists, tag)
    }

    /// Checks the condition against a topic's configuration.
    pub fn check_settings(&self, topic: Option<&Topic>) -> Result<(), BrokerError> {
        self.check_resource(topic.is_some(), topic.map(Topic::settings_tag))
    }

    fn check_resource(&self, exists: bool, tag: Option<Tag>) -> Result<(), BrokerError> {
        let tag_matches = match &self.one_of {
            Some(accepted) => tag.is_some_and(|tag| accepted.contains(&tag)),
            None => true,
        };
        let existence_matches = if exists { !self.absent } else { !self.present };
        if tag_matches && existence_matches { Ok(()) } else { Err(BrokerError::Precondition) }
    }
}
