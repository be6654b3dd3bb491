//! The feed subscriptions of one session.

use std::time::Instant;

use serde::{Deserialize, Serialize};

use super::{
    source::Source,
    subscription::{BatchOptions, FeedSubscription},
    uri::uri_hash,
};
use crate::{
    api::common::{
        context::SessionContext,
        error::ApiError,
        resource::Resource,
        waiter::{Broker, Subscriber},
    },
    broker::{BrokerError, QueryResult, Record, Start},
    coap::{Code, Request, SecureChannel, Token},
    model::identity::{SessionId, TenantId},
    policy::{Action, Scope},
    util::time::Timestamp,
};

/// The most feed subscriptions of one session. A request for a further one is served as a plain GET.
const MAX_SUBSCRIPTIONS: usize = 128;

/// The feed subscriptions of one session. It passes each request and broker event to the subscription concerned, and
/// ends the subscriptions that fail.
///
/// The events only change a subscription's state. Sending happens in `advance`, which the session calls afterwards.
#[derive(Default, Serialize, Deserialize)]
pub struct FeedSubscriptions(Vec<FeedSubscription>);

// The node calls these methods.
impl FeedSubscriptions {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The latest time at which the node has to call `SessionApi::flush`, even if nothing else happens.
    pub fn deadline(&self) -> Option<Instant> {
        self.0.iter().filter_map(FeedSubscription::deadline).min()
    }

    /// Reduces each subscription to its position, which can be saved. The rest is read again after the restart.
    pub fn for_saving(mut self) -> Self {
        for subscription in &mut self.0 {
            subscription.drop_records();
        }
        self
    }

    /// Ends the subscriptions of a session that has ended.
    pub fn release(self, broker: &mut Broker, tenant: TenantId, session: SessionId) {
        for subscription in self.0 {
            let subscriber = Subscriber { session, token: subscription.token };
            broker.unsubscribe_feed(tenant, &subscription.source.feed(), subscriber);
        }
    }
}

// The handlers of GET requests call these methods.
impl FeedSubscriptions {
    /// Whether a request with `token` can start a subscription, or replace one.
    pub(in crate::api) fn has_room(
        &self,
        context: &SessionContext<'_, impl SecureChannel>,
        token: Token,
    ) -> bool {
        self.get(token).is_some() || (self.0.len() < MAX_SUBSCRIPTIONS && context.endpoint.can_observe(token))
    }

    /// Whether the request repeats the token and the URI of a subscription.
    pub(in crate::api) fn is_renewal(&self, request: &Request) -> bool {
        self.get(request.reply.token).is_some_and(|subscription| subscription.uri_hash == uri_hash(request))
    }

    /// If `source` starts at the end of a partition and renews the subscription with `token`, this gives it that
    /// subscription's position. A renewal must not skip the records that have come since the first request.
    pub(in crate::api) fn keep_position_on_renewal(&self, token: Token, source: &mut Source) {
        if let Source::Partition { start: start @ Start::Latest, .. } = source
            && let Some(earlier) = self.get(token)
            && let Source::Partition { start: position, .. } = earlier.source
        {
            *start = position;
        }
    }

    /// Starts a subscription. The caller has cancelled any earlier observation with the request's token.
    ///
    /// The request is only acknowledged here. Its response is the first batch, which is confirmable like all others.
    pub(in crate::api) fn subscribe(
        &mut self,
        context: &mut SessionContext<'_, impl SecureChannel>,
        request: &Request,
        scope: &Scope,
        source: Source,
        options: BatchOptions,
    ) {
        let subscription = FeedSubscription::new(request, source, options);
        // Requests for later blocks could not tell two subscriptions with one URI apart, so the older one ends.
        self.update_all(context, |other, _| {
            if other.uri_hash == subscription.uri_hash {
                let diagnostic = "the session has observed this URI again, under another token";
                return Err(ApiError::new(Code::CONFLICT, diagnostic));
            }
            Ok(())
        });
        subscription.subscribe(context, scope);
        context.endpoint.observe(
            request.reply,
            Resource::Feed(subscription.id),
            None,
            context.now,
            context.channel,
        );
        context.endpoint.ignore_duplicates(request.reply, context.now);
        self.0.push(subscription);
    }

    /// Responds if the request is for a later block of a batch, and returns whether it did.
    pub(in crate::api) fn serve_block(
        &mut self,
        context: &mut SessionContext<'_, impl SecureChannel>,
        request: &Request,
    ) -> bool {
        let hash = uri_hash(request);
        let mut subscriptions = self.0.iter_mut();
        match subscriptions.find(|candidate| candidate.uri_hash == hash && candidate.has_block_wise_batch()) {
            Some(subscription) => subscription.serve_block(context, request.reply),
            None => false,
        }
    }

    /// Ends the subscription with `id`, whose observation the endpoint has ended.
    pub(in crate::api) fn unsubscribe(
        &mut self,
        context: &mut SessionContext<'_, impl SecureChannel>,
        id: u64,
    ) {
        if let Some(index) = self.index_of(id) {
            self.0.remove(index).close(context);
        }
    }
}

// `SessionApi` calls these methods.
impl FeedSubscriptions {
    /// Queues a live publish for the filter subscription with `token`.
    pub(in crate::api) fn on_matched(
        &mut self,
        context: &SessionContext<'_, impl SecureChannel>,
        token: Token,
        record: Record,
    ) {
        // Nothing is queued for a sleeping peer. It gets a scan when it wakes.
        let budget = if context.endpoint.is_asleep() {
            None
        } else {
            context.broker.outgoing_budget(context.tenant()).ok()
        };
        // The token may have been reused for another filter since the event was queued.
        if let Some(FeedSubscription { source: Source::Filter(source), .. }) = self.get_mut(token)
            && source.filter.matches(&record.topic)
            && context.access.allows(Action::Subscribe, &record.topic)
        {
            source.enqueue(record, budget);
        }
    }

    /// Makes the subscription with `token` read the store again, perhaps from as early as `since`.
    pub(in crate::api) fn on_invalidated(
        &mut self,
        context: &SessionContext<'_, impl SecureChannel>,
        token: Token,
        since: Option<Timestamp>,
    ) {
        if let Some(subscription) = self.get_mut(token) {
            subscription.source.invalidate(since, context.now.wall);
        }
    }

    /// Passes the store's answer to the subscription with `id`, unless that has ended meanwhile.
    pub(in crate::api) fn on_answered(
        &mut self,
        context: &mut SessionContext<'_, impl SecureChannel>,
        id: u64,
        answer: Result<QueryResult, BrokerError>,
    ) {
        if let Some(index) = self.index_of(id)
            && let Some(subscription) = self.0.get_mut(index)
            && let Err(error) = subscription.on_answered(context, answer)
        {
            close_with_error(context, &mut self.0.remove(index), error);
        }
    }

    /// Takes each subscription as far as it can go without waiting.
    pub(in crate::api) fn advance(&mut self, context: &mut SessionContext<'_, impl SecureChannel>) {
        self.update_all(context, FeedSubscription::advance);
    }

    /// Drops the records that the device's new rights do not cover, and ends each subscription of whose feed they cover
    /// nothing.
    pub(in crate::api) fn apply_rights(&mut self, context: &mut SessionContext<'_, impl SecureChannel>) {
        self.update_all(context, FeedSubscription::apply_rights);
    }

    /// Resumes the subscriptions of a restored session.
    pub(in crate::api) fn restore(&mut self, context: &mut SessionContext<'_, impl SecureChannel>) {
        self.update_all(context, FeedSubscription::restore);
    }

    /// Calls `update` for each subscription, and ends those for which it fails.
    fn update_all<'a, C: SecureChannel>(
        &mut self,
        context: &mut SessionContext<'a, C>,
        update: impl Fn(&mut FeedSubscription, &mut SessionContext<'a, C>) -> Result<(), ApiError>,
    ) {
        self.0.retain_mut(|subscription| match update(subscription, context) {
            Ok(()) => true,
            Err(error) => {
                close_with_error(context, subscription, error);
                false
            }
        });
    }

    fn get(&self, token: Token) -> Option<&FeedSubscription> {
        self.0.iter().find(|subscription| subscription.token == token)
    }

    fn get_mut(&mut self, token: Token) -> Option<&mut FeedSubscription> {
        self.0.iter_mut().find(|subscription| subscription.token == token)
    }

    fn index_of(&self, id: u64) -> Option<usize> {
        self.0.iter().position(|subscription| subscription.id == id)
    }
}

/// Ends a subscription, and sends `error` as the final response of its observation.
fn close_with_error(
    context: &mut SessionContext<'_, impl SecureChannel>,
    subscription: &mut FeedSubscription,
    error: ApiError,
) {
    subscription.close(context);
    let response = error.into_response(context.denials);
    context.endpoint.revoke(subscription.token, response);
}
