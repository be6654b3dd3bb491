//! The Kafka listener, which offers streams as Kafka topics, over TLS with the devices' certificates.
//!
//! The server calls [`serve`], and a request then passes through these modules:
//!
//! 1. `listener` accepts the TCP connection, `tls` verifies the client's certificate, and the node admits it.
//! 2. `connection` reads one frame at a time, has `request` decode it, and dispatches it.
//! 3. A function in `handlers` makes the response, from a `context::RequestContext`.
//!
//! A handler reads streams and committed offsets straight from the store. For everything else it sends the node a
//! [`NodeRequest`]. Consumer groups are kept in memory by the coordinator in `group`.
//!
//! "The node" is the broker's state machine in `crate::node`, which holds all sessions. A session's "grants" are the
//! copy of its rights and limits that the node keeps current, so that a handler can check a request by itself.
//!
//! In this module a Kafka topic is called a stream, and "topic" means a coapost topic, which is a record's key. Only
//! the types of the `kafka_protocol` crate use "topic" in Kafka's sense.

pub mod batch;
mod compression;
mod connection;
mod context;
mod errors;
mod fetch_subscription;
mod group;
mod handlers;
mod handshake_socket;
mod listener;
mod listener_state;
mod pending;
mod placement;
mod producer;
pub mod request;
mod session;
mod tls;
mod wire;

pub use self::{
    listener::serve,
    listener_state::{ClusterView, ListenerContext},
    session::{NodeRequest, ProduceAnswer, SessionHandle},
    tls::tls_context,
};
