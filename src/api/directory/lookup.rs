//! `/rd-lookup`: endpoints and resources (RFC 9176 6).

use std::net::SocketAddr;

use super::{
    ApiError, SessionContext,
    directory::location_of,
    listing::{Asked, filters_of},
    registration::{is_absolute_path, is_hosted, origin_at, origin_of},
};
use crate::{
    broker::{DIRECTORY, Registration, RegistrationSearch, SearchKind},
    coap::{
        Options, Request, SecureChannel,
        link::{self, Attribute, Filter},
    },
    model::path::TopicPath,
};

#[derive(Clone, Copy)]
pub enum Kind {
    Endpoints,
    Resources,
}

impl<L: SecureChannel> SessionContext<'_, L> {
    pub(super) fn look_up(&mut self, request: Request, kind: Kind) -> Result<(), ApiError> {
        let mut filters = filters_of(&request)?;
        let (skip, take) = match (take_number(&mut filters, "page")?, take_number(&mut filters, "count")?) {
            (Some(_), None) => return Err(ApiError::bad("page needs count")),
            (page, count) => {
                (page.unwrap_or(0).saturating_mul(count.unwrap_or(0)), count.unwrap_or(usize::MAX))
            }
        };
        let Ok(permit) = self.access.permit_listing(&TopicPath::parse(DIRECTORY)?) else {
            return self.send_links(&request, Asked::Catalogue, vec![]);
        };
        let name = filters
            .iter()
            .find(|filter| filter.name == "ep" && !filter.prefix)
            .map(|filter| filter.value.clone());
        let broker = own_origin(&request.options, self.link.local());
        let render =
            Box::new(move |registration: &Registration| render(kind, registration, &filters, &broker));
        self.search(
            request,
            permit,
            Asked::Catalogue,
            SearchKind::Registrations(RegistrationSearch { name, skip, take, render }),
        )
    }
}

fn take_number(filters: &mut Vec<Filter>, name: &str) -> Result<Option<usize>, ApiError> {
    match &filters.extract_if(.., |filter| filter.name == name).collect::<Vec<_>>()[..] {
        [] => Some(None),
        [Filter { value, prefix: false, .. }] => value.parse().ok().map(Some),
        _ => None,
    }
    .ok_or_else(|| ApiError::bad(format!("{name} has to be one number from 0")))
}

/// The broker as the request names it (RFC 7252 6.5).
fn own_origin(options: &Options, mut local: SocketAddr) -> String {
    local.set_port(options.port.unwrap_or(local.port()));
    let host = options.host.as_deref().and_then(|host| str::from_utf8(host).ok());
    host.and_then(|host| origin_of(&format!("coaps://{host}:{}", local.port())))
        .unwrap_or_else(|| origin_at(local))
}

/// A criterion holds for a resource if it does for its endpoint, and for an endpoint if it does for any resource.
fn render(kind: Kind, registration: &Registration, filters: &[Filter], broker: &str) -> Vec<String> {
    let endpoint = endpoint_link(registration);
    let in_full = link::Link { target: format!("{broker}{}", endpoint.target), attributes: vec![] };
    let open: Vec<_> =
        filters.iter().filter(|filter| !filter.matches(&endpoint) && !filter.matches(&in_full)).collect();
    // No link can speak for another device.
    if open.iter().any(|filter| filter.name == "ep") {
        return vec![];
    }
    let base = origin_of(registration.base()).unwrap_or_default();
    let links = link::parse(registration.links.as_bytes()).unwrap_or_default();
    let resources: Vec<_> = links.into_iter().map(|link| resolve(link, &base, broker)).collect();
    match kind {
        Kind::Endpoints => {
            let matches = open.iter().all(|filter| resources.iter().any(|link| filter.matches(link)));
            matches.then(|| endpoint.to_string()).into_iter().collect()
        }
        Kind::Resources => {
            let matching = resources.iter().filter(|link| open.iter().all(|filter| filter.matches(link)));
            matching.map(ToString::to_string).collect()
        }
    }
}

fn endpoint_link(registration: &Registration) -> link::Link {
    let extra = registration.attributes.iter();
    let extra = extra.flat_map(|(name, values)| values.iter().map(|value| (name.as_str(), value.as_deref())));
    let all =
        [("base", Some(registration.base())), ("ep", Some(&*registration.name))].into_iter().chain(extra);
    let all =
        all.chain([("rt", Some("core.rd-ep"))]).filter_map(|(name, value)| Attribute::new(name, value).ok());
    link::Link { target: format!("/{}", location_of(registration.id).join("/")), attributes: all.collect() }
}

fn resolve(mut link: link::Link, base: &str, broker: &str) -> link::Link {
    let origin = if is_hosted(&link) { broker } else { base };
    let resolved = |reference: &str| {
        (reference.is_empty() || is_absolute_path(reference)).then(|| format!("{origin}{reference}"))
    };
    link.target = resolved(&link.target).unwrap_or(link.target);
    for anchor in link.attributes.iter_mut().filter(|attribute| attribute.name == "anchor") {
        let full = resolved(anchor.value.as_deref().unwrap_or_default());
        if let Some(full) = full.and_then(|full| Attribute::new("anchor", Some(&full)).ok()) {
            *anchor = full;
        }
    }
    link
}
