//! Keeps a session's observations and the broker's subscriptions in step.

use std::{
    num::{NonZeroU32, NonZeroU64},
    time::Duration,
};

use super::{Broker, Resource, SessionContext, Subscriber, Task, Waiter, read::content};
use crate::{
    broker::{BrokerError, Notification, TopicKey, TopicNotification, TopicState},
    coap::{Code, Endpoint, Reply, Response, SecureChannel, Token},
    model::{
        identity::{SessionId, TenantId},
        path::TopicPath,
    },
    policy::{Action, Permit},
};

/// A session catches up on one topic at a time. The store answers well within this.
const LOAD_PATIENCE: Duration = Duration::from_secs(10);
/// How long it rests when the store is away or the tenant's memory is used up.
const RETRY_PAUSE: Duration = Duration::from_secs(2);
const GONE: &str = "the topic was removed or has expired, or it is half created again";

impl<L: SecureChannel> SessionContext<'_, L> {
    pub(super) fn subscribe(&mut self, reply: Reply, permit: &Permit, first: Option<Response>) {
        self.cancel(reply.token);
        let path = self.broker.subscribe(permit, Subscriber { session: self.session, token: reply.token });
        self.endpoint.observe(reply, Resource::Topic(path), first, self.now, self.link);
    }

    pub(super) fn cancel(&mut self, token: Token) {
        if let Some(resource) = self.endpoint.cancel(token) {
            self.unsubscribe(token, &resource);
        }
    }

    /// Follows the end of an observation.
    pub fn unsubscribe(&mut self, token: Token, resource: &Resource) {
        if let Resource::Feed(id) = resource {
            return self.unsubscribe_feed(*id);
        }
        unsubscribe(
            self.broker,
            self.access.principal().tenant,
            Subscriber { session: self.session, token },
            resource,
        );
    }

    pub(super) fn notify(&mut self, token: Token, notice: &TopicNotification) {
        // The token may have gone on to another topic since the notice was queued.
        if !self.observes(token, &notice.key.path) {
            return;
        }
        match &notice.news {
            Notification::Value { value, format, max_age, confirmable, observer_check } => {
                self.set_check(token, *observer_check);
                self.send_value(token, &notice.key.path, content(*format, value, *max_age), *confirmable)
            }
            Notification::Missed => self.endpoint.fall_behind(token),
            Notification::Gone => self.end(token, &notice.key.path, GONE),
            Notification::Displaced => {
                self.end(token, &notice.key.path, "the topic's max-subscribers was lowered")
            }
        }
    }

    fn observes(&self, token: Token, path: &TopicPath) -> bool {
        self.endpoint
            .observations()
            .any(|(own, of)| own == token && matches!(of, Resource::Topic(of) if of == path))
    }

    fn send_value(&mut self, token: Token, path: &TopicPath, response: Response, confirmable: bool) {
        // The topic's end was missed: it came while this broker was down, or at another node.
        if self.endpoint.has_other_format(token, response.format) {
            self.end(token, path, GONE);
        } else if response.etag.is_some_and(|etag| self.endpoint.lacks(token, etag))
            && let Ok(budget) = self.broker.outgoing(self.access.principal().tenant)
        {
            self.endpoint.notify(token, response, confirmable, budget, self.now);
        }
    }

    fn set_check(&mut self, token: Token, seconds: Option<NonZeroU64>) {
        self.endpoint.set_check(token, seconds.map(|seconds| seconds.try_into().unwrap_or(NonZeroU32::MAX)));
    }

    fn end(&mut self, token: Token, path: &TopicPath, why: &str) {
        self.endpoint.finish(token, Response::error(Code::NOT_FOUND, why));
        self.unsubscribe(token, &Resource::Topic(path.clone()));
    }

    /// Sends what may be sent, and gives observers that have fallen behind their topics' current values.
    pub fn flush(&mut self) {
        self.tend();
        self.endpoint.flush(self.now, self.link);
        for (token, resource) in self.endpoint.lapsed() {
            let Resource::Topic(path) = resource else { continue };
            self.end(
                token,
                &path,
                "a notification was not acknowledged, and the topic has an observer-check",
            );
        }
        if !self.feeds.is_empty() {
            self.tend_follows();
            self.endpoint.flush(self.now, self.link);
        }
        while let Some((token, resource)) = self.endpoint.catch_up() {
            let Resource::Topic(path) = resource else { continue };
            let Ok(permit) = self.access.permit(Action::Subscribe, &path) else { continue };
            let waiter = Waiter { session: self.session, task: Task::CatchUp(token, path.clone()) };
            match self.broker.cached(&permit, self.now) {
                Some(found) => self.loaded_for(token, &path, Ok(found)),
                None => match self.broker.load(&permit, waiter) {
                    Ok(()) => self.endpoint.pause_catching_up(Some(self.now.instant + LOAD_PATIENCE)),
                    Err(fault) => self.loaded_for(token, &path, Err(fault)),
                },
            }
            self.endpoint.flush(self.now, self.link);
        }
        // The next word from the peer wakes it, and by then nothing would tell what was dropped.
        if self.endpoint.is_asleep() {
            self.tend_follows();
        }
    }

    pub(super) fn loaded_for(
        &mut self,
        token: Token,
        path: &TopicPath,
        found: Result<TopicState, BrokerError>,
    ) {
        let failed = self.observes(token, path)
            && found.and_then(|found| self.send_current(token, path, found)).is_err();
        if failed {
            self.endpoint.fall_behind(token);
        }
        self.endpoint.pause_catching_up(failed.then(|| self.now.instant + RETRY_PAUSE));
    }

    fn send_current(&mut self, token: Token, path: &TopicPath, found: TopicState) -> Result<(), BrokerError> {
        let Some(topic) = found.filter(|topic| topic.is_observable(self.now.wall)) else {
            self.end(token, path, GONE);
            return Ok(());
        };
        self.set_check(token, topic.settings().observer_check);
        if let Some((value, max_age)) = topic.current(self.now.wall) {
            let payload = self.outgoing()?.hold(&value.payload).ok_or(BrokerError::MemoryExhausted)?;
            self.send_value(token, path, Response { payload, ..content(topic.format, value, max_age) }, true);
        }
        Ok(())
    }

    /// Takes away what the device's new rights no longer cover.
    pub fn apply_rights(&mut self) {
        self.restrain_agent();
        self.restrain_follows();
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
            Resource::Listing(_) | Resource::Fetched(..) | Resource::Feed(_) => false,
        });
    }

    /// Takes up the observations of a restored session that its rights still cover.
    pub fn restore(&mut self) {
        self.restore_agent();
        self.restore_follows();
        for (token, path) in self.observed() {
            if let Ok(permit) = self.access.permit(Action::Subscribe, &path) {
                self.broker.resubscribe(&permit, Subscriber { session: self.session, token });
            }
        }
    }

    fn observed(&self) -> Vec<(Token, TopicPath)> {
        let topics = self.endpoint.observations().filter_map(|(token, resource)| match resource {
            Resource::Topic(path) => Some((token, path.clone())),
            Resource::Listing(_) | Resource::Fetched(..) | Resource::Feed(_) => None,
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
        broker.unsubscribe(TopicKey { tenant, path: path.clone() }, subscriber);
    }
}
