//! Helpers for *calls*, which are the CoAP requests that the broker sends to a device. The session's
//! `coap::Endpoint` makes one call at a time.

use crate::{
    api::common::context::SessionContext,
    broker::{BrokerError, CommandId},
    coap::{Call, Options, Reply, SecureChannel, Token, link},
    model::path::TopicPath,
    util::time::Timestamp,
};

/// What the current call is for. The `DeviceClient` keeps it, and passes the call's outcome on accordingly.
pub enum CallPurpose {
    /// A PUT that delivers a command.
    Command { id: CommandId, topic: TopicPath, expires: Option<Timestamp> },
    /// A GET on a sensor of the device. The token tells which one.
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
    // The lease starts empty, and grows with each block.
    let lease = budget.lease(0).ok_or(BrokerError::Busy)?;
    let call = Call::get(options, token, max_bytes.unwrap_or(max_payload), lease);
    context.endpoint.call(call, context.now, context.channel);
    Ok(())
}

/// Accepts a response from the device, and acknowledges it. `ack_handle` is `None` if it needs no ACK.
pub fn accept(context: &mut SessionContext<'_, impl SecureChannel>, ack_handle: Option<Reply>) {
    context.endpoint.accept_response(ack_handle, context.now, context.channel);
}

/// Rejects a response from the device with a Reset, which also ends the observation that it belongs to.
pub fn reject(context: &mut SessionContext<'_, impl SecureChannel>, ack_handle: Option<Reply>) {
    context.endpoint.reject_response(ack_handle, context.channel);
}
