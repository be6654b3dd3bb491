//! A topic's properties in CBOR (draft-ietf-core-coap-pubsub-21).
//!
//! The parsers read items straight from the bytes and build no tree, so nested input cannot exhaust the stack. Their
//! errors are diagnostics for a 4.00.

use std::num::NonZeroU64;

use bytes::Bytes;
use ciborium::Value;
use minicbor::{Decoder, data::Type};

use crate::{
    api::common::{
        links::check_resource_type,
        uri::{PS, topic_uri},
    },
    broker::{Properties, Topic},
    coap::{CONFIRM_AFTER_SECONDS, link},
    model::{format::PARENT_FORMAT, path::TopicPath},
    util::time::Timestamp,
};

/// The content format of a map of properties, `application/core-pubsub+cbor`.
pub const FORMAT: u16 = 606;
/// The content format of an array of keys, `application/cbor`.
pub const KEYS_FORMAT: u16 = 60;
/// The most bytes of a map apart from its `initialize`, and of an array of keys. A larger request gets 4.13.
pub const MAX_MAP_BYTES: usize = 8192;
/// The most bytes of a resource-type and of a topic-type. A longer one gets 4.00.
const MAX_TYPE_BYTES: usize = 255;
/// The observer-check of a topic that has set none, in seconds.
const DEFAULT_OBSERVER_CHECK: u64 = CONFIRM_AFTER_SECONDS as u64;
/// The CBOR tag of a time in seconds since 1970 (RFC 8949 3.4.2).
const EPOCH_TAG: u64 = 1;

/// A map of properties as a request sends it. A property that the map leaves out is `None`.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct PropertyMap {
    /// The topic-name.
    pub name: Option<String>,
    /// The topic-data, which is the URI of the topic's value.
    pub data: Option<String>,
    /// The properties that the broker stores.
    pub properties: Properties,
    /// The topic's first value.
    pub initialize: Option<Bytes>,
}

impl PropertyMap {
    pub fn parse(bytes: &[u8]) -> Result<Self, String> {
        let mut decoder = Decoder::new(bytes);
        let mut map = Self::default();
        let mut seen_keys = vec![];
        let length = decoder.map().map_err(|_| "the payload is no CBOR map")?;
        read_items(&mut decoder, length, |decoder| {
            let Property { key, name, expected } = read_key(decoder)?;
            if seen_keys.contains(&key) {
                return Err(format!("{name} comes twice"));
            }
            seen_keys.push(key);
            map.read_value(key, decoder).ok_or_else(|| format!("{name} has to be {expected}"))
        })?;
        Ok(map)
    }

    /// Reads the value of the property with `key`, or returns `None` if that value is not valid.
    fn read_value(&mut self, key: u8, decoder: &mut Decoder<'_>) -> Option<()> {
        let is_word = |text: &String| !text.is_empty() && !text.contains(char::is_whitespace);
        let properties = &mut self.properties;
        match key {
            TOPIC_NAME => self.name = Some(read_text(decoder)?),
            TOPIC_DATA => self.data = Some(read_text(decoder)?),
            RESOURCE_TYPE => properties.resource_type = Some(read_type(decoder).filter(is_word)?.into()),
            CONTENT_FORMAT => properties.format = Some(decoder.u16().ok()?),
            TOPIC_TYPE => properties.topic_type = Some(read_type(decoder)?.into()),
            EXPIRATION_DATE => properties.ends = Some(read_date(decoder)?),
            MAX_SUBSCRIBERS => properties.max_subscribers = Some(decoder.u64().ok()?),
            OBSERVER_CHECK => properties.observer_check = Some(NonZeroU64::new(decoder.u64().ok()?)?),
            INITIALIZE => self.initialize = Some(read_bytes(decoder)?),
            _ => return None,
        }
        Some(())
    }

    /// Checks that the map can become the configuration of `topic` at the time `now`.
    pub fn check(&self, topic: &TopicPath, now: Timestamp) -> Result<(), String> {
        let Properties { resource_type, format, ends, .. } = &self.properties;
        if let Some(resource_type) = resource_type {
            check_resource_type(resource_type)?;
        }
        if self.name.as_ref().is_some_and(|name| TopicPath::parse(name).as_ref() != Ok(topic)) {
            return Err("topic-name never changes".into());
        }
        if self.data.as_ref().is_some_and(|data| !is_data_uri(data, topic)) {
            return Err("topic-data is always /ps/ and the topic-name".into());
        }
        if *format == Some(PARENT_FORMAT) {
            return Err("content format 40 marks a parent, which has no configuration".into());
        }
        if ends.is_some_and(|end| end <= now) {
            return Err("expiration-date has passed".into());
        }
        if self.initialize.is_some() && format.is_none() {
            return Err("initialize needs topic-content-format".into());
        }
        Ok(())
    }

    /// Whether the topic has each property of this map, with the same value.
    pub fn matches(&self, path: &TopicPath, topic: &Topic) -> bool {
        fn agrees<T: PartialEq>(required: Option<T>, actual: Option<T>) -> bool {
            required.is_none() || required == actual
        }
        let required = &self.properties;
        let actual = topic.settings();
        agrees(self.name.as_deref(), Some(path.as_str()))
            && self.data.as_ref().is_none_or(|data| is_data_uri(data, path))
            && agrees(required.resource_type.as_deref(), Some(actual.resource_type()))
            && agrees(required.format, topic.fixed_format())
            && agrees(required.topic_type.as_deref(), actual.topic_type.as_deref())
            && agrees(required.ends, actual.ends)
            && agrees(required.max_subscribers, actual.max_subscribers)
            && agrees(required.observer_check.map(NonZeroU64::get), Some(observer_check(topic)))
            && self.initialize.is_none()
    }
}

/// Parses the array of keys with which a FETCH selects properties.
pub fn parse_keys(bytes: &[u8]) -> Result<Vec<u8>, String> {
    let mut decoder = Decoder::new(bytes);
    let mut keys = vec![];
    let length = decoder.array().map_err(|_| "the payload is no CBOR array")?;
    read_items(&mut decoder, length, |decoder| {
        keys.push(read_key(decoder)?.key);
        Ok(())
    })?;
    Ok(keys)
}

/// Encodes the topic's properties, or only those with one of `keys`. `initialize` is never among them, because it
/// became the topic's value.
pub fn encode(path: &TopicPath, topic: &Topic, keys: Option<&[u8]>) -> Vec<u8> {
    let settings = topic.settings();
    let values: [(u8, Option<Value>); 8] = [
        (TOPIC_NAME, Some(path.as_str().into())),
        (TOPIC_DATA, Some(topic_uri(PS, path).into())),
        (RESOURCE_TYPE, Some(settings.resource_type().into())),
        (CONTENT_FORMAT, topic.fixed_format().map(Into::into)),
        (TOPIC_TYPE, settings.topic_type.as_deref().map(Into::into)),
        (EXPIRATION_DATE, settings.ends.map(encode_date)),
        (MAX_SUBSCRIBERS, settings.max_subscribers.map(Into::into)),
        (OBSERVER_CHECK, Some(observer_check(topic).into())),
    ];
    let mut entries = vec![];
    for (key, value) in values {
        if let Some(value) = value
            && keys.is_none_or(|keys| keys.contains(&key))
        {
            entries.push((key.into(), value));
        }
    }
    crate::seal::cbor::encode(&Value::Map(entries))
}

// The keys that the draft assigns.
const TOPIC_NAME: u8 = 0;
const TOPIC_DATA: u8 = 1;
const RESOURCE_TYPE: u8 = 2;
const CONTENT_FORMAT: u8 = 3;
const TOPIC_TYPE: u8 = 4;
const EXPIRATION_DATE: u8 = 5;
const MAX_SUBSCRIBERS: u8 = 6;
const OBSERVER_CHECK: u8 = 7;
const INITIALIZE: u8 = 8;

/// A property's key, and how diagnostics speak of it.
struct Property {
    key: u8,
    name: &'static str,
    /// What a valid value looks like.
    expected: &'static str,
}

impl Property {
    fn with_key(key: u8) -> Option<Self> {
        let (name, expected) = match key {
            TOPIC_NAME => ("topic-name", "text"),
            TOPIC_DATA => ("topic-data", "text"),
            RESOURCE_TYPE => {
                ("resource-type", "text of 1 to 255 bytes, without spaces or control characters")
            }
            CONTENT_FORMAT => ("topic-content-format", "a number from 0 to 65535"),
            TOPIC_TYPE => ("topic-type", "text of at most 255 bytes, without control characters"),
            EXPIRATION_DATE => ("expiration-date", "tag 1 with the seconds since 1970"),
            MAX_SUBSCRIBERS => ("max-subscribers", "a number from 0"),
            OBSERVER_CHECK => ("observer-check", "a number from 1"),
            INITIALIZE => ("initialize", "a byte string"),
            _ => return None,
        };
        Some(Self { key, name, expected })
    }
}

fn observer_check(topic: &Topic) -> u64 {
    topic.settings().observer_check.map_or(DEFAULT_OBSERVER_CHECK, NonZeroU64::get)
}

/// Whether `uri` is that of the topic's data, percent-encoded or not.
fn is_data_uri(uri: &str, topic: &TopicPath) -> bool {
    let Some(name) = uri.strip_prefix("/ps/") else { return false };
    name == topic.as_str() || link::decode_parts(name, '/').iter().eq(topic.segments().map(str::as_bytes))
}

/// Calls `read_item` for each item of the outermost map or array, and checks that nothing follows that. `length` is
/// `None` for an indefinite length.
fn read_items<'a>(
    decoder: &mut Decoder<'a>,
    length: Option<u64>,
    mut read_item: impl FnMut(&mut Decoder<'a>) -> Result<(), String>,
) -> Result<(), String> {
    let end = match length {
        Some(length) => {
            for _ in 0..length {
                read_item(decoder)?;
            }
            decoder.position()
        }
        None => {
            while !matches!(decoder.datatype(), Ok(Type::Break)) {
                read_item(decoder)?;
            }
            // The break marker takes one byte.
            decoder.position() + 1
        }
    };
    if end == decoder.input().len() { Ok(()) } else { Err("bytes follow the CBOR item".into()) }
}

fn read_key(decoder: &mut Decoder<'_>) -> Result<Property, String> {
    let property = match decoder.u8() {
        Ok(key) => Property::with_key(key),
        Err(error) if error.is_end_of_input() => return Err("the CBOR item is cut short".into()),
        Err(_) => None,
    };
    property.ok_or_else(|| "unknown key; those of properties are the numbers 0 to 8".into())
}

fn read_text(decoder: &mut Decoder<'_>) -> Option<String> {
    decoder.str_iter().ok()?.collect::<Result<_, _>>().ok()
}

/// Reads a resource-type or a topic-type.
fn read_type(decoder: &mut Decoder<'_>) -> Option<String> {
    read_text(decoder).filter(|text| text.len() <= MAX_TYPE_BYTES && !text.contains(char::is_control))
}

fn read_bytes(decoder: &mut Decoder<'_>) -> Option<Bytes> {
    let mut bytes = vec![];
    for chunk in decoder.bytes_iter().ok()? {
        bytes.extend_from_slice(chunk.ok()?);
    }
    Some(bytes.into())
}

fn read_date(decoder: &mut Decoder<'_>) -> Option<Timestamp> {
    if decoder.tag().ok()?.as_u64() != EPOCH_TAG {
        return None;
    }
    let seconds = match decoder.datatype().ok()? {
        Type::F16 | Type::F32 | Type::F64 => decoder.f64().ok()?,
        _ => decoder.i64().ok()? as f64,
    };
    let date = Timestamp((seconds * 1000.0).round() as i64);
    (seconds.is_finite() && date <= Timestamp::NEVER).then_some(date)
}

/// Whole seconds are encoded as an integer, and any other time as a float.
fn encode_date(date: Timestamp) -> Value {
    let seconds =
        if date.0 % 1000 == 0 { date.seconds().into() } else { Value::Float(date.0 as f64 / 1000.0) };
    Value::Tag(EPOCH_TAG, Box::new(seconds))
}
