//! The one place where the broker's errors become Kafka's error codes.

use kafka_protocol::ResponseError;

use super::wire::Malformed;
use crate::broker::BrokerError;

/// The error code in a response that reports success.
pub const NO_ERROR: i16 = 0;

/// An error code with a message, for the responses that can carry one, such as that to Produce.
#[derive(Clone, Debug, PartialEq)]
pub struct KafkaError {
    pub code: ResponseError,
    pub message: String,
}

impl KafkaError {
    pub fn new(code: ResponseError, message: impl Into<String>) -> Self {
        Self { code, message: message.into() }
    }

    pub fn invalid_record(message: impl Into<String>) -> Self {
        Self::new(ResponseError::InvalidRecord, message)
    }

    pub fn too_large(message: String) -> Self {
        Self::new(ResponseError::MessageTooLarge, message)
    }

    pub fn no_transactions() -> Self {
        Self::new(ResponseError::TransactionalIdAuthorizationFailed, "this broker offers no transactions")
    }

    /// Adds to the message which record of the batch has caused the error.
    pub fn in_record(self, index: usize) -> Self {
        Self { message: format!("record {index} of the batch: {}", self.message), ..self }
    }

    /// Whether the cause is transient, so that the producer will send the same batch again.
    pub fn is_transient(&self) -> bool {
        matches!(self.code, ResponseError::RequestTimedOut | ResponseError::KafkaStorageError)
    }
}

impl From<Malformed> for KafkaError {
    fn from(_: Malformed) -> Self {
        Self::invalid_record("the batch is malformed")
    }
}

impl From<BrokerError> for KafkaError {
    fn from(error: BrokerError) -> Self {
        Self::new(stream_error(error), error.to_string())
    }
}

/// Translates an error in a request about a stream or one of its partitions.
pub fn stream_error(error: BrokerError) -> ResponseError {
    match error {
        BrokerError::Denied(_) => ResponseError::TopicAuthorizationFailed,
        BrokerError::NoStream | BrokerError::NoPartition(_) => ResponseError::UnknownTopicOrPartition,
        BrokerError::OffsetGone(_) | BrokerError::OffsetAhead(_) => ResponseError::OffsetOutOfRange,
        BrokerError::OverQuota(..) | BrokerError::TooManyCursors(_) => ResponseError::PolicyViolation,
        BrokerError::OutOfSequence => ResponseError::OutOfOrderSequenceNumber,
        BrokerError::OldEpoch => ResponseError::InvalidProducerEpoch,
        _ if error.is_transient() => ResponseError::KafkaStorageError,
        _ => ResponseError::InvalidRecord,
    }
}

/// Translates an error in a request about a consumer group, for which clients expect some other codes.
pub fn group_error(error: BrokerError) -> ResponseError {
    match error {
        BrokerError::Denied(_) => ResponseError::GroupAuthorizationFailed,
        _ if error.is_transient() => ResponseError::CoordinatorLoadInProgress,
        _ => stream_error(error),
    }
}

/// The value of a response's `error_code` field.
pub fn error_code<T>(outcome: &Result<T, ResponseError>) -> i16 {
    match outcome {
        Ok(_) => NO_ERROR,
        Err(error) => error.code(),
    }
}
