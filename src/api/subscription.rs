//! Keeps a session's observations and the broker's subscriptions in step.

use super::{Broker, Door, Resource, Subscriber, read::content};
use crate::{
    broker::{Key, Notice},
    coap::{Code, Endpoint, Link, Reply, Response, Token},
    identity::{SessionId, TenantId},
    path::TopicPath,
    policy::{Action, Permit},
};

impl<L: Link> Door<'_, L> {
    pub(super) fn subscribe(&mut self, reply: Reply, permit: &Permit, first: Option<Response>) {
        self.cancel(reply.token);
        self.endpoint.observe(reply, Resource::Topic(permit.topic().clone()), first, self.now, self.link);
        self.broker.subscribe(permit, Subscriber { session: self.session, token: reply.token });
    }

    pub(super) fn cancel(&mut self, token: Token) {
        if let Some(resource) = self.endpoint.cancel(token) {
            self.unsubscribe(token, &resource);
        }
    }

    /// Follows the end of an observation.
    pub fn unsubscribe(&mut self, token: Token, resource: &Resource) {
        unsubscribe(
            self.broker,
            self.access.principal().tenant,
            Subscriber { session: self.session, token },
            resource,
        );
    }

    pub(super) fn notify(&mut self, token: Token, notice: &Notice) {
        let resource = Resource::Topic(notice.key.path.clone());
        // The token may have gone on to another topic since the notice was queued.
        if !self.endpoint.observations().any(|observation| observation == (token, &resource)) {
            return;
        }
        match &notice.value {
            Some(value) => {
                self.endpoint.notify(token, content(notice.format, value, notice.max_age), notice.confirmable)
            }
            None => {
                self.endpoint
                    .finish(token, Response::error(Code::NOT_FOUND, "the topic was removed or has expired"));
                self.unsubscribe(token, &resource);
            }
        }
    }

    /// Takes away what the device's new rights no longer cover.
    pub fn apply_rights(&mut self) {
        for (token, path) in self.observed() {
            if let Err(denied) = self.access.permit(Action::Subscribe, &path) {
                self.endpoint.revoke(token, Response::error(Code::UNAUTHORIZED, denied.to_string()));
                self.unsubscribe(token, &Resource::Topic(path));
            }
        }
        self.endpoint.retain_bodies(|resource, notified| match resource {
            Resource::Topic(path) => {
                self.access.allows(if notified { Action::Subscribe } else { Action::Read }, path)
            }
            Resource::Listing(_) => false,
        });
    }

    /// Takes up the observations of a restored session that its rights still cover.
    pub fn restore(&mut self) {
        for (token, path) in self.observed() {
            if let Ok(permit) = self.access.permit(Action::Subscribe, &path) {
                self.broker.resubscribe(&permit, Subscriber { session: self.session, token });
            }
        }
    }

    fn observed(&self) -> Vec<(Token, TopicPath)> {
        let topics = self.endpoint.observations().filter_map(|(token, resource)| match resource {
            Resource::Topic(path) => Some((token, path.clone())),
            Resource::Listing(_) => None,
        });
        topics.collect()
    }
}

/// Ends the subscriptions of a session that has ended.
pub fn release(broker: &mut Broker, tenant: TenantId, session: SessionId, endpoint: &Endpoint<Resource>) {
    for (token, resource) in endpoint.observations() {
        unsubscribe(broker, tenant, Subscriber { session, token }, resource);
    }
}

fn unsubscribe(broker: &mut Broker, tenant: TenantId, subscriber: Subscriber, resource: &Resource) {
    if let Resource::Topic(path) = resource {
        broker.unsubscribe(Key { tenant, path: path.clone() }, subscriber);
    }
}
