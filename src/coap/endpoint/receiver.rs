use super::state::{Endpoint, Incoming, acknowledgement};
use crate::{
    coap::{
        block::Block,
        channel::SecureChannel,
        exchange::{RequestKey, Seen},
        message::{Code, Invalid, Kind, Message},
        request::{Reply, Request},
        response::Response,
        transfer::too_large,
    },
    util::{budget::Budget, time::Now},
};

impl<R: Clone + PartialEq> Endpoint<R> {
    /// Takes a message. As after every call that may queue something, [`Self::flush`] comes next.
    pub fn receive(&mut self, bytes: &[u8], now: Now, link: &mut impl SecureChannel) -> Incoming<R> {
        self.asleep = false;
        self.unanswered = 0;
        let (message, bad_option) = match Message::decode(bytes) {
            Ok(message) => (message, None),
            Err(Invalid::BadOption { message, number }) if message.kind == Kind::Confirmable => {
                (*message, Some(number))
            }
            Err(Invalid::BadOption { message, .. }) => return reject(message.kind, message.id, link),
            Err(Invalid::Format { kind, id }) => return reject(kind, id, link),
            Err(Invalid::NotCoap) => return Incoming::Malformed,
        };
        match message.kind {
            Kind::Acknowledgement | Kind::Reset if self.awaits(message.id) => {
                self.call_answered(message, now, link);
                Incoming::Handled
            }
            Kind::Acknowledgement | Kind::Reset => {
                self.answered(message.id, message.kind == Kind::Reset, link)
            }
            _ if message.code.is_request() => self.request(message, bytes, bad_option, now, link),
            _ if message.code.is_response() && bad_option.is_none() => {
                self.response(message, bytes, now, link)
            }
            // A ping, or a response with an option that we do not know.
            kind => {
                reject::<R>(kind, message.id, link);
                Incoming::Handled
            }
        }
    }

    fn request(
        &mut self,
        message: Message,
        bytes: &[u8],
        bad: Option<u16>,
        now: Now,
        link: &mut impl SecureChannel,
    ) -> Incoming<R> {
        let Message { kind, code, id, token, options, payload } = message;
        let key = RequestKey::new(id, bytes);
        let confirmable = kind == Kind::Confirmable;
        if let Some(seen) = self.busy.as_ref().and_then(|busy| busy.exchanges.seen(key)) {
            let again = match seen {
                Seen::Pending { acknowledged: true } if confirmable => acknowledgement(id),
                Seen::Pending { .. } => vec![],
                Seen::Answered(bytes) => bytes.to_vec(),
            };
            self.send_reply(again, now, link);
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
        let refusal = if let Some(number) = bad {
            Response::error(
                Code::BAD_OPTION,
                format!("critical option {number} is unknown, repeated or malformed"),
            )
        } else if options.proxy {
            Response::error(Code::PROXYING_NOT_SUPPORTED, "this server is no proxy")
        } else if !block1.into_iter().chain(block2).all(Block::is_valid) {
            Response::error(Code::BAD_REQUEST, "block size 7 is reserved")
        } else {
            if let Some(busy) = self.busy.as_mut().filter(|_| options.observe.is_some()) {
                busy.exchanges.supersede(token);
            }
            return Incoming::Request(Request { reply, method: code, options, payload });
        };
        self.respond(Reply { remember: false, ..reply }, refusal, now, link);
        Incoming::Handled
    }

    /// Gives `request` its whole body of at most `limit` bytes, or returns the response to this block.
    pub fn assemble(
        &mut self,
        request: &mut Request,
        limit: usize,
        budget: &Budget,
        now: Now,
    ) -> Result<(), Response> {
        match request.options.block1.take() {
            Some(block) => self.busy().transfers.assemble(request, block, limit, budget, now.instant),
            None if request.payload.len() > limit => Err(too_large(limit)),
            None => Ok(()),
        }
    }
}

/// RFC 7252 4.2 and 4.3: a Reset for what the peer started, silence for its answers.
fn reject<R>(kind: Kind, id: u16, link: &mut impl SecureChannel) -> Incoming<R> {
    if matches!(kind, Kind::Confirmable | Kind::NonConfirmable) {
        link.send(&Message::empty(Kind::Reset, id).encode());
    }
    Incoming::Malformed
}
