//! Hands directory operations to the broker. The handlers of `/rd` use this, and so does the device client once it
//! has fetched the links for a simple registration.

use super::registration::{self, LinkBinding, MAX_LINKS, link_diagnostic};
use crate::{
    api::common::{
        context::SessionContext,
        error::ApiError,
        pending::{BoundLink, PendingDirectoryOp, RegistrationResponse},
        waiter::Task,
    },
    broker::{Binding, BindingKind, Change, Condition, DIRECTORY_TOPIC, DirectoryOp, RegistrationParams},
    coap::{Code, Reply, SecureChannel, link},
    model::path::TopicPath,
    policy::{Access, Action, Permit},
};

/// The permit for the device's own entry in the directory. The policy treats that entry as the topic `$rd/NAME`.
pub fn own_entry_permit(access: &Access) -> Result<Permit, ApiError> {
    let entry = TopicPath::parse(DIRECTORY_TOPIC)?.child(&access.principal().name)?;
    Ok(access.permit(Action::Create, &entry)?)
}

/// Checks the links in `document` and the device's rights to the topics that they bind, and leaves the request
/// waiting for the registration's commit.
pub fn submit_registration(
    context: &mut SessionContext<'_, impl SecureChannel>,
    reply: Reply,
    parameters: RegistrationParams,
    document: &[u8],
    response: RegistrationResponse,
) -> Result<(), ApiError> {
    let entry_permit = own_entry_permit(context.access)?;
    let links = link::parse(document)?;
    if links.len() > MAX_LINKS {
        return Err(ApiError::new(
            Code::TOO_LARGE,
            format!("too many links: a registration has at most {MAX_LINKS}"),
        ));
    }
    let mut bindings = vec![];
    let mut bound_links = vec![];
    for link_binding in registration::bindings(&links).map_err(ApiError::bad_request)? {
        let LinkBinding { target, topic, format, kind, .. } = link_binding;
        let action = match kind {
            BindingKind::Actuator(_) => Action::Subscribe,
            BindingKind::Sensor => Action::Publish,
            // A further publisher of a topic need not be able to create it, so either right will do.
            BindingKind::Host(_) if context.access.allows(Action::Publish, &topic) => Action::Publish,
            BindingKind::Host(_) => Action::Create,
        };
        let permit = match context.access.permit(action, &topic) {
            Ok(permit) => permit,
            Err(denied) => return Err(error_in_link(context, denied.into(), &target)),
        };
        bindings.push(Binding { permit, format, kind });
        bound_links.push(BoundLink { target, topic });
    }
    let links = links.iter().map(ToString::to_string).collect::<Vec<_>>().join(",");
    let operation = DirectoryOp::Register { parameters, links, bindings };
    submit(context, entry_permit, operation, PendingDirectoryOp { reply, response, bound_links })
}

/// Leaves a request waiting for the commit of `operation`. `register::complete` responds to it.
pub fn submit(
    context: &mut SessionContext<'_, impl SecureChannel>,
    permit: Permit,
    operation: DirectoryOp,
    pending: PendingDirectoryOp,
) -> Result<(), ApiError> {
    let change = Change::Directory(context.session, Box::new(operation));
    let now = context.now.instant;
    context.wait_for_store(pending.reply, Task::Directory(Box::new(pending)), |broker, waiter| {
        broker.write(permit, change, Condition::default(), waiter, now)
    })
}

/// Adds the `target` of the link that caused `error` to its diagnostic. A denial is recorded here, because the new
/// error is a plain response.
pub fn error_in_link(
    context: &mut SessionContext<'_, impl SecureChannel>,
    error: ApiError,
    target: &str,
) -> ApiError {
    let response = error.into_response(context.denials);
    ApiError::new(response.code, link_diagnostic(target, &String::from_utf8_lossy(&response.payload)))
}
