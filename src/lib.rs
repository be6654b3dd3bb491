//! A secure multi-tenant publish/subscribe broker for CoAP.
//!
//! The product is the `coapost` command, and [`run`] runs it. Other programs can use a [`Client`], a [`Group`]
//! that seals and opens payloads from end to end, and a [`Broker`] to embed. `examples/` uses all three.
//!
//! ```no_run
//! # async fn example() -> Result<(), coapost::Error> {
//! let mut client = coapost::Client::connect("coaps://localhost", "identities/t1").await?;
//! client.publish("sensors/t1/temperature", 0, b"21.5").await?;
//!
//! let mut group = coapost::Group::new("ward", "identities/t1", Some("owner.pem".as_ref()))?;
//! group.publish(&mut client, "health/t1/pulse", 0, b"72").await?;
//! client.close().await;
//! # Ok(())
//! # }
//! ```

mod admin;
mod api;
mod bench;
mod broker;
mod cli;
mod client;
mod cluster;
mod coap;
mod dtls;
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod fuzz;
mod kafka;
mod library;
mod model;
mod node;
mod pki;
mod policy;
mod seal;
mod server;
mod store;
mod util;

pub use self::{
    cli::run,
    library::{Broker, Client, Error, ErrorKind, Group, Repeat, Value},
};
