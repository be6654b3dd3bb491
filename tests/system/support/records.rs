//! Publishing several values, and reading feeds: wildcards and streams, which answer with arrays of records.
//!
//! Tests write topics and values as one text, such as `a/b=1 a/c=2`. [`Device::publish`] takes that form, and
//! [`summary`] returns it.

use ciborium::Value;

use super::{Device, Message, get};

/// One publish, as a wildcard or a stream returns it.
#[derive(Debug, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Record {
    pub topic: String,
    /// The content format.
    pub ct: u16,
    payload: Value,
    /// The publisher's name.
    pub device: Option<String>,
    pub time: Option<String>,
    /// The offset in the partition. Only the records of a stream have one.
    pub offset: Option<i64>,
}

impl Record {
    pub fn payload(&self) -> &[u8] {
        self.payload.as_bytes().unwrap()
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(self.payload()).into()
    }
}

/// Decodes a CBOR array of records.
pub fn records(cbor: &[u8]) -> Vec<Record> {
    ciborium::from_reader(cbor).unwrap()
}

/// Returns the topics and values of `records` as a text such as `a/b=1 a/c=2`.
pub fn summary(records: &[Record]) -> String {
    records.iter().map(|record| format!("{}={}", record.topic, record.text())).collect::<Vec<_>>().join(" ")
}

pub fn offsets(records: &[Record]) -> Vec<i64> {
    records.iter().map(|record| record.offset.unwrap()).collect()
}

impl Device {
    /// Reads a wildcard or a stream once, without subscribing.
    #[track_caller]
    pub fn records(&mut self, uri: &str) -> Vec<Record> {
        records(&self.download(get(uri)))
    }

    /// Publishes each value of a text such as `a/b=1 a/c=2` in turn, and checks that it is accepted.
    #[track_caller]
    pub fn publish(&mut self, values: &str) {
        for (topic, value) in values.split(' ').map(|pair| pair.split_once('=').unwrap()) {
            let answer = self.ask(super::put(&format!("/ps/{topic}"), value));
            assert!(answer.code().starts_with('2'), "{} {}", answer.code(), answer.text());
        }
    }

    /// Returns the records of the notification `first`, and fetches its later blocks from `uri` if it has
    /// any.
    #[track_caller]
    pub fn batch(&mut self, first: Message, uri: &str) -> Vec<Record> {
        let first = first.has("2.05");
        assert!(first.is(coap_lite::MessageType::Confirmable) && first.number(super::OBSERVE).is_some());
        self.last_batch = first.etag();
        records(&self.download_rest(first, &get(uri)))
    }

    /// Subscribes to a wildcard or a stream, and returns the first batch.
    #[track_caller]
    pub fn observe_feed(&mut self, uri: &str) -> Vec<Record> {
        let first = self.ask(super::observe(uri));
        self.batch(first, uri)
    }

    /// Takes the next batches of the subscription to `uri`, until they hold at least `count` records.
    #[track_caller]
    pub fn next_records(&mut self, uri: &str, count: usize) -> Vec<Record> {
        let mut all = vec![];
        while all.len() < count {
            let first = self.notified();
            // The broker retransmits a batch that was acknowledged late. Such a duplicate has the last ETag.
            if first.clone().has("2.05").etag() != self.last_batch {
                all.extend(self.batch(first, uri));
            }
        }
        all
    }
}
