//! Create, publish and remove.

use percent_encoding::percent_decode_str;

use super::{
    ApiError, MQ, SessionContext, Task, condition_of, entry_of, etag_of, listing::check_type, topic_of,
};
use crate::{
    broker::{BrokerError, Change, Publication, RemovalScope, Tag, WriteOutcome},
    coap::{Code, LINK_FORMAT, Reply, Request, Response, SecureChannel, link},
    model::path::TopicPath,
    policy::{Action, Permit},
};

/// The largest link that creates a topic.
pub const MAX_LINK_BYTES: usize = 2048;

/// What the answer to a write needs to know of its request.
pub struct Pending {
    entry: &'static str,
    topic: TopicPath,
    method: Code,
    format: Option<u16>,
    /// Of the value, if it is kept.
    tag: Option<Tag>,
}

impl<L: SecureChannel> SessionContext<'_, L> {
    pub(super) fn change(&mut self, mut request: Request) -> Result<(), ApiError> {
        let (topic, method, format) = (topic_of(&request.options)?, request.method, request.options.format);
        let (permit, change) = match method {
            Code::POST if format == Some(LINK_FORMAT) => self.creation(&topic, &mut request)?,
            Code::POST if topic.is_root() => return Err(no_link(format)),
            _ if topic.is_root() => {
                return Err(ApiError::new(
                    Code::METHOD_NOT_ALLOWED,
                    "the root of the topics takes only GET and POST",
                ));
            }
            Code::DELETE => (self.access.permit(Action::Remove, &topic)?, Change::Remove(RemovalScope::Data)),
            _ => self.publication(&topic, &mut request)?,
        };
        let tag = match &change {
            Change::Publish(publication) if publication.max_age != Some(0) => Some(publication.tag),
            _ => None,
        };
        let pending =
            Pending { entry: entry_of(&request.options), topic: permit.topic().clone(), method, format, tag };
        let (condition, now) = (condition_of(&request.options), self.now.instant);
        self.wait(request.reply, Task::Write(request.reply, pending), |broker, waiter| {
            broker.write(permit, change, condition, waiter, now)
        })
    }

    fn publication(
        &mut self,
        topic: &TopicPath,
        request: &mut Request,
    ) -> Result<(Permit, Change), ApiError> {
        // Each block is checked, so that nobody fills memory for a topic that is not theirs.
        let permit = self.access.permit(Action::Publish, topic)?;
        self.assemble(request, self.largest()?)?;
        let publication = Publication {
            format: request.options.format,
            max_age: request.options.max_age,
            creates: request.method == Code::PUT || entry_of(&request.options) == MQ,
            confirmable: request.reply.confirmable,
            ..Publication::plain(std::mem::take(&mut request.payload))
        };
        Ok((permit, Change::Publish(publication)))
    }

    fn creation(&mut self, parent: &TopicPath, request: &mut Request) -> Result<(Permit, Change), ApiError> {
        self.assemble(request, MAX_LINK_BYTES)?;
        let bad = ApiError::bad;
        let [link] = &link::parse(&request.payload)?[..] else { return Err(bad("send exactly one link")) };
        if link.target.contains(['?', '#']) {
            return Err(bad("the link's target has a query or a fragment"));
        }
        let name = percent_decode_str(&link.target)
            .decode_utf8()
            .map_err(|_| bad("the topic's name is not UTF-8"))?;
        let topic = parent.child(&name)?;
        let (format, attributes) = describe(link).map_err(bad)?;
        let change = Change::Create { format, attributes, max_age: request.options.max_age };
        Ok((self.access.permit(Action::Create, &topic)?, change))
    }

    pub(super) fn written(
        &mut self,
        reply: Reply,
        pending: Pending,
        outcome: Result<WriteOutcome, BrokerError>,
    ) -> Result<(), ApiError> {
        let Pending { entry, topic, method, format, tag } = pending;
        let response = match outcome {
            Ok(WriteOutcome::Created) => {
                let location = [entry].into_iter().chain(topic.segments()).map(Vec::from).collect();
                Response { location, ..Response::new(Code::CREATED) }
            }
            Ok(WriteOutcome::Removed) => Response::new(Code::DELETED),
            Ok(_) => Response::new(Code::CHANGED),
            Err(BrokerError::IsParent) if method == Code::POST => return Err(no_link(format)),
            Err(fault) => return Err(self.refusal(fault, &topic)),
        };
        self.respond(reply, Response { etag: tag.map(etag_of), ..response });
        Ok(())
    }
}

/// The format and the other attributes that a link gives a new topic.
pub fn describe(link: &link::Link) -> Result<(u16, Box<str>), &'static str> {
    let [format] = link.values("ct").collect::<Vec<_>>()[..] else {
        return Err("the link needs exactly one ct");
    };
    let format =
        format.parse().ok().filter(|_| !format.starts_with('+')).ok_or("ct is no number from 0 to 65535")?;
    if link.values("anchor").chain(link.values("href")).next().is_some() {
        return Err("a topic's link may not have an anchor or an href");
    }
    link.values("rt").try_for_each(check_type)?;
    let others = link.attributes.iter().filter(|attribute| attribute.name != "ct");
    Ok((format, others.map(ToString::to_string).collect::<String>().into()))
}

/// For a POST to a parent that carries something else.
fn no_link(format: Option<u16>) -> ApiError {
    let code = if format.is_some() { Code::UNSUPPORTED_FORMAT } else { Code::BAD_REQUEST };
    ApiError::new(code, "a POST to a parent creates a topic and needs Content-Format 40")
}
