//! The interface that the layers above were written against, in terms of [`SessionApi`].

use super::{
    common::{
        context,
        resource::Resource,
        waiter::{Broker, Subscriber, Waiter},
    },
    directory::device::DeviceClient,
    observe::feed::FeedSubscriptions,
    session::SessionApi,
    topics::links::TopicDescription,
};
pub use super::{
    directory::location::registration_location as location_of, observe::cancel::unsubscribe_topics as release,
};
use crate::{
    broker::Event,
    coap::{Answer, Code, Endpoint, Request, Response, SecureChannel, Token, link::Link},
    model::{identity::SessionId, path::TopicPath},
    policy::{Access, Denied},
    util::time::Now,
};

pub struct SessionContext<'a, L> {
    pub broker: &'a mut Broker,
    pub endpoint: &'a mut Endpoint<Resource>,
    pub agent: &'a mut Option<Box<DeviceClient>>,
    pub feeds: &'a mut FeedSubscriptions,
    pub link: &'a mut L,
    pub access: &'a Access,
    pub session: SessionId,
    pub now: Now,
    pub denials: &'a mut Vec<Denied>,
    pub unpublished: &'a mut Vec<(TopicPath, String)>,
}

impl<L: SecureChannel> SessionContext<'_, L> {
    fn api(&mut self) -> SessionApi<'_, L> {
        let context = context::SessionContext {
            broker: self.broker,
            endpoint: self.endpoint,
            channel: self.link,
            access: self.access,
            session: self.session,
            now: self.now,
            denials: self.denials,
            unpublished: self.unpublished,
        };
        SessionApi { context, device_client: self.agent, feeds: self.feeds }
    }

    pub fn serve(&mut self, request: Request) {
        self.api().serve(request);
    }

    pub fn handle(&mut self, event: Event<Waiter, Subscriber>) {
        self.api().handle(event);
    }

    pub fn flush(&mut self) {
        self.api().flush();
    }

    pub fn apply_rights(&mut self) {
        self.api().apply_rights();
    }

    pub fn restore(&mut self) {
        self.api().restore();
    }

    pub fn unsubscribe(&mut self, token: Token, resource: &Resource) {
        self.api().unsubscribe(token, resource);
    }

    pub fn take_notification(&mut self, answer: Answer) {
        self.api().take_notification(answer);
    }
}

impl Subscriber {
    pub fn guest(session: SessionId) -> Self {
        Self::external(session)
    }
}

impl Waiter {
    pub fn guest(session: SessionId) -> Self {
        Self::external(session)
    }
}

pub fn farewell(lost_access: bool, why: &str) -> Response {
    Response::error(if lost_access { Code::UNAUTHORIZED } else { Code::UNAVAILABLE }, why)
}

pub fn describe(link: &Link) -> Result<(u16, Box<str>), &'static str> {
    TopicDescription::from_link(link).map(|description| (description.format, description.attributes))
}

pub mod records {
    use bytes::Bytes;

    use crate::{
        api::common::records::{RecordKind, to_wire},
        broker::Record,
        model::record::WireRecord,
    };

    pub fn entry_of<P>(record: &Record, in_stream: bool, payload: impl Fn(&Bytes) -> P) -> WireRecord<P> {
        to_wire(record, if in_stream { RecordKind::Stream } else { RecordKind::Value }, payload)
    }
}

pub mod registration {
    pub use crate::api::directory::registration::is_absolute_path;
    #[cfg(any(test, feature = "fuzzing"))]
    pub use crate::api::directory::registration::{bindings, origin_of};

    #[cfg(any(test, feature = "fuzzing"))]
    pub fn parameters(
        query: &[Vec<u8>],
        source: std::net::SocketAddr,
    ) -> Result<(crate::broker::RegistrationParams, Option<String>), String> {
        let query = crate::api::directory::registration::RegistrationQuery::parse(query, source)?;
        Ok((query.parameters, query.endpoint_name))
    }
}
