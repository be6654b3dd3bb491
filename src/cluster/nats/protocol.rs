//! Parses what a NATS server sends. Each operation is a line of text, and a payload follows the line of a MSG.

use anyhow::{Context, bail, ensure};
use bytes::{Buf, Bytes, BytesMut};
use serde::Deserialize;

use crate::model::limits::PAYLOAD_CEILING;

pub const PING: &[u8] = b"PING\r\n";
pub const PONG: &[u8] = b"PONG\r\n";
/// The error for input that breaks the protocol. It is logged after the server's address.
pub const NOT_NATS: &str = "it does not speak NATS";
const CRLF: &[u8] = b"\r\n";
/// The longest line that is accepted from the server. A longer one ends the connection.
const MAX_LINE_BYTES: usize = 64 << 10;
/// The largest message that any node sends. A larger one ends the connection.
const MAX_MESSAGE_BYTES: usize = PAYLOAD_CEILING as usize + (1 << 20);

/// One operation from the server.
pub enum Operation {
    Info(ServerInfo),
    Message(Delivery),
    Ping,
    Pong,
    /// `-ERR`, with the server's text.
    Error(String),
}

/// The fields of INFO that the client uses.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct ServerInfo {
    pub max_payload: usize,
    pub tls_required: bool,
    pub tls_available: bool,
    /// The challenge that a client with an NKey has to sign.
    pub nonce: String,
    /// The addresses of the other servers in this server's cluster.
    pub connect_urls: Vec<String>,
}

/// A message that has matched one of the client's subscriptions.
pub struct Delivery {
    pub subject: Bytes,
    /// The payload is mutable, so that it can be decrypted in place.
    pub payload: BytesMut,
}

/// Removes the first operation from `buffer`. Returns `None`, and removes nothing, while the operation is incomplete.
pub fn parse(buffer: &mut BytesMut) -> anyhow::Result<Option<Operation>> {
    let Some(newline) = buffer.iter().take(MAX_LINE_BYTES).position(|byte| *byte == b'\n') else {
        ensure!(buffer.len() < MAX_LINE_BYTES, NOT_NATS);
        return Ok(None);
    };
    let line_length = newline + 1;
    let line = buffer.get(..newline).and_then(|line| str::from_utf8(line).ok()).context(NOT_NATS)?.trim_end();
    let (verb, arguments) = line.split_once([' ', '\t']).unwrap_or((line, ""));
    let operation = match verb {
        "MSG" => {
            // The arguments are the subject, the subscription's id, perhaps a reply subject, and the payload's size.
            let mut arguments = arguments.split_ascii_whitespace();
            let subject = arguments.next().context(NOT_NATS)?;
            let size: usize = arguments.next_back().and_then(|size| size.parse().ok()).context(NOT_NATS)?;
            ensure!(size <= MAX_MESSAGE_BYTES, "it has sent a message of {size} bytes");
            if buffer.len() < line_length + size + CRLF.len() {
                return Ok(None);
            }
            let subject = Bytes::copy_from_slice(subject.as_bytes());
            buffer.advance(line_length);
            let payload = buffer.split_to(size);
            ensure!(buffer.split_to(CRLF.len()) == CRLF, NOT_NATS);
            return Ok(Some(Operation::Message(Delivery { subject, payload })));
        }
        "INFO" => Operation::Info(serde_json::from_str(arguments).ok().context(NOT_NATS)?),
        "PING" => Operation::Ping,
        "PONG" => Operation::Pong,
        "-ERR" => Operation::Error(arguments.trim_matches('\'').into()),
        _ => bail!(NOT_NATS),
    };
    buffer.advance(line_length);
    Ok(Some(operation))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn describe(operation: Operation) -> String {
        match operation {
            Operation::Info(info) => info.max_payload.to_string(),
            Operation::Message(Delivery { subject, payload }) => format!("{subject:?}{}", payload.len()),
            Operation::Error(message) => message,
            Operation::Ping | Operation::Pong => "ping".into(),
        }
    }

    #[test]
    fn operations_are_the_same_wherever_the_input_is_cut() {
        let input = b"INFO {\"max_payload\":7} \r\nMSG a.b 1 4\r\n\r\n\r\n\r\nPING\r\nMSG c 2 reply 0\r\n\r\n-ERR 'No'\r\n";
        for chunk_size in 1..input.len() {
            let mut buffer = BytesMut::new();
            let mut parsed = Vec::new();
            for chunk in input.chunks(chunk_size) {
                buffer.extend(chunk);
                while let Some(operation) = parse(&mut buffer).unwrap() {
                    parsed.push(describe(operation));
                }
            }
            assert_eq!(parsed, ["7", "b\"a.b\"4", "ping", "b\"c\"0", "No"]);
        }
    }

    #[test]
    fn input_that_is_not_nats_or_is_too_large_is_an_error() {
        let endless_line = "x".repeat(MAX_LINE_BYTES);
        for text in [
            "HTTP/1.1 400\r\n",
            "MSG a 1 99999999999\r\n",
            "MSG 1\r\n",
            "MSG a 1 1\r\nxyz\r\n",
            "INFO x\r\n",
            &endless_line,
        ] {
            assert!(parse(&mut text.into()).is_err(), "{text}");
        }
    }
}
