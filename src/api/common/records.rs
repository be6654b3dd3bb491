//! Arrays of records in CBOR and in JSON, which are the bodies of wildcard reads, stream reads and their notifications.

use bytes::Bytes;
use data_encoding::BASE64;

use super::error::ApiError;
use crate::{
    broker::Record,
    coap::{Code, Options},
    model::record::WireRecord,
    util::time::Timestamp,
};

/// The content formats `application/json` and `application/cbor`.
pub const JSON: u16 = 50;
pub const CBOR: u16 = 60;

/// Where a record comes from, which decides whether it is sent with an offset.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum RecordKind {
    /// The value of a topic, which has no offset.
    Value,
    /// A record of a stream's partition, whose number is its offset.
    Stream,
}

/// The content format in which a request wants records. The default is CBOR.
pub fn accepted_format(options: &Options) -> Result<u16, ApiError> {
    match options.accept.unwrap_or(CBOR) {
        format @ (CBOR | JSON) => Ok(format),
        _ => Err(ApiError::new(Code::NOT_ACCEPTABLE, "records come in content format 60, CBOR, or 50, JSON")),
    }
}

/// Encodes `records` as one array in `format`, which is [`JSON`] or [`CBOR`]. JSON carries payloads in base64.
pub fn encode(records: &[Record], format: u16, kind: RecordKind) -> Vec<u8> {
    let mut body = Vec::new();
    // The results are ignored because writing to memory does not fail.
    if format == JSON {
        let entries = records.iter().map(|record| to_wire(record, kind, |bytes| BASE64.encode(bytes)));
        let _ = serde_json::to_writer(&mut body, &Vec::from_iter(entries));
    } else {
        let entries = records.iter().map(|record| to_wire(record, kind, Bytes::clone));
        let _ = ciborium::into_writer(&Vec::from_iter(entries), &mut body);
    }
    body
}

/// Gives `record` the form in which it is sent. `encode_payload` converts its payload for the format in use.
pub fn to_wire<Payload>(
    record: &Record,
    kind: RecordKind,
    encode_payload: impl Fn(&Bytes) -> Payload,
) -> WireRecord<Payload> {
    WireRecord {
        topic: record.topic.clone(),
        ct: record.format,
        payload: encode_payload(&record.payload),
        device: record.device.as_deref().map(Into::into),
        time: record.time.map(Timestamp::to_rfc3339_millis),
        offset: (kind == RecordKind::Stream).then_some(record.number),
    }
}

#[cfg(test)]
mod released_format;
