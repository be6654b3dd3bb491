//! Tells which requests are for the same feed. A request for a later block has a token of its own, so only its URI
//! connects it to a subscription.

use crate::{
    api::common::{body::short_digest, uri::path_segments},
    coap::Request,
};

/// A hash of the request's path and query. Saved sessions store it, so it has to stay the same across versions.
pub fn uri_hash(request: &Request) -> u64 {
    let path = path_segments(&request.options).join(&b'/');
    let query = request.options.query.join(&b'&');
    let digest = short_digest(&[path, query].join(&b'?'));
    digest.and_then(|digest| digest.as_bytes().try_into().ok()).map_or(0, u64::from_be_bytes)
}

#[cfg(test)]
mod released_format;
