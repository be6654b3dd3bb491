//! Carries a handshake over a lossy network (RFC 6347 4.2.4). A flight is the group of messages that one side sends
//! before it waits for the other. This file sends and retransmits our flights, and collects the peer's messages.

use std::time::{Duration, Instant};

use super::{
    alert,
    dropped::Dropped,
    fragment::{self, FINISHED, Fragment, Reassembly},
    outbound::Outbound,
    record::{self, ALERT, APPLICATION_DATA, DTLS_1_2, HANDSHAKE, Record, RecordLayer, records},
};
use crate::model::{identity::AuthError, route::Route};

/// The datagram size for each transmission of a flight. It shrinks, in case the path drops large datagrams.
const DATAGRAM_SIZES: [usize; 5] = [1200, 1200, 1200, 512, 200];
/// The most transmissions of one flight, however often the peer asks.
const MAX_TRANSMISSIONS: usize = 12;
const FIRST_TIMEOUT: Duration = Duration::from_secs(1);
/// The most records that each of two buffers keeps: one for protected records that arrive before the keys exist, and
/// one for application data that arrives before the handshake is complete. Further records are dropped.
const MAX_EARLY_RECORDS: usize = 4;
/// An early record that is larger than this is dropped.
const MAX_EARLY_BYTES: usize = 2048;

/// The type and the plaintext of one record of a flight, before it is fragmented, numbered and protected.
pub struct FlightRecord {
    pub kind: u8,
    pub protected: bool,
    pub content: Vec<u8>,
}

/// Our latest flight. Every transmission packs it into new records with new numbers.
pub struct Flight {
    parts: Vec<FlightRecord>,
    next_record: u64,
    transmissions: usize,
    max_fragment: Option<u16>,
}

impl Flight {
    /// Sends the whole flight once more, in as few datagrams as it fits, unless it has been sent too often.
    pub fn transmit(&mut self, mut record_layer: Option<&mut RecordLayer>, route: Route, out: &mut Outbound) {
        if self.transmissions >= MAX_TRANSMISSIONS {
            return;
        }
        let size = *DATAGRAM_SIZES.get(self.transmissions).or(DATAGRAM_SIZES.last()).unwrap_or(&0);
        let size = self.max_fragment.map_or(size, |limit| size.min(limit.into()));
        self.transmissions += 1;
        let mut datagram = Vec::with_capacity(size);
        for part in &self.parts {
            let overhead =
                record_layer.as_ref().filter(|_| part.protected).map_or(record::HEADER_LEN, |c| c.overhead());
            let mut rest = Fragment::all(&part.content).next().filter(|_| part.kind == HANDSHAKE);
            loop {
                // A short message is not split to fill a datagram: some stacks cannot reassemble it.
                let min_size =
                    rest.map_or(part.content.len(), |f| fragment::HEADER_LEN + f.data.len().min(100));
                if datagram.len() + overhead + min_size > size {
                    out.push(route, |bytes| bytes.append(&mut datagram));
                }
                let room = size.saturating_sub(datagram.len() + overhead + fragment::HEADER_LEN).max(16);
                let (head, tail) = rest.map(|fragment| fragment.split(room)).unzip();
                let body = &head.map_or_else(|| part.content.clone(), Fragment::to_bytes);
                if !part.protected {
                    let number = self.next_record;
                    Record { kind: part.kind, version: DTLS_1_2, number, cid: &[], body }
                        .write(&mut datagram);
                    self.next_record += 1;
                } else if let Some(record_layer) = record_layer.as_mut() {
                    record_layer.seal(part.kind, body, &mut datagram);
                }
                rest = tail.flatten();
                if rest.is_none() {
                    break;
                }
            }
        }
        out.push(route, |bytes| bytes.append(&mut datagram));
    }
}

/// The transport of one handshake, which is the same for both roles. Its owner passes records to [`Self::receive`],
/// takes whole messages from `messages` for the engine, and passes the engine's output to [`Self::send`].
pub struct HandshakeTransport {
    pub route: Route,
    pub messages: Reassembly,
    record_layer: Option<RecordLayer>,
    flight: Flight,
    /// The sequence number of the peer's message that our flight replies to. If that message comes again, our
    /// flight was lost.
    replies_to: Option<u16>,
    retransmit: Option<RetransmitTimer>,
    /// Whether the peer has seen our ChangeCipherSpec, or is about to.
    has_sent_protected: bool,
    /// Protected records that arrived before the keys existed.
    early_records: Vec<Vec<u8>>,
    /// Application data that arrived before the handshake was complete.
    early_data: Vec<Vec<u8>>,
}

/// When our flight is next sent again. The interval doubles each time (RFC 6347 4.2.4.1).
struct RetransmitTimer {
    deadline: Instant,
    interval: Duration,
}

/// Why [`HandshakeTransport::receive`] made no use of a record.
pub enum Rejected {
    Dropped(Dropped),
    /// The record should have been the peer's Finished, but it does not decrypt, as happens when the peer has derived
    /// other keys.
    UnreadableFinished,
    /// The record ends the handshake.
    Fatal(AuthError),
}

/// What is left of a transport when the handshake is done.
pub struct CompletedHandshake {
    pub route: Route,
    pub record_layer: RecordLayer,
    pub flight: Flight,
    pub max_fragment: Option<u16>,
    /// Application data that arrived before we were done.
    pub early_data: Vec<Vec<u8>>,
}

impl HandshakeTransport {
    pub fn new(route: Route, first_message: u16, first_record: u64) -> Self {
        Self {
            route,
            messages: Reassembly::starting_at(first_message),
            record_layer: None,
            flight: Flight { parts: vec![], next_record: first_record, transmissions: 0, max_fragment: None },
            replies_to: None,
            retransmit: None,
            has_sent_protected: false,
            early_records: vec![],
            early_data: vec![],
        }
    }

    pub fn limit_fragments(&mut self, max_fragment: Option<u16>) {
        self.flight.max_fragment = max_fragment;
    }

    /// Takes one record. A repeat of the peer's last message makes this retransmit our flight.
    pub fn receive(&mut self, record: &Record<'_>, out: &mut Outbound) -> Result<(), Rejected> {
        if !record.is_protected() {
            return self.take_content(record.kind, false, record.body, out);
        }
        let Some(record_layer) = &mut self.record_layer else {
            // Without keys, application data cannot belong to this handshake. It is left over from an earlier
            // session.
            if record.kind == APPLICATION_DATA || record.body.len() > MAX_EARLY_BYTES {
                return Err(Rejected::Dropped(Dropped::UnknownSession));
            }
            if self.early_records.len() < MAX_EARLY_RECORDS {
                let mut bytes = Vec::new();
                record.write(&mut bytes);
                self.early_records.push(bytes);
            }
            return Ok(());
        };
        let mut content = Vec::new();
        match record_layer.open(record, &mut content) {
            Ok(opened) => self.take_content(opened.kind, true, &content, out),
            Err(Dropped::NotAuthentic) if !matches!(record.kind, APPLICATION_DATA | ALERT) => {
                Err(Rejected::UnreadableFinished)
            }
            Err(dropped) => Err(Rejected::Dropped(dropped)),
        }
    }

    fn take_content(
        &mut self,
        kind: u8,
        protected: bool,
        content: &[u8],
        out: &mut Outbound,
    ) -> Result<(), Rejected> {
        match kind {
            ALERT => return alert::as_error(content).map_or(Ok(()), |error| Err(Rejected::Fatal(error))),
            HANDSHAKE => {
                // Finished is accepted only in a protected record, and every other message only in an unprotected
                // one.
                for fragment in Fragment::all(content).filter(|f| (f.kind == FINISHED) == protected) {
                    if Some(fragment.sequence) == self.replies_to && fragment.offset == 0 {
                        self.flight.transmit(self.record_layer.as_mut(), self.route, out);
                    }
                    self.messages.insert(fragment).map_err(Rejected::Fatal)?;
                }
            }
            APPLICATION_DATA if !protected => return Err(Rejected::Dropped(Dropped::NotAuthentic)),
            APPLICATION_DATA
                if self.early_data.len() < MAX_EARLY_RECORDS && content.len() <= MAX_EARLY_BYTES =>
            {
                self.early_data.push(content.to_vec());
            }
            _ => {}
        }
        Ok(())
    }

    /// Starts using the keys, and reads the records that had to wait for them.
    pub fn install(
        &mut self,
        record_layer: RecordLayer,
        cid_len: usize,
        out: &mut Outbound,
    ) -> Result<(), Rejected> {
        self.record_layer = Some(record_layer);
        let mut outcome = Ok(());
        for bytes in std::mem::take(&mut self.early_records) {
            for record in records(&bytes, cid_len).flatten() {
                outcome = outcome.and(self.receive(&record, out));
            }
        }
        outcome
    }

    /// Sends our next flight and starts its retransmission timer. The flight is repeated until another replaces it or
    /// [`Self::stop_retransmitting`] is called, and is sent at most [`MAX_TRANSMISSIONS`] times.
    pub fn send(&mut self, parts: Vec<FlightRecord>, now: Instant, out: &mut Outbound) {
        if parts.is_empty() {
            return;
        }
        self.has_sent_protected |= parts.iter().any(|part| part.protected);
        self.flight.parts = parts;
        self.flight.transmissions = 0;
        self.replies_to = self.messages.next_sequence().checked_sub(1);
        self.retransmit = Some(RetransmitTimer { deadline: now + FIRST_TIMEOUT, interval: FIRST_TIMEOUT });
        self.flight.transmit(self.record_layer.as_mut(), self.route, out);
    }

    /// Stops repeating our flight, because the peer has answered it in full.
    pub fn stop_retransmitting(&mut self) {
        self.retransmit = None;
        self.replies_to = None;
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.retransmit.as_ref().map(|timer| timer.deadline)
    }

    pub fn on_timeout(&mut self, now: Instant, out: &mut Outbound) {
        if let Some(timer) = &mut self.retransmit
            && timer.deadline <= now
        {
            timer.interval *= 2;
            timer.deadline = now + timer.interval;
            self.flight.transmit(self.record_layer.as_mut(), self.route, out);
        }
    }

    /// Tells the peer that the handshake failed. This sends the alert that OpenSSL has put into `written` if there is
    /// one, and otherwise the alert for `error`'s cause.
    pub fn abort(&mut self, error: &AuthError, written: Vec<FlightRecord>, out: &mut Outbound) {
        let from_openssl = written.into_iter().find(|part| part.kind == ALERT).map(|part| part.content);
        if let Some(content) = from_openssl.or_else(|| alert::for_cause(error.cause).map(Vec::from)) {
            self.flight.parts =
                vec![FlightRecord { kind: ALERT, protected: self.has_sent_protected, content }];
            self.flight.transmissions = 0;
            self.flight.transmit(self.record_layer.as_mut(), self.route, out);
        }
    }

    pub fn finish(self) -> Option<CompletedHandshake> {
        let Self { route, record_layer, flight, early_data, .. } = self;
        Some(CompletedHandshake {
            route,
            record_layer: record_layer?,
            max_fragment: flight.max_fragment,
            flight,
            early_data,
        })
    }
}
