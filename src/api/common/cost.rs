//! Refuses requests with 4.29 (Too Many Requests) when a device asks for more than its share of the node's time, or
//! publishes faster than the subscribers can be notified.

use super::{
    context::SessionContext,
    error::ApiError,
    uri::{MQ, PS, path_segments, topic_of},
};
use crate::{
    coap::{Code, LINK_FORMAT, Request, Response, SecureChannel},
    model::filter::TopicFilter,
    policy::Action,
};

/// The Max-Age of the 4.29 for a costly request (RFC 8516).
const RETRY_AFTER_SECONDS: u32 = 1;
/// While its tenant's notifications lag, a session's publishes are refused if this many of its requests still wait for
/// their responses.
const MAX_WAITING_WHILE_LAGGING: usize = 8;

/// Refuses a request unless it is cheap, which means a GET or a DELETE of one topic, or a publish that is not
/// block-wise, is not in link format and has no signature to verify.
pub fn require_cheap(
    context: &SessionContext<'_, impl SecureChannel>,
    request: &Request,
) -> Result<(), ApiError> {
    if is_cheap(context, request) {
        return Ok(());
    }
    Err(too_many_requests(
        "the device sends costly requests faster than its share of the broker's time allows",
    ))
}

/// Refuses a publish if the session already has many unanswered requests while the tenant's notifications lag. The
/// responses to a tenant's devices wait behind those notifications, so such a session would delay the tenant's other
/// devices more and more.
pub fn require_paced_publish(context: &SessionContext<'_, impl SecureChannel>) -> Result<(), ApiError> {
    if context.endpoint.deferred() >= MAX_WAITING_WHILE_LAGGING && context.broker.is_lagging(context.tenant())
    {
        return Err(too_many_requests("the device publishes faster than the subscribers can be notified"));
    }
    Ok(())
}

fn too_many_requests(diagnostic: &str) -> ApiError {
    let response = Response::error(Code::TOO_MANY_REQUESTS, diagnostic);
    Response { max_age: Some(RETRY_AFTER_SECONDS), ..response }.into()
}

fn is_cheap(context: &SessionContext<'_, impl SecureChannel>, request: &Request) -> bool {
    let [entry_point, topic @ ..] = path_segments(&request.options) else { return false };
    let is_for_topics = entry_point == PS.as_bytes() || entry_point == MQ.as_bytes();
    if !is_for_topics || topic.is_empty() || topic.iter().any(TopicFilter::is_wildcard) {
        return false;
    }
    match request.method {
        Code::GET | Code::DELETE => true,
        Code::PUT | Code::POST => {
            request.options.format != Some(LINK_FORMAT)
                && request.options.block1.is_none()
                && !needs_verification(context, request)
        }
        _ => false,
    }
}

fn needs_verification(context: &SessionContext<'_, impl SecureChannel>, request: &Request) -> bool {
    let Ok(topic) = topic_of(&request.options) else { return false };
    let Ok(permit) = context.access.permit(Action::Publish, &topic) else { return false };
    permit.sealing().is_some_and(|sealing| sealing.verify)
}
