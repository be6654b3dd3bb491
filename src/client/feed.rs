//! Reads records: the last values that match a filter, or the partitions of a stream.

use std::{collections::VecDeque, time::Duration};

use anyhow::ensure;

use super::{Client, ClientError};
use crate::{
    coap::{Message, Options, link},
    model::{
        filter::TopicFilter,
        limits::MAX_PARTITIONS,
        path::TopicPath,
        record::{self, WireRecord},
    },
};

/// What fits into one Uri-Query option after `after=`.
const AFTER_BYTES: usize = 249;

/// What a URL names. Without `partition`, that is all partitions of a stream.
pub struct FeedReader(VecDeque<Strand>);

/// Records, with the partition that they are from.
pub type RecordPage = (Vec<WireRecord>, Option<u16>);

/// A filter, or one partition.
struct Strand {
    options: Options,
    place: Place,
}

enum Place {
    /// With the last topic that was read.
    Filter(TopicFilter, Option<TopicPath>),
    /// The offset to read next, and that at which reading ends.
    Partition { next: Option<i64>, end: Option<i64> },
}

impl FeedReader {
    /// `None` if the options name neither a filter nor a stream.
    pub fn at(options: &Options) -> anyhow::Result<Option<Self>> {
        let place = match options.path.strip_suffix(&[vec![]]).unwrap_or(&options.path) {
            [first, _] if first == b"streams" => Place::Partition { next: None, end: None },
            [_, rest @ ..] if rest.iter().any(TopicFilter::is_wildcard) => {
                Place::Filter(TopicFilter::from_segments(rest.iter().map(Vec::as_slice))?, None)
            }
            _ => return Ok(None),
        };
        Ok(Some(Self([Strand { options: options.clone(), place }].into())))
    }

    pub fn is_stream(&self) -> bool {
        self.0.iter().any(|strand| matches!(strand.place, Place::Partition { .. }))
    }

    /// Finds out which partitions there are. It comes before all else.
    pub async fn survey(&mut self, client: &mut Client) -> anyhow::Result<()> {
        let whole = self.0.front().filter(|whole| self.is_stream() && partition_of(&whole.options).is_none());
        let Some(whole) = whole else { return Ok(()) };
        let name = String::from_utf8_lossy(whole.options.path.get(1).map_or(&[], Vec::as_slice));
        let listing = client.get(&Options { path: vec![b"streams".into()], ..Options::default() }).await?;
        let own = link::parse(&listing.payload)
            .into_iter()
            .flatten()
            .find(|link| link.target == format!("/streams/{name}"));
        // If it is not listed, the request for it will say why.
        let count = own.and_then(|link| link.values("partitions").next()?.parse().ok()).unwrap_or(1);
        ensure!(
            count == 1 || parameter(&whole.options, "from").is_none_or(|from| from.parse::<i64>().is_err()),
            "the stream has {count} partitions, each with its own offsets; add partition=N to the URL"
        );
        let strand = |number: u16| Strand {
            options: whole.with(&[], [format!("partition={number}")]),
            place: Place::Partition { next: None, end: None },
        };
        self.0 = (0..MAX_PARTITIONS.min(count)).map(strand).collect();
        Ok(())
    }

    /// The next page of what is there now. With a `limit` in the URL, each partition has one page.
    pub async fn page(&mut self, client: &mut Client) -> Result<Option<RecordPage>, ClientError> {
        let Some(mut strand) = self.0.pop_front() else { return Ok(None) };
        let ((entries, goes_on), partition) = (strand.page(client).await?, partition_of(&strand.options));
        if goes_on {
            self.0.push_front(strand);
        }
        Ok(Some((entries, partition)))
    }

    pub async fn subscribe(&mut self, client: &mut Client) -> Result<(), ClientError> {
        for strand in &mut self.0 {
            // As an offset, the start still means the same after a reconnection.
            let probe = strand.with(&["limit"], ["limit=0".into()]);
            if let Place::Partition { next, .. } = &mut strand.place {
                *next = Some(next_offset(&client.get(&probe).await?)?);
            }
            client.subscribe(strand.onward()).await?;
        }
        Ok(())
    }

    /// The next batch. A stream goes on where it was, also across a crash of the broker, and repeats nothing.
    pub async fn next(
        &mut self,
        client: &mut Client,
        keepalive: Duration,
    ) -> Result<RecordPage, ClientError> {
        let notified = client.next(keepalive).await?;
        let partition = partition_of(&notified.options);
        let strand = self.0.iter_mut().find(|strand| partition_of(&strand.options) == partition);
        let strand = strand.ok_or(ClientError::NoSubscription)?;
        let mut entries = strand.take(&notified.value?)?;
        if let Place::Partition { next, .. } = &mut strand.place {
            entries.retain(|entry| entry.offset >= *next);
            *next = entries.last().and_then(|entry| entry.offset?.checked_add(1)).or(*next);
            client.resume_with(&notified.options, strand.onward());
        }
        Ok((entries, partition))
    }
}

impl Strand {
    /// Also tells whether a further page follows.
    async fn page(&mut self, client: &mut Client) -> Result<(Vec<WireRecord>, bool), ClientError> {
        if parameter(&self.options, "limit").is_some() {
            return Ok((self.take(&client.get(&self.options).await?)?, false));
        }
        let probe = self.with(&["from", "since"], ["from=latest".into()]);
        if let Place::Partition { end: end @ None, .. } = &mut self.place {
            *end = Some(next_offset(&client.get(&probe).await?)?);
        }
        let mut options = self.onward();
        options.query.push(b"limit=10000".into());
        let response = client.get(&options).await?;
        let entries = self.take(&response)?;
        let goes_on = match &mut self.place {
            Place::Filter(_, last) => {
                *last = entries.last().map(|entry| entry.topic.clone());
                last.is_some()
            }
            Place::Partition { next, end } => {
                *next = Some(next_offset(&response)?);
                *next < *end
            }
        };
        Ok((entries, goes_on))
    }

    fn take(&self, response: &Message) -> Result<Vec<WireRecord>, ClientError> {
        let entries =
            record::decode(&response.payload).ok_or(ClientError::Protocol("it sent no array of records"))?;
        match &self.place {
            Place::Filter(filter, _) if !entries.iter().all(|entry| filter.matches(&entry.topic)) => {
                Err(ClientError::Protocol("it sent a topic that was not asked for"))
            }
            _ => Ok(entries),
        }
    }

    /// The options that ask for what follows its place.
    fn onward(&self) -> Options {
        match &self.place {
            Place::Filter(_, Some(last)) => self.with(&["after"], parts_of(last)),
            Place::Partition { next: Some(next), .. } => {
                self.with(&["from", "since"], [format!("from={next}")])
            }
            _ => self.options.clone(),
        }
    }

    /// Its options, without the parameters of these names and with some others.
    fn with(&self, replaced: &[&str], parts: impl IntoIterator<Item = String>) -> Options {
        let mut options = self.options.clone();
        options.query.retain(|part| !replaced.iter().any(|name| value_of(part, name).is_some()));
        options.query.extend(parts.into_iter().map(String::into_bytes));
        options
    }
}

fn value_of<'a>(part: &'a [u8], name: &str) -> Option<&'a str> {
    str::from_utf8(part).ok()?.strip_prefix(name)?.strip_prefix('=')
}

fn parameter<'a>(options: &'a Options, name: &str) -> Option<&'a str> {
    options.query.iter().find_map(|part| value_of(part, name))
}

fn partition_of(options: &Options) -> Option<u16> {
    parameter(options, "partition")?.parse().ok()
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
