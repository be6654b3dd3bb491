//! The client's errors, and the sentences in which users read them.

use std::{fmt, io};

use crate::{
    coap::{Code, Message},
    dtls::alert_name,
    model::identity::{AuthCause, AuthError},
    util::text::printable,
};

/// Why a connection, a request or a subscription failed.
#[derive(Debug)]
pub enum ClientError {
    /// The network failed, or nothing answered the handshake.
    Unreachable(NetworkError),
    /// One of the two ends aborted the handshake.
    Handshake(AuthError),
    /// A message was not acknowledged, or a request not answered, within the timeout.
    NoAnswer,
    /// The server has closed the DTLS session.
    Closed,
    /// The response to a subscription was a success without an Observe option.
    NotObservable,
    /// The caller waited for a notification that no subscription could bring.
    NoSubscription,
    /// The server sent something that the protocol does not allow. The text says what.
    Protocol(&'static str),
    /// The server answered with an error code.
    Response {
        code: Code,
        /// The diagnostic payload, escaped for a terminal.
        diagnostic: String,
        /// The response's Max-Age: the seconds after which the request may be tried again.
        retry_after: Option<u32>,
    },
}

/// A failure below DTLS and CoAP, with the server that could not be reached.
#[derive(Debug)]
pub struct NetworkError {
    server: String,
    cause: io::Error,
}

impl ClientError {
    /// `server` is how the message names the other end, such as by its host and port.
    pub fn unreachable(server: impl fmt::Display, cause: io::Error) -> Self {
        Self::Unreachable(NetworkError { server: server.to_string(), cause })
    }

    /// Describes the error with `peer` as the words for the other end. `Display` uses "the broker".
    pub fn describe(&self, peer: &str) -> String {
        match self {
            Self::Unreachable(NetworkError { server, cause }) => format!("cannot reach {server}: {cause}"),
            Self::Handshake(error) => format!("the handshake failed: {}", handshake_failure(error, peer)),
            Self::NoAnswer => format!("{peer} does not answer"),
            Self::Closed => format!("{peer} has ended the session"),
            Self::NotObservable => {
                "this cannot be subscribed to: it is a parent, or the session has too many subscriptions"
                    .into()
            }
            Self::NoSubscription => "nothing is subscribed to".into(),
            Self::Protocol(violation) => format!("{peer} broke the protocol: {violation}"),
            Self::Response { code, diagnostic, retry_after: None } => format!("{code} {diagnostic}"),
            Self::Response { code, diagnostic, retry_after: Some(seconds) } => {
                format!("{code} {diagnostic}; try again in {seconds} s")
            }
        }
    }
}

impl fmt::Display for ClientError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.describe("the broker"))
    }
}

/// The text of each variant includes its cause, so none has a `source` that would be printed a second time.
impl std::error::Error for ClientError {}

/// Words a failed handshake for the client's user. An [`AuthError`]'s own text is meant for the broker's log.
fn handshake_failure(error: &AuthError, peer: &str) -> String {
    let Some(alert) = error.peer_alert else {
        // This end gave up, and only the error's text has the particulars, such as OpenSSL's reason.
        return error.detail.replace("the peer", peer);
    };
    let action = if error.cause == AuthCause::PeerRejectedCertificate {
        "rejected our certificate with"
    } else {
        "sent"
    };
    format!("{peer} {action} alert {alert} ({}); its log names the cause", alert_name(alert))
}

/// Passes a 2.xx response on, and turns any other into [`ClientError::Response`].
pub fn require_success(response: Message) -> Result<Message, ClientError> {
    if response.code.is_success() {
        return Ok(response);
    }
    let diagnostic = printable(&String::from_utf8_lossy(&response.payload));
    Err(ClientError::Response { code: response.code, diagnostic, retry_after: response.options.max_age })
}
