//! A CoAP client over DTLS, with block-wise transfer and Observe.
//!
//! The command line, the library, the load generator and the broker's registration at an external resource
//! directory all use [`Client`]. From the socket up, the parts are:
//!
//! - [`transport`] defines how whole messages travel, and [`dtls`] and [`udp`] implement that.
//! - [`messaging`] retransmits, acknowledges, and matches responses to requests. It queues notifications in
//!   [`subscriptions`].
//! - [`blockwise`] transfers large bodies, and [`observe`] turns notifications into whole values.
//! - [`session`] puts those behind [`Client`], and reconnects when the broker stops answering.
//! - [`feed`] reads the records of filters and streams, and [`sealed`] encrypts and decrypts payloads end to end. Both
//!   work through a [`Client`].

mod blockwise;
mod dtls;
mod error;
mod feed;
mod identity;
mod messaging;
mod observe;
mod sealed;
mod session;
mod subscriptions;
mod target;
mod transport;
mod udp;

pub use self::{
    dtls::{DtlsTransport, HandshakeError},
    error::ClientError,
    feed::{FeedReader, RecordPage},
    identity::credentials,
    observe::ReceivedNotification,
    sealed::{SealingGroup, distribute},
    session::Client,
    target::{COAP, COAPS, Target, topic_of, topic_options},
    transport::{Transport, connected_socket, unspecified_address},
    udp::UdpTransport,
};
