//! Picks the handler for a request by its path and its method.

use super::{
    collection::{configuration, listing, properties},
    common::{
        context::SessionContext,
        error::ApiError,
        uri::{MQ, PS, RD, STREAMS, TOPICS, path_segments},
    },
    directory::{
        device::DeviceClient,
        lookup::{self, LookupKind},
        register,
    },
    discovery::well_known,
    feeds::{cursors, streams, wildcard},
    observe::feed::FeedSubscriptions,
    topics::{read, write},
};
use crate::{
    coap::{Code, Request, SecureChannel},
    model::{filter::TopicFilter, path::PathError},
};

/// Runs the request's handler. `Ok` means that the handler has responded or has left the request waiting.
pub fn route(
    context: &mut SessionContext<'_, impl SecureChannel>,
    device_client: &mut Option<Box<DeviceClient>>,
    feeds: &mut FeedSubscriptions,
    request: Request,
) -> Result<(), ApiError> {
    let segments = path_segments(&request.options);
    // A segment that is not UTF-8 is given a name that no fixed path has.
    let segment = |index: usize| segments.get(index).map(|name| str::from_utf8(name).unwrap_or("?"));
    match segment(0).unwrap_or_default() {
        PS | MQ => route_topics(context, feeds, request),
        TOPICS => route_collection(context, request),
        STREAMS => route_streams(context, feeds, request),
        first => match (first, segment(1), segment(2), request.method) {
            (RD, None, _, Code::POST) => register::register(context, request),
            (RD, None, ..) => Err(method_not_allowed("only POST")),
            (RD, Some(_), None, Code::POST | Code::PUT | Code::DELETE) => {
                register::refresh_or_unregister(context, &request)
            }
            (RD, Some(_), None, _) => Err(method_not_allowed("POST, PUT and DELETE")),

            ("rd-lookup", Some("ep"), None, Code::GET) => {
                lookup::get(context, request, LookupKind::Endpoints)
            }
            ("rd-lookup", Some("res"), None, Code::GET) => {
                lookup::get(context, request, LookupKind::Resources)
            }
            ("rd-lookup", Some("ep" | "res"), None, _) => Err(method_not_allowed("only GET")),

            (".well-known", Some(RD), None, Code::POST) => {
                register::register_simple(context, device_client, &request)
            }
            (".well-known", Some(RD), None, _) => Err(method_not_allowed("only POST")),
            (".well-known", Some("core"), None, Code::GET) => well_known::get(context, request),
            (".well-known", Some("core"), None, _) => Err(method_not_allowed("only GET")),

            _ => Err(ApiError::new(Code::NOT_FOUND, "no such resource; topics are below /ps")),
        },
    }
}

/// Routes `/ps`, `/mq` and everything below them.
fn route_topics(
    context: &mut SessionContext<'_, impl SecureChannel>,
    feeds: &mut FeedSubscriptions,
    request: Request,
) -> Result<(), ApiError> {
    let segments = path_segments(&request.options);
    // With a map of properties as the payload, `/ps` itself acts as the collection.
    let is_for_collection = request.options.format == Some(properties::FORMAT)
        && matches!(segments, [only] if only == PS.as_bytes());
    match request.method {
        Code::POST if is_for_collection => configuration::create(context, request),
        Code::FETCH if is_for_collection => listing::list(context, request),
        Code::GET if segments.iter().any(TopicFilter::is_wildcard) => wildcard::get(context, feeds, request),
        Code::GET => read::get(context, feeds, request, None),
        Code::PUT | Code::POST | Code::DELETE => write::submit(context, request),
        _ => Err(method_not_allowed("GET, POST, PUT and DELETE")),
    }
}

/// Routes `/topics` and everything below it.
fn route_collection(
    context: &mut SessionContext<'_, impl SecureChannel>,
    request: Request,
) -> Result<(), ApiError> {
    if path_segments(&request.options).len() == 1 {
        return match request.method {
            Code::GET | Code::FETCH => listing::list(context, request),
            Code::POST => configuration::create(context, request),
            _ => Err(method_not_allowed("GET, FETCH and POST")),
        };
    }
    match request.method {
        Code::GET | Code::FETCH => configuration::read(context, request, None),
        Code::POST | Code::IPATCH => configuration::update(context, request),
        Code::DELETE => configuration::remove(context, &request),
        _ => Err(method_not_allowed("GET, FETCH, POST, iPATCH and DELETE")),
    }
}

/// Routes `/streams` and everything below it.
fn route_streams(
    context: &mut SessionContext<'_, impl SecureChannel>,
    feeds: &mut FeedSubscriptions,
    request: Request,
) -> Result<(), ApiError> {
    let segments = path_segments(&request.options).iter().skip(1);
    let names: Result<Vec<String>, _> = segments.cloned().map(String::from_utf8).collect();
    let names = names.map_err(|_| PathError::NotUtf8)?;
    match (names.as_slice(), request.method) {
        ([], Code::GET) => streams::list(context, &request),
        ([stream], Code::GET) => streams::get_records(context, feeds, request, stream),
        ([] | [_], _) => Err(method_not_allowed("only GET")),
        ([stream, kind, group], method) if kind == "cursors" => match method {
            Code::GET | Code::PUT | Code::DELETE => cursors::submit(context, request, stream, group),
            _ => Err(method_not_allowed("GET, PUT and DELETE")),
        },
        _ => Err(ApiError::new(Code::NOT_FOUND, "no such resource; a stream has only cursors/GROUP")),
    }
}

/// The 4.05 of a resource that allows only these `methods`.
fn method_not_allowed(methods: &str) -> ApiError {
    ApiError::new(Code::METHOD_NOT_ALLOWED, format!("this resource takes {methods}"))
}
