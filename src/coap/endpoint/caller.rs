//! The endpoint as a client of its peer. It makes one call at a time, and takes the notifications that follow from
//! a call with Observe.

use std::time::Duration;

use super::{
    call_state::{CallState, PeerResponse, SentRequest},
    state::{Endpoint, Incoming, acknowledgement},
};
use crate::{
    coap::{
        backoff::Backoff,
        call::{Call, CallError},
        channel::SecureChannel,
        exchange::{Duplicate, RequestKey},
        message::{Code, Kind, Message},
        request::Reply,
    },
    util::time::Now,
};

/// How long a call waits for its acknowledgement before it fails. This is less than RFC 7252 allows, because a
/// battery-powered device has to stay awake while the call is open.
const ACK_WAIT: Duration = Duration::from_secs(20);
/// How long an acknowledged call waits for its separate response before it fails.
const SEPARATE_RESPONSE_WAIT: Duration = Duration::from_secs(60);

impl<R: Clone + PartialEq> Endpoint<R> {
    /// Starts a call, and drops any earlier one. The next flush sends it, and [`Self::take_call_result`] tells how it
    /// ends.
    pub fn call(&mut self, mut call: Call, now: Now, channel: &impl SecureChannel) {
        let message = Message { id: self.next_message_id(), ..call.message(channel.max_message()) };
        let sent_request = SentRequest {
            id: message.id,
            token: message.token,
            bytes: message.encode(),
            backoff: Some(Backoff::start(now.instant)),
            due: true,
            expires: now.instant + ACK_WAIT,
        };
        self.active().call_state = Some(Box::new(CallState::Open(call, sent_request)));
    }

    /// Drops the call and its result. The peer is not told.
    pub fn cancel_call(&mut self) {
        if let Some(active) = &mut self.active {
            active.call_state = None;
        }
    }

    /// Has the next flush retransmit the call's message, and restarts its timers, unless the peer has acknowledged
    /// it.
    pub fn retransmit_call(&mut self, now: Now) {
        if let Some(sent_request) = self.sent_request().filter(|sent_request| sent_request.backoff.is_some())
        {
            sent_request.backoff = Some(Backoff::start(now.instant));
            sent_request.due = true;
            sent_request.expires = now.instant + ACK_WAIT;
        }
    }

    /// Restarts the timeout of a call that has not been acknowledged yet, and tells whether there is such a call.
    pub fn extend_call_timeout(&mut self, now: Now) -> bool {
        let Some(sent_request) = self.sent_request().filter(|sent_request| sent_request.backoff.is_some())
        else {
            return false;
        };
        sent_request.expires = now.instant + ACK_WAIT;
        true
    }

    /// Whether the next flush would send the call's message.
    pub fn is_call_due(&mut self) -> bool {
        self.sent_request().is_some_and(|sent_request| sent_request.due)
    }

    /// Takes the result of the call, once the call has ended.
    pub fn take_call_result(&mut self) -> Option<Result<PeerResponse, CallError>> {
        match *self
            .active
            .as_mut()?
            .call_state
            .take_if(|call_state| matches!(**call_state, CallState::Ended(_)))?
        {
            CallState::Ended(outcome) => Some(outcome),
            CallState::Open(..) => None,
        }
    }

    fn sent_request(&mut self) -> Option<&mut SentRequest> {
        match self.active.as_mut()?.call_state.as_deref_mut()? {
            CallState::Open(_, sent_request) => Some(sent_request),
            CallState::Ended(_) => None,
        }
    }

    /// Sends the call's message if it is due. If the message is too large for an address that is not yet proven, this
    /// pings that address instead.
    pub(super) fn transmit_call(&mut self, now: Now, channel: &mut impl SecureChannel) {
        match self.sent_request().filter(|sent_request| sent_request.due) {
            Some(sent_request) if channel.permits(sent_request.bytes.len()) => {
                sent_request.due = false;
                channel.send(&sent_request.bytes);
            }
            Some(_) => self.probe(now, channel),
            None => {}
        }
    }

    /// Whether `id` is that of the call's message, and the message has not been acknowledged yet.
    pub(super) fn call_awaits(&mut self, id: u16) -> bool {
        self.sent_request()
            .is_some_and(|sent_request| sent_request.id == id && sent_request.backoff.is_some())
    }

    /// Takes an acknowledgement or a Reset for which [`Self::call_awaits`] is true.
    pub(super) fn on_call_ack_or_reset(
        &mut self,
        message: Message,
        now: Now,
        channel: &mut impl SecureChannel,
    ) {
        let Some(sent_request) = self.sent_request() else { return };
        if message.kind == Kind::Reset {
            self.active().call_state = Some(Box::new(CallState::Ended(Err(CallError::Reset))));
        } else if message.code == Code::EMPTY {
            sent_request.backoff = None;
            sent_request.due = false;
            sent_request.expires = now.instant + SEPARATE_RESPONSE_WAIT;
        } else if message.token == sent_request.token {
            self.advance_call(PeerResponse { message, ack_handle: None }, now, channel);
        }
    }

    /// Takes a response that came in a message of its own: a separate response to the call, or a notification.
    pub(super) fn on_response(
        &mut self,
        message: Message,
        bytes: &[u8],
        now: Now,
        channel: &mut impl SecureChannel,
    ) -> Incoming<R> {
        let key = RequestKey::new(message.id, bytes);
        let token = message.token;
        match self.active.as_ref().and_then(|active| active.exchanges.duplicate(key)) {
            Some(Duplicate::Answered(bytes_to_resend @ [_, ..])) => channel.send(bytes_to_resend),
            Some(_) => {}
            None => {
                let confirmable = message.kind == Kind::Confirmable;
                let ack_handle =
                    Some(Reply { key, token, confirmable, remember: true, block1: None, block2: None });
                if self.sent_request().is_none_or(|sent_request| sent_request.token != token) {
                    return Incoming::Notification(PeerResponse { message, ack_handle });
                }
                self.advance_call(PeerResponse { message, ack_handle }, now, channel);
            }
        }
        Incoming::Handled
    }

    /// Gives the call its response, and then either sends the message for the next block or ends the call.
    fn advance_call(
        &mut self,
        PeerResponse { message, ack_handle }: PeerResponse,
        now: Now,
        channel: &mut impl SecureChannel,
    ) {
        let Some(CallState::Open(mut call, _)) =
            self.active().call_state.take().map(|call_state| *call_state)
        else {
            return;
        };
        let outcome = call.on_response(message).transpose();
        match outcome {
            None => {
                self.accept_response(ack_handle, now, channel);
                self.call(call, now, channel);
            }
            Some(outcome) => {
                // A whole response is accepted or rejected by the layer above, once it has taken the result.
                if outcome.is_err() {
                    self.reject_response(ack_handle, channel);
                }
                let ended = CallState::Ended(outcome.map(|message| PeerResponse { message, ack_handle }));
                self.active().call_state = Some(Box::new(ended));
            }
        }
    }

    /// Rejects a response with a Reset, which also ends its observation. Without a receipt this does nothing.
    pub fn reject_response(&mut self, ack_handle: Option<Reply>, channel: &mut impl SecureChannel) {
        let Some(ack_handle) = ack_handle else { return };
        self.end_deferral(ack_handle);
        channel.send(&Message::empty(Kind::Reset, ack_handle.key.id).encode());
    }

    /// Acknowledges a response, so that a duplicate of it has no effect. Without a receipt this does nothing.
    pub fn accept_response(&mut self, ack_handle: Option<Reply>, now: Now, channel: &mut impl SecureChannel) {
        let Some(ack_handle) = ack_handle else { return };
        self.end_deferral(ack_handle);
        let bytes = if ack_handle.confirmable { acknowledgement(ack_handle.key.id) } else { vec![] };
        self.remember(ack_handle, &bytes, now);
        if ack_handle.confirmable {
            channel.send(&bytes);
        }
    }

    /// Ends the deferral of a message without sending anything, so that its retransmission is handled as a new
    /// message.
    pub fn end_deferral(&mut self, reply: Reply) {
        if let Some(active) = &mut self.active {
            active.exchanges.end_deferral(reply.key);
        }
    }
}
