//! The crate's public items. They wrap the internal types, so that those stay free to change.

mod broker;
mod client;
mod error;
mod group;
pub(crate) mod local;
mod topic;

pub use self::{
    broker::Broker,
    client::{Client, Value},
    error::{Error, ErrorKind},
    group::{Group, Repeat},
};
