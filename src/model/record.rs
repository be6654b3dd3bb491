//! Records in the form in which the CoAP API sends them to clients.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::path::TopicPath;

/// One topic's value or one stream record, as an item of the CBOR array in a response. The field names are part of
/// the protocol. `Payload` lets the broker encode a borrowed payload.
#[derive(Serialize, Deserialize)]
pub struct WireRecord<Payload = Bytes> {
    pub topic: TopicPath,
    /// The payload's content format.
    pub ct: u16,
    pub payload: Payload,
    /// The name of the publishing device, if that is known.
    pub device: Option<Box<str>>,
    /// The time of the publish in RFC 3339, if that is known.
    pub time: Option<String>,
    /// The record's offset in its partition. Only a record of a stream has one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub offset: Option<i64>,
}

/// Decodes the payload of such a response. Returns `None` if it is malformed.
pub fn decode(cbor: &[u8]) -> Option<Vec<WireRecord>> {
    ciborium::from_reader(cbor).ok()
}
