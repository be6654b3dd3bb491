//! Arrays of records, as a device gets them.

use ciborium::Value;

use super::{Device, Message, get};

#[derive(Debug, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Record {
    pub topic: String,
    pub ct: u16,
    payload: Value,
    pub device: Option<String>,
    pub time: Option<String>,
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

pub fn records(cbor: &[u8]) -> Vec<Record> {
    ciborium::from_reader(cbor).unwrap()
}

/// Such as `a/b=1 a/c=2`.
pub fn summary(records: &[Record]) -> String {
    records.iter().map(|record| format!("{}={}", record.topic, record.text())).collect::<Vec<_>>().join(" ")
}

pub fn offsets(records: &[Record]) -> Vec<i64> {
    records.iter().map(|record| record.offset.unwrap()).collect()
}

impl Device {
    #[track_caller]
    pub fn records(&mut self, uri: &str) -> Vec<Record> {
        records(&self.download(get(uri)))
    }

    /// Publishes each of `a/b=1 a/c=2` in turn.
    #[track_caller]
    pub fn publish(&mut self, values: &str) {
        for (topic, value) in values.split(' ').map(|pair| pair.split_once('=').unwrap()) {
            let answer = self.ask(super::put(&format!("/ps/{topic}"), value));
            assert!(answer.code().starts_with('2'), "{} {}", answer.code(), answer.text());
        }
    }

    /// The whole batch that `first` begins.
    #[track_caller]
    pub fn batch(&mut self, first: Message, uri: &str) -> Vec<Record> {
        let first = first.has("2.05");
        assert!(first.is(coap_lite::MessageType::Confirmable) && first.number(super::OBSERVE).is_some());
        self.last_batch = first.etag();
        records(&self.download_rest(first, &get(uri)))
    }

    /// Observes `uri`, and returns the first batch.
    #[track_caller]
    pub fn observe_feed(&mut self, uri: &str) -> Vec<Record> {
        let first = self.ask(super::observe(uri));
        self.batch(first, uri)
    }

    /// The batches that come next, until they make `count` records.
    #[track_caller]
    pub fn next_records(&mut self, uri: &str, count: usize) -> Vec<Record> {
        let mut all = vec![];
        while all.len() < count {
            let first = self.notified();
            // A copy, from while it was not listening.
            if first.clone().has("2.05").etag() != self.last_batch {
                all.extend(self.batch(first, uri));
            }
        }
        all
    }
}
