//! The policy checks of a GET in the topic tree, which must not reveal what exists where the device may not look.

use super::{
    context::SessionContext,
    error::ApiError,
    options::{cancels_observation, is_later_block, starts_observation},
    resource::Resource,
};
use crate::{
    coap::{Request, SecureChannel},
    model::path::TopicPath,
    policy::{Action, Denied, Permit},
};

/// The permit for a GET on a topic's value. Neither it nor its denial depends on whether the topic exists.
///
/// A plain GET needs the read right. The subscribe right is enough for what belongs to an observation: starting it,
/// cancelling it, and fetching the later blocks of a notification.
pub fn value_permit(
    context: &SessionContext<'_, impl SecureChannel>,
    request: &Request,
    path: &TopicPath,
) -> Result<Permit, Denied> {
    if starts_observation(request) {
        return context.access.permit(Action::Subscribe, path);
    }
    let is_observed = || {
        let mut observations = context.endpoint.observations();
        observations.any(|(_, resource)| matches!(resource, Resource::Topic(observed) if observed == path))
    };
    match context.access.permit(Action::Read, path) {
        Err(_) if cancels_observation(request) || (is_later_block(request) && is_observed()) => {
            context.access.permit(Action::Subscribe, path)
        }
        result => result,
    }
}

/// Returns an error if the device may not learn that the topic of `listing_permit`, a parent, exists. The error is the
/// denial that the same request would get for a missing topic.
///
/// A device may list a parent that it may not discover, as long as it may discover something below it. If such a
/// listing has nothing to show, this denial takes the place of the response.
pub fn hidden_parent_denial(
    context: &SessionContext<'_, impl SecureChannel>,
    request: &Request,
    listing_permit: &Permit,
) -> Option<ApiError> {
    let parent = listing_permit.topic();
    if parent.is_root() || listing_permit.also_allows(Action::Discover) {
        return None;
    }
    Some(match value_permit(context, request, parent) {
        Ok(_) => ApiError::denied(Action::Discover, parent),
        Err(denied) => denied.into(),
    })
}
