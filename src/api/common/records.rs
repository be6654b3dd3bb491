//! Arrays of records, in CBOR and in JSON.

use bytes::Bytes;
use data_encoding::BASE64;

use super::ApiError;
use crate::{
    broker::Record,
    coap::{Code, Options},
    model::record::WireRecord,
    util::time::Timestamp,
};

pub const JSON: u16 = 50;
pub const CBOR: u16 = 60;

/// The format that a request wants records in.
pub(super) fn format_of(options: &Options) -> Result<u16, ApiError> {
    match options.accept.unwrap_or(CBOR) {
        format @ (CBOR | JSON) => Ok(format),
        _ => Err(ApiError::new(Code::NOT_ACCEPTABLE, "records come in content format 60, CBOR, or 50, JSON")),
    }
}

pub fn encode(records: &[Record], format: u16, in_stream: bool) -> Vec<u8> {
    let mut body = Vec::new();
    // Writing to memory does not fail.
    if format == JSON {
        let entries = records.iter().map(|record| entry_of(record, in_stream, |bytes| BASE64.encode(bytes)));
        let _ = serde_json::to_writer(&mut body, &Vec::from_iter(entries));
    } else {
        let entries = records.iter().map(|record| entry_of(record, in_stream, Bytes::clone));
        let _ = ciborium::into_writer(&Vec::from_iter(entries), &mut body);
    }
    body
}

/// Gives `record` the form in which it travels. `payload` encodes its payload for the format in use.
pub fn entry_of<Payload>(
    record: &Record,
    in_stream: bool,
    payload: impl Fn(&Bytes) -> Payload,
) -> WireRecord<Payload> {
    WireRecord {
        topic: record.topic.clone(),
        ct: record.format,
        payload: payload(&record.payload),
        device: record.device.as_deref().map(Into::into),
        time: record.time.map(Timestamp::precisely),
        offset: in_stream.then_some(record.number),
    }
}

#[cfg(test)]
#[path = "records/released_format.rs"]
mod released_format;
