//! `/topics`: the collection and the configurations of draft-ietf-core-coap-pubsub-21.

use data_encoding::BASE64URL_NOPAD;

use super::{
    ApiError, PS, SessionContext, TOPICS, Task, condition_of, denied, etag_of, expect_format,
    listing::{Asked, data_link, filters_of},
    properties::{self, FORMAT, KEYS_FORMAT, Map},
    segments_of,
};
use crate::{
    broker::{
        BrokerError, Change, Configuration, ConfigureMode, Depth, Publication, RemovalScope, SearchKind,
        Topic, TopicState, WriteOutcome,
    },
    coap::{
        Code, Options, Reply, Request, Response, SecureChannel,
        link::{self, Attribute},
        too_large,
    },
    model::path::{MAX_SEGMENT_BYTES, TopicPath},
    policy::{Action, Permit},
};

pub const CONFIGURATION_TYPE: &str = "core.ps.conf";
/// The largest map, apart from its `initialize`.
const MAX_MAP_BYTES: usize = 8192;
/// Stands in the place of an id that would be too long for one segment. The topic's own segments follow.
const SPELT_OUT: &str = "-";

pub struct Pending {
    pub reply: Reply,
    topic: TopicPath,
    creates: bool,
}

impl<L: SecureChannel> SessionContext<'_, L> {
    pub(super) fn collection(&mut self, mut request: Request) -> Result<(), ApiError> {
        if request.method == Code::POST {
            // The name comes with the whole map, and a device without rights is not to fill memory until then.
            if !self.access.allows_anywhere(Action::Create) {
                return Err(denied(Action::Create, &TopicPath::default()));
            }
            let map = self.receive_map(&mut request)?;
            let name = map.name.as_deref().ok_or_else(|| ApiError::bad("topic-name is missing"))?;
            let topic = Some(TopicPath::parse(name)?).filter(|topic| !topic.is_root());
            let permit = self
                .access
                .permit(Action::Create, &topic.ok_or_else(|| ApiError::bad("topic-name is empty"))?)?;
            return self.configure(&request, permit, ConfigureMode::Create, map);
        }
        let (permit, filters) = (self.access.permit_listing(&TopicPath::default())?, filters_of(&request)?);
        if self.continue_body(&request) {
            return Ok(());
        }
        let mut wanted = Map::default();
        if request.method == Code::FETCH {
            expect_format(&request.options, FORMAT, "a map of properties")?;
            self.assemble(&mut request, MAX_MAP_BYTES)?;
            wanted = Map::parse(&request.payload).map_err(ApiError::bad)?;
        }
        let only =
            wanted.name.as_ref().and_then(|name| TopicPath::parse(name).ok()).filter(|path| !path.is_root());
        let render = move |path: &TopicPath, topic: &Topic| {
            let matches = |link: &link::Link| filters.iter().all(|filter| filter.matches(link));
            if topic.is_parent() || !wanted.matches(path, topic) {
                return None;
            }
            match Some(configuration_link(path)).filter(matches) {
                Some(link) => Some(format!("<{}>", link.target)),
                None => data_link(PS, path, topic, true).filter(matches).map(|link| link.to_string()),
            }
        };
        let kind = SearchKind::Topics(only.map_or(Depth::Subtree, Depth::Only), Box::new(render));
        self.search(request, permit, Asked::Catalogue, kind)
    }

    /// `loaded` is the topic, if the request has already waited for it.
    pub(super) fn read_settings(
        &mut self,
        mut request: Request,
        loaded: Option<TopicState>,
    ) -> Result<(), ApiError> {
        let permit = self.access.permit(Action::Discover, &topic_at(&request.options)?)?;
        check_accept(&request.options)?;
        if self.continue_body(&request) {
            return Ok(());
        }
        let mut keys = None;
        if request.method == Code::FETCH {
            expect_format(&request.options, KEYS_FORMAT, "an array of keys")?;
            self.assemble(&mut request, MAX_MAP_BYTES)?;
            keys = Some(properties::parse_keys(&request.payload).map_err(ApiError::bad)?);
        }
        let Some(found) = loaded.or_else(|| self.broker.cached(&permit, self.now)) else {
            let reply = request.reply;
            return self.wait(reply, Task::ReadSettings(Box::new(request)), |broker, waiter| {
                broker.load(&permit, waiter)
            });
        };
        let topic = found.filter(|topic| !topic.is_parent()).ok_or(BrokerError::NotFound)?;
        condition_of(&request.options).check_settings(Some(&topic))?;
        let body = properties::encode(permit.topic(), &topic, keys.as_deref());
        self.send_body(&request, FORMAT, Some(etag_of(topic.settings_tag())), body)
    }

    pub(super) fn change_settings(&mut self, mut request: Request) -> Result<(), ApiError> {
        let topic = topic_at(&request.options)?;
        if request.method == Code::DELETE {
            return self.submit(
                &request,
                self.access.permit(Action::Remove, &topic)?,
                Change::Remove(RemovalScope::Leaf),
            );
        }
        let (permit, map) = (self.access.permit(Action::Create, &topic)?, self.receive_map(&mut request)?);
        self.configure(
            &request,
            permit,
            if request.method == Code::POST { ConfigureMode::Replace } else { ConfigureMode::Merge },
            map,
        )
    }

    fn receive_map(&mut self, request: &mut Request) -> Result<Map, ApiError> {
        // Later blocks need not repeat it.
        if request.options.block1.is_none_or(|block| block.number == 0) {
            expect_format(&request.options, FORMAT, "a map of properties")?;
        }
        check_accept(&request.options)?;
        let value = if self.access.allows_anywhere(Action::Publish) { self.largest()? } else { 0 };
        self.assemble(request, value + MAX_MAP_BYTES)?;
        Map::parse(&request.payload).map_err(ApiError::bad)
    }

    fn configure(
        &mut self,
        request: &Request,
        permit: Permit,
        mode: ConfigureMode,
        map: Map,
    ) -> Result<(), ApiError> {
        map.check(permit.topic(), self.now.wall).map_err(ApiError::bad)?;
        let (Map { properties, initialize, .. }, limit) = (map, self.largest()?);
        if let Some(payload) = &initialize {
            self.access.permit(Action::Publish, permit.topic())?;
            if payload.len() > limit {
                return Err(too_large(limit).into());
            }
        }
        let (format, max_age) = (properties.format, request.options.max_age);
        let initial =
            initialize.map(|payload| Publication { format, max_age, ..Publication::plain(payload) });
        self.submit(request, permit, Change::Configure(Box::new(Configuration { mode, properties, initial })))
    }

    fn submit(&mut self, request: &Request, permit: Permit, change: Change) -> Result<(), ApiError> {
        let creates = segments_of(&request.options).len() == 1;
        let pending = Pending { reply: request.reply, topic: permit.topic().clone(), creates };
        let (condition, now) = (condition_of(&request.options), self.now.instant);
        self.wait(request.reply, Task::Configure(Box::new(pending)), |broker, waiter| {
            broker.write(permit, change, condition, waiter, now)
        })
    }

    pub(super) fn configured(
        &mut self,
        pending: Pending,
        outcome: Result<WriteOutcome, BrokerError>,
    ) -> Result<(), ApiError> {
        let Pending { reply, topic: path, creates } = pending;
        let response = match outcome.map_err(|fault| self.refusal(fault, &path))? {
            WriteOutcome::Configured(topic) => Response {
                format: Some(FORMAT),
                etag: Some(etag_of(topic.settings_tag())),
                location: location_of(&path).into_iter().filter(|_| creates).map(Vec::from).collect(),
                payload: properties::encode(&path, &topic, None).into(),
                ..Response::new(if creates { Code::CREATED } else { Code::CHANGED })
            },
            _ => Response::new(Code::DELETED),
        };
        self.respond(reply, response);
        Ok(())
    }
}

fn check_accept(options: &Options) -> Result<(), ApiError> {
    match options.accept {
        None | Some(FORMAT) => Ok(()),
        Some(_) => {
            Err(ApiError::new(Code::NOT_ACCEPTABLE, "a configuration comes only in content format 606"))
        }
    }
}

/// An id spells its topic's name. So the policy can refuse it without a look at what exists.
fn location_of(topic: &TopicPath) -> Vec<String> {
    match BASE64URL_NOPAD.encode(topic.as_str().as_bytes()) {
        id if id.len() <= MAX_SEGMENT_BYTES => vec![TOPICS.into(), id],
        _ => [TOPICS, SPELT_OUT].into_iter().chain(topic.segments()).map(String::from).collect(),
    }
}

fn topic_at(options: &Options) -> Result<TopicPath, BrokerError> {
    let topic = match segments_of(options) {
        [_, id] => {
            BASE64URL_NOPAD.decode(id).ok().and_then(|name| String::from_utf8(name).ok()?.try_into().ok())
        }
        [_, mark, rest @ ..] if mark == SPELT_OUT.as_bytes() => {
            TopicPath::from_segments(rest.iter().map(Vec::as_slice)).ok()
        }
        _ => None,
    };
    topic.filter(|topic: &TopicPath| !topic.is_root()).ok_or(BrokerError::NotFound)
}

pub fn configuration_link(topic: &TopicPath) -> link::Link {
    link::Link {
        target: link::encode_path(location_of(topic).iter().map(String::as_str)),
        attributes: Attribute::new("rt", Some(CONFIGURATION_TYPE)).into_iter().collect(),
    }
}
