//! The server's end of one session: requests in, responses out.

mod caller;
mod delivery;
mod observers;
mod sender;

use std::{collections::VecDeque, net::SocketAddr, time::Instant};

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

pub use self::caller::Answer;
use self::{caller::Calling, sender::InFlight};
use super::{
    Backoff, Block, Code, Invalid, Kind, Message, Options, Pinned, Response, Token,
    backlog::{Backlog, Outgoing, Role},
    exchange::{Exchanges, RequestKey, Seen},
    observe::Observation,
    transfer::{Transfers, too_large},
};
use crate::util::{budget::Budget, time::Now};

/// The way to the peer.
pub trait SecureChannel {
    fn send(&mut self, message: &[u8]);
    /// The largest message that the peer takes.
    fn max_message(&self) -> usize;
    /// Whether `size` bytes may be sent now. They may not while the peer's new address is unproven.
    fn permits(&self, size: usize) -> bool;
    /// The peer has answered a message that went only to its current address.
    fn confirm_address(&mut self);
    fn peer(&self) -> SocketAddr;
    /// The address that the peer sends to.
    fn local(&self) -> SocketAddr;
}

/// `R` names a resource. An endpoint with nothing under way holds only its observations.
pub struct Endpoint<R> {
    next_id: u16,
    /// The last Observe number. One count serves all observations, so it also rises across a re-registration.
    sequence: u32,
    /// A confirmable message went unanswered. Nothing more is sent until the peer is heard again.
    asleep: bool,
    /// Confirmable transmissions since the peer was last heard, of whichever messages.
    unanswered: u8,
    /// Some observation may be behind.
    behind: bool,
    observations: Vec<Observation<R>>,
    busy: Option<Box<Busy<R>>>,
}

struct Busy<R> {
    exchanges: Exchanges,
    transfers: Transfers<R>,
    backlog: Backlog,
    /// The one confirmable message that awaits its acknowledgement (NSTART is 1).
    in_flight: Option<InFlight>,
    /// The latest non-confirmable notifications, which a Reset may name, and when to forget them.
    unconfirmed: VecDeque<(u16, Token, Instant)>,
    /// A ping to an unproven address, and the response that waits for its answer.
    probe: Option<(u16, Backoff)>,
    withheld: Option<Vec<u8>>,
    /// No observation catches up before then.
    paused_until: Option<Instant>,
    calling: Option<Box<Calling>>,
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

/// A new request, to be ended by one call that takes its [`Reply`].
pub struct Request {
    pub reply: Reply,
    pub method: Code,
    pub options: Options,
    pub payload: Bytes,
}

/// What it takes to answer a request.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Reply {
    key: RequestKey,
    pub token: Token,
    pub confirmable: bool,
    /// A copy of a GET or a FETCH is simply served again, so its answer is not kept.
    remember: bool,
    block1: Option<Block>,
    pub block2: Option<Block>,
}

impl Reply {
    /// Whether blocks of `response` follow the one that this request gets.
    pub fn has_more(&self, response: &Response, link: &impl SecureChannel) -> bool {
        let block = self.block(link);
        block.offset() + block.size() < response.payload.len()
    }

    /// The block of a body that this request gets.
    pub fn block(&self, link: &impl SecureChannel) -> Block {
        let largest = Block::first(link.max_message());
        self.block2.map_or(largest, |block| block.at_most(largest))
    }
}

/// An endpoint as it is kept across a clean restart.
#[derive(Serialize, Deserialize)]
pub struct SavedEndpoint<R> {
    next_id: u16,
    sequence: u32,
    asleep: bool,
    observations: Vec<Observation<R>>,
    answers: Vec<(RequestKey, ByteBuf)>,
    /// Final and separate responses that are not yet acknowledged.
    owed: Vec<Outgoing>,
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
            busy: None,
        }
    }
}

impl<R: Clone + PartialEq> Endpoint<R> {
    /// Takes a message. As after every call that may queue something, [`Self::flush`] comes next.
    pub fn receive(&mut self, bytes: &[u8], now: Now, link: &mut impl SecureChannel) -> Incoming<R> {
        (self.asleep, self.unanswered) = (false, 0);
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
        let (key, confirmable) = (RequestKey::new(id, bytes), kind == Kind::Confirmable);
        if let Some(seen) = self.busy.as_ref().and_then(|busy| busy.exchanges.seen(key)) {
            let again = match seen {
                Seen::Pending { acknowledged: true } if confirmable => acknowledgement(id),
                Seen::Pending { .. } => vec![],
                Seen::Answered(bytes) => bytes.to_vec(),
            };
            self.send_reply(again, now, link);
            return Incoming::Handled;
        }
        let (block1, block2) = (options.block1, options.block2);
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

    /// Marks a request as under way: copies are absorbed, and it is acknowledged if the answer takes long.
    pub fn defer(&mut self, reply: Reply, now: Now) {
        self.busy().exchanges.defer(reply.key, reply.token, reply.confirmable, now.instant);
    }

    /// Like [`Self::defer`], but no acknowledgement goes out meanwhile, and a response goes out separately.
    pub fn defer_silently(&mut self, reply: Reply, now: Now) {
        self.defer(Reply { confirmable: false, ..reply }, now);
    }

    /// Takes a request off the waiting list if a later one has used its token for an observation. Its answer would
    /// be taken for that one's, so it gets only an acknowledgement.
    pub fn drop_superseded(&mut self, reply: Reply, link: &mut impl SecureChannel) -> bool {
        let superseded = self.busy.as_ref().is_some_and(|busy| busy.exchanges.is_superseded(reply.key));
        if superseded {
            self.acknowledge(reply, link);
        }
        superseded
    }

    fn acknowledge(&mut self, reply: Reply, link: &mut impl SecureChannel) {
        let acknowledged = self.busy.as_mut().is_some_and(|busy| busy.exchanges.settle(reply.key));
        if reply.confirmable && !acknowledged {
            link.send(&acknowledgement(reply.key.id));
        }
    }

    /// How many requests are deferred.
    pub fn deferred(&self) -> usize {
        self.busy.as_ref().map_or(0, |busy| busy.exchanges.pending())
    }

    pub fn respond(&mut self, reply: Reply, response: Response, now: Now, link: &mut impl SecureChannel) {
        let block1 = reply.block1.filter(|_| response.code.is_success());
        let role = Role::Separate { block1, block2: reply.block2 };
        self.answer(reply, Outgoing { token: reply.token, role, response, confirmable: true }, now, link);
    }

    /// Responds with a body, and keeps it for the requests of its later blocks.
    pub fn respond_pinned(
        &mut self,
        reply: Reply,
        resource: R,
        response: Response,
        now: Now,
        link: &mut impl SecureChannel,
    ) {
        if reply.has_more(&response, link) {
            self.busy()
                .transfers
                .pin(Pinned { resource, response: response.clone(), notified: false }, now.instant);
        }
        self.respond(reply, response, now, link);
    }

    /// The kept body, if `reply` asks for a later block of one.
    pub fn pinned(
        &mut self,
        reply: Reply,
        resource: &R,
        now: Now,
        link: &impl SecureChannel,
    ) -> Option<Response> {
        let block = Some(reply.block(link)).filter(|block| block.number > 0)?;
        self.busy.as_mut()?.transfers.continued(resource, block, now.instant)
    }

    /// The resources whose bodies are kept, the latest first.
    pub fn pinned_resources(&self) -> impl Iterator<Item = &R> {
        self.busy.iter().flat_map(|busy| busy.transfers.resources().rev())
    }

    /// Sends `answer` on the acknowledgement if that is still to come, and else as a message of its own.
    fn answer(&mut self, reply: Reply, answer: Outgoing, now: Now, link: &mut impl SecureChannel) {
        let acknowledged = self.busy.as_mut().is_some_and(|busy| busy.exchanges.settle(reply.key));
        if reply.confirmable && acknowledged {
            self.remember(reply, &acknowledgement(reply.key.id), now);
            return self.busy().backlog.push(answer);
        }
        let mut message = self.compose(&answer, now, link);
        (message.kind, message.id) = match reply.confirmable {
            true => (Kind::Acknowledgement, reply.key.id),
            false => (Kind::NonConfirmable, self.fresh_id()),
        };
        if !reply.confirmable && answer.is_notification() {
            self.note_unconfirmed(message.id, answer.token, now);
        }
        let bytes = message.encode();
        self.remember(reply, if reply.confirmable { &bytes } else { &[] }, now);
        self.send_reply(bytes, now, link);
    }

    fn remember(&mut self, reply: Reply, bytes: &[u8], now: Now) {
        if reply.remember {
            self.busy().exchanges.remember(reply.key, bytes, now.instant);
        }
    }

    fn fresh_id(&mut self) -> u16 {
        self.next_id = self.next_id.wrapping_add(1);
        self.next_id
    }

    fn busy(&mut self) -> &mut Busy<R> {
        self.busy.get_or_insert_with(|| {
            Box::new(Busy {
                exchanges: Exchanges::default(),
                transfers: Transfers::default(),
                backlog: Backlog::default(),
                in_flight: None,
                unconfirmed: VecDeque::new(),
                probe: None,
                withheld: None,
                paused_until: None,
                calling: None,
            })
        })
    }

    /// Observers with a value still on its way are marked as having none, so that they get the newest later.
    pub fn save(mut self) -> SavedEndpoint<R> {
        self.shed(true);
        self.observations.retain(|observation| !observation.ending);
        let Self { next_id, sequence, asleep, observations, busy, .. } = self;
        let (answers, waiting) = busy.map(|busy| (busy.exchanges.save(), busy.backlog)).unwrap_or_default();
        // A body is left out, since the right to it may be gone after the restart.
        let owed = waiting.into_messages().filter(|message| message.response.code != Code::CONTENT).collect();
        SavedEndpoint { next_id, sequence, asleep, observations, answers, owed }
    }

    pub fn restore(saved: SavedEndpoint<R>, now: Now) -> Self {
        let SavedEndpoint { next_id, sequence, asleep, mut observations, answers, owed } = saved;
        observations.shrink_to_fit();
        let mut endpoint =
            Self { next_id, sequence, asleep, unanswered: 0, behind: false, observations, busy: None };
        owed.into_iter().for_each(|message| endpoint.busy().backlog.push(message));
        for (key, bytes) in answers {
            endpoint.busy().exchanges.remember(key, &bytes, now.instant);
        }
        endpoint
    }
}

fn acknowledgement(id: u16) -> Vec<u8> {
    Message::empty(Kind::Acknowledgement, id).encode()
}

/// RFC 7252 4.2 and 4.3: a Reset for what the peer started, silence for its answers.
fn reject<R>(kind: Kind, id: u16, link: &mut impl SecureChannel) -> Incoming<R> {
    if matches!(kind, Kind::Confirmable | Kind::NonConfirmable) {
        link.send(&Message::empty(Kind::Reset, id).encode());
    }
    Incoming::Malformed
}
