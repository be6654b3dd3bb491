//! The endpoint as a client of its peer: one call at a time, and the notifications that follow from it.

use std::time::Duration;

use super::{
    call_state::{Answer, Asked, Calling},
    state::{Endpoint, Incoming, acknowledgement},
};
use crate::{
    coap::{
        backoff::Backoff,
        call::{Call, Unanswered},
        channel::SecureChannel,
        exchange::{RequestKey, Seen},
        message::{Code, Kind, Message},
        request::Reply,
    },
    util::time::Now,
};

/// How long a request waits for its acknowledgement. It is less than RFC 7252 allows, since a device stays awake
/// for as long.
const PATIENCE: Duration = Duration::from_secs(20);
/// How long it then waits for a separate response.
const SEPARATE_PATIENCE: Duration = Duration::from_secs(60);

impl<R: Clone + PartialEq> Endpoint<R> {
    /// Starts a call in place of any other. [`Self::take_answer`] tells how it ends.
    pub fn call(&mut self, mut call: Call, now: Now, link: &impl SecureChannel) {
        let message = Message { id: self.fresh_id(), ..call.message(link.max_message()) };
        let asked = Asked {
            id: message.id,
            token: message.token,
            bytes: message.encode(),
            backoff: Some(Backoff::start(now.instant)),
            due: true,
            gives_up: now.instant + PATIENCE,
        };
        self.busy().calling = Some(Box::new(Calling::Open(call, asked)));
    }

    pub fn hang_up(&mut self) {
        if let Some(busy) = &mut self.busy {
            busy.calling = None;
        }
    }

    /// Sends the call's message again now, as a copy, unless the peer has acknowledged it.
    pub fn call_again(&mut self, now: Now) {
        if let Some(asked) = self.asked().filter(|asked| asked.backoff.is_some()) {
            asked.backoff = Some(Backoff::start(now.instant));
            asked.due = true;
            asked.gives_up = now.instant + PATIENCE;
        }
    }

    /// Gives the call its whole time again, if it is still to be acknowledged. Tells whether it is.
    pub fn prolong_call(&mut self, now: Now) -> bool {
        let Some(asked) = self.asked().filter(|asked| asked.backoff.is_some()) else { return false };
        asked.gives_up = now.instant + PATIENCE;
        true
    }

    /// Whether the next flush would send the call's message.
    pub fn is_call_due(&mut self) -> bool {
        self.asked().is_some_and(|asked| asked.due)
    }

    pub fn take_answer(&mut self) -> Option<Result<Answer, Unanswered>> {
        match *self.busy.as_mut()?.calling.take_if(|calling| matches!(**calling, Calling::Ended(_)))? {
            Calling::Ended(outcome) => Some(outcome),
            Calling::Open(..) => None,
        }
    }

    fn asked(&mut self) -> Option<&mut Asked> {
        match self.busy.as_mut()?.calling.as_deref_mut()? {
            Calling::Open(_, asked) => Some(asked),
            Calling::Ended(_) => None,
        }
    }

    pub(super) fn transmit_call(&mut self, now: Now, link: &mut impl SecureChannel) {
        match self.asked().filter(|asked| asked.due) {
            Some(asked) if link.permits(asked.bytes.len()) => {
                asked.due = false;
                link.send(&asked.bytes);
            }
            Some(_) => self.probe(now, link),
            None => {}
        }
    }

    pub(super) fn awaits(&mut self, id: u16) -> bool {
        self.asked().is_some_and(|asked| asked.id == id && asked.backoff.is_some())
    }

    /// Takes the acknowledgement or the Reset that [`Self::awaits`].
    pub(super) fn call_answered(&mut self, message: Message, now: Now, link: &mut impl SecureChannel) {
        let Some(asked) = self.asked() else { return };
        if message.kind == Kind::Reset {
            self.busy().calling = Some(Box::new(Calling::Ended(Err(Unanswered::Reset))));
        } else if message.code == Code::EMPTY {
            asked.backoff = None;
            asked.due = false;
            asked.gives_up = now.instant + SEPARATE_PATIENCE;
        } else if message.token == asked.token {
            self.advance(Answer { message, receipt: None }, now, link);
        }
    }

    /// Takes a response in a message of its own.
    pub(super) fn response(
        &mut self,
        message: Message,
        bytes: &[u8],
        now: Now,
        link: &mut impl SecureChannel,
    ) -> Incoming<R> {
        let key = RequestKey::new(message.id, bytes);
        let token = message.token;
        match self.busy.as_ref().and_then(|busy| busy.exchanges.seen(key)) {
            Some(Seen::Answered(again @ [_, ..])) => link.send(again),
            Some(_) => {}
            None => {
                let confirmable = message.kind == Kind::Confirmable;
                let receipt =
                    Some(Reply { key, token, confirmable, remember: true, block1: None, block2: None });
                if self.asked().is_none_or(|asked| asked.token != token) {
                    return Incoming::Notification(Answer { message, receipt });
                }
                self.advance(Answer { message, receipt }, now, link);
            }
        }
        Incoming::Handled
    }

    fn advance(&mut self, Answer { message, receipt }: Answer, now: Now, link: &mut impl SecureChannel) {
        let Some(Calling::Open(mut call, _)) = self.busy().calling.take().map(|calling| *calling) else {
            return;
        };
        let outcome = call.take(message).transpose();
        if !matches!(outcome, Some(Ok(_))) {
            self.confirm(receipt, outcome.is_none(), now, link);
        }
        match outcome {
            None => self.call(call, now, link),
            Some(outcome) => {
                let ended = Calling::Ended(outcome.map(|message| Answer { message, receipt }));
                self.busy().calling = Some(Box::new(ended));
            }
        }
    }

    /// Acknowledges a response that is `wanted`, and rejects any other, which also ends its observation.
    pub fn confirm(&mut self, receipt: Option<Reply>, wanted: bool, now: Now, link: &mut impl SecureChannel) {
        let Some(receipt) = receipt else { return };
        self.forget(receipt);
        if !wanted {
            return link.send(&Message::empty(Kind::Reset, receipt.key.id).encode());
        }
        let bytes = if receipt.confirmable { acknowledgement(receipt.key.id) } else { vec![] };
        self.remember(receipt, &bytes, now);
        if receipt.confirmable {
            link.send(&bytes);
        }
    }

    /// Ends a wait without a word, so that a copy of the message is taken anew.
    pub fn forget(&mut self, reply: Reply) {
        if let Some(busy) = &mut self.busy {
            busy.exchanges.settle(reply.key);
        }
    }
}
