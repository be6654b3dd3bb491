//! Helpers for *calls*, which are the CoAP requests that the broker sends to a device. A session's endpoint makes one
//! call at a time.

use crate::{
    api::common::context::SessionContext,
    broker::{BrokerError, CommandId},
    coap::{Call, Options, Reply, SecureChannel, Token, link},
    model::path::TopicPath,
    util::time::Timestamp,
};

/// What the endpoint's current call is for, and so who gets its outcome.
pub enum CallPurpose {
    /// A PUT that delivers a command.
    Command { id: CommandId, topic: TopicPath, expires: Option<Timestamp> },
    /// A GET on the sensor that has this token.
    Sensor(Token),
    /// A GET on `/.well-known/core`, for a simple registration.
    Links,
}

/// The Uri-Path and Uri-Query options for the device's resource at `target`.
pub fn options_for(target: &str) -> Options {
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    Options {
        path: link::decode_parts(path.strip_prefix('/').unwrap_or(path), '/'),
        query: link::decode_parts(query, '&'),
        ..Options::default()
    }
}

/// Starts a GET. Its response may have up to `max_bytes`, which defaults to the tenant's payload limit, and is charged
/// to the tenant's budget as its blocks arrive.
pub fn start_get(
    context: &mut SessionContext<'_, impl SecureChannel>,
    options: Options,
    token: Token,
    max_bytes: Option<usize>,
) -> Result<(), BrokerError> {
    let max_payload = context.broker.max_payload(context.tenant())?;
    let budget = context.broker.transfer_budget(context.tenant())?;
    let lease = budget.lease(0).ok_or(BrokerError::Busy)?;
    let call = Call::get(options, token, max_bytes.unwrap_or(max_payload), lease);
    context.endpoint.call(call, context.now, context.channel);
    Ok(())
}

/// Accepts a response from the device, and acknowledges it if it is confirmable.
pub fn accept(context: &mut SessionContext<'_, impl SecureChannel>, ack_handle: Option<Reply>) {
    context.endpoint.accept_response(ack_handle, context.now, context.channel);
}

/// Rejects a response from the device with a Reset, which also ends the observation that it belongs to.
pub fn reject(context: &mut SessionContext<'_, impl SecureChannel>, ack_handle: Option<Reply>) {
    context.endpoint.reject_response(ack_handle, context.channel);
}
