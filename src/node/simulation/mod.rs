//! The node on a simulated network, with a clock that jumps and a store in memory. Tests and fuzz targets use it.
//!
//! A test makes a [`World`], connects [`Peer`]s to it, and sends them requests. The node's DTLS and CoAP code are the
//! real ones. Days pass in microseconds, because [`World::wait`] jumps from one deadline to the next.
#![allow(clippy::unwrap_used, reason = "only tests and fuzz targets use it")]
#![cfg_attr(not(test), allow(dead_code, unused_imports, reason = "the fuzz targets need only part of it"))]

mod fixtures;
mod store;
mod world;

pub use self::{
    fixtures::{EVERYTHING, TENANT, drain, observe, psk, request, route, tenant},
    world::{Peer, World},
};
