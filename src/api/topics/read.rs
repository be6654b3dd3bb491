//! GET below `/ps` and `/mq`. On a leaf it reads the value, or starts or cancels an observation. On a parent it lists
//! the topics below.

use super::links::tree_search;
use crate::{
    api::{
        common::{
            body::serve_pinned,
            context::SessionContext,
            error::ApiError,
            links::link_filters,
            listing,
            options::{cancels_observation, condition_of, etag_of, starts_observation},
            pending::ListingKind,
            permits::{hidden_parent_denial, value_permit},
            resource::Resource,
            uri::{entry_point_of, topic_of},
            waiter::Task,
        },
        observe::{
            cancel::cancel_observation,
            feed::FeedSubscriptions,
            topic::{subscribe, value_response},
        },
    },
    broker::{BrokerError, Topic, TopicState},
    coap::{Code, LINK_FORMAT, Options, Request, Response, SecureChannel},
    model::path::TopicPath,
    policy::{Action, Permit},
};

/// Handles a GET on a topic.
///
/// If the topic is not in the cache, the request waits for the store, and the session calls this function a second
/// time with the `loaded` topic. That call checks the rights again, because they may have changed meanwhile.
pub fn get(
    context: &mut SessionContext<'_, impl SecureChannel>,
    feeds: &mut FeedSubscriptions,
    request: Request,
    loaded: Option<TopicState>,
) -> Result<(), ApiError> {
    let path = topic_of(&request.options)?;
    let reply = request.reply;
    let is_cancellation = cancels_observation(&request);
    // RFC 7641 4.1: even a registration that fails ends the token's earlier observation.
    if loaded.is_none() && (is_cancellation || starts_observation(&request)) {
        cancel_observation(context, feeds, reply.token);
    }
    if path.is_root() {
        return get_root(context, request, &path);
    }

    let permit = value_permit(context, &request, &path);
    if permit.is_ok() && serve_pinned(context, reply, &Resource::Topic(path.clone())) {
        return Ok(());
    }
    // The topic may turn out to be a parent, so the right to list it is enough to look it up.
    let lookup_permit = match permit.clone() {
        Ok(permit) => permit,
        Err(denied) => match context.access.permit_listing(&path) {
            Ok(listing_permit) => listing_permit,
            Err(_) if is_cancellation => return confirm_cancellation(context, &request),
            Err(_) => return Err(denied.into()),
        },
    };
    let Some(state) = loaded.or_else(|| context.broker.cached_topic(&lookup_permit, context.now)) else {
        let task = Task::Read(Box::new(request));
        return context.wait_for_store(reply, task, |broker, waiter| broker.load(&lookup_permit, waiter));
    };

    match (state, permit) {
        (Some(topic), Ok(permit)) if !topic.is_parent() => {
            get_leaf(context, feeds, &request, &permit, &topic)
        }
        _ if is_cancellation => confirm_cancellation(context, &request),
        (Some(topic), permit) if topic.is_parent() => match context.access.permit_listing(&path) {
            Ok(listing_permit) => list_children(context, request, listing_permit),
            // A missing topic would get the denial of the read. That denial takes precedence, so that the response does
            // not reveal that the parent exists.
            Err(listing_denied) => Err(permit.err().unwrap_or(listing_denied).into()),
        },
        (None, Err(_))
            if asks_for_links(&request.options) && context.access.allows(Action::Discover, &path) =>
        {
            Err(BrokerError::NotFound.into())
        }
        (_, Err(denied)) => Err(denied.into()),
        (_, Ok(_)) => Err(BrokerError::NotFound.into()),
    }
}

/// The root always exists and is always a parent, so it needs no lookup.
fn get_root(
    context: &mut SessionContext<'_, impl SecureChannel>,
    request: Request,
    root: &TopicPath,
) -> Result<(), ApiError> {
    match context.access.permit_listing(root) {
        Ok(permit) => list_children(context, request, permit),
        Err(_) if cancels_observation(&request) => confirm_cancellation(context, &request),
        Err(_) => Err(ApiError::denied(Action::Discover, root)),
    }
}

fn list_children(
    context: &mut SessionContext<'_, impl SecureChannel>,
    request: Request,
    permit: Permit,
) -> Result<(), ApiError> {
    // An error about the query would show that the parent exists, so a hidden parent gets its denial instead.
    let filters = link_filters(&request)
        .map_err(|error| hidden_parent_denial(context, &request, &permit).unwrap_or(error))?;
    let search = tree_search(entry_point_of(&request.options), filters);
    listing::search(context, request, permit, ListingKind::Parent, search)
}

/// Responds with a leaf's value. If the request asks for an observation and there is no room for one, it is served
/// as a plain GET (RFC 7641 4.1).
fn get_leaf(
    context: &mut SessionContext<'_, impl SecureChannel>,
    feeds: &mut FeedSubscriptions,
    request: &Request,
    permit: &Permit,
    topic: &Topic,
) -> Result<(), ApiError> {
    let reply = request.reply;
    let options = &request.options;
    let now = context.now;
    let is_cancellation = cancels_observation(request);
    if topic.is_half_created(now.wall) {
        if is_cancellation {
            return confirm_cancellation(context, request);
        }
        return Err(BrokerError::HalfCreated.into());
    }
    if options.accept.is_some_and(|accept| accept != topic.format) {
        return Err(BrokerError::WrongFormat(topic.format).into());
    }
    condition_of(options).check(Some(topic), now.wall)?;
    let subscribes = starts_observation(request)
        && context.endpoint.can_observe(reply.token)
        && context.broker.accepts_subscriber(permit, topic);

    let Some((value, max_age)) = topic.current(now.wall) else {
        let was_never_published = topic.version == 0;
        if subscribes && was_never_published {
            // The first publish will be the response.
            subscribe(context, feeds, reply, permit, None);
            return Ok(());
        }
        if is_cancellation {
            return confirm_cancellation(context, request);
        }
        let diagnostic =
            if was_never_published { "nothing has been published yet" } else { "the value has expired" };
        return Err(ApiError::new(Code::NOT_FOUND, diagnostic));
    };
    let etag = etag_of(value.tag);
    let mut response = if options.etags.contains(&etag) {
        Response { etag: Some(etag), max_age, ..Response::new(Code::VALID) }
    } else {
        value_response(topic.format, value, max_age)
    };

    // A value that needs further blocks is kept for them, so it is charged to the tenant's budget.
    let mut is_charged = false;
    if reply.has_more(&response, context.channel) {
        // Once the observation is cancelled, the later blocks would be denied without the read right.
        if is_cancellation && !permit.also_allows(Action::Read) {
            return confirm_cancellation(context, request);
        }
        match context.outgoing_budget()?.hold(&response.payload) {
            Some(payload) => {
                response.payload = payload;
                is_charged = true;
            }
            None if subscribes => return Err(BrokerError::MemoryExhausted.into()),
            // A plain read goes on without a pinned copy. Each block is then cut from the value that is current at its
            // request, and the ETag shows the client if the value has changed in between.
            None => {}
        }
    }

    if subscribes {
        subscribe(context, feeds, reply, permit, Some(response));
    } else if is_charged {
        let resource = Resource::Topic(permit.topic().clone());
        context.endpoint.respond_pinned(reply, resource, response, now, context.channel);
    } else {
        context.respond(reply, response);
    }
    Ok(())
}

/// Responds to a cancellation for which there is no value to send. A cancellation succeeds even then.
fn confirm_cancellation(
    context: &mut SessionContext<'_, impl SecureChannel>,
    request: &Request,
) -> Result<(), ApiError> {
    context.respond(request.reply, Response::new(Code::NO_CONTENT));
    Ok(())
}

/// Whether the request is evidently meant for a parent, because it accepts only links or has a filter.
fn asks_for_links(options: &Options) -> bool {
    options.accept == Some(LINK_FORMAT) || !options.query.is_empty()
}
