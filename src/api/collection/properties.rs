//! A topic's properties in CBOR (draft-ietf-core-coap-pubsub-21). Reading builds no tree, so nothing can nest.

use std::num::NonZeroU64;

use bytes::Bytes;
use ciborium::Value;
use minicbor::{Decoder, data::Type};

use super::{PS, link_to, listing::check_type};
use crate::{
    broker::{Properties, Topic},
    coap::{CONFIRM_AFTER_SECONDS, link},
    model::{format::PARENT_FORMAT, path::TopicPath},
    util::time::Timestamp,
};

/// `application/core-pubsub+cbor` and `application/cbor`.
pub const FORMAT: u16 = 606;
pub const KEYS_FORMAT: u16 = 60;
/// The longest resource-type and topic-type.
const MAX_TYPE_BYTES: usize = 255;
const DEFAULT_CHECK: u64 = CONFIRM_AFTER_SECONDS as u64;
const EPOCH_TAG: u64 = 1;
/// By key: the name, and what the value has to be.
const KEYS: [(&str, &str); 9] = [
    ("topic-name", "text"),
    ("topic-data", "text"),
    ("resource-type", "text of 1 to 255 bytes, without spaces or control characters"),
    ("topic-content-format", "a number from 0 to 65535"),
    ("topic-type", "text of at most 255 bytes, without control characters"),
    ("expiration-date", "tag 1 with the seconds since 1970"),
    ("max-subscribers", "a number from 0"),
    ("observer-check", "a number from 1"),
    ("initialize", "a byte string"),
];

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Map {
    pub name: Option<String>,
    pub data: Option<String>,
    pub properties: Properties,
    pub initialize: Option<Bytes>,
}

impl Map {
    pub fn parse(bytes: &[u8]) -> Result<Self, String> {
        let (mut decoder, mut map, mut seen) = (Decoder::new(bytes), Self::default(), vec![]);
        let length = decoder.map().map_err(|_| "the payload is no CBOR map")?;
        each(&mut decoder, length, |decoder| {
            let (key, (name, kind)) = key(decoder)?;
            if seen.contains(&key) {
                return Err(format!("{name} comes twice"));
            }
            seen.push(key);
            map.read(key, decoder).ok_or_else(|| format!("{name} has to be {kind}"))
        })?;
        Ok(map)
    }

    fn read(&mut self, key: u8, decoder: &mut Decoder<'_>) -> Option<()> {
        let label = |text: String| {
            (text.len() <= MAX_TYPE_BYTES && !text.contains(char::is_control)).then(|| text.into())
        };
        let is_word = |text: &String| !text.is_empty() && !text.contains(char::is_whitespace);
        let properties = &mut self.properties;
        match key {
            0 => self.name = Some(text(decoder)?),
            1 => self.data = Some(text(decoder)?),
            2 => properties.resource_type = Some(label(text(decoder).filter(is_word)?)?),
            3 => properties.format = Some(decoder.u16().ok()?),
            4 => properties.topic_type = Some(label(text(decoder)?)?),
            5 => properties.ends = Some(date(decoder)?),
            6 => properties.max_subscribers = Some(decoder.u64().ok()?),
            7 => properties.observer_check = Some(NonZeroU64::new(decoder.u64().ok()?)?),
            _ => {
                let mut bytes = vec![];
                decoder.bytes_iter().ok()?.try_for_each(|part| part.map(|part| bytes.extend(part))).ok()?;
                self.initialize = Some(bytes.into());
            }
        }
        Some(())
    }

    /// Whether it could be the configuration of `topic` from now on.
    pub fn check(&self, topic: &TopicPath, now: Timestamp) -> Result<(), String> {
        let Properties { resource_type, format, ends, .. } = &self.properties;
        resource_type.iter().try_for_each(|name| check_type(name))?;
        let why = if self.name.as_ref().is_some_and(|name| TopicPath::parse(name).as_ref() != Ok(topic)) {
            "topic-name never changes"
        } else if self.data.as_ref().is_some_and(|data| !names(data, topic)) {
            "topic-data is always /ps/ and the topic-name"
        } else if *format == Some(PARENT_FORMAT) {
            "content format 40 marks a parent, which has no configuration"
        } else if ends.is_some_and(|end| end <= now) {
            "expiration-date has passed"
        } else if self.initialize.is_some() && format.is_none() {
            "initialize needs topic-content-format"
        } else {
            return Ok(());
        };
        Err(why.into())
    }

    /// Whether the topic has each of these properties, with the same value.
    pub fn matches(&self, path: &TopicPath, topic: &Topic) -> bool {
        fn fits<T: PartialEq>(wanted: Option<T>, own: Option<T>) -> bool {
            wanted.is_none() || wanted == own
        }
        let (wanted, own) = (&self.properties, topic.settings());
        fits(self.name.as_deref(), Some(path.as_str()))
            && self.data.as_ref().is_none_or(|data| names(data, path))
            && fits(wanted.resource_type.as_deref(), Some(own.resource_type()))
            && fits(wanted.format, topic.fixed_format())
            && fits(wanted.topic_type.as_deref(), own.topic_type.as_deref())
            && fits(wanted.ends, own.ends)
            && fits(wanted.max_subscribers, own.max_subscribers)
            && fits(wanted.observer_check.map(NonZeroU64::get), Some(observer_check(topic)))
            && self.initialize.is_none()
    }
}

/// The array of a FETCH.
pub fn parse_keys(bytes: &[u8]) -> Result<Vec<u8>, String> {
    let (mut decoder, mut keys) = (Decoder::new(bytes), vec![]);
    let length = decoder.array().map_err(|_| "the payload is no CBOR array")?;
    each(&mut decoder, length, |decoder| key(decoder).map(|(key, _)| keys.push(key)))?;
    Ok(keys)
}

/// The topic's properties, or those among `keys`. `initialize` was a value, so it is not among them.
pub fn encode(path: &TopicPath, topic: &Topic, keys: Option<&[u8]>) -> Vec<u8> {
    let settings = topic.settings();
    let date = |end: Timestamp| {
        if end.0 % 1000 == 0 { end.seconds().into() } else { Value::Float(end.0 as f64 / 1000.0) }
    };
    let values: [Option<Value>; 8] = [
        Some(path.as_str().into()),
        Some(link_to(PS, path).into()),
        Some(settings.resource_type().into()),
        topic.fixed_format().map(Into::into),
        settings.topic_type.as_deref().map(Into::into),
        settings.ends.map(|end| Value::Tag(EPOCH_TAG, Box::new(date(end)))),
        settings.max_subscribers.map(Into::into),
        Some(observer_check(topic).into()),
    ];
    let wanted = (0_u8..).zip(values).filter(|(key, _)| keys.is_none_or(|keys| keys.contains(key)));
    crate::seal::cbor::encode(&Value::Map(
        wanted.filter_map(|(key, value)| Some((key.into(), value?))).collect(),
    ))
}

fn observer_check(topic: &Topic) -> u64 {
    topic.settings().observer_check.map_or(DEFAULT_CHECK, NonZeroU64::get)
}

/// Whether `uri` is that of the topic's data, percent-encoded or not.
fn names(uri: &str, topic: &TopicPath) -> bool {
    uri.strip_prefix("/ps/").is_some_and(|rest| {
        rest == topic.as_str() || link::decode_parts(rest, '/').iter().eq(topic.segments().map(str::as_bytes))
    })
}

/// Reads the items of the outermost map or array, which nothing may follow.
fn each<'a>(
    decoder: &mut Decoder<'a>,
    length: Option<u64>,
    mut read: impl FnMut(&mut Decoder<'a>) -> Result<(), String>,
) -> Result<(), String> {
    let mut count = 0;
    while length.map_or(!matches!(decoder.datatype(), Ok(Type::Break)), |length| count < length) {
        read(decoder)?;
        count += 1;
    }
    match decoder.position() + usize::from(length.is_none()) == decoder.input().len() {
        true => Ok(()),
        false => Err("bytes follow the CBOR item".into()),
    }
}

fn key(decoder: &mut Decoder<'_>) -> Result<(u8, (&'static str, &'static str)), String> {
    match decoder.u8() {
        Err(error) if error.is_end_of_input() => Err("the CBOR item is cut short".into()),
        key => {
            let known = key.ok().and_then(|key| Some((key, *KEYS.get(usize::from(key))?)));
            known.ok_or_else(|| "unknown key; those of properties are the numbers 0 to 8".into())
        }
    }
}

fn text(decoder: &mut Decoder<'_>) -> Option<String> {
    decoder.str_iter().ok()?.collect::<Result<_, _>>().ok()
}

fn date(decoder: &mut Decoder<'_>) -> Option<Timestamp> {
    decoder.tag().ok().filter(|tag| tag.as_u64() == EPOCH_TAG)?;
    let seconds = match decoder.datatype().ok()? {
        Type::F16 | Type::F32 | Type::F64 => decoder.f64().ok()?,
        _ => decoder.i64().ok()? as f64,
    };
    let date = Timestamp((seconds * 1000.0).round() as i64);
    (seconds.is_finite() && date <= Timestamp::NEVER).then_some(date)
}
