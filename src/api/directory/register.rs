//! `/rd` and `/.well-known/rd`: registering, refreshing and unregistering (RFC 9176 5).
//!
//! Each handler leaves its request waiting, and [`complete`] continues once the store has answered. A registration
//! or a refresh shows that the device is awake, so its response is held back until the device client has done its work.

use super::{
    device::{DeviceClient, RegistrationResult, SimpleRegistration},
    location::{registration_id, registration_location},
    operation::{self, error_in_link, own_entry_permit, submit_registration},
    registration::{MAX_DOCUMENT_BYTES, RegistrationQuery},
};
use crate::{
    api::common::{
        context::SessionContext,
        error::ApiError,
        options::require_format,
        pending::{PendingDirectoryOp, RegistrationResponse},
    },
    broker::{BrokerError, DirectoryOp, RegistrationParams, WriteError, WriteOutcome},
    coap::{Code, LINK_FORMAT, Request, Response, SecureChannel},
};

/// Handles a POST to `/rd`, whose payload is the device's links.
pub fn register(
    context: &mut SessionContext<'_, impl SecureChannel>,
    mut request: Request,
) -> Result<(), ApiError> {
    // Each block is checked, so that a device that may not register cannot fill memory.
    own_entry_permit(context.access)?;
    let parameters = parse_parameters(context, &request)?;
    context.assemble_upload(&mut request, MAX_DOCUMENT_BYTES)?;
    if request.options.format.is_some() {
        require_format(&request.options, LINK_FORMAT, "link format")?;
    }
    submit_registration(context, request.reply, parameters, &request.payload, RegistrationResponse::Created)
}

/// Handles a POST to `/.well-known/rd`, after which the broker fetches the links from the device (RFC 9176 5.1).
pub fn register_simple(
    context: &mut SessionContext<'_, impl SecureChannel>,
    device_client: &mut Option<Box<DeviceClient>>,
    request: &Request,
) -> Result<(), ApiError> {
    own_entry_permit(context.access)?;
    let parameters = parse_parameters(context, request)?;
    if parameters.base.is_some() || !request.payload.is_empty() {
        return Err(ApiError::bad_request(
            "a simple registration has no base and no payload; POST those to /rd",
        ));
    }
    let registration = SimpleRegistration { reply: request.reply, parameters };
    device_client.get_or_insert_default().start_simple_registration(context, registration);
    Ok(())
}

/// Handles a request to `/rd/ID`. A POST or a PUT refreshes the registration, and a DELETE removes it.
pub fn refresh_or_unregister(
    context: &mut SessionContext<'_, impl SecureChannel>,
    request: &Request,
) -> Result<(), ApiError> {
    let permit = own_entry_permit(context.access)?;
    let id = registration_id(&request.options).ok_or(BrokerError::NoRegistration)?;
    let operation = if request.method == Code::DELETE {
        DirectoryOp::Unregister { id }
    } else if request.payload.is_empty() {
        DirectoryOp::Refresh { id, parameters: parse_parameters(context, request)? }
    } else {
        return Err(ApiError::bad_request("a refresh has no payload; to change the links, register again"));
    };
    let pending = PendingDirectoryOp {
        reply: request.reply,
        response: RegistrationResponse::Changed,
        bound_links: vec![],
    };
    operation::submit(context, permit, operation, pending)
}

/// Takes the outcome of a directory operation. A registration or a refresh starts a wake-up, which responds later.
pub fn complete(
    context: &mut SessionContext<'_, impl SecureChannel>,
    device_client: &mut Option<Box<DeviceClient>>,
    pending: &PendingDirectoryOp,
    outcome: Result<WriteOutcome, WriteError>,
) -> Result<(), ApiError> {
    match outcome {
        Ok(WriteOutcome::Registered { registration, is_new, waiting }) => {
            let response = match pending.response {
                RegistrationResponse::Created => Response {
                    location: registration_location(registration.id).map(Vec::from).into(),
                    ..Response::new(Code::CREATED)
                },
                RegistrationResponse::Changed => Response::new(Code::CHANGED),
            };
            let result = RegistrationResult { registration: &registration, is_new, queued_commands: waiting };
            device_client.get_or_insert_default().start_wake_up(context, &result, pending.reply, response);
            Ok(())
        }
        Ok(_) => {
            context.respond(pending.reply, Response::new(Code::DELETED));
            Ok(())
        }
        Err(WriteError { cause, item }) => {
            let Some(link) = item.and_then(|index| pending.bound_links.get(index)) else {
                return Err(cause.into());
            };
            let error = match cause {
                // The usual 4.05 would say that the directory does not allow the method.
                BrokerError::IsParent => ApiError::bad_request(cause.to_string()),
                _ => context.error_about(&link.topic, cause),
            };
            Err(error_in_link(context, error, &link.target))
        }
    }
}

/// Parses the request's query. A device can register only under the name that its credential gives it.
fn parse_parameters(
    context: &SessionContext<'_, impl SecureChannel>,
    request: &Request,
) -> Result<RegistrationParams, ApiError> {
    let query = RegistrationQuery::parse(&request.options.query, context.channel.peer())
        .map_err(ApiError::bad_request)?;
    let device_name = &*context.access.principal().name;
    if query.endpoint_name.is_some_and(|name| name != device_name) {
        return Err(ApiError::new(
            Code::UNAUTHORIZED,
            format!("ep has to be the device's own name, {device_name}"),
        ));
    }
    Ok(query.parameters)
}
