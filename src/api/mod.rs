//! The CoAP resources, translated to calls on the broker.

#[path = "directory/device/client.rs"]
mod agent;
#[path = "collection/configuration.rs"]
mod collection;
#[path = "feeds/cursors.rs"]
mod cursors;
#[path = "directory/register.rs"]
mod directory;
#[path = "common/error.rs"]
mod errors;
#[path = "feeds/page.rs"]
mod feeds;
#[path = "observe/feed/subscriptions.rs"]
mod follow;
#[path = "common/listing.rs"]
mod listing;
#[path = "directory/lookup.rs"]
mod lookup;
#[path = "feeds/query.rs"]
mod parameters;
#[path = "collection/properties.rs"]
pub mod properties;
#[path = "topics/read.rs"]
mod read;
#[path = "common/records.rs"]
pub mod records;
#[path = "directory/registration.rs"]
pub mod registration;
#[path = "observe/topic.rs"]
mod subscription;
#[path = "topics/write.rs"]
mod write;

use serde::{Deserialize, Serialize};

use self::errors::ApiError;
pub use self::{
    agent::DeviceClient,
    directory::location_of,
    follow::FeedSubscriptions,
    listing::BROKER_LINKS,
    subscription::release,
    write::{MAX_LINK_BYTES, describe},
};
use crate::{
    broker::{self, BrokerError, Condition, Event, Tag},
    coap::{Code, Endpoint, Options, Reply, Request, Response, SecureChannel, Token, link},
    model::{
        filter::TopicFilter,
        identity::SessionId,
        path::{PathError, TopicPath},
    },
    policy::{Access, Action, Denied},
    util::{budget::Budget, time::Now},
};

/// The first segments of the topic tree's two URIs, of configurations, of registrations and of streams.
const PS: &str = "ps";
const MQ: &str = "mq";
const TOPICS: &str = "topics";
const RD: &str = "rd";
const STREAMS: &str = "streams";
/// The most requests of one session that wait for the store.
const MAX_WAITING: usize = 256;

pub type Broker = broker::Broker<Waiter, Subscriber>;

/// What a session can observe or fetch in blocks.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Resource {
    Topic(TopicPath),
    /// By a hash of its path and query.
    Listing(u64),
    /// By a hash of the request's payload too.
    Fetched(u32, u32),
    /// By the id of one of the session's [`FeedSubscriptions`].
    Feed(u64),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Subscriber {
    pub session: SessionId,
    token: Token,
}

impl Subscriber {
    /// Someone who has come in by another door than CoAP.
    pub fn guest(session: SessionId) -> Self {
        Self { session, token: Token::default() }
    }
}

/// A request that waits for the store.
pub struct Waiter {
    pub session: SessionId,
    task: Task,
}

impl Waiter {
    pub fn guest(session: SessionId) -> Self {
        Self { session, task: Task::External }
    }
}

enum Task {
    Write(Reply, write::Pending),
    /// No request, but an observation that is behind.
    CatchUp(Token, TopicPath),
    Read(Box<Request>),
    List(Box<listing::Pending>),
    ReadSettings(Box<Request>),
    Configure(Box<collection::Pending>),
    Directory(Box<directory::Pending>),
    DeviceClient(agent::PendingOp),
    Page(Box<feeds::Pending>),
    Cursor(Reply, cursors::Pending),
    FeedSubscription(u64),
    External,
}

/// One session's view of the broker, for the length of one call.
pub struct SessionContext<'a, L> {
    pub broker: &'a mut Broker,
    pub endpoint: &'a mut Endpoint<Resource>,
    /// Only while there is something to do or to remember for the device's registration.
    pub agent: &'a mut Option<Box<DeviceClient>>,
    pub feeds: &'a mut FeedSubscriptions,
    pub link: &'a mut L,
    pub access: &'a Access,
    pub session: SessionId,
    pub now: Now,
    /// Collects what the policy refused.
    pub denials: &'a mut Vec<Denied>,
    /// Collects the topics of sensors whose values were refused for another cause, with that cause.
    pub unpublished: &'a mut Vec<(TopicPath, String)>,
}

impl<L: SecureChannel> SessionContext<'_, L> {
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
                (reply, self.written(reply, pending, outcome.map_err(|error| error.cause)))
            }
            Event::Loaded(Waiter { task: Task::Read(request), .. }, found) => {
                if self.endpoint.drop_superseded(request.reply, self.link) {
                    return;
                }
                (
                    request.reply,
                    found.map_err(ApiError::from).and_then(|found| self.get(*request, Some(found))),
                )
            }
            Event::Answered(Waiter { task: Task::List(pending), .. }, listing) => {
                (pending.request.reply, self.listed(*pending, listing))
            }
            Event::Loaded(Waiter { task: Task::ReadSettings(request), .. }, found) => {
                let reply = request.reply;
                (
                    reply,
                    found.map_err(ApiError::from).and_then(|found| self.read_settings(*request, Some(found))),
                )
            }
            Event::Written(Waiter { task: Task::Configure(pending), .. }, outcome) => {
                (pending.reply, self.configured(*pending, outcome.map_err(|error| error.cause)))
            }
            Event::Written(Waiter { task: Task::Directory(pending), .. }, outcome) => {
                (pending.reply, self.registered(*pending, outcome))
            }
            Event::Written(Waiter { task: Task::DeviceClient(job), .. }, outcome) => {
                return self.job_done(job, outcome.map_err(|error| error.cause));
            }
            Event::Answered(Waiter { task: Task::Page(pending), .. }, finding) => {
                (pending.request.reply, self.paged(*pending, finding))
            }
            Event::Answered(Waiter { task: Task::Cursor(reply, pending), .. }, finding) => {
                (reply, self.stepped(reply, pending, finding))
            }
            Event::Answered(Waiter { task: Task::FeedSubscription(id), .. }, finding) => {
                return self.found_for(id, finding);
            }
            Event::Matched(subscriber, record) => return self.matched(subscriber.token, record),
            Event::Invalidated(subscriber, since) => return self.stirred(subscriber.token, since),
            Event::CommandWaiting(_) => return self.nudge(),
            Event::Unregistered(_) => return self.dismiss(),
            Event::Written(..) | Event::Loaded(..) | Event::Answered(..) => return,
        };
        self.conclude(reply, outcome);
    }

    fn route(&mut self, request: Request) -> Result<(), ApiError> {
        let takes = |methods: &str| {
            Err(ApiError::new(Code::METHOD_NOT_ALLOWED, format!("this resource takes {methods}")))
        };
        let segments = segments_of(&request.options);
        let name = |place: usize| segments.get(place).map(|name| str::from_utf8(name).unwrap_or("?"));
        let (first, below, method) = (name(0).unwrap_or_default(), segments.len() > 1, request.method);
        let configures = request.options.format == Some(properties::FORMAT);
        match (first, method) {
            (PS, Code::POST | Code::FETCH) if !below && configures => self.collection(request),
            (PS | MQ, Code::GET) if segments.iter().any(TopicFilter::is_wildcard) => {
                self.get_matching(request)
            }
            (PS | MQ, Code::GET) => self.get(request, None),
            (PS | MQ, Code::PUT | Code::POST | Code::DELETE) => self.change(request),
            (PS | MQ, _) => takes("GET, POST, PUT and DELETE"),
            (TOPICS, Code::GET | Code::FETCH | Code::POST) if !below => self.collection(request),
            (TOPICS, _) if !below => takes("GET, FETCH and POST"),
            (TOPICS, Code::GET | Code::FETCH) => self.read_settings(request, None),
            (TOPICS, Code::POST | Code::IPATCH | Code::DELETE) => self.change_settings(request),
            (TOPICS, _) => takes("GET, FETCH, POST, iPATCH and DELETE"),
            (STREAMS, _) => {
                let names: Result<Vec<String>, _> =
                    segments.iter().skip(1).cloned().map(String::from_utf8).collect();
                match (&names.map_err(|_| PathError::NotUtf8)?[..], method) {
                    ([], Code::GET) => self.list_streams(&request),
                    ([stream], Code::GET) => self.get_records(request, stream),
                    ([] | [_], _) => takes("only GET"),
                    ([stream, kind, group], _) if kind == "cursors" => match method {
                        Code::GET | Code::PUT | Code::DELETE => self.cursor(request, stream, group),
                        _ => takes("GET, PUT and DELETE"),
                    },
                    _ => Err(ApiError::new(
                        Code::NOT_FOUND,
                        "no such resource; a stream has only cursors/GROUP",
                    )),
                }
            }
            _ => match (first, name(1), name(2), method) {
                (RD, None, _, Code::POST) => self.register(request),
                (RD, Some(_), None, Code::POST | Code::PUT | Code::DELETE) => self.maintain(&request),
                (RD, Some(_), None, _) => takes("POST, PUT and DELETE"),
                (".well-known", Some(RD), None, Code::POST) => self.register_simply(&request),
                (RD, None, ..) | (".well-known", Some(RD), None, _) => takes("only POST"),
                (".well-known", Some("core"), None, Code::GET) => self.well_known(request),
                ("rd-lookup", Some("ep"), None, Code::GET) => self.look_up(request, lookup::Kind::Endpoints),
                ("rd-lookup", Some("res"), None, Code::GET) => self.look_up(request, lookup::Kind::Resources),
                (".well-known", Some("core"), None, _) | ("rd-lookup", Some("ep" | "res"), None, _) => {
                    takes("only GET")
                }
                _ => Err(ApiError::new(Code::NOT_FOUND, "no such resource; topics are below /ps")),
            },
        }
    }

    /// A handler that returns `Ok` has answered the request or left it waiting.
    fn conclude(&mut self, reply: Reply, outcome: Result<(), ApiError>) {
        if let Err(refused) = outcome {
            let response = refused.into_response(self.denials);
            self.respond(reply, response);
        }
    }

    /// Gives `request` its whole payload, of at most `limit` bytes.
    fn assemble(&mut self, request: &mut Request, limit: usize) -> Result<(), ApiError> {
        let (_, budget) = self.broker.transfer_limits(self.access.principal().tenant)?;
        Ok(self.endpoint.assemble(request, limit, budget, self.now)?)
    }

    /// The tenant's largest payload.
    fn largest(&self) -> Result<usize, BrokerError> {
        Ok(self.broker.transfer_limits(self.access.principal().tenant)?.0)
    }

    /// The refusal of a change to `topic`. One that the policy has caused is recorded.
    fn refusal(&mut self, fault: BrokerError, topic: impl Into<TopicFilter>) -> ApiError {
        match fault {
            BrokerError::Denied(action) => return denied(action, topic),
            BrokerError::DeniedBelow | BrokerError::DeniedShortening | BrokerError::DeniedClearing => {
                self.denials.push(Denied { action: Action::Remove, topic: topic.into() });
            }
            _ => {}
        }
        fault.into()
    }

    fn outgoing(&self) -> Result<Budget, BrokerError> {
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
        ask: impl FnOnce(&mut Broker, Waiter) -> Result<(), BrokerError>,
    ) -> Result<(), ApiError> {
        if self.endpoint.deferred() >= MAX_WAITING {
            return Err(BrokerError::Busy.into());
        }
        ask(self.broker, Waiter { session: self.session, task })?;
        self.endpoint.defer(reply, self.now);
        Ok(())
    }
}

/// The session that an event is meant for.
pub fn addressee(event: &Event<Waiter, Subscriber>) -> SessionId {
    match event {
        Event::Written(waiter, _) | Event::Loaded(waiter, _) | Event::Answered(waiter, _) => waiter.session,
        Event::Notify(subscriber, _) | Event::Matched(subscriber, _) | Event::Invalidated(subscriber, _) => {
            subscriber.session
        }
        Event::CommandWaiting(session) | Event::Unregistered(session) => *session,
    }
}

/// What observers are told when their session ends.
pub fn farewell(lost_access: bool, why: &str) -> Response {
    Response::error(if lost_access { Code::UNAUTHORIZED } else { Code::UNAVAILABLE }, why)
}

/// The path without one trailing empty segment.
fn segments_of(options: &Options) -> &[Vec<u8>] {
    options.path.strip_suffix(&[vec![]]).unwrap_or(&options.path)
}

fn is_under(options: &Options, first: &str) -> bool {
    options.path.first().is_some_and(|own| own == first.as_bytes())
}

/// The name by which a request has reached the topic tree.
fn entry_of(options: &Options) -> &'static str {
    if is_under(options, MQ) { MQ } else { PS }
}

fn link_to(entry: &str, topic: &TopicPath) -> String {
    link::encode_path([entry].into_iter().chain(topic.segments()))
}

/// Refuses a payload that is not in the `wanted` format, which has this `name`.
fn expect_format(options: &Options, wanted: u16, name: &str) -> Result<(), ApiError> {
    let code = match options.format {
        Some(format) if format == wanted => return Ok(()),
        Some(_) => Code::UNSUPPORTED_FORMAT,
        None => Code::BAD_REQUEST,
    };
    Err(ApiError::new(code, format!("this request needs Content-Format {wanted}, {name}")))
}

fn topic_of(options: &Options) -> Result<TopicPath, ApiError> {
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

fn denied(action: Action, topic: impl Into<TopicFilter>) -> ApiError {
    Denied { action, topic: topic.into() }.into()
}
