//! Reads records from feeds. A feed is a topic filter, whose records are the last values that match it, or one
//! partition of a stream.

use std::{collections::VecDeque, time::Duration};

use anyhow::ensure;

use super::{error::ClientError, session::Client};
use crate::{
    coap::{Message, Options, link},
    model::{
        filter::TopicFilter,
        limits::MAX_PARTITIONS,
        path::TopicPath,
        record::{self, WireRecord},
    },
};

/// How much of a topic fits into one Uri-Query option after `after=`. A longer topic takes several options.
const MAX_AFTER_BYTES: usize = 249;

/// Reads the feeds that one URL names: a filter, one partition, or all partitions of a stream.
///
/// After [`Self::for_request`], the caller runs [`Self::discover_partitions`]. Then it either calls
/// [`Self::next_page`] until that returns `None`, to read what is there now, or [`Self::subscribe`] once and
/// [`Self::next_batch`] in a loop, to follow the feeds.
pub struct FeedReader {
    feeds: VecDeque<Feed>,
}

/// The records of one response or notification.
pub struct RecordPage {
    pub records: Vec<WireRecord>,
    /// The stream partition that the records are from. A filter has none.
    pub partition: Option<u16>,
}

impl FeedReader {
    /// Returns `None` if the request's path is neither a filter with a wildcard nor `/streams/NAME`.
    pub fn for_request(options: &Options) -> anyhow::Result<Option<Self>> {
        let without_trailing_slash = options.path.strip_suffix(&[vec![]]).unwrap_or(&options.path);
        let feed = match without_trailing_slash {
            [first, _name] if first == b"streams" => Feed::partition(options.clone()),
            [_, segments @ ..] if segments.iter().any(TopicFilter::is_wildcard) => {
                let filter = TopicFilter::from_segments(segments.iter().map(Vec::as_slice))?;
                Feed { options: options.clone(), position: Position::Filter { filter, last_topic: None } }
            }
            _ => return Ok(None),
        };
        Ok(Some(Self { feeds: [feed].into() }))
    }

    pub fn is_stream(&self) -> bool {
        self.feeds.iter().any(|feed| matches!(feed.position, Position::Partition { .. }))
    }

    /// If the URL names a stream but no partition, asks the broker how many there are and makes a feed for each.
    pub async fn discover_partitions(&mut self, client: &mut Client) -> anyhow::Result<()> {
        let Some(Feed { options, .. }) = self.feeds.front() else { return Ok(()) };
        if !self.is_stream() || partition_of(options).is_some() {
            return Ok(());
        }
        let name = String::from_utf8_lossy(options.path.get(1).map_or(&[], Vec::as_slice));
        let listing = client.get(&Options { path: vec![b"streams".into()], ..Options::default() }).await?;
        // A stream that is not listed counts as one partition. The request for its records will say what is wrong.
        let count = partition_count(&listing.payload, &name).unwrap_or(1);
        let starts_at_offset = parameter(options, "from").is_some_and(|from| from.parse::<i64>().is_ok());
        ensure!(
            count == 1 || !starts_at_offset,
            "the stream has {count} partitions, each with its own offsets; add partition=N to the URL"
        );
        self.feeds = (0..count.min(MAX_PARTITIONS))
            .map(|number| Feed::partition(replace_parameters(options, &[], [format!("partition={number}")])))
            .collect();
        Ok(())
    }

    /// Reads the next page, one feed after the other. With a `limit` in the URL, each feed has a single page.
    pub async fn next_page(&mut self, client: &mut Client) -> Result<Option<RecordPage>, ClientError> {
        let Some(mut feed) = self.feeds.pop_front() else { return Ok(None) };
        let partition = partition_of(&feed.options);
        if parameter(&feed.options, "limit").is_some() {
            let response = client.get(&feed.options).await?;
            return Ok(Some(RecordPage { records: feed.decode(&response)?, partition }));
        }
        let records = feed.read_page(client).await?;
        if feed.has_more_pages() {
            self.feeds.push_front(feed);
        }
        Ok(Some(RecordPage { records, partition }))
    }

    pub async fn subscribe(&mut self, client: &mut Client) -> Result<(), ClientError> {
        for feed in &mut self.feeds {
            // A start such as `from=latest` would mean something else after a reconnection. An empty page tells
            // which offset it stands for now.
            if let Position::Partition { next_offset, .. } = &mut feed.position {
                let empty_page = replace_parameters(&feed.options, &["limit"], ["limit=0".into()]);
                *next_offset = Some(next_offset_of(&client.get(&empty_page).await?)?);
            }
            client.subscribe(feed.options_from_position()).await?;
        }
        Ok(())
    }

    /// Waits for the next notification of any feed. A partition continues where it was, also after a crash of
    /// the broker, and repeats no record.
    pub async fn next_batch(
        &mut self,
        client: &mut Client,
        keepalive: Duration,
    ) -> Result<RecordPage, ClientError> {
        let notification = client.next(keepalive).await?;
        let partition = partition_of(&notification.options);
        let feed = self.feeds.iter_mut().find(|feed| partition_of(&feed.options) == partition);
        let feed = feed.ok_or(ClientError::NoSubscription)?;
        let mut records = feed.decode(&notification.value?)?;
        if let Position::Partition { next_offset, .. } = &mut feed.position {
            records.retain(|record| record.offset >= *next_offset);
            if let Some(after_last) = records.last().and_then(|record| record.offset?.checked_add(1)) {
                *next_offset = Some(after_last);
            }
            client.set_resume_options(&notification.options, feed.options_from_position());
        }
        Ok(RecordPage { records, partition })
    }
}

/// A filter or one partition, and how far it has been read.
struct Feed {
    /// The options of the user's URL, with `partition=N` added if the reader has chosen the partition.
    options: Options,
    position: Position,
}

enum Position {
    Filter {
        filter: TopicFilter,
        /// The last topic of the latest page. It is `None` before the first page and after an empty one.
        last_topic: Option<TopicPath>,
    },
    Partition {
        /// The offset to read next. Until it is known, the URL's `from` or `since` says where to start.
        next_offset: Option<i64>,
        /// The partition's end when paging began. Paging stops there, even if publishes keep coming.
        end_offset: Option<i64>,
    },
}

impl Feed {
    fn partition(options: Options) -> Self {
        Self { options, position: Position::Partition { next_offset: None, end_offset: None } }
    }

    /// Reads the page at the feed's position, and moves the position past it.
    async fn read_page(&mut self, client: &mut Client) -> Result<Vec<WireRecord>, ClientError> {
        if let Position::Partition { end_offset, .. } = &mut self.position
            && end_offset.is_none()
        {
            let at_end = replace_parameters(&self.options, &["from", "since"], ["from=latest".into()]);
            *end_offset = Some(next_offset_of(&client.get(&at_end).await?)?);
        }
        let mut options = self.options_from_position();
        options.query.push(b"limit=10000".into());
        let response = client.get(&options).await?;
        let records = self.decode(&response)?;
        match &mut self.position {
            Position::Filter { last_topic, .. } => {
                *last_topic = records.last().map(|record| record.topic.clone())
            }
            Position::Partition { next_offset, .. } => *next_offset = Some(next_offset_of(&response)?),
        }
        Ok(records)
    }

    /// Whether another page may follow the one that [`Self::read_page`] has just read.
    fn has_more_pages(&self) -> bool {
        match &self.position {
            Position::Filter { last_topic, .. } => last_topic.is_some(),
            Position::Partition { next_offset, end_offset } => next_offset < end_offset,
        }
    }

    /// Decodes a response's records. For a filter, it also checks that the broker sent only matching topics.
    fn decode(&self, response: &Message) -> Result<Vec<WireRecord>, ClientError> {
        let records =
            record::decode(&response.payload).ok_or(ClientError::Protocol("it sent no array of records"))?;
        if let Position::Filter { filter, .. } = &self.position
            && !records.iter().all(|record| filter.matches(&record.topic))
        {
            return Err(ClientError::Protocol("it sent a topic that was not asked for"));
        }
        Ok(records)
    }

    /// The options that ask for the records from the feed's position on.
    fn options_from_position(&self) -> Options {
        match &self.position {
            Position::Filter { last_topic: Some(topic), .. } => {
                replace_parameters(&self.options, &["after"], after_parameters(topic))
            }
            Position::Partition { next_offset: Some(offset), .. } => {
                replace_parameters(&self.options, &["from", "since"], [format!("from={offset}")])
            }
            _ => self.options.clone(),
        }
    }
}

/// Looks up a stream's number of partitions in the link-format listing of `/streams`.
fn partition_count(listing: &[u8], stream: &str) -> Option<u16> {
    let target = format!("/streams/{stream}");
    let links = link::parse(listing).ok()?;
    let link = links.iter().find(|link| link.target == target)?;
    link.values("partitions").next()?.parse().ok()
}

/// The offset that follows a page of a partition, which the broker sends as the page's ETag.
fn next_offset_of(response: &Message) -> Result<i64, ClientError> {
    let etag = response.options.etags.first().and_then(|etag| etag.as_bytes().try_into().ok());
    etag.map(i64::from_be_bytes).ok_or(ClientError::Protocol("it did not say where the stream goes on"))
}

/// Copies `options` without the query parameters that are named in `removed`, and appends the parts in `added`.
fn replace_parameters(
    options: &Options,
    removed: &[&str],
    added: impl IntoIterator<Item = String>,
) -> Options {
    let mut options = options.clone();
    options.query.retain(|part| !removed.iter().any(|name| value_if_named(part, name).is_some()));
    options.query.extend(added.into_iter().map(String::into_bytes));
    options
}

/// Splits `topic` over as many `after=` parameters as it needs. The broker joins them again.
fn after_parameters(topic: &TopicPath) -> Vec<String> {
    let mut parameters = Vec::new();
    let mut rest = topic.as_str();
    while !rest.is_empty() {
        let (part, remainder) = rest.split_at(rest.floor_char_boundary(MAX_AFTER_BYTES));
        parameters.push(format!("after={part}"));
        rest = remainder;
    }
    parameters
}

fn partition_of(options: &Options) -> Option<u16> {
    parameter(options, "partition")?.parse().ok()
}

/// The value of the first query parameter called `name`.
fn parameter<'a>(options: &'a Options, name: &str) -> Option<&'a str> {
    options.query.iter().find_map(|part| value_if_named(part, name))
}

/// Returns `VALUE` if the query part is `name=VALUE`.
fn value_if_named<'a>(part: &'a [u8], name: &str) -> Option<&'a str> {
    str::from_utf8(part).ok()?.strip_prefix(name)?.strip_prefix('=')
}
