//! Topics as the public API takes them.

use anyhow::anyhow;

use super::error::{Error, IntoPublic};
use crate::model::path::TopicPath;

/// Parses a topic that is written as in a policy, below `/ps`. The root is no topic.
pub fn parse_topic(topic: &str) -> Result<TopicPath, Error> {
    let path = TopicPath::parse(topic).into_public()?;
    if path.is_root() {
        return Err(Error(anyhow!("the topic is empty")));
    }
    Ok(path)
}
