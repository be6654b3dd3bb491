//! The CBOR API of draft-ietf-core-coap-pubsub-21.
//!
//! The keys of a topic's map are 0 topic-name, 1 topic-data, 2 resource-type, 3 topic-content-format, 4
//! topic-type, 5 expiration-date, 6 max-subscribers, 7 observer-check and 8 initialize.

mod examples;
mod properties;
mod refusals;

use std::time::{SystemTime, UNIX_EPOCH};

use ciborium::Value;

use crate::support::*;

/// Builds a CBOR map, as in `map! {0 => "name", 3 => 50}`.
macro_rules! map {
    ($($key:expr => $value:expr),* $(,)?) => {
        ciborium::Value::Map(vec![$((ciborium::Value::from($key), ciborium::Value::from($value))),*])
    };
}
pub(crate) use map;

const FETCH: u8 = 5;
const IPATCH: u8 = 7;

pub fn encode(value: &Value) -> Vec<u8> {
    let mut bytes = vec![];
    ciborium::into_writer(value, &mut bytes).unwrap();
    bytes
}

pub fn decode(bytes: &[u8]) -> Value {
    ciborium::from_reader(bytes).unwrap()
}

/// Returns a request whose payload is `map`, in the API's content format.
fn with_map(method: u8, uri: &str, map: Value) -> Message {
    request(method, uri).uint(FORMAT, 606).payload(encode(&map))
}

/// Returns a request that creates a topic.
pub fn make(map: Value) -> Message {
    with_map(2, "/topics", map)
}

/// Returns a request that replaces all properties of the topic at `location`.
fn replace(location: &str, map: Value) -> Message {
    with_map(2, location, map)
}

/// Returns a request that changes only the properties in `map`.
pub fn patch(location: &str, map: Value) -> Message {
    with_map(IPATCH, location, map)
}

/// Creates a topic and returns its location.
#[track_caller]
fn create_topic(device: &mut Device, map: Value) -> String {
    device.ask(make(map)).has("2.01").location()
}

/// Checks the code and the content format of `response`, and decodes its map.
#[track_caller]
fn map_of(response: Message, code: &str) -> Value {
    let response = response.has(code);
    assert_eq!(response.number(FORMAT), Some(606));
    decode(&response.0.payload)
}

/// Returns the CBOR date that lies `seconds` from now.
pub fn in_seconds(seconds: i64) -> Value {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() as i64;
    Value::Tag(1, Box::new((now + seconds).into()))
}

fn bytes(text: &str) -> Value {
    Value::Bytes(text.into())
}
