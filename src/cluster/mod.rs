//! The bus between the nodes of a cluster, over NATS.
//!
//! The bus carries committed changes to the nodes that have an interest in them, and datagrams that have reached the
//! wrong node. Any message may be lost: the store has every change, and reconciliation finds what a node has missed.
//!
//! [`ClusterBus`] is the entry point. It encodes a `message`, encrypts it with `cipher`, and publishes it through the
//! client in `nats` under a subject from `subjects`.

mod bus;
pub mod cipher;
pub mod message;
pub mod nats;
#[cfg(test)]
mod released_format;
mod subjects;

pub use self::bus::{BusConfig, BusStatus, ClusterBus, Signal};
