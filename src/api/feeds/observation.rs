//! The steps of a GET that are the same for a filter and for a stream: later blocks, and the Observe option.

use crate::{
    api::{
        common::{
            body::{respond_with_body, serve_later_block},
            context::SessionContext,
            error::ApiError,
            options::{cancels_observation, is_later_block, starts_observation},
            records::{self, RecordKind},
            resource::Resource,
        },
        observe::{
            cancel::cancel_observation,
            feed::{BatchOptions, FeedSubscriptions, Source},
        },
    },
    coap::{Code, Request, SecureChannel},
    policy::Scope,
};

/// Responds to a request that follows up on an earlier one, and returns whether it did. Such a request asks for a
/// later block or cancels an observation.
///
/// Neither needs a policy check, because the bodies that are kept for later blocks are dropped when rights are lost.
pub fn serve_follow_up(
    context: &mut SessionContext<'_, impl SecureChannel>,
    feeds: &mut FeedSubscriptions,
    request: &Request,
) -> Result<bool, ApiError> {
    if is_later_block(request) {
        serve_block(context, feeds, request)?;
        return Ok(true);
    }
    if cancels_observation(request) {
        cancel_observation(context, feeds, request.reply.token);
        let format = records::accepted_format(&request.options).unwrap_or(records::CBOR);
        let empty_array = records::encode(&[], format, RecordKind::Value);
        respond_with_body(context, request, format, None, empty_array)?;
        return Ok(true);
    }
    Ok(false)
}

/// Ends the token's earlier observation if the request starts another one. A handler calls this before any check,
/// because even a registration that fails ends the earlier one (RFC 7641 4.1).
///
/// A renewal is left for [`subscribe`], which may need the earlier subscription's position.
pub fn cancel_replaced(
    context: &mut SessionContext<'_, impl SecureChannel>,
    feeds: &mut FeedSubscriptions,
    request: &Request,
) {
    if starts_observation(request) && !feeds.is_renewal(request) {
        cancel_observation(context, feeds, request.reply.token);
    }
}

/// Starts a subscription to `source`, in place of the one that the request renews, if any.
pub fn subscribe(
    context: &mut SessionContext<'_, impl SecureChannel>,
    feeds: &mut FeedSubscriptions,
    request: &Request,
    scope: &Scope,
    mut source: Source,
    options: BatchOptions,
) {
    feeds.keep_position_on_renewal(request.reply.token, &mut source);
    cancel_observation(context, feeds, request.reply.token);
    feeds.subscribe(context, request, scope, source, options);
}

/// Serves a later block, which belongs either to a subscription's batch or to the page of a plain GET with the same
/// URI. The page takes precedence while the peer is in the middle of fetching it.
fn serve_block(
    context: &mut SessionContext<'_, impl SecureChannel>,
    feeds: &mut FeedSubscriptions,
    request: &Request,
) -> Result<(), ApiError> {
    let is_fetching_page = context.endpoint.is_fetching(&Resource::for_body(request));
    if !is_fetching_page && feeds.serve_block(context, request) {
        return Ok(());
    }
    if serve_later_block(context, request) {
        return Ok(());
    }
    let diagnostic = "the body that this block belongs to is no longer kept; start again at block 0";
    Err(ApiError::new(Code::INCOMPLETE, diagnostic))
}
