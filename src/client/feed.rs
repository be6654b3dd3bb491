//! Reads records: the last values that match a filter, or a partition of a stream.

use std::time::Duration;

use super::{Client, ClientError};
use crate::{
    api::records::{self, Entry},
    coap::{Message, Options},
    path::{TopicFilter, TopicPath},
};

/// What fits into one Uri-Query option after `after=`.
const AFTER_BYTES: usize = 249;

pub struct Feed {
    /// As the user has given them.
    options: Options,
    place: Place,
    has_ended: bool,
}

enum Place {
    /// With the last topic that was read.
    Filter(TopicFilter, Option<TopicPath>),
    /// The offset to read next, and that at which reading ends.
    Stream { next: Option<i64>, end: Option<i64> },
}

impl Feed {
    /// `None` if the options name neither.
    pub fn at(options: &Options) -> anyhow::Result<Option<Self>> {
        let place = match options.path.strip_suffix(&[vec![]]).unwrap_or(&options.path) {
            [first, _] if first == b"streams" => Place::Stream { next: None, end: None },
            [_, rest @ ..] if rest.iter().any(TopicFilter::is_wildcard) => {
                Place::Filter(TopicFilter::from_segments(rest.iter().map(Vec::as_slice))?, None)
            }
            _ => return Ok(None),
        };
        Ok(Some(Self { options: options.clone(), place, has_ended: false }))
    }

    pub fn is_stream(&self) -> bool {
        matches!(self.place, Place::Stream { .. })
    }

    /// The next page of what is there now. A `limit` in the URL makes the first one the last.
    pub async fn page(&mut self, client: &mut Client) -> Result<Option<Vec<Entry>>, ClientError> {
        if self.has_ended {
            return Ok(None);
        }
        let is_limited = self.options.query.iter().any(|part| part.starts_with(b"limit="));
        let options = match &self.place {
            _ if is_limited => self.options.clone(),
            Place::Filter(_, None) => self.with(&[], ["limit=10000".into()]),
            Place::Filter(_, Some(last)) => {
                self.with(&["after"], parts_of(last).chain(["limit=10000".into()]))
            }
            Place::Stream { next, .. } => self.from(*next),
        };
        if let (Place::Stream { end: None, .. }, false) = (&self.place, is_limited) {
            let probe = self.with(&["from", "since"], ["from=latest".into()]);
            self.place = Place::Stream { next: None, end: Some(next_offset(&client.get(&probe).await?)?) };
        }
        let response = client.get(&options).await?;
        let entries = self.take(&response)?;
        self.has_ended = match &mut self.place {
            Place::Filter(_, last) => {
                *last = entries.last().map(|entry| entry.topic.clone());
                last.is_none() || is_limited
            }
            Place::Stream { next, end } => {
                *next = Some(next_offset(&response)?);
                *next >= *end
            }
        };
        Ok(Some(entries))
    }

    pub async fn subscribe(&mut self, client: &mut Client) -> Result<(), ClientError> {
        if !self.is_stream() {
            return client.subscribe(self.options.clone()).await;
        }
        // As an offset, the start still means the same after a reconnection.
        let next = Some(next_offset(&client.get(&self.with(&["limit"], ["limit=0".into()])).await?)?);
        self.place = Place::Stream { next, end: None };
        client.subscribe(self.from(next)).await
    }

    /// The next batch. A stream goes on where it was, also across a crash of the broker, and repeats nothing.
    pub async fn next(
        &mut self,
        client: &mut Client,
        keepalive: Duration,
    ) -> Result<Vec<Entry>, ClientError> {
        let mut entries = self.take(&client.next(keepalive).await?.value?)?;
        if let Place::Stream { next, .. } = &mut self.place {
            entries.retain(|entry| entry.offset >= *next);
            *next = entries.last().and_then(|entry| entry.offset?.checked_add(1)).or(*next);
            let next = *next;
            client.resume_with(self.from(next));
        }
        Ok(entries)
    }

    fn take(&self, response: &Message) -> Result<Vec<Entry>, ClientError> {
        let entries =
            records::decode(&response.payload).ok_or(ClientError::Protocol("it sent no array of records"))?;
        match &self.place {
            Place::Filter(filter, _) if !entries.iter().all(|entry| filter.matches(&entry.topic)) => {
                Err(ClientError::Protocol("it sent a topic that was not asked for"))
            }
            _ => Ok(entries),
        }
    }

    fn from(&self, offset: Option<i64>) -> Options {
        offset.map_or_else(
            || self.options.clone(),
            |offset| self.with(&["from", "since"], [format!("from={offset}")]),
        )
    }

    /// The user's options, without the parameters of these names and with some others.
    fn with(&self, replaced: &[&str], parts: impl IntoIterator<Item = String>) -> Options {
        let mut options = self.options.clone();
        options
            .query
            .retain(|part| !replaced.iter().any(|name| part.starts_with(format!("{name}=").as_bytes())));
        options.query.extend(parts.into_iter().map(String::into_bytes));
        options
    }
}

fn parts_of(topic: &TopicPath) -> impl Iterator<Item = String> {
    let mut rest = topic.as_str();
    std::iter::from_fn(move || {
        let part;
        (part, rest) = rest.split_at(rest.floor_char_boundary(AFTER_BYTES));
        (!part.is_empty()).then(|| format!("after={part}"))
    })
}

fn next_offset(response: &Message) -> Result<i64, ClientError> {
    let etag = response.options.etags.first().and_then(|etag| etag.as_bytes().try_into().ok());
    etag.map(i64::from_be_bytes).ok_or(ClientError::Protocol("it did not say where the stream goes on"))
}
