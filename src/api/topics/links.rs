//! Parses the link with which a device creates a topic, and builds the links that listings show for topics.

use crate::{
    api::common::{
        links::{check_resource_type, matches_all},
        uri::topic_uri,
    },
    broker::{Depth, SearchKind, Topic},
    coap::link::{self, Attribute, Filter, Link},
    model::path::TopicPath,
};

/// The most bytes of a link that creates a topic. A larger one is refused.
pub const MAX_LINK_BYTES: usize = 2048;

/// What a link says about the topic that it creates.
#[derive(Debug, PartialEq, Eq)]
pub struct TopicDescription {
    /// The content format, from the link's `ct`.
    pub format: u16,
    /// All other attributes in link format, each with its leading semicolon.
    pub attributes: Box<str>,
}

impl TopicDescription {
    /// Reads the attributes of `link`. The error is a diagnostic for whoever wrote the link.
    pub fn from_link(link: &Link) -> Result<Self, &'static str> {
        let formats: Vec<&str> = link.values("ct").collect();
        let [format] = formats[..] else { return Err("the link needs exactly one ct") };
        let format = match format.parse() {
            Ok(number) if !format.starts_with('+') => number,
            _ => return Err("ct is no number from 0 to 65535"),
        };
        if link.values("anchor").next().is_some() || link.values("href").next().is_some() {
            return Err("a topic's link may not have an anchor or an href");
        }
        for resource_type in link.values("rt") {
            check_resource_type(resource_type)?;
        }
        let others = link.attributes.iter().filter(|attribute| attribute.name != "ct");
        let attributes: String = others.map(ToString::to_string).collect();
        Ok(Self { format, attributes: attributes.into() })
    }
}

/// The search for the links below a parent. Without filters it lists the children, and with filters it looks through
/// the whole subtree.
pub fn tree_search(entry_point: &'static str, filters: Vec<Filter>) -> SearchKind {
    let depth = if filters.is_empty() { Depth::Children } else { Depth::Subtree };
    let render = move |path: &TopicPath, topic: &Topic| {
        let link = if topic.settings().can_be_half_created {
            typed_data_link(entry_point, path, topic)?
        } else {
            data_link(entry_point, path, topic)?
        };
        matches_all(&filters, &link).then(|| link.to_string())
    };
    SearchKind::Topics(depth, Box::new(render))
}

/// The link to a topic's data, whose `rt` includes the resource type in the topic's configuration.
pub fn typed_data_link(entry_point: &str, path: &TopicPath, topic: &Topic) -> Option<Link> {
    let mut link = data_link(entry_point, path, topic)?;
    let configured_type = topic.settings().resource_type();
    if link.values("rt").all(|resource_type| resource_type != configured_type) {
        let types: Vec<&str> = link.values("rt").chain([configured_type]).collect();
        let merged = Attribute::new("rt", Some(&types.join(" "))).ok()?;
        link.attributes.retain(|attribute| attribute.name != "rt");
        link.attributes.insert(0, merged);
    }
    Some(link)
}

/// The link to a topic's data, with the attributes that the topic was created with, and with `ct` once its format
/// is known.
fn data_link(entry_point: &str, path: &TopicPath, topic: &Topic) -> Option<Link> {
    let mut attributes = topic.attributes.to_string();
    if topic.fixed_format().is_some() || topic.version > 0 {
        attributes = format!("{attributes};ct={}", topic.format);
    }
    Some(Link {
        target: topic_uri(entry_point, path),
        attributes: link::parse_attributes(&mut attributes.as_str()).ok()?,
    })
}
