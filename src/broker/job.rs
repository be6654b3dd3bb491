//! What the broker asks of the store, and what the store reports back.

use std::{num::NonZeroU64, sync::Arc};

use bytes::Bytes;

use super::{
    BrokerError, Command, DirectoryOp, Effect, Position, ProduceBatch, QueryResult, Reconciliation,
    Registration, Streams, Tag, Topic, TopicKey, TopicState, VersionedTopic, write::sealing::SealCheck,
};
use crate::{
    model::{
        identity::{SessionId, TenantId},
        limits::Limits,
    },
    policy::{Action, Permit},
    util::time::Timestamp,
};

/// Pairs a request to the store with its answer.
pub type JobId = u64;

pub enum StoreJob {
    /// Answered by one [`StoreReport::Written`]. Writes to one topic keep their order.
    Write(JobId, Write),
    /// Answered by [`StoreReport::Loaded`] or [`StoreReport::Read`], in its place among the writes.
    Load(TopicKey),
    /// Answered by [`Effect::TenantStale`], after all that was read before someone else changed its topics.
    InvalidateTenant(TenantId),
    /// Comes back as it is, after the reports of all that is committed by now.
    Relay(StoreReport),
}

pub struct Write {
    pub permit: Permit,
    pub change: Change,
    pub condition: Condition,
    pub limits: Limits,
    /// As far as the broker knows. The store finds out if they have changed.
    pub streams: Arc<Streams>,
}

impl Write {
    pub fn key(&self) -> TopicKey {
        TopicKey { tenant: self.permit.tenant(), path: self.permit.topic().clone() }
    }

    /// A batch's publishes, or else itself.
    pub fn parts(&self) -> &[Self] {
        if let Change::Produce(batch) = &self.change { batch.writes() } else { std::slice::from_ref(self) }
    }
}

pub enum Change {
    Create {
        format: u16,
        attributes: Box<str>,
        max_age: Option<u32>,
    },
    Publish(Publication),
    Configure(Box<Configuration>),
    Remove(RemovalScope),
    /// The permit is for the device's place in the directory.
    Directory(SessionId, Box<DirectoryOp>),
    /// The permit is that of its first publish.
    Produce(Box<ProduceBatch>),
}

/// What a removal is aimed at.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RemovalScope {
    /// A topic with all that is below it.
    Tree,
    /// The same, except that a staged topic loses only its value.
    Data,
    /// A topic that is no parent.
    Leaf,
}

impl Change {
    pub fn action(&self) -> Action {
        match self {
            Self::Create { .. } | Self::Configure(_) | Self::Directory(..) => Action::Create,
            Self::Publish(_) | Self::Produce(_) => Action::Publish,
            Self::Remove(_) => Action::Remove,
        }
    }

    pub fn publication(&self) -> Option<&Publication> {
        match self {
            Self::Publish(publication) => Some(publication),
            Self::Configure(configuration) => configuration.initial.as_ref(),
            _ => None,
        }
    }

    pub fn directory_op(&self) -> Option<&DirectoryOp> {
        if let Self::Directory(_, directory_op) = self { Some(directory_op) } else { None }
    }
}

pub struct Configuration {
    pub mode: ConfigureMode,
    pub properties: Properties,
    /// Published if the topic has no value.
    pub initial: Option<Publication>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ConfigureMode {
    /// A staged topic, with the parents that it lacks.
    Create,
    /// What is not named is reset.
    Replace,
    Merge,
}

/// What a request says about a topic's settings.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Properties {
    pub resource_type: Option<Box<str>>,
    pub format: Option<u16>,
    pub topic_type: Option<Box<str>>,
    pub ends: Option<Timestamp>,
    pub max_subscribers: Option<u64>,
    pub observer_check: Option<NonZeroU64>,
}

pub struct Publication {
    /// `None` stands for the topic's own.
    pub format: Option<u16>,
    pub payload: Bytes,
    pub tag: Tag,
    pub max_age: Option<u32>,
    /// Whether a missing topic is to be created.
    pub creates: bool,
    /// Whether subscribers are to acknowledge it.
    pub confirmable: bool,
    /// Set if the topic is sealed and its format decides.
    pub seal_check: Option<SealCheck>,
}

impl Publication {
    /// To a topic that exists, in its format and with its Max-Age.
    pub fn plain(payload: Bytes) -> Self {
        Self {
            format: None,
            payload,
            tag: Tag(fastrand::i64(..)),
            max_age: None,
            creates: false,
            confirmable: true,
            seal_check: None,
        }
    }
}

/// What must hold for a request to go ahead. The default always holds.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Condition {
    pub absent: bool,
    pub present: bool,
    pub one_of: Option<Vec<Tag>>,
}

impl Condition {
    pub fn check(&self, topic: Option<&Topic>, now: Timestamp) -> Result<(), BrokerError> {
        let tag = topic.and_then(|topic| topic.current(now)).map(|(value, _)| value.tag);
        self.check_tag(topic.is_some_and(|topic| !topic.is_half_created(now)), tag)
    }

    /// For a topic's configuration in place of its value.
    pub fn check_settings(&self, topic: Option<&Topic>) -> Result<(), BrokerError> {
        self.check_tag(topic.is_some(), topic.map(Topic::settings_tag))
    }

    fn check_tag(&self, exists: bool, tag: Option<Tag>) -> Result<(), BrokerError> {
        let matches = self.one_of.as_ref().is_none_or(|tags| tag.is_some_and(|tag| tags.contains(&tag)));
        let exists_as_asked = if exists { !self.absent } else { !self.present };
        if matches && exists_as_asked { Ok(()) } else { Err(BrokerError::Precondition) }
    }
}

pub enum StoreReport {
    Written(JobId, WriteResult),
    Loaded(TopicKey, Result<TopicState, BrokerError>),

    Answered(JobId, Result<QueryResult, BrokerError>),
    /// What happened without a request.
    Happened(Vec<Effect>),
    /// What another node has committed. These come in no certain order, and some never do.
    Received(Position, Box<Effect>),
    /// In a cluster, the answer to a load that has succeeded.
    Read(TopicKey, VersionedTopic),
    /// What the other nodes had committed a moment ago.
    Reconciled(Vec<Reconciliation>),
    /// From the broker to itself: the topic's next held change may be due. Up to this stamp, none waits any longer.
    Release(TopicKey, i64),
}

pub struct WriteResult {
    pub outcome: Result<WriteOutcome, WriteError>,
    pub effects: Vec<Effect>,
}

impl From<BrokerError> for WriteResult {
    fn from(fault: BrokerError) -> Self {
        Self { outcome: Err(fault.into()), effects: vec![] }
    }
}

/// Why a write changed nothing.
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

#[derive(Clone, Debug)]
pub enum WriteOutcome {
    Created,
    Changed,
    Removed,
    /// The topic as it now is, without its payload.
    Configured(Arc<Topic>),
    /// With the number of commands that wait.
    Registered {
        registration: Box<Registration>,
        is_new: bool,
        waiting: usize,
    },
    /// A Kafka batch is stored. It has a base offset only if all its records went to the partition that it named.
    Produced {
        base_offset: Option<i64>,
    },
    Next(Option<Box<Command>>),
}
