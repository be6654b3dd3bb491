//! An established session: its keys, where its peer is, and how far that address is trusted.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{
    alert,
    dropped::Dropped,
    flight::{CompletedHandshake, Flight},
    fragment::FINISHED,
    outbound::Outbound,
    record::{ALERT, APPLICATION_DATA, HANDSHAKE, Record, RecordLayer},
};
use crate::model::route::Route;

/// The largest plaintext that we send. With any record overhead, it fits IPv6's smallest MTU.
const MAX_PLAINTEXT: u16 = 1120;
/// A record from a new address lets us send this many times its own size there, until the address is proven.
const AMPLIFICATION: usize = 3;
/// Each further record from that address raises the allowance to this many bytes, which is room for one response.
const ONE_RESPONSE: usize = 1232;

/// One end of an established DTLS session. Its owner passes each record to [`Self::receive`], and sends with
/// [`Self::send`]. The session has no timers.
pub struct Session {
    record_layer: RecordLayer,
    route: Route,
    max_plaintext: u16,
    /// Our last handshake flight, until application data proves that it arrived.
    last_flight: Option<Box<Flight>>,
    /// How many more bytes may go to a new address that has not answered yet. `None` means that the address is
    /// proven.
    allowance: Option<u32>,
}

/// What an authentic record turned out to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Received {
    /// Application data. `moved` is set if the peer is at a new address from now on.
    Data { moved: bool },
    /// The peer has ended the session.
    Closed,
    /// The record needs nothing from the layer above.
    Handled,
}

/// A session as it is kept across a clean restart. It holds the keys, and its field names are part of the stored
/// format.
#[derive(Serialize, Deserialize)]
pub struct SavedSession {
    #[serde(rename = "channel")]
    record_layer: RecordLayer,
    route: Route,
    max_plaintext: u16,
    allowance: Option<u32>,
}

impl Session {
    /// Makes the session for a completed handshake. `sent_last` tells whether the handshake's final flight was ours.
    pub(super) fn new(handshake: CompletedHandshake, sent_last: bool) -> Self {
        let CompletedHandshake { route, record_layer, flight, max_fragment, .. } = handshake;
        // With a Connection ID the content type takes one byte of the plaintext.
        let max_plaintext = max_fragment.map_or(MAX_PLAINTEXT, |limit| MAX_PLAINTEXT.min(limit - 1));
        Self {
            record_layer,
            route,
            max_plaintext,
            last_flight: sent_last.then(|| Box::new(flight)),
            allowance: None,
        }
    }

    pub fn route(&self) -> Route {
        self.route
    }

    /// Whether the peer's records carry a Connection ID, so that its address does not identify it.
    pub fn has_cid(&self) -> bool {
        self.record_layer.receives_cid()
    }

    pub fn max_plaintext(&self) -> usize {
        self.max_plaintext.into()
    }

    pub fn is_near_sequence_limit(&self) -> bool {
        self.record_layer.is_near_sequence_limit()
    }

    /// Authenticates a record that came by `route`, and leaves application data in `plaintext`.
    pub fn receive(
        &mut self,
        route: Route,
        record: &Record<'_>,
        plaintext: &mut Vec<u8>,
        out: &mut Outbound,
    ) -> Result<Received, Dropped> {
        let opened = self.record_layer.open(record, plaintext)?;
        match opened.kind {
            APPLICATION_DATA => {
                self.last_flight = None;
                Ok(Received::Data { moved: self.update_route(route, record.wire_len(), opened.newest) })
            }
            ALERT if alert::as_error(plaintext).is_some() => Ok(Received::Closed),
            HANDSHAKE if plaintext.first() == Some(&FINISHED) => {
                if let Some(flight) = &mut self.last_flight {
                    flight.transmit(Some(&mut self.record_layer), self.route, out);
                }
                Ok(Received::Handled)
            }
            _ => Ok(Received::Handled),
        }
    }

    /// Moves the session to `route`, and tells whether that is a new one. Only an authentic record that is newer
    /// than all before it moves a session (RFC 9146 6).
    fn update_route(&mut self, route: Route, size: usize, newest: bool) -> bool {
        let moved = route != self.route && newest;
        if moved {
            self.route = route;
            self.allowance = Some((AMPLIFICATION * size) as u32);
        } else if let Some(allowance) = self.allowance.as_mut().filter(|_| route == self.route) {
            *allowance = (*allowance).max(ONE_RESPONSE as u32);
        }
        moved
    }

    /// Lifts the limit on a new address, once the peer has answered something that was sent there.
    pub fn trust_route(&mut self) {
        self.allowance = None;
    }

    /// How much plaintext the next record may hold, or `None` if the address is proven and there is no limit.
    pub fn allowance(&self) -> Option<usize> {
        self.allowance.map(|bytes| (bytes as usize).saturating_sub(self.record_layer.overhead()))
    }

    /// Sends application data. The caller keeps within [`Self::allowance`], which this uses up.
    pub fn send(&mut self, plaintext: &[u8], out: &mut Outbound) {
        if let Some(allowance) = &mut self.allowance {
            *allowance = allowance.saturating_sub((plaintext.len() + self.record_layer.overhead()) as u32);
        }
        out.push(self.route, |datagram| self.record_layer.seal(APPLICATION_DATA, plaintext, datagram));
    }

    /// Sends a record of any type.
    #[cfg(any(test, feature = "fuzzing"))]
    pub fn send_as(&mut self, kind: u8, content: &[u8], out: &mut Outbound) {
        out.push(self.route, |datagram| self.record_layer.seal(kind, content, datagram));
    }

    /// Ends the session, and sends the peer a `close_notify`.
    pub fn close(mut self, out: &mut Outbound) {
        out.push(self.route, |datagram| self.record_layer.seal(ALERT, &alert::CLOSE_NOTIFY, datagram));
    }

    /// Ends the session in this process without telling the peer, so that it can go on after a restart.
    pub fn save(self) -> SavedSession {
        let Self { record_layer, route, max_plaintext, allowance, .. } = self;
        SavedSession { record_layer, route, max_plaintext, allowance }
    }
}

impl SavedSession {
    /// Continues a session that was saved `age` ago.
    ///
    /// The same save may have been restored before, and a nonce must never be used twice. So this skips one sequence
    /// number for each microsecond of `age`. No session sends that fast, so every number that an earlier run has used
    /// is skipped.
    pub fn restore(self, age: Duration) -> Session {
        let Self { mut record_layer, route, max_plaintext, allowance } = self;
        record_layer.skip(u64::try_from(age.as_micros()).unwrap_or(u64::MAX));
        Session { record_layer, route, max_plaintext, last_flight: None, allowance }
    }
}
