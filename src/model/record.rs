//! Records in the form in which the CoAP API sends them to clients.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::path::TopicPath;

/// A record as it travels. Its field names are part of the protocol.
#[derive(Serialize, Deserialize)]
pub struct WireRecord<Payload = Bytes> {
    pub topic: TopicPath,
    pub ct: u16,
    pub payload: Payload,
    pub device: Option<Box<str>>,
    /// In RFC 3339.
    pub time: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub offset: Option<i64>,
}

pub fn decode(cbor: &[u8]) -> Option<Vec<WireRecord>> {
    ciborium::from_reader(cbor).ok()
}
