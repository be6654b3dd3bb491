//! CoAP (RFC 7252) with Observe (RFC 7641), block-wise transfer (RFC 7959) and link format (RFC 6690).
//!
//! This layer knows neither topics nor sockets: its caller passes in the received bytes and the current time, and gets
//! back the bytes to send and the next deadline. Start with [`Endpoint`], which is the broker's end of one session. The
//! client uses the smaller parts, such as [`Message`] and [`Block`], and [`Backoff`].

mod backlog;
mod backoff;
mod block;
mod call;
mod channel;
mod endpoint;
mod exchange;
pub mod link;
mod message;
mod observe;
mod request;
mod response;
mod transfer;

#[cfg(any(test, feature = "fuzzing"))]
pub use self::message::DecodeError;
pub use self::{
    backoff::Backoff,
    block::Block,
    call::{Call, CallError},
    channel::SecureChannel,
    endpoint::{Endpoint, Incoming, PeerResponse, SavedEndpoint},
    link::LINK_FORMAT,
    message::{Code, Kind, Message, Options, Token},
    observe::{CONFIRM_AFTER_SECONDS, is_newer},
    request::{Reply, Request},
    response::Response,
    transfer::too_large,
};

#[cfg(test)]
mod tests;
