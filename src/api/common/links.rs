//! The rules that all links (RFC 6690) of the API share: the filters of a query, and the reserved resource types.

use super::{
    error::ApiError,
    uri::{MQ, PS, is_under},
};
use crate::coap::{
    Code, LINK_FORMAT, Request,
    link::{Filter, Link},
};

/// The most filters in one query. A query with more gets 4.00.
const MAX_FILTERS: usize = 16;

/// The resource types of the broker's own resources. No topic may have one, so that discovery never mistakes a topic
/// for an entry point such as `/ps` or `/rd`.
pub const RESERVED_TYPES: [&str; 10] = [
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

/// Checks that a request for links accepts link format, and parses the filters in its query.
pub fn link_filters(request: &Request) -> Result<Vec<Filter>, ApiError> {
    let options = &request.options;
    if options.accept.is_some_and(|accept| accept != LINK_FORMAT) {
        // The pub/sub draft of 2022 asks for 4.15 on `/ps` and its alias `/mq`, and RFC 7252 for 4.06 elsewhere.
        let is_for_topics = request.method == Code::GET && (is_under(options, PS) || is_under(options, MQ));
        let code = if is_for_topics { Code::UNSUPPORTED_FORMAT } else { Code::NOT_ACCEPTABLE };
        return Err(ApiError::new(code, "links come only in content format 40"));
    }
    if options.query.len() > MAX_FILTERS {
        return Err(ApiError::bad_request(format!("more than {MAX_FILTERS} filters")));
    }
    options.query.iter().map(|query| Ok(Filter::parse(query)?)).collect()
}

pub fn matches_all(filters: &[Filter], link: &Link) -> bool {
    filters.iter().all(|filter| filter.matches(link))
}

/// Fails if a topic may not have this resource type.
pub fn check_resource_type(resource_type: &str) -> Result<(), &'static str> {
    if RESERVED_TYPES.iter().any(|reserved| reserved.eq_ignore_ascii_case(resource_type)) {
        return Err("this rt is reserved for the broker's entry points");
    }
    Ok(())
}
