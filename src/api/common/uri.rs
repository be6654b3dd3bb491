//! The first segments of the API's paths, and the conversion between paths and topics.

use super::error::ApiError;
use crate::{
    coap::{Options, link},
    model::path::TopicPath,
};

/// The entry point of the topic tree.
pub const PS: &str = "ps";
/// A second entry point of the same tree, below which a POST also creates the topic that it publishes to.
pub const MQ: &str = "mq";
/// The collection of topic configurations.
pub const TOPICS: &str = "topics";
/// The resource directory.
pub const RD: &str = "rd";
pub const STREAMS: &str = "streams";

/// The request's path, without the empty segment that one trailing slash adds.
pub fn path_segments(options: &Options) -> &[Vec<u8>] {
    options.path.strip_suffix(&[vec![]]).unwrap_or(&options.path)
}

/// Whether the request's path begins with `segment`.
pub fn is_under(options: &Options, segment: &str) -> bool {
    options.path.first().is_some_and(|first| first == segment.as_bytes())
}

/// The entry point, [`PS`] or [`MQ`], through which a request has reached the topic tree.
pub fn entry_point_of(options: &Options) -> &'static str {
    if is_under(options, MQ) { MQ } else { PS }
}

/// The topic that the path names after its entry point.
pub fn topic_of(options: &Options) -> Result<TopicPath, ApiError> {
    Ok(TopicPath::from_segments(options.path.iter().skip(1).map(Vec::as_slice))?)
}

/// The percent-encoded path of `topic` below `entry_point`.
pub fn topic_uri(entry_point: &str, topic: &TopicPath) -> String {
    link::encode_path(std::iter::once(entry_point).chain(topic.segments()))
}
