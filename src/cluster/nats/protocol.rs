//! Reading what a NATS server sends.

use anyhow::{Context, bail, ensure};
use bytes::{Buf, Bytes, BytesMut};
use serde::Deserialize;

use crate::model::limits::PAYLOAD_CEILING;

pub const PING: &[u8] = b"PING\r\n";
pub const PONG: &[u8] = b"PONG\r\n";
const MAX_LINE: usize = 64 << 10;
/// No node sends more.
const MAX_MESSAGE: usize = PAYLOAD_CEILING as usize + (1 << 20);
const FOREIGN: &str = "it does not speak NATS";

pub enum Operation {
    Info(Info),
    Message(Delivery),
    Ping,
    Pong,
    Error(String),
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Info {
    pub max_payload: usize,
    pub tls_required: bool,
    pub tls_available: bool,
    /// For the client to sign.
    pub nonce: String,
    /// The other servers of its cluster.
    pub connect_urls: Vec<String>,
}

pub struct Delivery {
    pub subject: Bytes,
    pub payload: BytesMut,
}

/// Takes the first operation out of `buffer`, once that holds all of it.
pub fn parse(buffer: &mut BytesMut) -> anyhow::Result<Option<Operation>> {
    let Some(end) = buffer.iter().take(MAX_LINE).position(|byte| *byte == b'\n') else {
        ensure!(buffer.len() < MAX_LINE, FOREIGN);
        return Ok(None);
    };
    let line = buffer.get(..end).and_then(|line| str::from_utf8(line).ok()).context(FOREIGN)?.trim_end();
    let (verb, rest) = line.split_once([' ', '\t']).unwrap_or((line, ""));
    let operation = match verb {
        "MSG" => {
            let mut fields = rest.split_ascii_whitespace();
            let (subject, size) =
                (fields.next(), fields.next_back().and_then(|size| size.parse::<usize>().ok()));
            let (subject, size) = subject.zip(size).context(FOREIGN)?;
            ensure!(size <= MAX_MESSAGE, "it has sent a message of {size} bytes");
            if buffer.len() < end + size + 3 {
                return Ok(None);
            }
            let subject = Bytes::copy_from_slice(subject.as_bytes());
            buffer.advance(end + 1);
            let payload = buffer.split_to(size);
            ensure!(buffer.split_to(2) == b"\r\n"[..], FOREIGN);
            return Ok(Some(Operation::Message(Delivery { subject, payload })));
        }
        "INFO" => Operation::Info(serde_json::from_str(rest).ok().context(FOREIGN)?),
        "PING" => Operation::Ping,
        "PONG" => Operation::Pong,
        "-ERR" => Operation::Error(rest.trim_matches('\'').into()),
        _ => bail!(FOREIGN),
    };
    buffer.advance(end + 1);
    Ok(Some(operation))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn operations_are_the_same_wherever_the_stream_is_cut() {
        let stream = b"INFO {\"max_payload\":7} \r\nMSG a.b 1 4\r\n\r\n\r\n\r\nPING\r\nMSG c 2 reply 0\r\n\r\n-ERR 'No'\r\n";
        for size in 1..stream.len() {
            let (mut buffer, mut seen) = (BytesMut::new(), vec![]);
            for part in stream.chunks(size) {
                buffer.extend(part);
                seen.extend(std::iter::from_fn(|| parse(&mut buffer).unwrap()).map(
                    |operation| match operation {
                        Operation::Info(info) => info.max_payload.to_string(),
                        Operation::Message(Delivery { subject, payload }) => {
                            format!("{subject:?}{}", payload.len())
                        }
                        Operation::Error(why) => why,
                        Operation::Ping | Operation::Pong => "ping".into(),
                    },
                ));
            }
            assert_eq!(seen, ["7", "b\"a.b\"4", "ping", "b\"c\"0", "No"]);
        }
    }

    #[test]
    fn what_is_foreign_or_too_large_is_an_error() {
        let endless = "x".repeat(MAX_LINE);
        for text in [
            "HTTP/1.1 400\r\n",
            "MSG a 1 99999999999\r\n",
            "MSG 1\r\n",
            "MSG a 1 1\r\nxyz\r\n",
            "INFO x\r\n",
            &endless,
        ] {
            assert!(parse(&mut text.into()).is_err(), "{text}");
        }
    }
}
