//! Tests of the real binary on a real PostgreSQL, with OpenSSL's DTLS client and, behind the feature
//! `outside-clients`, with the programs of libcoap, GnuTLS, Mbed TLS and NATS. All traffic stays on loopback.
//!
//! Each module tests one feature. [`support`] holds what they share, and shows how to write a new test.
#![cfg(test)]

mod support;

mod backup;
mod bench;
mod blocks;
mod cbor;
mod certificates;
mod client;
#[cfg(feature = "outside-clients")]
mod cluster;
mod create;
mod credentials;
mod directory;
mod discover;
mod durability;
mod faults;
mod handshakes;
mod hybrid_hello;
mod import;
mod isolation;
mod kafka;
mod lifetimes;
mod manual;
mod messages;
mod monitoring;
#[cfg(feature = "outside-clients")]
mod outside;
mod policy;
mod policy_editing;
mod publish;
mod quotas;
#[cfg(feature = "outside-clients")]
mod release;
mod sealing;
mod sessions;
mod settings;
mod setup;
mod streams;
mod subscribe;
mod tenants;
mod topics;
mod upgrades;
mod wildcards;
