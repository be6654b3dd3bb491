//! How an endpoint takes a message from its peer: it decodes it, drops duplicates, and joins the blocks of an
//! upload.

use super::state::{Endpoint, Incoming, acknowledgement};
use crate::{
    coap::{
        block::Block,
        channel::SecureChannel,
        exchange::{Duplicate, RequestKey},
        message::{Code, DecodeError, Kind, Message},
        request::{Reply, Request},
        response::Response,
        transfer::too_large,
    },
    util::{budget::Budget, time::Now},
};

impl<R: Clone + PartialEq> Endpoint<R> {
    /// Takes one decrypted message, and tells what the layer above has to do about it. Call [`Self::flush`]
    /// afterwards.
    pub fn receive(&mut self, bytes: &[u8], now: Now, channel: &mut impl SecureChannel) -> Incoming<R> {
        self.asleep = false;
        self.unanswered = 0;
        let (message, bad_option) = match Message::decode(bytes) {
            Ok(message) => (message, None),
            Err(DecodeError::BadOption { message, number }) if message.kind == Kind::Confirmable => {
                (*message, Some(number))
            }
            Err(DecodeError::BadOption { message, .. }) => return reject(message.kind, message.id, channel),
            Err(DecodeError::Format { kind, id }) => return reject(kind, id, channel),
            Err(DecodeError::NotCoap) => return Incoming::Malformed,
        };
        match message.kind {
            Kind::Acknowledgement | Kind::Reset if self.call_awaits(message.id) => {
                self.on_call_ack_or_reset(message, now, channel);
                Incoming::Handled
            }
            Kind::Acknowledgement | Kind::Reset => {
                self.on_ack_or_reset(message.id, message.kind == Kind::Reset, channel)
            }
            _ if message.code.is_request() => self.on_request(message, bytes, bad_option, now, channel),
            _ if message.code.is_response() && bad_option.is_none() => {
                self.on_response(message, bytes, now, channel)
            }
            // This is a ping, or a response with an unknown critical option. Both get a Reset.
            kind => {
                reject::<R>(kind, message.id, channel);
                Incoming::Handled
            }
        }
    }

    /// Answers a duplicate as the original was answered, refuses a request that no resource could serve, and returns
    /// any other request to the layer above.
    fn on_request(
        &mut self,
        message: Message,
        bytes: &[u8],
        bad_option: Option<u16>,
        now: Now,
        channel: &mut impl SecureChannel,
    ) -> Incoming<R> {
        let Message { kind, code, id, token, options, payload } = message;
        let key = RequestKey::new(id, bytes);
        let confirmable = kind == Kind::Confirmable;
        if let Some(duplicate) = self.active.as_ref().and_then(|active| active.exchanges.duplicate(key)) {
            let bytes_to_resend = match duplicate {
                Duplicate::Deferred { acknowledged: true } if confirmable => acknowledgement(id),
                Duplicate::Deferred { .. } => vec![],
                Duplicate::Answered(bytes) => bytes.to_vec(),
            };
            self.send_reply(bytes_to_resend, now, channel);
            return Incoming::Handled;
        }
        let block1 = options.block1;
        let block2 = options.block2;
        let reply = Reply {
            key,
            token,
            confirmable,
            remember: !matches!(code, Code::GET | Code::FETCH),
            block1,
            block2,
        };
        let error = if let Some(number) = bad_option {
            Response::error(
                Code::BAD_OPTION,
                format!("critical option {number} is unknown, repeated or malformed"),
            )
        } else if options.proxy {
            Response::error(Code::PROXYING_NOT_SUPPORTED, "this server is no proxy")
        } else if !block1.into_iter().chain(block2).all(Block::is_valid) {
            Response::error(Code::BAD_REQUEST, "block size 7 is reserved")
        } else {
            if let Some(active) = self.active.as_mut().filter(|_| options.observe.is_some()) {
                active.exchanges.supersede(token);
            }
            return Incoming::Request(Request { reply, method: code, options, payload });
        };
        self.respond(Reply { remember: false, ..reply }, error, now, channel);
        Incoming::Handled
    }

    /// Gives `request` its whole body, of at most `limit` bytes. If there is no whole body yet, the error is the
    /// response to send: 2.31 Continue, or the reason why the block is refused.
    pub fn assemble(
        &mut self,
        request: &mut Request,
        limit: usize,
        budget: &Budget,
        now: Now,
    ) -> Result<(), Response> {
        match request.options.block1.take() {
            Some(block) => self.active().transfers.assemble(request, block, limit, budget, now.instant),
            None if request.payload.len() > limit => Err(too_large(limit)),
            None => Ok(()),
        }
    }
}

/// Rejects a message as RFC 7252 4.2 and 4.3 ask: with a Reset, or silently if it is itself an acknowledgement or a
/// Reset.
fn reject<R>(kind: Kind, id: u16, channel: &mut impl SecureChannel) -> Incoming<R> {
    if matches!(kind, Kind::Confirmable | Kind::NonConfirmable) {
        channel.send(&Message::empty(Kind::Reset, id).encode());
    }
    Incoming::Malformed
}
