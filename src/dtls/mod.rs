//! DTLS 1.2 (RFC 6347) with Connection IDs (RFC 9146), for the broker and for the client.
//!
//! The broker gives new peers to an [`Acceptor`], and the client uses a [`Connector`]. Either yields a [`Session`],
//! which protects the records from then on. All three leave their datagrams in an [`Outbound`] buffer.
//!
//! OpenSSL only negotiates and authenticates ([`engine`]). It sees whole handshake messages in order, and its state is
//! freed when the handshake ends. Cookies, fragments, retransmission and the record layer are implemented here. They
//! take the time as an argument, and do no I/O.

mod acceptor;
mod alert;
mod certificate_message;
mod cipher;
mod connection_id;
mod connector;
mod context;
mod cookie;
mod dropped;
mod engine;
mod flight;
mod fragment;
mod glue;
mod half_open;
mod hello;
mod outbound;
mod reader;
mod record;
mod resumption;
mod session;
mod suite;

pub use self::{
    acceptor::{Acceptor, AcceptorEvent, HandshakeLimits},
    alert::alert_name,
    connection_id::{CID_LEN, session_of},
    connector::Connector,
    context::{ClientCredentials, ServerContext},
    dropped::Dropped,
    glue::{check_tls_certificates, defer_chain_verification, refusal_of_certificates},
    half_open::{Established, HandshakeJob, HandshakeJobResult},
    outbound::Outbound,
    record::{Record, records},
    session::{Received, SavedSession, Session},
};

#[cfg(test)]
mod released_format;
