//! Simple registration (RFC 9176 5.1), in which the broker fetches the links from the device's `/.well-known/core`.

use serde::{Deserialize, Serialize};

use super::call::{accept, options_for, start_get};
use crate::{
    api::{
        common::{context::SessionContext, error::ApiError, pending::RegistrationResponse},
        directory::{operation::submit_registration, registration::MAX_DOCUMENT_BYTES},
    },
    broker::{BrokerError, RegistrationParams},
    coap::{CallError, Code, LINK_FORMAT, Options, PeerResponse, Reply, SecureChannel, Token},
};

/// A POST to `/.well-known/rd` that waits for the device's links. Saved sessions store the names of the fields.
#[derive(Serialize, Deserialize)]
pub struct SimpleRegistration {
    pub reply: Reply,
    pub parameters: RegistrationParams,
}

impl SimpleRegistration {
    /// Registers the fetched `links`, or responds with the reason why there are none.
    pub(super) fn finish(
        self,
        context: &mut SessionContext<'_, impl SecureChannel>,
        links: Result<&[u8], ApiError>,
    ) {
        let Self { reply, parameters } = self;
        let result = links.and_then(|links| {
            submit_registration(context, reply, parameters, links, RegistrationResponse::Changed)
        });
        context.respond_if_failed(reply, result);
    }
}

/// Starts the GET for the device's links.
pub fn request_links(context: &mut SessionContext<'_, impl SecureChannel>) -> Result<(), BrokerError> {
    let options = Options { accept: Some(LINK_FORMAT), ..options_for("/.well-known/core") };
    start_get(context, options, Token::fresh(), Some(MAX_DOCUMENT_BYTES))
}

/// Accepts the response to [`request_links`], and returns the links in it.
pub fn receive_links<'a>(
    context: &mut SessionContext<'_, impl SecureChannel>,
    outcome: &'a Result<PeerResponse, CallError>,
) -> Result<&'a [u8], ApiError> {
    let failure = |code, problem: &str| {
        ApiError::new(code, format!("the device's /.well-known/core was asked for, and {problem}"))
    };
    let PeerResponse { message, ack_handle } = match outcome {
        Ok(answer) => answer,
        Err(error @ CallError::Timeout) => return Err(failure(Code::GATEWAY_TIMEOUT, &error.to_string())),
        Err(error) => return Err(failure(Code::BAD_REQUEST, &error.to_string())),
    };
    accept(context, *ack_handle);
    match (message.code, message.options.format) {
        (Code::CONTENT, None | Some(LINK_FORMAT)) => Ok(&message.payload),
        (Code::CONTENT, Some(_)) => Err(failure(Code::BAD_REQUEST, "it is not in content format 40")),
        (code, _) => Err(failure(Code::BAD_REQUEST, &format!("it answered {code}"))),
    }
}
