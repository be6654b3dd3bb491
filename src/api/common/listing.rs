//! Responses that are lists of links, and the searches of the store that produce them.
//!
//! A handler that knows its links calls [`respond_with_links`]. One that needs the store calls [`search`], and the
//! session calls [`complete`] with the store's answer.

use super::{
    body::{respond_with_body, serve_later_block, short_digest},
    context::SessionContext,
    error::ApiError,
    pending::{Completion, ListingKind, PendingListing},
    permits::hidden_parent_denial,
    waiter::Task,
};
use crate::{
    broker::{BrokerError, Query, QueryResult, Search, SearchKind},
    coap::{Code, LINK_FORMAT, Request, SecureChannel},
    policy::Permit,
};

/// Leaves the request waiting for a search below the topic of `permit`, unless it only asks for a later block of
/// an earlier result. `search_kind` tells the store what to look for, and `kind` says how to respond with that.
pub fn search(
    context: &mut SessionContext<'_, impl SecureChannel>,
    request: Request,
    permit: Permit,
    kind: ListingKind,
    search_kind: SearchKind,
) -> Result<(), ApiError> {
    if serve_later_block(context, &request) {
        return Ok(());
    }
    let search = Search { permit: permit.clone(), kind: search_kind, budget: context.outgoing_budget()? };
    let reply = request.reply;
    let task = Task::Listing(Box::new(PendingListing { request, permit, kind }));
    context.wait_for_store(reply, task, |broker, waiter| broker.query(Query::Search(search), waiter))
}

/// Responds with the result of a [`search`].
pub fn complete(
    context: &mut SessionContext<'_, impl SecureChannel>,
    pending: PendingListing,
    answer: Result<QueryResult, BrokerError>,
) -> Result<Completion, ApiError> {
    let PendingListing { request, permit, kind } = pending;
    // The store answers a search with a listing, so any other result is an internal error.
    let QueryResult::Listing(listing) = answer? else { return Err(BrokerError::Rejected.into()) };
    // The device's rights have changed while the store searched, so the result may show too much.
    if !permit.access().is_same(context.access) {
        return Ok(Completion::RouteAgain(Box::new(request)));
    }
    // An empty listing would reveal that a parent exists, even to a device that may not discover it.
    if !listing.has_discoverable_topics
        && let Some(denial) = hidden_parent_denial(context, &request, &permit)
    {
        return Err(denial);
    }
    respond_with_links(context, &request, kind, listing.entries)?;
    Ok(Completion::Done)
}

/// Responds with `links`, each of which is already in link format.
pub fn respond_with_links(
    context: &mut SessionContext<'_, impl SecureChannel>,
    request: &Request,
    kind: ListingKind,
    mut links: Vec<String>,
) -> Result<(), ApiError> {
    let may_be_empty = matches!(kind, ListingKind::MayBeEmpty) || request.options.query.is_empty();
    if let ListingKind::WellKnown { entry_points } = kind {
        links.splice(..0, entry_points);
    }
    if links.is_empty() && !may_be_empty {
        return Err(ApiError::new(Code::NOT_FOUND, "no link matches the filter"));
    }
    let document = links.join(",");
    let etag = short_digest(document.as_bytes());
    respond_with_body(context, request, LINK_FORMAT, etag, document.into())
}
