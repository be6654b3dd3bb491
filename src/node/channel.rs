//! Connects a session's CoAP endpoint to its DTLS record layer.

use std::net::SocketAddr;

use super::counters::Counters;
use crate::{
    coap::SecureChannel,
    dtls::{self, Outbound},
};

/// Encrypts and counts the CoAP messages of one session, for the length of one call.
pub struct DtlsChannel<'a> {
    pub dtls: &'a mut dtls::Session,
    pub datagrams: &'a mut Outbound,
    pub counters: &'a mut Counters,
}

impl SecureChannel for DtlsChannel<'_> {
    fn send(&mut self, message: &[u8]) {
        self.counters.count_sent_message(message);
        self.dtls.send(message, self.datagrams);
    }

    fn max_message(&self) -> usize {
        self.dtls.max_plaintext()
    }

    fn permits(&self, size: usize) -> bool {
        self.dtls.allowance().is_none_or(|allowance| size <= allowance)
    }

    fn confirm_address(&mut self) {
        self.dtls.trust_route();
    }

    fn peer(&self) -> SocketAddr {
        self.dtls.route().peer
    }

    fn local(&self) -> SocketAddr {
        self.dtls.route().local
    }
}
