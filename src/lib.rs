//! A secure multi-tenant publish/subscribe broker for CoAP.
//!
//! The product is the `coapost` command, which [`run`] is. `docs/architecture.md` describes the modules.

mod api;
mod broker;
mod budget;
mod cli;
mod client;
mod coap;
mod dtls;
mod identity;
mod path;
mod pki;
mod policy;
mod random;
mod server;
mod store;
mod text;
mod time;
mod verdict;

pub use cli::run;
