//! `/topics`: the topic collection of draft-ietf-core-coap-pubsub-21.
//!
//! Every leaf of the topic tree has a configuration here, which is a CBOR map of its properties. The leaf's data
//! stays below `/ps`.

pub mod configuration;
pub mod listing;
pub mod location;
pub mod properties;
