//! CoAP (RFC 7252) with Observe (RFC 7641), block-wise transfer (RFC 7959) and link format (RFC 6690).
//!
//! Nothing here knows topics or sockets: bytes and the time go in, bytes and deadlines come out.

mod backlog;
mod backoff;
mod block;
mod call;
mod endpoint;
mod exchange;
pub mod link;
mod message;
mod observe;
mod response;
mod transfer;

use std::time::Duration;

pub use self::{
    backoff::Backoff,
    block::Block,
    call::{Call, Unanswered},
    endpoint::{Answer, Endpoint, Incoming, Reply, Request, SavedEndpoint, SecureChannel},
    message::{Code, Invalid, Kind, Message, Options, Token},
    observe::{CONFIRM_AFTER_SECONDS, is_newer},
    response::Response,
    transfer::{Pinned, too_large},
};

/// `application/link-format`.
pub const LINK_FORMAT: u16 = 40;

/// How long after its first transmission a copy of a message can still arrive (RFC 7252 4.8.2).
const EXCHANGE_LIFETIME: Duration = Duration::from_secs(247);

#[cfg(test)]
mod tests;
