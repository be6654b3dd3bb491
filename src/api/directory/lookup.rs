//! `/rd-lookup/ep` and `/rd-lookup/res`: finding registered endpoints and their resources (RFC 9176 6).

use std::net::SocketAddr;

use super::{
    location::registration_location,
    registration::{is_absolute_path, is_hosted, origin_at, origin_of},
};
use crate::{
    api::common::{
        context::SessionContext, error::ApiError, links::link_filters, listing, pending::ListingKind,
    },
    broker::{DIRECTORY_TOPIC, Registration, RegistrationSearch, SearchKind},
    coap::{
        Options, Request, SecureChannel,
        link::{self, Attribute, Filter, Link},
    },
    model::path::TopicPath,
};

/// Which of the two lookup resources a request is for.
#[derive(Clone, Copy)]
pub enum LookupKind {
    /// One link for each registration that matches.
    Endpoints,
    /// The registered links that match.
    Resources,
}

/// Handles a GET. A device that may discover no entry of the directory gets an empty list.
pub fn get(
    context: &mut SessionContext<'_, impl SecureChannel>,
    request: Request,
    kind: LookupKind,
) -> Result<(), ApiError> {
    let mut filters = link_filters(&request)?;
    let page = extract_number(&mut filters, "page")?;
    let count = extract_number(&mut filters, "count")?;
    if page.is_some() && count.is_none() {
        return Err(ApiError::bad_request("page needs count"));
    }
    let Ok(permit) = context.access.permit_listing(&TopicPath::parse(DIRECTORY_TOPIC)?) else {
        return listing::respond_with_links(context, &request, ListingKind::MayBeEmpty, vec![]);
    };
    // With an exact endpoint name, the store reads only that device's registration.
    let exact_name = filters.iter().find(|filter| filter.name == "ep" && !filter.prefix);
    let name = exact_name.map(|filter| filter.value.clone());
    let broker_origin = broker_origin(&request.options, context.channel.local());
    let search = RegistrationSearch {
        name,
        skip: page.unwrap_or(0).saturating_mul(count.unwrap_or(0)),
        take: count.unwrap_or(usize::MAX),
        render: Box::new(move |registration| matching_links(kind, registration, &filters, &broker_origin)),
    };
    listing::search(context, request, permit, ListingKind::MayBeEmpty, SearchKind::Registrations(search))
}

/// Removes the paging parameter `name` from the filters, and returns its value.
fn extract_number(filters: &mut Vec<Filter>, name: &str) -> Result<Option<usize>, ApiError> {
    let invalid = || ApiError::bad_request(format!("{name} has to be one number from 0"));
    let occurrences: Vec<Filter> = filters.extract_if(.., |filter| filter.name == name).collect();
    match occurrences.as_slice() {
        [] => Ok(None),
        [Filter { value, prefix: false, .. }] => value.parse().map(Some).map_err(|_| invalid()),
        _ => Err(invalid()),
    }
}

/// The scheme and the authority of the broker, as the request names it (RFC 7252 6.5).
fn broker_origin(options: &Options, mut local: SocketAddr) -> String {
    if let Some(port) = options.port {
        local.set_port(port);
    }
    let host = options.host.as_deref().and_then(|host| str::from_utf8(host).ok());
    let named = host.and_then(|host| origin_of(&format!("coaps://{host}:{}", local.port())));
    named.unwrap_or_else(|| origin_at(local))
}

/// The links that one registration adds to the result.
///
/// A filter matches a resource if it matches the resource's endpoint, and it matches an endpoint if it matches any of
/// the endpoint's resources (RFC 9176 6.2).
fn matching_links(
    kind: LookupKind,
    registration: &Registration,
    filters: &[Filter],
    broker_origin: &str,
) -> Vec<String> {
    let endpoint = endpoint_link(registration);
    // An `href` filter may name the registration by its full URI.
    let full_uri = Link { target: format!("{broker_origin}{}", endpoint.target), attributes: vec![] };
    let unmatched: Vec<&Filter> =
        filters.iter().filter(|filter| !filter.matches(&endpoint) && !filter.matches(&full_uri)).collect();
    // A device must not pose as another one by putting `ep` on one of its links.
    if unmatched.iter().any(|filter| filter.name == "ep") {
        return vec![];
    }
    if unmatched.is_empty() && matches!(kind, LookupKind::Endpoints) {
        return vec![endpoint.to_string()];
    }
    let device_origin = origin_of(registration.base()).unwrap_or_default();
    let mut resources = link::parse(registration.links.as_bytes()).unwrap_or_default();
    for link in &mut resources {
        let origin = if is_hosted(link) { broker_origin } else { &device_origin };
        resolve_references(link, origin);
    }
    match kind {
        LookupKind::Endpoints => {
            let matches = unmatched.iter().all(|filter| resources.iter().any(|link| filter.matches(link)));
            if matches { vec![endpoint.to_string()] } else { vec![] }
        }
        LookupKind::Resources => {
            let matching =
                resources.iter().filter(|link| unmatched.iter().all(|filter| filter.matches(link)));
            matching.map(ToString::to_string).collect()
        }
    }
}

/// The link that stands for a registration in an endpoint lookup.
fn endpoint_link(registration: &Registration) -> Link {
    let mut attributes = vec![];
    let mut add = |name: &str, value: Option<&str>| {
        if let Ok(attribute) = Attribute::new(name, value) {
            attributes.push(attribute);
        }
    };
    add("base", Some(registration.base()));
    add("ep", Some(&registration.name));
    for (name, values) in &registration.attributes {
        for value in values {
            add(name, value.as_deref());
        }
    }
    add("rt", Some("core.rd-ep"));
    Link { target: format!("/{}", registration_location(registration.id).join("/")), attributes }
}

/// Turns the link's target and anchors into full URIs below `origin`, unless they are full URIs already.
fn resolve_references(link: &mut Link, origin: &str) {
    let resolve = |reference: &str| {
        let is_relative = reference.is_empty() || is_absolute_path(reference);
        is_relative.then(|| format!("{origin}{reference}"))
    };
    if let Some(uri) = resolve(&link.target) {
        link.target = uri;
    }
    for anchor in link.attributes.iter_mut().filter(|attribute| attribute.name == "anchor") {
        if let Some(uri) = resolve(anchor.value.as_deref().unwrap_or_default())
            && let Ok(resolved) = Attribute::new("anchor", Some(&uri))
        {
            *anchor = resolved;
        }
    }
}
