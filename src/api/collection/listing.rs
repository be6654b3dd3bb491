//! GET and FETCH on `/topics`: the links to the topics that match a query and, in a FETCH, a map of properties.

use super::{
    location::configuration_link,
    properties::{FORMAT, MAX_MAP_BYTES, PropertyMap},
};
use crate::{
    api::{
        common::{
            body::serve_later_block,
            context::SessionContext,
            error::ApiError,
            links::{link_filters, matches_all},
            listing::search,
            options::require_format,
            pending::ListingKind,
            uri::PS,
        },
        topics::links::typed_data_link,
    },
    broker::{Depth, SearchKind, Topic},
    coap::{Code, Request, SecureChannel, link::Filter},
    model::path::TopicPath,
};

/// Handles a GET or a FETCH on the collection.
pub fn list(
    context: &mut SessionContext<'_, impl SecureChannel>,
    mut request: Request,
) -> Result<(), ApiError> {
    let permit = context.access.permit_listing(&TopicPath::default())?;
    let filters = link_filters(&request)?;
    if serve_later_block(context, &request) {
        return Ok(());
    }
    let required = if request.method == Code::FETCH {
        require_format(&request.options, FORMAT, "a map of properties")?;
        context.assemble_upload(&mut request, MAX_MAP_BYTES)?;
        PropertyMap::parse(&request.payload).map_err(ApiError::bad_request)?
    } else {
        PropertyMap::default()
    };
    // A map with a topic-name can match only that topic, so the store need not read any other.
    let depth = match required.name.as_deref().map(TopicPath::parse) {
        Some(Ok(path)) if !path.is_root() => Depth::Only(path),
        _ => Depth::Subtree,
    };
    let render = move |path: &TopicPath, topic: &Topic| render_entry(path, topic, &required, &filters);
    search(context, request, permit, ListingKind::MayBeEmpty, SearchKind::Topics(depth, Box::new(render)))
}

/// A topic appears with the link to its configuration if the filters match that link, and otherwise with the link
/// to its data if they match that one.
fn render_entry(
    path: &TopicPath,
    topic: &Topic,
    required: &PropertyMap,
    filters: &[Filter],
) -> Option<String> {
    if topic.is_parent() || !required.matches(path, topic) {
        return None;
    }
    let configuration = configuration_link(path);
    if matches_all(filters, &configuration) {
        return Some(format!("<{}>", configuration.target));
    }
    let data = typed_data_link(PS, path, topic)?;
    matches_all(filters, &data).then(|| data.to_string())
}
