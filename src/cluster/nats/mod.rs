//! A client for core NATS, with one connection and no state for each subscription.
//!
//! A node has a subscription for each topic that it has an interest in. `async-nats` gives each subscription a
//! channel of its own, at 7 KB, which is four times what a sleeping device's whole session takes.
//!
//! A [`NatsClient`] connects with a [`NatsConfig`] and then runs in a task. It sends what any thread puts into the
//! [`NatsOutbox`], and passes what arrives to a [`Receiver`].

mod client;
mod config;
mod credentials;
mod handshake;
mod outbox;
pub mod protocol;

pub use self::{
    client::{NatsClient, Receiver},
    config::{NatsConfig, NatsFiles},
    outbox::{ConnectionId, NatsOutbox, TrafficClass},
    protocol::Delivery,
};
