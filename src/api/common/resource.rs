//! The keys by which a session's endpoint identifies its observations, and the response bodies that it keeps for
//! block-wise transfers.

use std::hash::{DefaultHasher, Hash, Hasher};

use serde::{Deserialize, Serialize};

use crate::{
    coap::{Code, Request},
    model::path::TopicPath,
};

/// Something that a session can observe, or fetch in blocks. Saved sessions store the names of the variants.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Resource {
    /// The value of one topic.
    Topic(TopicPath),
    /// The body that answers any other GET, named by a hash of the request's path and query.
    Listing(u64),
    /// The body that answers a FETCH. The first hash is of the path and the query, and the second also covers the
    /// request's payload.
    Fetched(u32, u32),
    /// The feed subscription with this id.
    Feed(u64),
}

impl Resource {
    /// Names the body that answers `request`, if that body is not a topic's value.
    pub(in crate::api) fn for_body(request: &Request) -> Self {
        let mut hasher = DefaultHasher::new();
        request.options.path.hash(&mut hasher);
        request.options.query.hash(&mut hasher);
        let uri_hash = hasher.finish();
        if request.method != Code::FETCH {
            return Self::Listing(uri_hash);
        }
        request.payload.hash(&mut hasher);
        Self::Fetched(uri_hash as u32, hasher.finish() as u32)
    }
}
