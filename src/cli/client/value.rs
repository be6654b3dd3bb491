//! `get` and `sub` on a single topic.

use std::{
    io::{self, IsTerminal},
    time::Duration,
};

use data_encoding::{BASE64, HEXLOWER};
use serde_json::json;

use super::args::Opener;
use crate::{
    cli::terminal::{self, Terminal},
    client::{Client, Target, topic_of},
    coap::Message,
};

/// Fetches the values of one URL and prints them. With an [`Opener`], it opens each value first.
pub struct ValuePrinter<'a> {
    terminal: &'a Terminal,
    url: &'a Target,
    opener: Option<Opener>,
}

/// A response as the user is to see it. If it was sealed, it has the plaintext and the plaintext's format.
struct PlainValue {
    response: Message,
    /// The member that sealed the value.
    sender: Option<String>,
}

impl<'a> ValuePrinter<'a> {
    pub fn new(terminal: &'a Terminal, url: &'a Target, opener: Option<Opener>) -> Self {
        Self { terminal, url, opener }
    }

    /// Prints the current value. A pipe gets exactly its bytes, without a newline.
    pub async fn get(mut self, client: &mut Client) -> anyhow::Result<()> {
        let response = client.get(&self.url.options()).await?;
        let value = self.open(client, response).await?;
        self.print(&value, b"")
    }

    /// Prints the current value and each new one, until `count` have been printed. A value that does not open is
    /// reported on stderr and not counted.
    pub async fn follow(
        mut self,
        client: &mut Client,
        keepalive: Duration,
        count: Option<u64>,
    ) -> anyhow::Result<()> {
        // No value can be opened unless the URL names a topic and the group's key bundle can be fetched. Both are
        // checked first, so that the command fails at once instead of skipping every value.
        if let Some(opener) = &mut self.opener {
            topic_of(&self.url.options())?;
            opener.group.refresh(client).await?;
        }
        client.subscribe(self.url.options()).await?;
        let mut printed = 0;
        while count.is_none_or(|count| printed < count) {
            let response = client.next(keepalive).await?.value?;
            match self.open(client, response).await {
                Ok(value) => {
                    self.print(&value, b"\n")?;
                    printed += 1;
                }
                Err(error) => terminal::remark(&format!("skipped: {}", crate::library::Error(error))),
            }
        }
        Ok(())
    }

    async fn open(&mut self, client: &mut Client, mut response: Message) -> anyhow::Result<PlainValue> {
        let Some(Opener { group, repeat }) = &mut self.opener else {
            return Ok(PlainValue { response, sender: None });
        };
        let topic = topic_of(&self.url.options())?;
        let opened = group.open(client, &topic, &response.payload, *repeat).await?;
        response.payload = opened.payload.into();
        response.options.format = opened.format;
        Ok(PlainValue { response, sender: Some(opened.sender) })
    }

    /// A pipe gets the payload as it is, followed by `pipe_terminator`. A terminal gets it escaped.
    fn print(&self, value: &PlainValue, pipe_terminator: &[u8]) -> anyhow::Result<()> {
        let Message { options, payload, .. } = &value.response;
        if self.terminal.json {
            return terminal::print_json(&json!({
                "topic": topic_name(self.url),
                "ct": options.format,
                "payload": BASE64.encode(payload),
                "text": str::from_utf8(payload).ok(),
                "etag": options.etags.first().map(|etag| HEXLOWER.encode(etag.as_bytes())),
                "max_age": options.max_age,
                "sender": value.sender,
            }));
        }
        if !io::stdout().is_terminal() {
            return terminal::write_out(&[payload, pipe_terminator].concat());
        }
        match str::from_utf8(payload) {
            Ok(text) => terminal::print(&format!("{}\n", text.trim_end_matches('\n'))),
            Err(_) => terminal::print(&payload.escape_ascii().to_string()),
        }
    }
}

/// The `topic` field of `--json`: the URL's path without its first segment and without a trailing slash.
pub fn topic_name(url: &Target) -> String {
    let below_first = url.path.get(1..).unwrap_or_default().join(&b'/');
    String::from_utf8_lossy(&below_first).trim_end_matches('/').into()
}
