//! The one place where faults become Kafka's error codes.

use kafka_protocol::ResponseError;

use super::wire::Malformed;
use crate::broker::BrokerError;

/// A code, with the words that a Produce response can carry.
#[derive(Clone, Debug, PartialEq)]
pub struct KafkaError {
    pub code: ResponseError,
    pub why: String,
}

impl KafkaError {
    pub fn new(code: ResponseError, why: impl Into<String>) -> Self {
        Self { code, why: why.into() }
    }

    pub fn invalid(why: impl Into<String>) -> Self {
        Self::new(ResponseError::InvalidRecord, why)
    }

    pub fn too_large(why: String) -> Self {
        Self::new(ResponseError::MessageTooLarge, why)
    }

    /// Names the record that has caused it.
    pub fn at(self, place: usize) -> Self {
        Self { why: format!("record {place} of the batch: {}", self.why), ..self }
    }
}

impl From<Malformed> for KafkaError {
    fn from(_: Malformed) -> Self {
        Self::invalid("the batch is malformed")
    }
}

impl From<BrokerError> for KafkaError {
    fn from(fault: BrokerError) -> Self {
        Self::new(code_of(fault), fault.to_string())
    }
}

pub fn code_of(fault: BrokerError) -> ResponseError {
    match fault {
        BrokerError::Denied(_) => ResponseError::TopicAuthorizationFailed,
        BrokerError::NoStream | BrokerError::NoPartition(_) => ResponseError::UnknownTopicOrPartition,
        BrokerError::OffsetGone(_) | BrokerError::OffsetAhead(_) => ResponseError::OffsetOutOfRange,
        BrokerError::OverQuota(..) | BrokerError::TooManyCursors(_) => ResponseError::PolicyViolation,
        BrokerError::OutOfSequence => ResponseError::OutOfOrderSequenceNumber,
        BrokerError::OldEpoch => ResponseError::InvalidProducerEpoch,
        passing if passing.is_transient() => ResponseError::KafkaStorageError,
        _ => ResponseError::InvalidRecord,
    }
}

/// For a request about a group.
pub fn group_code_of(fault: BrokerError) -> ResponseError {
    match fault {
        BrokerError::Denied(_) => ResponseError::GroupAuthorizationFailed,
        passing if passing.is_transient() => ResponseError::CoordinatorLoadInProgress,
        other => code_of(other),
    }
}

/// The number that a response carries.
pub fn number<T>(outcome: &Result<T, ResponseError>) -> i16 {
    outcome.as_ref().map_or_else(ResponseError::code, |_| 0)
}
