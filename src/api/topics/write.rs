//! PUT, POST and DELETE below `/ps` and `/mq`: creating a topic, publishing to it, and removing it.
//!
//! [`submit`] hands the change to the broker, and [`complete`] responds once the store has committed or refused it.

use percent_encoding::percent_decode_str;

use super::links::{MAX_LINK_BYTES, TopicDescription};
use crate::{
    api::common::{
        context::SessionContext,
        cost::require_paced_publish,
        error::ApiError,
        options::{condition_of, etag_of},
        pending::PendingWrite,
        uri::{MQ, entry_point_of, topic_of},
        waiter::Task,
    },
    broker::{BrokerError, Change, Publication, RemovalScope, WriteOutcome},
    coap::{Code, LINK_FORMAT, Request, Response, SecureChannel, link},
    model::path::TopicPath,
    policy::{Action, Permit},
};

/// Works out which change the request asks for, and leaves the request waiting for its commit.
pub fn submit(
    context: &mut SessionContext<'_, impl SecureChannel>,
    mut request: Request,
) -> Result<(), ApiError> {
    let topic = topic_of(&request.options)?;
    let method = request.method;
    let format = request.options.format;
    let (permit, change) = match method {
        Code::POST if format == Some(LINK_FORMAT) => creation(context, &topic, &mut request)?,
        Code::POST if topic.is_root() => return Err(link_required(format)),
        _ if topic.is_root() => {
            return Err(ApiError::new(
                Code::METHOD_NOT_ALLOWED,
                "the root of the topics takes only GET and POST",
            ));
        }
        Code::DELETE => (context.access.permit(Action::Remove, &topic)?, Change::Remove(RemovalScope::Data)),
        _ => publication(context, &topic, &mut request)?,
    };
    // A value with Max-Age 0 is not kept, so it has no ETag that a client could use.
    let tag = match &change {
        Change::Publish(publication) if publication.max_age != Some(0) => Some(publication.tag),
        _ => None,
    };
    let pending = PendingWrite {
        reply: request.reply,
        entry_point: entry_point_of(&request.options),
        topic: permit.topic().clone(),
        method,
        format,
        tag,
    };
    let condition = condition_of(&request.options);
    let now = context.now.instant;
    context.wait_for_store(request.reply, Task::Write(pending), |broker, waiter| {
        broker.write(permit, change, condition, waiter, now)
    })
}

/// Responds with the outcome of a change that [`submit`] has handed to the broker.
pub fn complete(
    context: &mut SessionContext<'_, impl SecureChannel>,
    pending: PendingWrite,
    outcome: Result<WriteOutcome, BrokerError>,
) -> Result<(), ApiError> {
    let PendingWrite { reply, entry_point, topic, method, format, tag } = pending;
    let response = match outcome {
        Ok(WriteOutcome::Created) => {
            let location = std::iter::once(entry_point).chain(topic.segments()).map(Vec::from).collect();
            Response { location, ..Response::new(Code::CREATED) }
        }
        Ok(WriteOutcome::Removed) => Response::new(Code::DELETED),
        Ok(_) => Response::new(Code::CHANGED),
        Err(BrokerError::IsParent) if method == Code::POST => return Err(link_required(format)),
        Err(error) => return Err(context.error_about(&topic, error)),
    };
    context.respond(reply, Response { etag: tag.map(etag_of), ..response });
    Ok(())
}

/// Reads a request that publishes its payload to `topic`.
fn publication(
    context: &mut SessionContext<'_, impl SecureChannel>,
    topic: &TopicPath,
    request: &mut Request,
) -> Result<(Permit, Change), ApiError> {
    // The policy is checked for each block, so that a device cannot fill memory with an upload that it may not publish.
    let permit = context.access.permit(Action::Publish, topic)?;
    require_paced_publish(context)?;
    context.assemble_upload(request, context.max_payload()?)?;
    let publication = Publication {
        format: request.options.format,
        max_age: request.options.max_age,
        creates_topic: request.method == Code::PUT || entry_point_of(&request.options) == MQ,
        confirmable: request.reply.confirmable,
        ..Publication::plain(std::mem::take(&mut request.payload))
    };
    Ok((permit, Change::Publish(publication)))
}

/// Reads a request whose payload is the link of a new child of `parent`.
fn creation(
    context: &mut SessionContext<'_, impl SecureChannel>,
    parent: &TopicPath,
    request: &mut Request,
) -> Result<(Permit, Change), ApiError> {
    context.assemble_upload(request, MAX_LINK_BYTES)?;
    let links = link::parse(&request.payload)?;
    let [link] = links.as_slice() else { return Err(ApiError::bad_request("send exactly one link")) };
    if link.target.contains(['?', '#']) {
        return Err(ApiError::bad_request("the link's target has a query or a fragment"));
    }
    let name = percent_decode_str(&link.target)
        .decode_utf8()
        .map_err(|_| ApiError::bad_request("the topic's name is not UTF-8"))?;
    let topic = parent.child(&name)?;
    let TopicDescription { format, attributes } =
        TopicDescription::from_link(link).map_err(ApiError::bad_request)?;
    let permit = context.access.permit(Action::Create, &topic)?;
    Ok((permit, Change::Create { format, attributes, max_age: request.options.max_age }))
}

/// The error for a POST to a parent whose payload, in `format`, is not a link.
fn link_required(format: Option<u16>) -> ApiError {
    let code = if format.is_some() { Code::UNSUPPORTED_FORMAT } else { Code::BAD_REQUEST };
    ApiError::new(code, "a POST to a parent creates a topic and needs Content-Format 40")
}
