//! The state of an endpoint, which all the files of this folder work on.

use std::{collections::VecDeque, time::Instant};

use super::call_state::{CallState, PeerResponse};
use crate::coap::{
    backlog::{Backlog, Outgoing},
    backoff::Backoff,
    exchange::Exchanges,
    message::{Kind, Message, Token},
    observe::Observation,
    request::Request,
    transfer::Transfers,
};

/// The CoAP state of one session. `R` is the type by which the layer above identifies a resource.
///
/// The owner passes each decrypted message to [`Self::receive`], and calls [`Self::on_timeout`] when
/// [`Self::deadline`] has passed. After those, and after any other call that may queue a message, it calls
/// [`Self::flush`].
///
/// A broker holds very many idle endpoints, so one with nothing in progress holds only its observations.
pub struct Endpoint<R> {
    /// The message id that was used last.
    pub(super) next_id: u16,
    /// The last Observe number. One counter serves all observations, so the number also rises across a
    /// re-registration.
    pub(super) sequence: u32,
    /// Whether the peer is taken to be asleep, because a confirmable message went unanswered. Until a message from the
    /// peer arrives, nothing is sent from the backlog. A call's message is still sent.
    pub(super) asleep: bool,
    /// How many times confirmable messages from the backlog have been sent, retransmissions included, since the last
    /// message from the peer.
    pub(super) unanswered: u8,
    /// Whether any observation may be behind, which saves [`Self::next_lagging_observation`] a search.
    pub(super) behind: bool,
    /// The observations are sorted by token, so that a binary search finds the one for a notification even if the peer
    /// has many.
    pub(super) observations: Vec<Observation<R>>,
    pub(super) active: Option<Box<ActiveState<R>>>,
}

/// The state that exists only while something is in progress. It is allocated at its first use, and
/// [`Endpoint::flush`] frees it when it is empty.
pub(super) struct ActiveState<R> {
    pub(super) exchanges: Exchanges,
    pub(super) transfers: Transfers<R>,
    pub(super) backlog: Backlog,
    /// The one confirmable message from the backlog that awaits its acknowledgement (NSTART is 1). A ping and a call's
    /// message are tracked separately, in `probe` and `call_state`.
    pub(super) in_flight: Option<InFlight>,
    /// The latest non-confirmable notifications, oldest first.
    pub(super) non_confirmable: VecDeque<SentNonConfirmable>,
    /// The ping that is out to an unproven address.
    pub(super) probe: Option<Probe>,
    /// The latest response that was too large for the unproven address. It is sent once the address is proven.
    pub(super) withheld: Option<Vec<u8>>,
    /// No observation catches up before this time.
    pub(super) paused_until: Option<Instant>,
    pub(super) call_state: Option<Box<CallState>>,
}

/// A confirmable message that has not been acknowledged yet.
pub(super) struct InFlight {
    pub(super) message: Outgoing,
    pub(super) id: u16,
    pub(super) bytes: Vec<u8>,
    pub(super) backoff: Backoff,
    /// Whether the message has gone to no other address, so that an answer to it proves the current one.
    pub(super) proves_address: bool,
    /// The message is to be sent, for the first time or again, at the next flush.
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
    /// A response that no call waits for, such as a notification of a resource that the broker observes on the
    /// device.
    Notification(PeerResponse),
    /// The peer has rejected a notification, which ends the observation.
    Cancelled {
        token: Token,
        resource: R,
    },
    /// The bytes were not a valid message. The endpoint has already sent a Reset, if one was called for.
    Malformed,
    /// The endpoint has dealt with the message, and nothing is left to do.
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

    /// The active state, which this allocates if there is none.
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

/// Encodes an empty acknowledgement of the message `id`.
pub(super) fn acknowledgement(id: u16) -> Vec<u8> {
    Message::empty(Kind::Acknowledgement, id).encode()
}
