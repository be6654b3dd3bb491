//! Arrays of records, in CBOR and in JSON.

use bytes::Bytes;
use data_encoding::BASE64;
use serde::{Deserialize, Serialize};

use super::Refused;
use crate::{
    broker::Record,
    coap::{Code, Options},
    path::TopicPath,
    time::Timestamp,
};

pub const JSON: u16 = 50;
pub const CBOR: u16 = 60;

/// A record as it travels. Its field names are part of the protocol.
#[derive(Serialize, Deserialize)]
pub struct Entry<Payload = Bytes> {
    pub topic: TopicPath,
    pub ct: u16,
    pub payload: Payload,
    pub device: Option<Box<str>>,
    /// In RFC 3339.
    pub time: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub offset: Option<i64>,
}

impl<Payload> Entry<Payload> {
    pub fn of(record: &Record, in_stream: bool, payload: impl Fn(&Bytes) -> Payload) -> Self {
        Self {
            topic: record.topic.clone(),
            ct: record.format,
            payload: payload(&record.payload),
            device: record.device.as_deref().map(Into::into),
            time: record.time.map(Timestamp::precisely),
            offset: in_stream.then_some(record.number),
        }
    }
}

/// The format that a request wants records in.
pub(super) fn format_of(options: &Options) -> Result<u16, Refused> {
    match options.accept.unwrap_or(CBOR) {
        format @ (CBOR | JSON) => Ok(format),
        _ => Err(Refused::new(Code::NOT_ACCEPTABLE, "records come in content format 60, CBOR, or 50, JSON")),
    }
}

pub fn encode(records: &[Record], format: u16, in_stream: bool) -> Vec<u8> {
    let mut body = Vec::new();
    // Writing to memory does not fail.
    if format == JSON {
        let entries = records.iter().map(|record| Entry::of(record, in_stream, |bytes| BASE64.encode(bytes)));
        let _ = serde_json::to_writer(&mut body, &Vec::from_iter(entries));
    } else {
        let entries = records.iter().map(|record| Entry::of(record, in_stream, Bytes::clone));
        let _ = ciborium::into_writer(&Vec::from_iter(entries), &mut body);
    }
    body
}

pub fn decode(cbor: &[u8]) -> Option<Vec<Entry>> {
    ciborium::from_reader(cbor).ok()
}

#[cfg(test)]
mod released_format;
