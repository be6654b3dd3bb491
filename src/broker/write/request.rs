//! A write as the broker hands it to the store, and the kinds of change that it can ask for.

use std::sync::Arc;

use super::{
    condition::Condition,
    configuration::Configuration,
    producer::{ProducerKey, ProducerSequence},
    publication::Publication,
    sealing::check_format,
};
use crate::{
    broker::{
        directory::DirectoryOp,
        error::BrokerError,
        stream::{PartitionId, Streams},
        topic::TopicKey,
    },
    model::{identity::SessionId, limits::Limits},
    policy::{Action, Permit},
};

/// The bytes that each publish of a waiting batch is charged besides its payload and its topic.
const PUBLISH_COST: usize = 1024;

/// A change with all that the store needs to decide on it.
pub struct Write {
    /// The permit names the topic and the device, and proves that the policy allows [`Change::action`] on that topic.
    pub permit: Permit,
    pub change: Change,
    pub condition: Condition,
    /// The tenant's quotas when the write was queued.
    pub limits: Limits,
    /// The tenant's streams when the write was queued. The store sees from their version if they have changed.
    pub streams: Arc<Streams>,
}

impl Write {
    pub fn key(&self) -> TopicKey {
        TopicKey::of(&self.permit)
    }

    /// Returns the publishes of a Kafka batch. For any other write, it returns a slice that holds only that write.
    pub fn parts(&self) -> &[Self] {
        match &self.change {
            Change::Produce(batch) => batch.writes(),
            _ => std::slice::from_ref(self),
        }
    }
}

/// What a write asks for. Unless a variant says otherwise, it applies to the topic of the write's permit.
pub enum Change {
    /// Creates a topic without a value, or refreshes one that exists.
    Create {
        format: u16,
        attributes: Box<str>,
        /// The topic's new lifetime in seconds. 0 removes the lifetime, and `None` keeps it.
        max_age: Option<u32>,
    },
    Publish(Publication),
    Configure(Box<Configuration>),
    Remove(RemovalScope),
    /// A directory operation of this session. The permit is for the topic `$rd/DEVICE`.
    Directory(SessionId, Box<DirectoryOp>),
    /// A Kafka batch. The permit is that of its first publish.
    Produce(Box<ProduceBatch>),
}

/// What a removal applies to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RemovalScope {
    /// The topic with all that is below it.
    Tree,
    /// The same as `Tree`, except that a topic that can be half created loses only its value.
    Data,
    /// The topic, provided that it is not a parent. The condition is checked against its configuration.
    Leaf,
}

impl Change {
    /// Returns the action that the write's permit has to be for.
    pub fn action(&self) -> Action {
        match self {
            Self::Create { .. } | Self::Configure(_) | Self::Directory(..) => Action::Create,
            Self::Publish(_) | Self::Produce(_) => Action::Publish,
            Self::Remove(_) => Action::Remove,
        }
    }

    /// Returns the value of a publish, or the initial value of a configuration.
    pub fn publication(&self) -> Option<&Publication> {
        match self {
            Self::Publish(publication) => Some(publication),
            Self::Configure(configuration) => configuration.initial.as_ref(),
            _ => None,
        }
    }

    /// Returns the length of the payload of [`Self::publication`], or 0 if there is none.
    pub fn payload_len(&self) -> usize {
        self.publication().map_or(0, |publication| publication.payload.len())
    }

    pub fn directory_op(&self) -> Option<&DirectoryOp> {
        match self {
            Self::Directory(_, operation) => Some(operation),
            _ => None,
        }
    }

    /// Whether this is the broker's own request for the next command of a device.
    pub fn fetches_command(&self) -> bool {
        matches!(self.directory_op(), Some(DirectoryOp::NextCommand { .. }))
    }

    /// Refuses a change that would put an unprotected payload or format on a sealed topic.
    ///
    /// Every write has to pass this check before it goes to the store. The part of the check that depends on the stored
    /// topic is left in [`Publication::seal_check`] for the store to finish.
    pub fn check_sealing(&mut self, permit: &Permit) -> Result<(), BrokerError> {
        let Some(sealing) = permit.sealing() else { return Ok(()) };
        match self {
            Self::Create { format, .. } => check_format(permit, Some(*format)),
            Self::Publish(publication) => publication.begin_seal_check(permit, sealing),
            Self::Configure(configuration) => {
                check_format(permit, configuration.properties.format)?;
                match &mut configuration.initial {
                    Some(initial) => initial.begin_seal_check(permit, sealing),
                    None => Ok(()),
                }
            }
            // The write set checks a registration's bindings, and `ProduceBatch::add` has checked a batch's publishes.
            Self::Remove(_) | Self::Directory(..) | Self::Produce(_) => Ok(()),
        }
    }
}

/// The publishes of one Kafka record batch, which are stored all or none.
///
/// Each publish has passed the policy and the sealing check. The broker refuses a batch that is empty.
pub struct ProduceBatch {
    writes: Vec<Write>,
    /// The partition in which the producer expects the records. Their topics decide where they really go.
    pub partition: PartitionId,
    /// This is set if the producer is idempotent. Its batch is then stored at most once, however often it is sent.
    pub sequence: Option<ProducerSequence>,
}

impl ProduceBatch {
    pub fn new(partition: PartitionId, sequence: Option<ProducerSequence>) -> Self {
        Self { writes: vec![], partition, sequence }
    }

    /// Adds a publish. This may verify a signature, so call it on a thread that no other connection waits for.
    pub fn add(
        &mut self,
        permit: Permit,
        publication: Publication,
        limits: Limits,
    ) -> Result<(), BrokerError> {
        if permit.action() != Action::Publish {
            return Err(BrokerError::Denied(Action::Publish));
        }
        let mut change = Change::Publish(publication);
        change.check_sealing(&permit)?;
        // A batch always takes the slow path, which reads the streams from the store.
        let streams = Streams::none();
        self.writes.push(Write { permit, change, condition: Condition::default(), limits, streams });
        Ok(())
    }

    pub fn writes(&self) -> &[Write] {
        &self.writes
    }

    /// Returns the key of the batch's producer, or `None` if the producer is not idempotent.
    pub fn producer_key(&self) -> Option<ProducerKey> {
        let device = self.writes.first()?.permit.device();
        Some(ProducerKey { device, producer: self.sequence?.producer, partition: self.partition })
    }

    /// Returns the bytes that the batch is charged while it waits for the store.
    pub fn size(&self) -> usize {
        let size_of_write =
            |write: &Write| PUBLISH_COST + write.permit.topic().as_str().len() + write.change.payload_len();
        self.writes.iter().map(size_of_write).sum()
    }
}
