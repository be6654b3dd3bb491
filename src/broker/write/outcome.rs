//! The result of a write, as the store reports it to the broker.

use std::sync::Arc;

use crate::broker::{
    directory::{Command, Registration},
    effect::Effect,
    error::BrokerError,
    topic::Topic,
};

/// The store's report on one write.
pub struct WriteResult {
    /// The answer for the session that made the request.
    pub outcome: Result<WriteOutcome, WriteError>,
    /// The changes that the cache and the subscribers have to learn of.
    pub effects: Vec<Effect>,
}

impl From<BrokerError> for WriteResult {
    fn from(error: BrokerError) -> Self {
        Self { outcome: Err(error.into()), effects: vec![] }
    }
}

/// What a successful write has done.
#[derive(Clone, Debug)]
pub enum WriteOutcome {
    /// A create has succeeded, or a publish has found its topic missing or half created.
    Created,
    /// A publish has gone to a topic that was fully created.
    Changed,
    /// A topic, a value or a registration was removed.
    Removed,
    /// A topic was configured. This is the topic with its new settings, but without its payload.
    Configured(Arc<Topic>),
    /// A registration was made or refreshed.
    Registered {
        registration: Box<Registration>,
        is_new: bool,
        /// How many commands wait for the device.
        waiting: usize,
    },
    /// A Kafka batch is stored. It has a base offset only if all its records went to the partition that it named.
    Produced { base_offset: Option<i64> },
    /// The oldest command that waits for the device, if there is one.
    NextCommand(Option<Box<Command>>),
}

/// Why a write has failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WriteError {
    pub cause: BrokerError,
    /// The index of the binding or the publish that was refused, if the write has several and one is to blame.
    pub item: Option<usize>,
}

impl From<BrokerError> for WriteError {
    fn from(cause: BrokerError) -> Self {
        Self { cause, item: None }
    }
}
