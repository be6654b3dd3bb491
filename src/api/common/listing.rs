//! Discovery: `/.well-known/core`, the links of a parent, and what all answers with links have in common.

use std::hash::{DefaultHasher, Hash, Hasher};

use ring::digest;

use super::{
    ApiError, MQ, PS, Resource, SessionContext, Task, collection, denied, entry_of, is_under, link_to,
    read::is_later_block,
};
use crate::{
    broker::{BrokerError, Depth, Query, QueryResult, Search, SearchKind, Topic},
    coap::{
        Code, LINK_FORMAT, Request, Response, SecureChannel, Token,
        link::{self, Attribute, Filter},
    },
    model::path::TopicPath,
    policy::{Action, Permit},
};

/// The resource types of entry points. No topic may pose as one.
const ENTRY_TYPES: [&str; 10] = [
    "core.ps",
    "core.ps.discover",
    "core.ps.coll",
    "core.ps.conf",
    "core.mq",
    "core.rd",
    "core.rd-lookup-ep",
    "core.rd-lookup-res",
    "core.rd-ep",
    "coapost.streams",
];
pub const BROKER_LINKS: &str =
    r#"</ps>;rt="core.ps core.ps.discover";ct=40,</topics>;rt="core.ps.coll";ct=40,</mq>;rt="core.mq";ct=40"#;
const FURTHER_LINKS: &str = r#"</rd>;rt="core.rd";ct=40,</rd-lookup/ep>;rt="core.rd-lookup-ep";ct=40,</rd-lookup/res>;rt="core.rd-lookup-res";ct=40,</streams>;rt="coapost.streams";ct=40"#;
/// The most filters in one query.
const MAX_FILTERS: usize = 16;

pub struct Pending {
    pub request: Request,
    permit: Permit,
    asked: Asked,
}

pub enum Asked {
    /// With the entry points that match.
    WellKnown(Vec<String>),
    Parent,
    /// The collection or the directory, where no match is no error.
    Catalogue,
}

impl<L: SecureChannel> SessionContext<'_, L> {
    pub(super) fn well_known(&mut self, request: Request) -> Result<(), ApiError> {
        let filters = filters_of(&request)?;
        let matching = link::parse(format!("{BROKER_LINKS},{FURTHER_LINKS}").as_bytes())?
            .into_iter()
            .filter(|link| filters.iter().all(|f| f.matches(link)));
        let asked = Asked::WellKnown(matching.map(|link| link.to_string()).collect());
        let reserved = filters.iter().filter(|f| f.name == "rt" && !f.prefix);
        let reserved = reserved.filter_map(|f| ENTRY_TYPES.into_iter().find(|own| *own == f.value)).next();
        match (self.access.permit_listing(&TopicPath::default()), reserved) {
            (Ok(permit), None) => self.search(request, permit, asked, tree(PS, filters)),
            (Ok(permit), Some(collection::CONFIGURATION_TYPE)) => {
                let render = move |path: &TopicPath, topic: &Topic| {
                    let link = collection::configuration_link(path);
                    (!topic.is_parent() && filters.iter().all(|f| f.matches(&link))).then(|| link.to_string())
                };
                self.search(request, permit, asked, SearchKind::Topics(Depth::Subtree, Box::new(render)))
            }
            _ => self.send_links(&request, asked, vec![]),
        }
    }

    pub(super) fn list_children(&mut self, request: Request, permit: Permit) -> Result<(), ApiError> {
        // A parent that the device may not discover exists for it only if it leads somewhere.
        let filters =
            filters_of(&request).map_err(|fault| self.conceal(&request, &permit).unwrap_or(fault))?;
        let kind = tree(entry_of(&request.options), filters);
        self.search(request, permit, Asked::Parent, kind)
    }

    /// The refusal that a missing topic would get, if the device may not know that this parent is there.
    fn conceal(&self, request: &Request, permit: &Permit) -> Option<ApiError> {
        let parent = permit.topic();
        let refusal = || {
            self.permit_reading(request, parent)
                .map_or_else(ApiError::from, |_| denied(Action::Discover, parent))
        };
        (!parent.is_root() && !permit.also(Action::Discover)).then(refusal)
    }

    pub(super) fn search(
        &mut self,
        request: Request,
        permit: Permit,
        asked: Asked,
        kind: SearchKind,
    ) -> Result<(), ApiError> {
        if self.continue_body(&request) {
            return Ok(());
        }
        let search = Search { permit: permit.clone(), kind, budget: self.outgoing()? };
        self.wait(
            request.reply,
            Task::List(Box::new(Pending { request, permit, asked })),
            |broker, waiter| broker.ask(Query::Search(search), waiter),
        )
    }

    pub(super) fn listed(
        &mut self,
        pending: Pending,
        finding: Result<QueryResult, BrokerError>,
    ) -> Result<(), ApiError> {
        let Pending { request, permit, asked } = pending;
        let QueryResult::Listing(listing) = finding? else { return Err(BrokerError::Rejected.into()) };
        if !permit.access().is_same(self.access) {
            return self.route(request);
        }
        match self.conceal(&request, &permit).filter(|_| !listing.sees_any) {
            Some(refusal) => Err(refusal),
            None => self.send_links(&request, asked, listing.entries),
        }
    }

    pub(super) fn send_links(
        &mut self,
        request: &Request,
        asked: Asked,
        mut links: Vec<String>,
    ) -> Result<(), ApiError> {
        let may_be_empty = matches!(asked, Asked::Catalogue) || request.options.query.is_empty();
        if let Asked::WellKnown(entry_points) = asked {
            links.splice(..0, entry_points);
        }
        if links.is_empty() && !may_be_empty {
            return Err(ApiError::new(Code::NOT_FOUND, "no link matches the filter"));
        }
        let text = links.join(",");
        let etag = digest_of(text.as_bytes());
        self.send_body(request, LINK_FORMAT, etag, text.into())
    }

    /// Answers with a body that is no topic's value, and keeps it for its later blocks.
    pub(super) fn send_body(
        &mut self,
        request: &Request,
        format: u16,
        etag: Option<Token>,
        body: Vec<u8>,
    ) -> Result<(), ApiError> {
        if etag.is_some_and(|etag| request.options.etags.contains(&etag)) {
            self.respond(request.reply, Response { etag, ..Response::new(Code::VALID) });
            return Ok(());
        }
        let payload = self.outgoing()?.hold(&body.into()).ok_or(BrokerError::MemoryExhausted)?;
        let response = Response { format: Some(format), etag, payload, ..Response::new(Code::CONTENT) };
        self.endpoint.respond_pinned(request.reply, resource_of(request), response, self.now, self.link);
        Ok(())
    }

    /// Answers the request if it is for a later block of such a body. A FETCH need not repeat its payload then.
    pub(super) fn continue_body(&mut self, request: &Request) -> bool {
        let mut resource = resource_of(request);
        if let (Resource::Fetched(uri, _), true) =
            (&resource, request.payload.is_empty() && is_later_block(request))
        {
            let mut kept = self.endpoint.pinned_resources();
            resource = kept
                .find(|kept| matches!(kept, Resource::Fetched(own, _) if own == uri))
                .unwrap_or(&resource)
                .clone();
        }
        self.pinned(request.reply, &resource).map(|response| self.respond(request.reply, response)).is_some()
    }
}

pub fn filters_of(request: &Request) -> Result<Vec<Filter>, ApiError> {
    let options = &request.options;
    if options.accept.is_some_and(|accept| accept != LINK_FORMAT) {
        // The draft of 2022 asks for 4.15 on its own resources, and RFC 7252 for 4.06 on all others.
        let in_tree = request.method == Code::GET && (is_under(options, PS) || is_under(options, MQ));
        let code = if in_tree { Code::UNSUPPORTED_FORMAT } else { Code::NOT_ACCEPTABLE };
        return Err(ApiError::new(code, "links come only in content format 40"));
    }
    if options.query.len() > MAX_FILTERS {
        return Err(ApiError::new(Code::BAD_REQUEST, format!("more than {MAX_FILTERS} filters")));
    }
    options.query.iter().map(|query| Ok(Filter::parse(query)?)).collect()
}

pub fn check_type(resource_type: &str) -> Result<(), &'static str> {
    match ENTRY_TYPES.iter().any(|reserved| reserved.eq_ignore_ascii_case(resource_type)) {
        true => Err("this rt is reserved for the broker's entry points"),
        false => Ok(()),
    }
}

pub fn digest_of(body: &[u8]) -> Option<Token> {
    digest::digest(&digest::SHA256, body).as_ref().get(..8).and_then(Token::new)
}

pub fn resource_of(request: &Request) -> Resource {
    let mut hasher = DefaultHasher::new();
    (&request.options.path, &request.options.query).hash(&mut hasher);
    let uri = hasher.finish();
    request.payload.hash(&mut hasher);
    if request.method == Code::FETCH {
        Resource::Fetched(uri as u32, hasher.finish() as u32)
    } else {
        Resource::Listing(uri)
    }
}

fn tree(entry: &'static str, filters: Vec<Filter>) -> SearchKind {
    let depth = if filters.is_empty() { Depth::Children } else { Depth::Subtree };
    let render = move |path: &TopicPath, topic: &Topic| {
        let link = data_link(entry, path, topic, topic.settings().staged)?;
        filters.iter().all(|filter| filter.matches(&link)).then(|| link.to_string())
    };
    SearchKind::Topics(depth, Box::new(render))
}

/// With `typed`, its resource types include the one in its configuration.
pub fn data_link(entry: &str, path: &TopicPath, topic: &Topic, typed: bool) -> Option<link::Link> {
    let mut text = topic.attributes.to_string();
    if topic.fixed_format().is_some() || topic.version > 0 {
        text = format!("{text};ct={}", topic.format);
    }
    let mut link = link::Link {
        target: link_to(entry, path),
        attributes: link::parse_attributes(&mut text.as_str()).ok()?,
    };
    let own = topic.settings().resource_type();
    if typed && link.values("rt").all(|rt| rt != own) {
        let types: Vec<&str> = link.values("rt").chain([own]).collect();
        let all = Attribute::new("rt", Some(&types.join(" "))).ok()?;
        link.attributes.retain(|attribute| attribute.name != "rt");
        link.attributes.insert(0, all);
    }
    Some(link)
}
