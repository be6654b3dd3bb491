//! The node's entry point into the API, and the dispatch of broker events to whatever waits for them.

use super::{
    collection::configuration,
    common::{
        context::SessionContext,
        cost,
        error::ApiError,
        listing,
        pending::Completion,
        resource::Resource,
        waiter::{Subscriber, Task, Waiter},
    },
    directory::{device::DeviceClient, operation::own_entry_permit, register},
    feeds::{cursors, page},
    observe::{self, feed::FeedSubscriptions},
    router,
    topics::{read, write},
};
use crate::{
    broker::{BrokerError, Event, QueryResult, TopicState, WriteError, WriteOutcome},
    coap::{PeerResponse, Reply, Request, SecureChannel, Token},
    policy::Action,
};

/// The API of one session, with the session's state borrowed from the node.
///
/// The node builds one each time that something happens to the session, and calls it in this order:
///
/// 1. [`Self::apply_rights`], if the policy has changed since the last time.
/// 2. The method for what has happened: [`Self::serve`], [`Self::handle`], [`Self::take_notification`],
///    [`Self::unsubscribe`] or [`Self::restore`]. A timer needs none.
/// 3. [`Self::flush`], always.
///
/// The node then sets the session's timer from the deadlines of the endpoint, the device client and the feeds.
pub struct SessionApi<'a, C> {
    pub context: SessionContext<'a, C>,
    /// The client for the broker's requests to the device. It is `None` unless there is something to do or to remember
    /// for the device's registration, so that it costs an idle session only one pointer.
    pub device_client: &'a mut Option<Box<DeviceClient>>,
    pub feeds: &'a mut FeedSubscriptions,
}

impl<C: SecureChannel> SessionApi<'_, C> {
    /// Responds to a request, or leaves it waiting for the store.
    pub fn serve(&mut self, request: Request) {
        let reply = request.reply;
        let result = router::route(&mut self.context, self.device_client, self.feeds, request);
        self.context.respond_if_failed(reply, result);
    }

    /// Serves a request of a device that is past its share of the node's time, or responds with 4.29 if it is costly.
    pub fn serve_if_cheap(&mut self, request: Request) {
        match cost::require_cheap(&self.context, &request) {
            Ok(()) => self.serve(request),
            Err(error) => self.context.respond_with_error(request.reply, error),
        }
    }

    /// Acts on a broker event that is meant for this session.
    pub fn handle(&mut self, event: Event<Waiter, Subscriber>) {
        let context = &mut self.context;
        match event {
            Event::Written(waiter, outcome) => self.on_written(waiter.task, outcome),
            Event::Loaded(waiter, loaded) => self.on_loaded(waiter.task, loaded),
            Event::QueryFinished(waiter, result) => self.on_answered(waiter.task, result),
            Event::Notify(subscriber, notification) => {
                observe::topic::notify(context, subscriber.token, &notification);
            }
            Event::FilterMatched(subscriber, record) => {
                self.feeds.on_matched(context, subscriber.token, record)
            }
            Event::FeedInvalidated { subscriber, since } => {
                self.feeds.on_invalidated(context, subscriber.token, since)
            }
            Event::CommandWaiting(_) => self.device_client.get_or_insert_default().on_command_waiting(),
            Event::Unregistered(_) => {
                if let Some(client) = self.device_client {
                    client.unregister(context);
                }
            }
        }
    }

    /// Takes a response from the device that no request of the broker waits for. It may be a sensor's notification.
    pub fn take_notification(&mut self, answer: PeerResponse) {
        self.device_client.get_or_insert_default().on_notification(&mut self.context, answer);
    }

    /// Ends the subscription behind an observation that the peer has cancelled with a Reset.
    pub fn unsubscribe(&mut self, token: Token, resource: &Resource) {
        observe::cancel::unsubscribe(&mut self.context, self.feeds, token, resource);
    }

    /// Ends the observations and the work for the device that its new rights do not cover, and drops the pinned bodies
    /// that it may no longer read.
    pub fn apply_rights(&mut self) {
        let context = &mut self.context;
        if let Some(client) = self.device_client {
            match own_entry_permit(context.access) {
                Ok(_) => client.apply_rights(context),
                Err(_) => client.unregister(context),
            }
        }
        self.feeds.apply_rights(context);
        observe::topic::apply_rights(context);

        // Only a topic's value can be checked again. Any other body that is kept for its later blocks is dropped.
        let access = context.access;
        context.endpoint.retain_pinned(|resource, was_notification| match resource {
            Resource::Topic(path) if was_notification => access.allows(Action::Subscribe, path),
            Resource::Topic(path) => access.allows(Action::Read, path),
            Resource::Listing(_) | Resource::Fetched(..) | Resource::Feed(_) => false,
        });
    }

    /// Resumes the work and the subscriptions of a session that was saved before a restart, as far as its rights
    /// still cover them.
    pub fn restore(&mut self) {
        let context = &mut self.context;
        if let Some(client) = self.device_client {
            client.restore(context);
        }
        self.feeds.restore(context);
        observe::topic::restore(context);
    }

    /// Takes every step that is possible without waiting, and sends what may be sent.
    pub fn flush(&mut self) {
        let context = &mut self.context;
        if let Some(client) = self.device_client {
            client.advance(context);
            if !client.is_needed() {
                *self.device_client = None;
            }
        }
        context.flush_endpoint();
        observe::topic::end_lapsed(context);
        if !self.feeds.is_empty() {
            self.feeds.advance(context);
            context.flush_endpoint();
        }
        observe::topic::catch_up(context);
        // An endpoint whose peer has stopped answering has dropped its queued messages. The feeds have to learn that
        // here, because the peer's next message clears `is_asleep`, and a dropped batch would then look like a
        // delivered one.
        if context.endpoint.is_asleep() {
            self.feeds.advance(context);
        }
    }

    fn on_written(&mut self, task: Task, outcome: Result<WriteOutcome, WriteError>) {
        let context = &mut self.context;
        match task {
            Task::Write(pending) => {
                let reply = pending.reply;
                let result = write::complete(context, pending, outcome.map_err(|error| error.cause));
                context.respond_if_failed(reply, result);
            }
            Task::Configure(pending) => {
                let result = configuration::complete(context, &pending, outcome.map_err(|error| error.cause));
                context.respond_if_failed(pending.reply, result);
            }
            Task::Directory(pending) => {
                let result = register::complete(context, self.device_client, &pending, outcome);
                context.respond_if_failed(pending.reply, result);
            }
            Task::NextCommand { reported } => {
                let client = self.device_client.get_or_insert_default();
                client.on_command_fetched(context, reported, outcome.map_err(|error| error.cause));
            }
            Task::SensorPublish(pending) => {
                let client = self.device_client.get_or_insert_default();
                client.on_sensor_published(context, &pending, outcome.map_err(|error| error.cause));
            }
            _ => {}
        }
    }

    fn on_loaded(&mut self, task: Task, loaded: Result<TopicState, BrokerError>) {
        let context = &mut self.context;
        match task {
            Task::Read(request) => {
                let reply = request.reply;
                if context.endpoint.drop_superseded(reply, context.channel) {
                    return;
                }
                let result = match loaded {
                    Ok(state) => read::get(context, self.feeds, *request, Some(state)),
                    Err(error) => Err(error.into()),
                };
                context.respond_if_failed(reply, result);
            }
            Task::ReadConfiguration(request) => {
                let reply = request.reply;
                let result = match loaded {
                    Ok(state) => configuration::read(context, *request, Some(state)),
                    Err(error) => Err(error.into()),
                };
                context.respond_if_failed(reply, result);
            }
            Task::CatchUp(token, path) => observe::topic::complete_catch_up(context, token, &path, loaded),
            _ => {}
        }
    }

    fn on_answered(&mut self, task: Task, answer: Result<QueryResult, BrokerError>) {
        let context = &mut self.context;
        match task {
            Task::Listing(pending) => {
                let reply = pending.request.reply;
                let completion = listing::complete(context, *pending, answer);
                self.finish_query(reply, completion);
            }
            Task::Page(pending) => {
                let reply = pending.request.reply;
                let completion = page::complete(context, *pending, answer);
                self.finish_query(reply, completion);
            }
            Task::Cursor(pending) => {
                let result = cursors::complete(context, &pending, answer);
                context.respond_if_failed(pending.reply, result);
            }
            Task::FeedPage { subscription_id } => self.feeds.on_answered(context, subscription_id, answer),
            _ => {}
        }
    }

    fn finish_query(&mut self, reply: Reply, completion: Result<Completion, ApiError>) {
        match completion {
            Ok(Completion::Done) => {}
            Ok(Completion::RouteAgain(request)) => self.serve(*request),
            Err(error) => self.context.respond_with_error(reply, error),
        }
    }
}
