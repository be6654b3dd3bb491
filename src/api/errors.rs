//! The one place where faults become response codes.

use crate::{
    broker::Fault,
    coap::{Code, Response, link::LinkError},
    model::path::PathError,
    policy::Denied,
};

/// The seconds after which a device should try again when the store is away or behind.
const RETRY_AFTER: u32 = 2;

/// An answer in place of the one that a request asked for.
pub enum Refused {
    Denied(Denied),
    Other(Box<Response>),
}

impl Refused {
    pub fn new(code: Code, diagnostic: impl Into<String>) -> Self {
        Response::error(code, diagnostic).into()
    }

    pub fn bad(diagnostic: impl Into<String>) -> Self {
        Self::new(Code::BAD_REQUEST, diagnostic)
    }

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

impl From<Response> for Refused {
    fn from(response: Response) -> Self {
        Self::Other(Box::new(response))
    }
}

impl From<Denied> for Refused {
    fn from(denied: Denied) -> Self {
        Self::Denied(denied)
    }
}

impl From<PathError> for Refused {
    fn from(error: PathError) -> Self {
        Self::bad(error.to_string())
    }
}

impl From<LinkError> for Refused {
    fn from(error: LinkError) -> Self {
        Self::bad(error.to_string())
    }
}

impl From<Fault> for Refused {
    fn from(fault: Fault) -> Self {
        let (code, max_age) = match fault {
            Fault::Denied(_)
            | Fault::DeniedBelow
            | Fault::DeniedShortening
            | Fault::DeniedClearing
            | Fault::ForeignRegistration => (Code::UNAUTHORIZED, None),
            Fault::NotFound
            | Fault::NoParent
            | Fault::HalfCreated
            | Fault::NoRegistration
            | Fault::NoStream
            | Fault::NoPartition(_) => (Code::NOT_FOUND, None),
            Fault::IsParent => (Code::METHOD_NOT_ALLOWED, None),
            Fault::BelowLeaf => (Code::CONFLICT, None),
            Fault::WrongFormat(_) | Fault::ParentFormat | Fault::NotSealed => {
                (Code::UNSUPPORTED_FORMAT, None)
            }
            Fault::PlainOnSealed => (Code::NOT_ACCEPTABLE, None),
            Fault::BadlySealed(_)
            | Fault::NameInUse
            | Fault::Immutable
            | Fault::TooManyAttributes(_)
            | Fault::OffsetGone(_)
            | Fault::OffsetAhead(_)
            | Fault::OutOfSequence
            | Fault::OldEpoch => (Code::BAD_REQUEST, None),
            Fault::Precondition => (Code::PRECONDITION_FAILED, None),
            Fault::FormatTaken(_)
            | Fault::OverQuota(..)
            | Fault::TooManyToRemove(_)
            | Fault::TooManyLinks(_)
            | Fault::TooManyCursors(_)
            | Fault::ListingTooLarge(_) => (Code::FORBIDDEN, None),
            Fault::TooFast { wait, .. } => (Code::TOO_MANY_REQUESTS, Some(wait)),
            Fault::Busy
            | Fault::Crowded
            | Fault::StoreDown
            | Fault::Unwritable
            | Fault::Locked
            | Fault::Rejected => (Code::UNAVAILABLE, Some(RETRY_AFTER)),
        };
        Response { max_age, ..Response::error(code, fault.to_string()) }.into()
    }
}
