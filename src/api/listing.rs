//! Discovery: `/.well-known/core`, and the links of a parent.

use std::hash::{DefaultHasher, Hash, Hasher};

use ring::digest;

use super::{Door, ENTRY, Refused, Resource, Task, denied};
use crate::{
    broker::{Entry, Fault, Listing, Search},
    coap::{
        Code, LINK_FORMAT, Link, Request, Response, Token,
        link::{self, Filter},
    },
    path::TopicPath,
    policy::{Action, Permit},
};

/// The resource types of entry points, today's and reserved ones. No topic may pose as one.
pub const ENTRY_TYPES: [&str; 9] = [
    "core.ps",
    "core.ps.discover",
    "core.ps.coll",
    "core.ps.conf",
    "core.mq",
    "core.rd",
    "core.rd-lookup-ep",
    "core.rd-lookup-res",
    "core.rd-ep",
];
const ENTRY_POINTS: &str = r#"</ps>;rt="core.ps core.ps.discover";ct=40"#;
/// The most filters in one query.
const MAX_FILTERS: usize = 16;

pub struct Pending {
    pub request: Request,
    permit: Permit,
    /// For `/.well-known/core`: the entry points that match.
    entry_points: Option<Vec<String>>,
}

impl<L: Link> Door<'_, L> {
    pub(super) fn well_known(&mut self, request: Request) -> Result<(), Refused> {
        let filters = filters_of(&request)?;
        let matching = link::parse(ENTRY_POINTS.as_bytes())?
            .into_iter()
            .filter(|link| filters.iter().all(|f| f.matches(link)));
        let entry_points = matching.map(|link| link.to_string()).collect();
        let no_topic_matches =
            filters.iter().any(|f| f.name == "rt" && !f.prefix && ENTRY_TYPES.contains(&f.value.as_str()));
        match self.access.permit_listing(&TopicPath::default()) {
            Ok(permit) if !no_topic_matches => {
                self.search(Pending { request, permit, entry_points: Some(entry_points) }, filters)
            }
            _ => self.send_links(&request, entry_points),
        }
    }

    pub(super) fn list_children(&mut self, request: Request, permit: Permit) -> Result<(), Refused> {
        // A parent that the device may not discover exists for it only if it leads somewhere.
        let filters =
            filters_of(&request).map_err(|fault| self.conceal(&request, &permit).unwrap_or(fault))?;
        self.search(Pending { request, permit, entry_points: None }, filters)
    }

    /// The refusal that a missing topic would get, if the device may not know that this parent is there.
    fn conceal(&self, request: &Request, permit: &Permit) -> Option<Refused> {
        let parent = permit.topic();
        let refusal = || {
            self.permit_reading(request, parent)
                .map_or_else(Refused::from, |_| denied(Action::Discover, parent))
        };
        (!parent.is_root() && !permit.also(Action::Discover)).then(refusal)
    }

    fn search(&mut self, pending: Pending, filters: Vec<Filter>) -> Result<(), Refused> {
        let reply = pending.request.reply;
        if let Some(response) = self.pinned(reply, &resource_of(&pending.request)) {
            self.respond(reply, response);
            return Ok(());
        }
        let search = Search {
            permit: pending.permit.clone(),
            deep: !filters.is_empty(),
            render: Box::new(move |entry| render(entry, &filters)),
            budget: self.outgoing()?,
        };
        self.wait(reply, Task::List(Box::new(pending)), |broker, waiter| broker.list(search, waiter))
    }

    pub(super) fn listed(
        &mut self,
        pending: Pending,
        listing: Result<Listing, Fault>,
    ) -> Result<(), Refused> {
        let (Pending { request, permit, entry_points }, listing) = (pending, listing?);
        if !permit.access().is_same(self.access) {
            return self.route(request);
        }
        if let Some(refusal) = self.conceal(&request, &permit).filter(|_| !listing.sees_any) {
            return Err(refusal);
        }
        self.send_links(&request, entry_points.into_iter().flatten().chain(listing.entries).collect())
    }

    fn send_links(&mut self, request: &Request, links: Vec<String>) -> Result<(), Refused> {
        if links.is_empty() && !request.options.query.is_empty() {
            return Err(Refused::new(Code::NOT_FOUND, "no link matches the filter"));
        }
        let text = links.join(",");
        let etag = digest::digest(&digest::SHA256, text.as_bytes()).as_ref().get(..8).and_then(Token::new);
        if etag.is_some_and(|etag| request.options.etags.contains(&etag)) {
            self.respond(request.reply, Response { etag, ..Response::new(Code::VALID) });
            return Ok(());
        }
        let payload = self.outgoing()?.hold(&text.into()).ok_or(Fault::Crowded)?;
        let response = Response { format: Some(LINK_FORMAT), etag, payload, ..Response::new(Code::CONTENT) };
        self.endpoint.respond_pinned(request.reply, resource_of(request), response, self.now, self.link);
        Ok(())
    }
}

fn filters_of(request: &Request) -> Result<Vec<Filter>, Refused> {
    let options = &request.options;
    if options.accept.is_some_and(|accept| accept != LINK_FORMAT) {
        // The draft asks for 4.15 on its own resources, and RFC 7252 for 4.06 on all others.
        let below_entry = options.path.first().is_some_and(|first| first == ENTRY.as_bytes());
        let code = if below_entry { Code::UNSUPPORTED_FORMAT } else { Code::NOT_ACCEPTABLE };
        return Err(Refused::new(code, "links come only in content format 40"));
    }
    if options.query.len() > MAX_FILTERS {
        return Err(Refused::new(Code::BAD_REQUEST, format!("more than {MAX_FILTERS} filters")));
    }
    options.query.iter().map(|query| Ok(Filter::parse(query)?)).collect()
}

fn resource_of(request: &Request) -> Resource {
    let mut hasher = DefaultHasher::new();
    (&request.options.path, &request.options.query).hash(&mut hasher);
    Resource::Listing(hasher.finish())
}

fn render(entry: &Entry<'_>, filters: &[Filter]) -> Option<String> {
    let target = link::encode_path([ENTRY].into_iter().chain(entry.path.segments()));
    let attributes = format!("{};ct={}", entry.attributes, entry.format);
    if filters.is_empty() {
        return Some(format!("<{target}>{attributes}"));
    }
    let link = link::Link { target, attributes: link::parse_attributes(&mut attributes.as_str()).ok()? };
    filters.iter().all(|filter| filter.matches(&link)).then(|| link.to_string())
}
