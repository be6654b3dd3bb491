//! GET below `/ps` and `/mq`: read, subscribe and unsubscribe, or on to a listing.

use super::{ApiError, Resource, SessionContext, Task, condition_of, denied, etag_of, topic_of};
use crate::{
    broker::{BrokerError, Topic, TopicState, Value},
    coap::{Code, LINK_FORMAT, Options, Reply, Request, Response, SecureChannel},
    model::path::TopicPath,
    policy::{Action, Denied, Permit},
};

const REGISTER: Option<u32> = Some(0);
pub const DEREGISTER: Option<u32> = Some(1);

impl<L: SecureChannel> SessionContext<'_, L> {
    /// `loaded` is the topic, if the request has already waited for it. The rights are then checked anew.
    pub(super) fn get(&mut self, request: Request, loaded: Option<TopicState>) -> Result<(), ApiError> {
        let (path, reply) = (topic_of(&request.options)?, request.reply);
        let cancels = request.options.observe == DEREGISTER;
        // RFC 7641 4.1: a registration that fails ends the token's earlier one too.
        if loaded.is_none() && (cancels || registers(&request)) {
            self.cancel(reply.token);
        }
        let permit = self.permit_reading(&request, &path).and_then(|permit| match path.is_root() {
            true => Err(Denied { action: Action::Discover, topic: (&path).into() }),
            false => Ok(permit),
        });
        if let Some(response) =
            permit.as_ref().ok().and_then(|_| self.pinned(reply, &Resource::Topic(path.clone())))
        {
            self.respond(reply, response);
            return Ok(());
        }
        // Whether it is a parent is not known yet, so the right to list it is enough to look.
        let looking =
            match permit.clone().or_else(|refusal| self.access.permit_listing(&path).map_err(|_| refusal)) {
                Ok(listing) if path.is_root() => return self.list_children(request, listing),
                Ok(looking) => looking,
                Err(_) if cancels => return self.nothing(&request),
                Err(_) if path.is_root() => return Err(denied(Action::Discover, &path)),
                Err(refusal) => return Err(refusal.into()),
            };
        let Some(found) = loaded.or_else(|| self.broker.cached(&looking, self.now)) else {
            return self
                .wait(reply, Task::Read(Box::new(request)), |broker, waiter| broker.load(&looking, waiter));
        };
        match (found, permit) {
            (Some(topic), Ok(permit)) if !topic.is_parent() => self.read(&request, &permit, &topic),
            _ if cancels => self.nothing(&request),
            (Some(topic), permit) if topic.is_parent() => match self.access.permit_listing(&path) {
                Ok(listing) => self.list_children(request, listing),
                Err(refusal) => Err(permit.err().unwrap_or(refusal).into()),
            },
            (None, Err(_))
                if asks_for_links(&request.options) && self.access.allows(Action::Discover, &path) =>
            {
                Err(BrokerError::NotFound.into())
            }
            (_, Err(refusal)) => Err(refusal.into()),
            (_, Ok(_)) => Err(BrokerError::NotFound.into()),
        }
    }

    /// The permit for a topic's value. Where it is refused, the refusal does not depend on what is there.
    pub(super) fn permit_reading(&self, request: &Request, path: &TopicPath) -> Result<Permit, Denied> {
        if registers(request) {
            return self.access.permit(Action::Subscribe, path);
        }
        self.access.permit(Action::Read, path).or_else(|refusal| {
            let observes = || {
                self.endpoint.observations().any(|(_, of)| matches!(of, Resource::Topic(of) if of == path))
            };
            match request.options.observe == DEREGISTER || (is_later_block(request) && observes()) {
                true => self.access.permit(Action::Subscribe, path),
                false => Err(refusal),
            }
        })
    }

    fn read(&mut self, request: &Request, permit: &Permit, topic: &Topic) -> Result<(), ApiError> {
        let Request { reply, options, .. } = request;
        if topic.is_half_created(self.now.wall) {
            return if options.observe == DEREGISTER {
                self.nothing(request)
            } else {
                Err(BrokerError::HalfCreated.into())
            };
        }
        if options.accept.is_some_and(|accept| accept != topic.format) {
            return Err(BrokerError::WrongFormat(topic.format).into());
        }
        condition_of(options).check(Some(topic), self.now.wall)?;
        let response = topic.current(self.now.wall).map(|(value, max_age)| {
            match options.etags.contains(&etag_of(value.tag)) {
                true => Response { etag: Some(etag_of(value.tag)), max_age, ..Response::new(Code::VALID) },
                false => content(topic.format, value, max_age),
            }
        });
        let subscribes = registers(request)
            && self.endpoint.can_observe(reply.token)
            && self.broker.has_room(permit, topic);
        match response {
            Some(mut response) if reply.has_more(&response, self.link) => {
                // Without the read right the later blocks would be refused.
                if options.observe == DEREGISTER && !permit.also(Action::Read) {
                    return self.nothing(request);
                }
                match self.outgoing()?.hold(&response.payload).map(|paid| response.payload = paid) {
                    Some(()) if subscribes => self.subscribe(*reply, permit, Some(response)),
                    Some(()) => self.endpoint.respond_pinned(
                        *reply,
                        Resource::Topic(permit.topic().clone()),
                        response,
                        self.now,
                        self.link,
                    ),
                    None if subscribes => return Err(BrokerError::MemoryExhausted.into()),
                    // Each block then comes from the value of its moment, and its ETag shows a change.
                    None => self.respond(*reply, response),
                }
            }
            Some(first) if subscribes => self.subscribe(*reply, permit, Some(first)),
            None if subscribes && topic.version == 0 => self.subscribe(*reply, permit, None),
            Some(response) => self.respond(*reply, response),
            None if options.observe == DEREGISTER => return self.nothing(request),
            None if topic.version == 0 => {
                return Err(ApiError::new(Code::NOT_FOUND, "nothing has been published yet"));
            }
            None => return Err(ApiError::new(Code::NOT_FOUND, "the value has expired")),
        }
        Ok(())
    }

    /// Confirms a cancellation that comes with no value.
    fn nothing(&mut self, request: &Request) -> Result<(), ApiError> {
        self.respond(request.reply, Response::new(Code::NO_CONTENT));
        Ok(())
    }

    pub(super) fn pinned(&mut self, reply: Reply, resource: &Resource) -> Option<Response> {
        self.endpoint.pinned(reply, resource, self.now, self.link)
    }
}

pub fn content(format: u16, value: &Value, max_age: Option<u32>) -> Response {
    let (format, etag, payload) = (Some(format), Some(etag_of(value.tag)), value.payload.clone());
    Response { format, etag, max_age, payload, ..Response::new(Code::CONTENT) }
}

pub fn is_later_block(request: &Request) -> bool {
    request.reply.block2.is_some_and(|block| block.number > 0)
}

/// Some clients repeat the Observe option when they ask for a later block. That starts nothing.
pub fn registers(request: &Request) -> bool {
    request.options.observe == REGISTER && !is_later_block(request)
}

pub fn asks_for_links(options: &Options) -> bool {
    options.accept == Some(LINK_FORMAT) || !options.query.is_empty()
}
