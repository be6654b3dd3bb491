//! Tests of the real binary on a real PostgreSQL, with OpenSSL's DTLS client and, behind the feature
//! `outside-clients`, with the programs of libcoap, GnuTLS and Mbed TLS. All traffic stays on loopback.
#![cfg(test)]

mod support;

mod blocks;
mod certificates;
mod client;
mod create;
mod discover;
mod durability;
mod handshakes;
mod hybrid_hello;
mod lifetimes;
mod messages;
#[cfg(feature = "outside-clients")]
mod outside;
mod policy;
mod publish;
mod sessions;
mod setup;
mod subscribe;
