//! The crate's public items. They wrap the internal ones, so that those stay free to change.

mod broker;
mod client;
mod error;
mod group;

use self::error::Publicly;
pub use self::{
    broker::Broker,
    client::{Client, Value},
    error::{Error, ErrorKind},
    group::{Group, Repeat},
};
use crate::model::path::TopicPath;

fn parse_topic(topic: &str) -> Result<TopicPath, Error> {
    let path = TopicPath::parse(topic).publicly()?;
    if path.is_root() { Err(anyhow::anyhow!("the topic is empty")).publicly() } else { Ok(path) }
}
