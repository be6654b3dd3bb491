//! Responses whose body is made for one request, such as a list of links or a page of records.
//!
//! The endpoint pins such a body, which means that it keeps it for the requests of its later blocks (RFC 7959). A
//! handler therefore calls [`serve_later_block`] before it makes a body, and [`respond_with_body`] afterwards.

use ring::digest;

use super::{context::SessionContext, error::ApiError, options::is_later_block, resource::Resource};
use crate::{
    broker::BrokerError,
    coap::{Code, Reply, Request, Response, SecureChannel, Token},
};

/// Responds with `body` and pins it, or responds with 2.03 if the request shows that the peer has this `etag`.
pub fn respond_with_body(
    context: &mut SessionContext<'_, impl SecureChannel>,
    request: &Request,
    format: u16,
    etag: Option<Token>,
    body: Vec<u8>,
) -> Result<(), ApiError> {
    if etag.is_some_and(|etag| request.options.etags.contains(&etag)) {
        context.respond(request.reply, Response { etag, ..Response::new(Code::VALID) });
        return Ok(());
    }
    let payload = context.outgoing_budget()?.hold(&body.into()).ok_or(BrokerError::MemoryExhausted)?;
    let response = Response { format: Some(format), etag, payload, ..Response::new(Code::CONTENT) };
    let resource = Resource::for_body(request);
    context.endpoint.respond_pinned(request.reply, resource, response, context.now, context.channel);
    Ok(())
}

/// Responds if the request is for a later block of a body that [`respond_with_body`] has pinned, and returns whether
/// it did.
pub fn serve_later_block(context: &mut SessionContext<'_, impl SecureChannel>, request: &Request) -> bool {
    let mut resource = Resource::for_body(request);
    // A FETCH need not repeat its payload for a later block. It then means the latest body with the same URI.
    if let Resource::Fetched(uri_hash, _) = resource
        && request.payload.is_empty()
        && is_later_block(request)
    {
        let has_same_uri =
            |pinned: &&Resource| matches!(pinned, Resource::Fetched(hash, _) if *hash == uri_hash);
        if let Some(latest) = context.endpoint.pinned_resources().find(has_same_uri) {
            resource = latest.clone();
        }
    }
    serve_pinned(context, request.reply, &resource)
}

/// Responds if `reply` is for a later block of the pinned body of `resource`, and returns whether it did.
pub fn serve_pinned(
    context: &mut SessionContext<'_, impl SecureChannel>,
    reply: Reply,
    resource: &Resource,
) -> bool {
    let Some(response) = context.endpoint.pinned(reply, resource, context.now, context.channel) else {
        return false;
    };
    context.respond(reply, response);
    true
}

/// Returns the first eight bytes of the SHA-256 of `bytes`. They serve as the ETag of a generated body, such as a list
/// of links.
pub fn short_digest(bytes: &[u8]) -> Option<Token> {
    digest::digest(&digest::SHA256, bytes).as_ref().get(..8).and_then(Token::new)
}
