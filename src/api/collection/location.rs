//! Converts between a topic and the URI path of its configuration.
//!
//! The id in `/topics/ID` is the topic's name in base64url. The policy can therefore deny a request without looking up
//! whether the topic exists.

use data_encoding::BASE64URL_NOPAD;

use crate::{
    api::common::uri::{TOPICS, path_segments},
    broker::BrokerError,
    coap::{
        Options,
        link::{self, Attribute, Link},
    },
    model::path::{MAX_SEGMENT_BYTES, TopicPath},
};

/// The resource type of a configuration.
pub const CONFIGURATION_TYPE: &str = "core.ps.conf";
/// This segment replaces an id that would be too long for one segment. The topic's own segments follow it.
const LONG_NAME_MARKER: &str = "-";

/// The path segments of the configuration of `topic`.
pub fn configuration_location(topic: &TopicPath) -> Vec<String> {
    let id = BASE64URL_NOPAD.encode(topic.as_str().as_bytes());
    if id.len() <= MAX_SEGMENT_BYTES {
        vec![TOPICS.into(), id]
    } else {
        [TOPICS, LONG_NAME_MARKER].into_iter().chain(topic.segments()).map(String::from).collect()
    }
}

pub fn configuration_link(topic: &TopicPath) -> Link {
    Link {
        target: link::encode_path(configuration_location(topic).iter().map(String::as_str)),
        attributes: Vec::from_iter(Attribute::new("rt", Some(CONFIGURATION_TYPE)).ok()),
    }
}

/// The topic whose configuration the request's path names.
pub fn configured_topic(options: &Options) -> Result<TopicPath, BrokerError> {
    let topic = match path_segments(options) {
        [_, id] => decode_id(id),
        [_, marker, segments @ ..] if marker == LONG_NAME_MARKER.as_bytes() => {
            TopicPath::from_segments(segments.iter().map(Vec::as_slice)).ok()
        }
        _ => None,
    };
    topic.filter(|topic| !topic.is_root()).ok_or(BrokerError::NotFound)
}

fn decode_id(id: &[u8]) -> Option<TopicPath> {
    let name = BASE64URL_NOPAD.decode(id).ok()?;
    String::from_utf8(name).ok()?.try_into().ok()
}
