//! GET with wildcards, and GET on a stream: one page of records, or the start of an observation.

use super::{
    ApiError, STREAMS, SessionContext, Task, etag_of,
    follow::Source,
    listing::{Asked, digest_of, filters_of, resource_of},
    parameters::{AFTER, QueryParams, natural},
    read::{DEREGISTER, is_later_block, registers},
    records,
};
use crate::{
    broker::{BrokerError, PageSize, Query, QueryResult, Start, Tag},
    coap::{Code, Request, SecureChannel, link},
    model::{filter::TopicFilter, path::TopicPath},
    policy::{Access, Action},
    util::time::Timestamp,
};

/// How many records a page or a notification has without `limit`, and at most.
const DEFAULT_LIMIT: usize = 1000;
const MAX_LIMIT: usize = 10_000;
/// A page ends with the record that reaches this size.
const PAGE_BYTES: usize = 1 << 20;
/// The most that a wildcard without `limit` gives.
const WHOLE_BYTES: usize = 4 << 20;

/// A request for a page.
pub struct Pending {
    pub request: Request,
    access: Access,
    format: u16,
    kind: Kind,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    AllValues,
    SomeValues,
    Records,
}

impl<L: SecureChannel> SessionContext<'_, L> {
    pub(super) fn get_matching(&mut self, request: Request) -> Result<(), ApiError> {
        if self.is_settled(&request)? {
            return Ok(());
        }
        let filter = TopicFilter::from_segments(request.options.path.iter().skip(1).map(Vec::as_slice))?;
        let parameters = QueryParams::of(&request.options, &[AFTER, "limit"])?;
        let (after, limit) = (TopicPath::parse(&parameters.after())?, limit_of(&parameters)?);
        let action = if registers(&request) { Action::Subscribe } else { Action::Read };
        let (scope, format) = (self.access.scope(action, &filter)?, records::format_of(&request.options)?);
        if registers(&request) && self.can_follow(request.reply.token) {
            let source = Source::filter(filter, after, self.now.wall);
            self.follow(&request, &scope, source, (format, limit.unwrap_or(DEFAULT_LIMIT)));
            return Ok(());
        }
        let (kind, records, bytes) = match limit {
            Some(limit) => (Kind::SomeValues, limit, PAGE_BYTES),
            None => (Kind::AllValues, usize::MAX, WHOLE_BYTES),
        };
        let size = PageSize { records, bytes, budget: self.outgoing()? };
        self.ask_for_page(request, (format, kind), Query::Values { scope, after, since: None, size })
    }

    pub(super) fn get_records(&mut self, request: Request, stream: &str) -> Result<(), ApiError> {
        if self.is_settled(&request)? {
            return Ok(());
        }
        let streams = self.broker.streams(self.access.principal().tenant)?;
        let (stream, scope) = streams
            .open(stream, self.access)
            .map_err(|fault| self.refusal(fault, streams.subject(stream)))?;
        let parameters = QueryParams::of(&request.options, &["from", "since", "limit", "partition"])?;
        let partition = stream.partition(parameters.number("partition")?.unwrap_or(0))?;
        let (start, limit) = (start_of(&parameters)?, limit_of(&parameters)?.unwrap_or(DEFAULT_LIMIT));
        let format = records::format_of(&request.options)?;
        if registers(&request) && self.can_follow(request.reply.token) {
            self.follow(&request, &scope, Source::partition(partition, start), (format, limit));
            return Ok(());
        }
        let size = PageSize { records: limit, bytes: PAGE_BYTES, budget: self.outgoing()? };
        self.ask_for_page(request, (format, Kind::Records), Query::Records { scope, partition, start, size })
    }

    /// Answers a cancellation, and a request for a later block. What is kept for those goes when a right does.
    fn is_settled(&mut self, request: &Request) -> Result<bool, ApiError> {
        if is_later_block(request) {
            let is_served = (!self.endpoint.is_fetching(&resource_of(request))
                && self.continue_parcel(request))
                || self.continue_body(request);
            let gone = "the body that this block belongs to is no longer kept; start again at block 0";
            return if is_served { Ok(true) } else { Err(ApiError::new(Code::INCOMPLETE, gone)) };
        }
        if request.options.observe != DEREGISTER {
            // RFC 7641 4.1: a registration that fails ends the token's earlier one too.
            if registers(request) && !self.is_renewal(request) {
                self.cancel(request.reply.token);
            }
            return Ok(false);
        }
        self.cancel(request.reply.token);
        let format = records::format_of(&request.options).unwrap_or(records::CBOR);
        self.send_body(request, format, None, records::encode(&[], format, false)).map(|()| true)
    }

    fn ask_for_page(
        &mut self,
        request: Request,
        (format, kind): (u16, Kind),
        query: Query,
    ) -> Result<(), ApiError> {
        let (reply, pending) =
            (request.reply, Pending { request, access: self.access.clone(), format, kind });
        self.wait(reply, Task::Page(Box::new(pending)), |broker, waiter| broker.ask(query, waiter))
    }

    pub(super) fn paged(
        &mut self,
        pending: Pending,
        finding: Result<QueryResult, BrokerError>,
    ) -> Result<(), ApiError> {
        let Pending { request, access, format, kind } = pending;
        if self.endpoint.drop_superseded(request.reply, self.link) {
            return Ok(());
        }
        if !access.is_same(self.access) {
            return self.route(request);
        }
        let QueryResult::Page(page) = finding? else { return Err(BrokerError::Rejected.into()) };
        if page.more && kind == Kind::AllValues {
            let why =
                format!("the values are larger than {WHOLE_BYTES} bytes; page with limit=N and after=TOPIC");
            return Err(ApiError::new(Code::FORBIDDEN, why));
        }
        let body = records::encode(&page.records, format, kind == Kind::Records);
        let etag = if kind == Kind::Records { Some(etag_of(Tag(page.span.end))) } else { digest_of(&body) };
        self.send_body(&request, format, etag, body)
    }

    /// The links to the streams that the device can read something of.
    pub(super) fn list_streams(&mut self, request: &Request) -> Result<(), ApiError> {
        if self.continue_body(request) {
            return Ok(());
        }
        let (filters, streams) = (filters_of(request)?, self.broker.streams(self.access.principal().tenant)?);
        let readable = streams.all.iter().filter(|stream| streams.open(&stream.name, self.access).is_ok());
        let texts = readable.map(|each| {
            format!("</{STREAMS}/{}>;ct=\"60 50\";obs;partitions={}", each.name, each.partitions)
        });
        let links = link::parse(texts.collect::<Vec<_>>().join(",").as_bytes()).unwrap_or_default();
        let matching = links.iter().filter(|link| filters.iter().all(|filter| filter.matches(link)));
        self.send_links(request, Asked::Catalogue, matching.map(ToString::to_string).collect())
    }
}

fn limit_of(parameters: &QueryParams<'_>) -> Result<Option<usize>, ApiError> {
    Ok(parameters.number("limit")?.map(|limit| limit.min(MAX_LIMIT as i64) as usize))
}

fn start_of(parameters: &QueryParams<'_>) -> Result<Start, ApiError> {
    match (parameters.text("from"), parameters.text("since")) {
        (Some(_), Some(_)) => Err("give either from or since"),
        (None | Some("earliest"), None) => Ok(Start::Earliest),
        (Some("latest"), _) => Ok(Start::Latest),
        (Some(offset), _) => {
            natural(offset).map(Start::Offset).ok_or("from is an offset, earliest or latest")
        }
        (_, Some(time)) => {
            Timestamp::parse(time).map(Start::Since).ok_or("since is a time such as 2030-01-31T12:00:00Z")
        }
    }
    .map_err(ApiError::bad)
}
