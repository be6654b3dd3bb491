//! The bus between the nodes of a cluster, over NATS.
//!
//! The bus carries committed changes to the nodes that have an interest in them. A node has an interest in each topic
//! that it caches, and in each topic, filter or stream partition that one of its sessions subscribes to. The bus also
//! relays datagrams that have reached a node other than their session's.
//!
//! Any message may be lost. The store has every change, and each node regularly reads the recent changes from there to
//! find those that it has missed, which is called reconciliation.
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

pub use self::bus::{BusConfig, BusEvent, BusStatus, ClusterBus};
