//! The error of a handler, and the one place where the broker's errors become response codes.

use crate::{
    broker::BrokerError,
    coap::{Code, Response, link::LinkError},
    model::{filter::TopicFilter, path::PathError},
    policy::{Action, Denied},
};

/// The Max-Age of a 5.03, which tells a device when to try again while the store is down or overloaded.
const RETRY_AFTER_SECONDS: u32 = 2;

/// The response that a request gets in place of the one that it asked for.
pub enum ApiError {
    /// The policy does not allow the request. A denial has its own variant because [`Self::into_response`] records it
    /// for the audit trail.
    Denied(Denied),
    /// Any other error response, or the 2.31 that asks for the next block of an upload.
    Other(Box<Response>),
}

impl ApiError {
    pub fn new(code: Code, diagnostic: impl Into<String>) -> Self {
        Response::error(code, diagnostic).into()
    }

    pub fn bad_request(diagnostic: impl Into<String>) -> Self {
        Self::new(Code::BAD_REQUEST, diagnostic)
    }

    pub fn denied(action: Action, topic: impl Into<TopicFilter>) -> Self {
        Self::Denied(Denied { action, topic: topic.into() })
    }

    /// Makes the response, and adds a denial to `denials`.
    pub fn into_response(self, denials: &mut Vec<Denied>) -> Response {
        match self {
            Self::Denied(denied) => {
                let response = Response::error(Code::UNAUTHORIZED, denied.to_string());
                denials.push(denied);
                response
            }
            Self::Other(response) => *response,
        }
    }
}

impl From<Response> for ApiError {
    fn from(response: Response) -> Self {
        Self::Other(Box::new(response))
    }
}

impl From<Denied> for ApiError {
    fn from(denied: Denied) -> Self {
        Self::Denied(denied)
    }
}

impl From<PathError> for ApiError {
    fn from(error: PathError) -> Self {
        Self::bad_request(error.to_string())
    }
}

impl From<LinkError> for ApiError {
    fn from(error: LinkError) -> Self {
        Self::bad_request(error.to_string())
    }
}

impl From<BrokerError> for ApiError {
    fn from(error: BrokerError) -> Self {
        let (code, max_age) = match error {
            BrokerError::Denied(_)
            | BrokerError::SubtreeRemovalDenied
            | BrokerError::ShorterLifetimeDenied
            | BrokerError::FormatChangeDenied
            | BrokerError::ForeignRegistration => (Code::UNAUTHORIZED, None),
            BrokerError::NotFound
            | BrokerError::NoParent
            | BrokerError::HalfCreated
            | BrokerError::NoRegistration
            | BrokerError::NoStream
            | BrokerError::NoPartition(_) => (Code::NOT_FOUND, None),
            BrokerError::IsParent => (Code::METHOD_NOT_ALLOWED, None),
            BrokerError::BelowLeaf => (Code::CONFLICT, None),
            BrokerError::WrongFormat(_) | BrokerError::ParentFormat | BrokerError::NotSealed => {
                (Code::UNSUPPORTED_FORMAT, None)
            }
            BrokerError::UnsealedFormat => (Code::NOT_ACCEPTABLE, None),
            BrokerError::BadlySealed(_)
            | BrokerError::NameInUse
            | BrokerError::Immutable
            | BrokerError::TooManyAttributes(_)
            | BrokerError::OffsetGone(_)
            | BrokerError::OffsetAhead(_)
            | BrokerError::OutOfSequence
            | BrokerError::OldEpoch => (Code::BAD_REQUEST, None),
            BrokerError::Precondition => (Code::PRECONDITION_FAILED, None),
            BrokerError::ExistsWithOtherFormat(_)
            | BrokerError::OverQuota(..)
            | BrokerError::TooManyToRemove(_)
            | BrokerError::TooManyQueueRows(_)
            | BrokerError::TooManyLinks(_)
            | BrokerError::TooManyCursors(_)
            | BrokerError::ListingTooLarge(_) => (Code::FORBIDDEN, None),
            BrokerError::TooFast { wait, .. } | BrokerError::TooCostly { wait } => {
                (Code::TOO_MANY_REQUESTS, Some(wait))
            }
            BrokerError::Busy
            | BrokerError::MemoryExhausted
            | BrokerError::StoreDown
            | BrokerError::Unwritable
            | BrokerError::Locked
            | BrokerError::Rejected => (Code::UNAVAILABLE, Some(RETRY_AFTER_SECONDS)),
        };
        Response { max_age, ..Response::error(code, error.to_string()) }.into()
    }
}
