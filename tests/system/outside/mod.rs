//! Clients from other projects, and installed copies of coapost. `make test` provides them all.

mod aiocoap;
mod deploy;
mod gnutls;
mod kafka;
mod libcoap;
pub mod mbedtls;
mod sealed;
