//! `get` and `sub` on a wildcard or a stream.

use std::time::Duration;

use super::args::Opener;
use crate::{
    cli::{
        exit::NegativeAnswer,
        records,
        terminal::{self, Terminal},
    },
    client::{Client, FeedReader, RecordPage},
    model::{format::DEFAULT_FORMAT, record::WireRecord},
    seal::Repeat,
    util::text::counted,
};

/// Reads the records of one URL and prints them. With an [`Opener`], it first opens each record, which means that it
/// verifies and decrypts the sealed payload with the keys of a sealing group.
pub struct RecordPrinter<'a> {
    terminal: &'a Terminal,
    reader: FeedReader,
    opener: Option<Opener>,
    /// How many records did not open.
    skipped: usize,
}

/// A record as the user is to see it. If it was sealed, it has the plaintext and the plaintext's format.
struct PlainRecord {
    record: WireRecord,
    /// The member that sealed the payload.
    sender: Option<String>,
}

impl<'a> RecordPrinter<'a> {
    pub fn new(terminal: &'a Terminal, reader: FeedReader, mut opener: Option<Opener>) -> Self {
        // A stream exists to be read again, so a record that was seen before does not count as a replay attack.
        if let Some(opener) = &mut opener
            && reader.is_stream()
        {
            opener.repeat = Repeat::Any;
        }
        Self { terminal, reader, opener, skipped: 0 }
    }

    /// Prints the records that are there now: as lines while they arrive, or as one JSON array at the end. If
    /// any record did not open, the command fails after printing the others.
    pub async fn get(mut self, client: &mut Client) -> anyhow::Result<()> {
        let mut json_array = vec![];
        self.reader.discover_partitions(client).await?;
        while let Some(RecordPage { records, partition }) = self.reader.next_page(client).await? {
            for PlainRecord { record, sender } in self.open(client, records, None).await? {
                if self.terminal.json {
                    json_array.push(records::view(&record, partition, sender));
                } else {
                    terminal::print(&records::line(&record))?;
                }
            }
        }
        // Without `--json` the lines are printed already, and this prints nothing.
        self.terminal.show(&json_array, "")?;
        match self.skipped {
            0 => Ok(()),
            count => {
                Err(NegativeAnswer::Message(format!("{} did not open", counted(count, "record"))).into())
            }
        }
    }

    /// Prints records as they come, until `count` have been printed.
    pub async fn follow(
        mut self,
        client: &mut Client,
        keepalive: Duration,
        count: Option<u64>,
    ) -> anyhow::Result<()> {
        // No record can be opened without the group's key bundle. It is fetched first, so that the command fails at
        // once instead of skipping every record.
        if let Some(opener) = &mut self.opener {
            opener.group.refresh(client).await?;
        }
        self.reader.discover_partitions(client).await?;
        self.reader.subscribe(client).await?;
        let mut printed = 0;
        while count.is_none_or(|count| printed < count) {
            let RecordPage { records, partition } = self.reader.next_batch(client, keepalive).await?;
            let remaining = count.map(|count| count - printed);
            for PlainRecord { record, sender } in self.open(client, records, remaining).await? {
                self.terminal.show(&records::view(&record, partition, sender), &records::line(&record))?;
                printed += 1;
            }
        }
        Ok(())
    }

    /// Returns up to `limit` records, opened if there is a group. With a group, a record that does not open or
    /// is not sealed is reported on stderr and left out. Records past the limit are not opened, because opening
    /// one marks it as seen.
    async fn open(
        &mut self,
        client: &mut Client,
        records: Vec<WireRecord>,
        limit: Option<u64>,
    ) -> anyhow::Result<Vec<PlainRecord>> {
        if let Some(opener) = &mut self.opener
            && !records.is_empty()
        {
            opener.group.refresh_with_retries(client).await?;
        }
        let mut plain_records = Vec::new();
        for record in records {
            if limit == Some(plain_records.len() as u64) {
                break;
            }
            match self.open_record(record) {
                Ok(plain) => plain_records.push(plain),
                Err(error) => {
                    terminal::remark(&format!("skipped: {}", crate::library::Error(error)));
                    self.skipped += 1;
                }
            }
        }
        Ok(plain_records)
    }

    fn open_record(&self, record: WireRecord) -> anyhow::Result<PlainRecord> {
        let Some(Opener { group, repeat }) = &self.opener else {
            return Ok(PlainRecord { record, sender: None });
        };
        // The key is derived from the topic, so a payload that the broker lists under another topic does not open.
        let opened = group.open_without_refresh(&record.topic, &record.payload, *repeat)?;
        let ct = opened.format.unwrap_or(DEFAULT_FORMAT);
        let record = WireRecord { ct, payload: opened.payload.into(), ..record };
        Ok(PlainRecord { record, sender: Some(opened.sender) })
    }
}
