//! DTLS 1.2: datagrams in, authenticated plaintext out.
//!
//! OpenSSL negotiates and authenticates ([`engine`]). It sees whole handshake messages in order and is
//! freed once the keys are known. Cookies, fragments, retransmission and the record layer are here, take
//! the time as an argument, and do no I/O.

mod acceptor;
mod alert;
mod cipher;
mod connector;
mod context;
mod cookie;
mod engine;
mod flight;
mod fragment;
mod glue;
mod half_open;
mod hello;
mod reader;
mod record;
mod resumption;
mod session;

use std::ops::Range;

pub use self::{
    acceptor::{Acceptor, AcceptorEvent, HandshakeJob, HandshakeJobResult, HandshakeLimits},
    connector::Connector,
    context::{ClientCredentials, ServerContext},
    half_open::Established,
    record::{Record, records},
    session::{Received, SavedSession, Session},
};
use crate::model::{
    identity::{NodeId, SessionId},
    route::Route,
};

/// The length of the Connection IDs that the broker hands out.
pub const CID_LEN: usize = 6;

/// The session that a Connection ID names.
pub fn session_of(cid: &[u8]) -> SessionId {
    SessionId(cid.iter().fold(0, |id, byte| id << 8 | u64::from(*byte)))
}

fn cid_of(session: SessionId) -> [u8; CID_LEN] {
    let [_, _, cid @ ..] = session.0.to_be_bytes();
    cid
}

/// Why a datagram or a record was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Dropped {
    Malformed,
    UnknownSession,
    Replayed,
    NotAuthentic,
    TooManyHandshakes,
    /// It is for another node, and too large or one too many.
    NotForwarded,
}

impl Dropped {
    pub const ALL: [Self; 6] = [
        Self::Malformed,
        Self::UnknownSession,
        Self::Replayed,
        Self::NotAuthentic,
        Self::TooManyHandshakes,
        Self::NotForwarded,
    ];

    pub fn label(self) -> &'static str {
        match self {
            Self::Malformed => "malformed",
            Self::UnknownSession => "unknown_session",
            Self::Replayed => "replayed",
            Self::NotAuthentic => "not_authentic",
            Self::TooManyHandshakes => "too_many_handshakes",
            Self::NotForwarded => "not_forwarded",
        }
    }
}

/// Datagrams that are ready to be sent, in one reusable buffer.
#[derive(Default)]
pub struct Outbound {
    bytes: Vec<u8>,
    datagrams: Vec<(Route, Range<usize>)>,
}

impl Outbound {
    pub fn iter(&self) -> impl Iterator<Item = (Route, &[u8])> + Clone {
        self.datagrams.iter().filter_map(|(route, range)| Some((*route, self.bytes.get(range.clone())?)))
    }

    pub fn len(&self) -> usize {
        self.datagrams.len()
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.datagrams.clear();
    }

    /// Takes out those that have to leave through another node.
    pub fn divert(&mut self, mut take: impl FnMut(NodeId, Route, &[u8])) {
        self.datagrams.retain(|(route, range)| {
            route
                .via
                .zip(self.bytes.get(range.clone()))
                .map(|(node, bytes)| take(node, *route, bytes))
                .is_none()
        });
    }

    /// Adds the datagram that `write` appends to the buffer, unless it is empty.
    pub fn push(&mut self, route: Route, write: impl FnOnce(&mut Vec<u8>)) {
        let start = self.bytes.len();
        write(&mut self.bytes);
        if self.bytes.len() > start {
            self.datagrams.push((route, start..self.bytes.len()));
        }
    }
}

#[cfg(test)]
mod released_format;
