//! What a request's options ask for: an observation, a later block, a content format or a precondition.

use super::error::ApiError;
use crate::{
    broker::{Condition, Tag},
    coap::{Code, Options, Request, Token},
};

/// The values of the Observe option in a request (RFC 7641 2).
pub const OBSERVE_REGISTER: u32 = 0;
const OBSERVE_DEREGISTER: u32 = 1;

/// Whether the request starts an observation. Some clients repeat the Observe option when they ask for a later
/// block, and that starts nothing.
pub fn starts_observation(request: &Request) -> bool {
    request.options.observe == Some(OBSERVE_REGISTER) && !is_later_block(request)
}

/// Whether the request ends the observation that has its token (RFC 7641 3.6).
pub fn cancels_observation(request: &Request) -> bool {
    request.options.observe == Some(OBSERVE_DEREGISTER)
}

/// Whether the request asks for a block of the response other than the first.
pub fn is_later_block(request: &Request) -> bool {
    request.reply.block2.is_some_and(|block| block.number > 0)
}

/// Fails unless the payload is in the `expected` content format. `description` names that format in the diagnostic.
pub fn require_format(options: &Options, expected: u16, description: &str) -> Result<(), ApiError> {
    let code = match options.format {
        Some(format) if format == expected => return Ok(()),
        Some(_) => Code::UNSUPPORTED_FORMAT,
        None => Code::BAD_REQUEST,
    };
    Err(ApiError::new(code, format!("this request needs Content-Format {expected}, {description}")))
}

/// The ETag that stands for a tag of the broker.
pub fn etag_of(tag: Tag) -> Token {
    tag.0.to_be_bytes().into()
}

/// The precondition that If-Match and If-None-Match state (RFC 7252 5.10.8).
pub fn condition_of(options: &Options) -> Condition {
    let has_if_match = !options.if_match.is_empty();
    // An empty If-Match asks only that the resource exists.
    let matches_any = options.if_match.contains(&Token::default());
    // An ETag of another length is not one of the broker's, so it matches nothing.
    let tags = options.if_match.iter().filter_map(|etag| etag.as_bytes().try_into().ok());
    let one_of =
        (has_if_match && !matches_any).then(|| tags.map(|bytes| Tag(i64::from_be_bytes(bytes))).collect());
    Condition { absent: options.if_none_match, present: has_if_match, one_of }
}
