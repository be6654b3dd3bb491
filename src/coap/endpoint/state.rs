use std::{collections::VecDeque, time::Instant};

use super::call_state::{Answer, CallState};
use crate::coap::{
    backlog::{Backlog, Outgoing},
    backoff::Backoff,
    exchange::Exchanges,
    message::{Kind, Message, Token},
    observe::Observation,
    request::Request,
    transfer::Transfers,
};

/// `R` names a resource. An endpoint with nothing under way holds only its observations.
pub struct Endpoint<R> {
    pub(super) next_id: u16,
    /// The last Observe number. One count serves all observations, so it also rises across a re-registration.
    pub(super) sequence: u32,
    /// A confirmable message went unanswered. Nothing more is sent until the peer is heard again.
    pub(super) asleep: bool,
    /// Confirmable transmissions since the peer was last heard, of whichever messages.
    pub(super) unanswered: u8,
    /// Some observation may be behind.
    pub(super) behind: bool,
    pub(super) observations: Vec<Observation<R>>,
    pub(super) active: Option<Box<ActiveState<R>>>,
}

pub(super) struct ActiveState<R> {
    pub(super) exchanges: Exchanges,
    pub(super) transfers: Transfers<R>,
    pub(super) backlog: Backlog,
    /// The one confirmable message that awaits its acknowledgement (NSTART is 1).
    pub(super) in_flight: Option<InFlight>,
    /// The latest non-confirmable notifications, which a Reset may name, and when to forget them.
    pub(super) non_confirmable: VecDeque<SentNonConfirmable>,
    /// A ping to an unproven address, and the response that waits for its answer.
    pub(super) probe: Option<Probe>,
    pub(super) withheld: Option<Vec<u8>>,
    /// No observation catches up before then.
    pub(super) paused_until: Option<Instant>,
    pub(super) call_state: Option<Box<CallState>>,
}

pub(super) struct InFlight {
    pub(super) message: Outgoing,
    pub(super) id: u16,
    pub(super) bytes: Vec<u8>,
    pub(super) backoff: Backoff,
    /// It has gone to no other address, so an answer proves the current one.
    pub(super) proves_address: bool,
    /// A transmission is owed.
    pub(super) due: bool,
}

/// A non-confirmable notification that the peer can still reject with a Reset.
pub(super) struct SentNonConfirmable {
    pub(super) id: u16,
    pub(super) token: Token,
    pub(super) expires: Instant,
}

/// An empty confirmable message (a CoAP ping) whose answer proves the peer's new address.
pub(super) struct Probe {
    pub(super) id: u16,
    pub(super) backoff: Backoff,
}

/// What a message from the peer means to the layer above.
pub enum Incoming<R> {
    Request(Request),
    /// A response that no call waits for.
    Notification(Answer),
    /// The peer has rejected a notification, which ends the observation.
    Cancelled {
        token: Token,
        resource: R,
    },
    Malformed,
    /// Nothing is left to do.
    Handled,
}

impl<R> Default for Endpoint<R> {
    fn default() -> Self {
        Self {
            next_id: fastrand::u16(..),
            sequence: 1,
            asleep: false,
            unanswered: 0,
            behind: false,
            observations: vec![],
            active: None,
        }
    }
}

impl<R: Clone + PartialEq> Endpoint<R> {
    pub(super) fn next_message_id(&mut self) -> u16 {
        self.next_id = self.next_id.wrapping_add(1);
        self.next_id
    }

    pub(super) fn active(&mut self) -> &mut ActiveState<R> {
        self.active.get_or_insert_with(|| {
            Box::new(ActiveState {
                exchanges: Exchanges::default(),
                transfers: Transfers::default(),
                backlog: Backlog::default(),
                in_flight: None,
                non_confirmable: VecDeque::new(),
                probe: None,
                withheld: None,
                paused_until: None,
                call_state: None,
            })
        })
    }
}

impl<R: PartialEq> ActiveState<R> {
    pub(super) fn is_idle(&self) -> bool {
        self.in_flight.is_none()
            && self.probe.is_none()
            && self.withheld.is_none()
            && self.paused_until.is_none()
            && self.call_state.is_none()
            && self.backlog.is_empty()
            && self.non_confirmable.is_empty()
            && self.exchanges.is_empty()
            && self.transfers.is_empty()
    }
}

pub(super) fn acknowledgement(id: u16) -> Vec<u8> {
    Message::empty(Kind::Acknowledgement, id).encode()
}
