//! `get` and `sub` on a wildcard or a stream, and how records are printed.

use std::time::Duration;

use data_encoding::BASE64;
use serde_json::{Value, json};

use super::terminal::{self, Terminal, counted};
use crate::{
    client::{Client, FeedReader, Group},
    model::record::WireRecord,
    seal::Repeat,
    store::control::verdict::no,
    util::text::printable,
};

/// Hands records to the user, opened if there is a group.
pub struct Reader<'a> {
    terminal: &'a Terminal,
    feed: FeedReader,
    group: Option<(Group, Repeat)>,
    skipped: usize,
}

/// A record, with its sender if it was sealed.
type Opened = (WireRecord, Option<String>);

impl<'a> Reader<'a> {
    pub fn new(terminal: &'a Terminal, feed: FeedReader, group: Option<(Group, Repeat)>) -> Self {
        // A stream is there to be read again.
        let group = group.map(|(group, repeat)| (group, if feed.is_stream() { Repeat::Any } else { repeat }));
        Self { terminal, feed, group, skipped: 0 }
    }

    pub async fn get(mut self, client: &mut Client) -> anyhow::Result<()> {
        let mut all = vec![];
        self.feed.survey(client).await?;
        while let Some((entries, partition)) = self.feed.page(client).await? {
            for (entry, sender) in self.open(client, entries, u64::MAX).await? {
                match self.terminal.json {
                    true => all.push(view(&entry, partition, sender)),
                    false => terminal::print(&line(&entry))?,
                }
            }
        }
        self.terminal.show(&all, "")?;
        match self.skipped {
            0 => Ok(()),
            count => Err(no(format!("{} did not open", counted(count, "record")))),
        }
    }

    pub async fn follow(
        mut self,
        client: &mut Client,
        keepalive: Duration,
        mut left: u64,
    ) -> anyhow::Result<()> {
        if let Some((group, _)) = &mut self.group {
            group.refresh(client).await?;
        }
        self.feed.survey(client).await?;
        self.feed.subscribe(client).await?;
        while left > 0 {
            let (entries, partition) = self.feed.next(client, keepalive).await?;
            for (entry, sender) in self.open(client, entries, left).await? {
                self.terminal.show(&view(&entry, partition, sender), &line(&entry))?;
                left -= 1;
            }
        }
        Ok(())
    }

    /// Up to `most` of them. With a group, one that does not open is left out, and so is one that is not sealed.
    async fn open(
        &mut self,
        client: &mut Client,
        entries: Vec<WireRecord>,
        most: u64,
    ) -> anyhow::Result<Vec<Opened>> {
        let most = usize::try_from(most).unwrap_or(usize::MAX);
        let Some((group, repeat)) = self.group.as_mut().filter(|_| !entries.is_empty()) else {
            return Ok(entries.into_iter().map(|entry| (entry, None)).take(most).collect());
        };
        group.catch_up(client).await?;
        // The key is derived from the topic, so a record under another topic than its own does not open.
        let opened = entries.into_iter().filter_map(|entry| {
            match group.open_fetched(&entry.topic, &entry.payload, *repeat) {
                Ok(opened) => {
                    let ct = opened.format.unwrap_or(crate::model::format::DEFAULT_FORMAT);
                    Some((WireRecord { ct, payload: opened.payload.into(), ..entry }, Some(opened.sender)))
                }
                Err(error) => {
                    terminal::remark(&format!("skipped: {}", crate::library::Error(error)));
                    self.skipped += 1;
                    None
                }
            }
        });
        Ok(opened.take(most).collect())
    }
}

/// The topic and the payload. The payload is escaped for a pipe too, so that it cannot pose as a further record.
pub fn line(WireRecord { topic, payload, .. }: &WireRecord) -> String {
    let text = str::from_utf8(payload).map_or_else(|_| payload.escape_ascii().to_string(), printable);
    format!("{topic} {text}")
}

/// For `--json`.
pub fn view(
    WireRecord { topic, ct, payload, device, time, offset }: &WireRecord,
    partition: Option<u16>,
    sender: Option<String>,
) -> Value {
    json!({
        "topic": topic,
        "ct": ct,
        "payload": BASE64.encode(payload),
        "text": str::from_utf8(payload).ok(),
        "device": device,
        "time": time,
        "offset": offset,
        "partition": partition,
        "sender": sender,
    })
}
