//! Ends observations of topics and of feeds. A client may reuse a token for either kind, so a handler that starts an
//! observation does not know which kind it replaces.

use super::feed::FeedSubscriptions;
use crate::{
    api::common::{
        context::SessionContext,
        resource::Resource,
        waiter::{Broker, Subscriber},
    },
    broker::TopicKey,
    coap::{Endpoint, SecureChannel, Token},
    model::{
        identity::{SessionId, TenantId},
        path::TopicPath,
    },
};

/// Ends the observation that has `token`, if there is one, without a message to the peer.
pub fn cancel_observation(
    context: &mut SessionContext<'_, impl SecureChannel>,
    feeds: &mut FeedSubscriptions,
    token: Token,
) {
    if let Some(resource) = context.endpoint.cancel(token) {
        unsubscribe(context, feeds, token, &resource);
    }
}

/// Ends the subscription behind an observation of `resource` that the endpoint has ended.
pub fn unsubscribe(
    context: &mut SessionContext<'_, impl SecureChannel>,
    feeds: &mut FeedSubscriptions,
    token: Token,
    resource: &Resource,
) {
    match resource {
        Resource::Topic(path) => unsubscribe_topic(context, token, path),
        Resource::Feed(id) => feeds.unsubscribe(context, *id),
        Resource::Listing(_) | Resource::Fetched(..) => {}
    }
}

pub fn unsubscribe_topic(
    context: &mut SessionContext<'_, impl SecureChannel>,
    token: Token,
    path: &TopicPath,
) {
    let key = TopicKey { tenant: context.tenant(), path: path.clone() };
    let subscriber = context.subscriber(token);
    context.broker.unsubscribe(key, subscriber);
}

/// Ends the topic subscriptions of a session that has ended. [`FeedSubscriptions::release`] ends its other ones.
pub fn unsubscribe_topics(
    broker: &mut Broker,
    tenant: TenantId,
    session: SessionId,
    endpoint: &Endpoint<Resource>,
) {
    for (token, resource) in endpoint.observations() {
        if let Resource::Topic(path) = resource {
            broker.unsubscribe(TopicKey { tenant, path: path.clone() }, Subscriber { session, token });
        }
    }
}
