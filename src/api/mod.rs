//! The CoAP resources, translated to calls on the broker.

mod errors;
mod listing;
mod read;
mod subscription;
mod write;

use serde::{Deserialize, Serialize};

use self::errors::Refused;
pub use self::{
    subscription::release,
    write::{MAX_LINK_BYTES, describe},
};
use crate::{
    broker::{self, Condition, Event, Fault, Tag},
    budget::Budget,
    coap::{Code, Endpoint, Link, Options, Reply, Request, Response, Token},
    identity::SessionId,
    path::TopicPath,
    policy::{Access, Action, Denied},
    time::Now,
};

/// The first segment of every topic's URI.
const ENTRY: &str = "ps";
/// The most requests of one session that wait for the store.
const MAX_WAITING: usize = 256;

pub type Broker = broker::Broker<Waiter, Subscriber>;

/// What a session can observe or fetch in blocks.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Resource {
    Topic(TopicPath),
    /// By a hash of its path and query.
    Listing(u64),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Subscriber {
    pub session: SessionId,
    token: Token,
}

/// A request that waits for the store.
pub struct Waiter {
    pub session: SessionId,
    task: Task,
}

enum Task {
    Write(Reply, write::Pending),
    /// No request, but an observation that is behind.
    CatchUp(Token, TopicPath),
    Read(Box<Request>),
    List(Box<listing::Pending>),
}

/// One session's view of the broker, for the length of one call.
pub struct Door<'a, L> {
    pub broker: &'a mut Broker,
    pub endpoint: &'a mut Endpoint<Resource>,
    pub link: &'a mut L,
    pub access: &'a Access,
    pub session: SessionId,
    pub now: Now,
    /// Collects what the policy refused.
    pub denials: &'a mut Vec<Denied>,
}

impl<L: Link> Door<'_, L> {
    pub fn serve(&mut self, request: Request) {
        let reply = request.reply;
        let outcome = self.route(request);
        self.conclude(reply, outcome);
    }

    /// Acts on an event that is meant for this session.
    pub fn handle(&mut self, event: Event<Waiter, Subscriber>) {
        let (reply, outcome) = match event {
            Event::Notify(subscriber, notice) => return self.notify(subscriber.token, &notice),
            Event::Loaded(Waiter { task: Task::CatchUp(token, path), .. }, found) => {
                return self.loaded_for(token, &path, found);
            }
            Event::Written(Waiter { task: Task::Write(reply, pending), .. }, outcome) => {
                (reply, self.written(reply, pending, outcome))
            }
            Event::Loaded(Waiter { task: Task::Read(request), .. }, found) => {
                if self.endpoint.drop_superseded(request.reply, self.link) {
                    return;
                }
                (
                    request.reply,
                    found.map_err(Refused::from).and_then(|found| self.get(*request, Some(found))),
                )
            }
            Event::Listed(Waiter { task: Task::List(pending), .. }, listing) => {
                (pending.request.reply, self.listed(*pending, listing))
            }
            Event::Written(..) | Event::Loaded(..) | Event::Listed(..) => return,
        };
        self.conclude(reply, outcome);
    }

    fn route(&mut self, request: Request) -> Result<(), Refused> {
        let path = request.options.path.as_slice();
        let is = |wanted: &[&str]| {
            path.iter().map(Vec::as_slice).eq(wanted.iter().map(|segment| segment.as_bytes()))
        };
        if path.first().is_some_and(|first| first == ENTRY.as_bytes()) {
            return match request.method {
                Code::GET => self.get(request, None),
                Code::PUT | Code::POST | Code::DELETE => self.change(request),
                _ => Err(Refused::new(Code::METHOD_NOT_ALLOWED, "topics take GET, POST, PUT and DELETE")),
            };
        }
        match (is(&[".well-known", "core"]) || is(&[".well-known", "core", ""]), request.method) {
            (true, Code::GET) => self.well_known(request),
            (true, _) => Err(Refused::new(Code::METHOD_NOT_ALLOWED, "/.well-known/core takes only GET")),
            (false, _) => Err(Refused::new(Code::NOT_FOUND, "no such resource; topics are below /ps")),
        }
    }

    /// A handler that returns `Ok` has answered the request or left it waiting.
    fn conclude(&mut self, reply: Reply, outcome: Result<(), Refused>) {
        if let Err(refused) = outcome {
            let response = refused.into_response(self.denials);
            self.respond(reply, response);
        }
    }

    fn outgoing(&self) -> Result<Budget, Fault> {
        self.broker.outgoing(self.access.principal().tenant).cloned()
    }

    fn respond(&mut self, reply: Reply, response: Response) {
        self.endpoint.respond(reply, response, self.now, self.link);
    }

    /// Leaves a request waiting, if `ask` can hand it to the broker.
    fn wait(
        &mut self,
        reply: Reply,
        task: Task,
        ask: impl FnOnce(&mut Broker, Waiter) -> Result<(), Fault>,
    ) -> Result<(), Refused> {
        if self.endpoint.deferred() >= MAX_WAITING {
            return Err(Fault::Busy.into());
        }
        ask(self.broker, Waiter { session: self.session, task })?;
        self.endpoint.defer(reply, self.now);
        Ok(())
    }
}

/// The session that an event is meant for.
pub fn addressee(event: &Event<Waiter, Subscriber>) -> SessionId {
    match event {
        Event::Written(waiter, _) | Event::Loaded(waiter, _) | Event::Listed(waiter, _) => waiter.session,
        Event::Notify(subscriber, _) => subscriber.session,
    }
}

/// What observers are told when their session ends.
pub fn farewell(lost_access: bool, why: &str) -> Response {
    Response::error(if lost_access { Code::UNAUTHORIZED } else { Code::UNAVAILABLE }, why)
}

fn topic_of(options: &Options) -> Result<TopicPath, Refused> {
    Ok(TopicPath::from_segments(options.path.iter().skip(1).map(Vec::as_slice))?)
}

fn etag_of(tag: Tag) -> Token {
    tag.0.to_be_bytes().into()
}

/// RFC 7252 5.10.8.
fn condition_of(options: &Options) -> Condition {
    let tags = options.if_match.iter().filter_map(|etag| etag.as_bytes().try_into().ok());
    let present = !options.if_match.is_empty();
    let any = options.if_match.contains(&Token::default());
    let one_of = (present && !any).then(|| tags.map(|bytes| Tag(i64::from_be_bytes(bytes))).collect());
    Condition { absent: options.if_none_match, present, one_of }
}

fn denied(action: Action, topic: &TopicPath) -> Refused {
    Denied { action, topic: topic.clone() }.into()
}
