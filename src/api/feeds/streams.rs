//! GET on `/streams`, which lists the streams, and on `/streams/NAME`, which reads the records of one partition.

use super::{
    observation,
    page::{self, PAGE_BYTES},
    query::{DEFAULT_LIMIT, QueryParams, parse_unsigned},
};
use crate::{
    api::{
        common::{
            body::serve_later_block,
            context::SessionContext,
            error::ApiError,
            links::{link_filters, matches_all},
            listing::respond_with_links,
            options::starts_observation,
            pending::{ListingKind, PageKind},
            records,
            uri::STREAMS,
        },
        observe::feed::{BatchOptions, FeedSubscriptions, Source},
    },
    broker::{PageSize, Query, Start, Stream},
    coap::{Code, Request, SecureChannel, link},
    policy::Action,
    util::time::Timestamp,
};

/// Responds with the links to the streams of which the device may read anything.
pub fn list(context: &mut SessionContext<'_, impl SecureChannel>, request: &Request) -> Result<(), ApiError> {
    if serve_later_block(context, request) {
        return Ok(());
    }
    let filters = link_filters(request)?;
    let streams = context.broker.streams(context.tenant())?;
    let may_read = context
        .access
        .permits_scopes(Action::Replay, streams.all.iter().map(|stream| &stream.filter))
        .map_err(|error| ApiError::new(Code::FORBIDDEN, format!("cannot list the streams: {error}")))?;
    let mut readable = Vec::new();
    for (Stream { name, partitions, .. }, may_read) in streams.all.iter().zip(may_read) {
        if may_read {
            readable.push(format!("</{STREAMS}/{name}>;ct=\"60 50\";obs;partitions={partitions}"));
        }
    }
    let links = link::parse(readable.join(",").as_bytes()).unwrap_or_default();
    let matching = links.iter().filter(|link| matches_all(&filters, link)).map(ToString::to_string).collect();
    respond_with_links(context, request, ListingKind::MayBeEmpty, matching)
}

/// Starts a subscription to a partition if the request asks for one and there is room, and otherwise reads one page.
pub fn get_records(
    context: &mut SessionContext<'_, impl SecureChannel>,
    feeds: &mut FeedSubscriptions,
    request: Request,
    stream_name: &str,
) -> Result<(), ApiError> {
    if observation::serve_follow_up(context, feeds, &request)? {
        return Ok(());
    }
    observation::cancel_replaced(context, feeds, &request);

    let streams = context.broker.streams(context.tenant())?;
    let (stream, scope) = streams
        .open(stream_name, context.access)
        .map_err(|error| context.error_about(streams.audit_filter(stream_name), error))?;
    let params = QueryParams::parse(&request.options, &["from", "since", "limit", "partition"])?;
    let partition = stream.partition(params.partition()?)?;
    let start = parse_start(&params).map_err(ApiError::bad_request)?;
    let max_records = params.limit()?.unwrap_or(DEFAULT_LIMIT);
    let format = records::accepted_format(&request.options)?;

    if starts_observation(&request) && feeds.has_room(context, request.reply.token) {
        let source = Source::partition(partition, start);
        observation::subscribe(
            context,
            feeds,
            &request,
            &scope,
            source,
            BatchOptions { format, max_records },
        );
        return Ok(());
    }
    let size = PageSize { records: max_records, bytes: PAGE_BYTES, budget: context.outgoing_budget()? };
    let query = Query::Records { scope, partition, start, size };
    page::submit(context, request, format, PageKind::StreamRecords, query)
}

/// Reads where to begin from the parameter `from` or `since`. The default is the earliest record.
fn parse_start(params: &QueryParams<'_>) -> Result<Start, &'static str> {
    match (params.text("from"), params.text("since")) {
        (Some(_), Some(_)) => Err("give either from or since"),
        (None | Some("earliest"), None) => Ok(Start::Earliest),
        (Some("latest"), None) => Ok(Start::Latest),
        (Some(offset), None) => {
            parse_unsigned(offset).map(Start::Offset).ok_or("from is an offset, earliest or latest")
        }
        (None, Some(time)) => {
            Timestamp::parse(time).map(Start::Since).ok_or("since is a time such as 2030-01-31T12:00:00Z")
        }
    }
}
