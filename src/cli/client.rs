//! The commands that act as a device: `pub`, `sub`, `get`, `ls` and `rm`.

use std::{
    ffi::OsString,
    io::{self, IsTerminal, Read},
    os::unix::ffi::OsStringExt,
    path::PathBuf,
    time::Duration,
};

use anyhow::{Context, ensure};
use bytes::Bytes;
use clap::{Args, Subcommand};
use data_encoding::{BASE64, HEXLOWER};
use percent_encoding::percent_decode_str;
use serde_json::{Map, Value, json};
use tokio::signal::unix::{SignalKind, signal};

use super::{
    config::{parse_duration, parse_wait},
    group::Sealing,
    records,
    terminal::{self, Terminal},
};
use crate::{
    client::{self, Client, FeedReader, Group, Target},
    coap::{Code, LINK_FORMAT, Message, Options, link},
    model::limits::PAYLOAD_CEILING,
    pki::IdentityDir,
    seal::Repeat,
};

const FORMAT_NAMES: [(&str, u16); 7] = [
    ("text", 0),
    ("binary", 42),
    ("json", 50),
    ("cbor", 60),
    ("senml+json", 110),
    ("senml+cbor", 112),
    ("xml", 41),
];

#[derive(Subcommand)]
pub enum Command {
    /// Publish a value, creating the topic if the policy allows it
    Pub {
        #[command(flatten)]
        to: Broker,
        /// The value; with "-" or none, it is read from stdin
        #[arg(allow_negative_numbers = true)]
        payload: Option<OsString>,
        /// A content format's number, or text, binary, json, cbor, xml, senml+json or senml+cbor [default: the
        /// topic's own, or binary]
        #[arg(long, visible_alias = "ct", value_parser = parse_format)]
        format: Option<u16>,
        /// How long the value lasts, and the topic with it if it is new or the device may remove it
        #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
        max_age: Option<Duration>,
        #[command(flatten)]
        sealing: Sealing,
    },
    /// Print a topic's value, and then each new one; or the records of a wildcard or a stream
    Sub {
        #[command(flatten)]
        to: Broker,
        /// Stop after this many values
        #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
        count: Option<u64>,
        /// Ping the broker after this much silence
        #[arg(long, value_name = "DURATION", default_value = "25s", value_parser = parse_wait)]
        keepalive: Duration,
        #[command(flatten)]
        opening: Opening,
    },
    /// Print a topic's value, or the records of a wildcard or a stream
    Get {
        #[command(flatten)]
        to: Broker,
        #[command(flatten)]
        opening: Opening,
    },
    /// List the topics below a parent; a query such as ?rt=temperature searches the whole subtree
    Ls(Broker),
    /// Remove a topic and all below it
    Rm(Broker),
}

#[derive(Args)]
pub struct Broker {
    /// coaps://HOST[:PORT], and for a topic its path, such as /ps/sensors/t1/temperature. For reading also
    /// /ps/sensors/+/temperature, /ps/sensors/%23 or /streams/NAME?from=earliest
    url: Target,
    /// The identity directory that `device add` wrote
    #[arg(long, env = "COAPOST_IDENTITY", value_name = "DIR")]
    identity: PathBuf,
    /// How long to wait for the handshake and for each answer
    #[arg(long, value_name = "DURATION", default_value = "15s", value_parser = parse_wait)]
    timeout: Duration,
}

#[derive(Args)]
pub struct Opening {
    #[command(flatten)]
    sealing: Sealing,
    /// Also open values that were accepted before or are older, and remember none
    #[arg(long, requires = "group")]
    replay: bool,
}

impl Broker {
    pub fn identity(&self) -> anyhow::Result<IdentityDir> {
        let directory = IdentityDir(self.identity.clone());
        client::credentials(&directory).map(|_| directory)
    }

    pub async fn connect(&self) -> anyhow::Result<Client> {
        let credentials = client::credentials(&IdentityDir(self.identity.clone()))?;
        Ok(Client::connect(self.url.clone(), credentials, self.timeout).await?)
    }
}

/// Hands values to the user, opened if there is a group.
struct Reader<'a> {
    terminal: &'a Terminal,
    url: &'a Target,
    group: Option<(Group, Repeat)>,
}

impl Command {
    pub async fn run(self, terminal: &Terminal) -> anyhow::Result<()> {
        let (Self::Pub { to, .. }
        | Self::Sub { to, .. }
        | Self::Get { to, .. }
        | Self::Ls(to)
        | Self::Rm(to)) = &self;
        let (url, options) = (&to.url, to.url.options());
        let opening = |Opening { sealing, replay }: &Opening, repeat| -> anyhow::Result<_> {
            Ok(sealing.group(to)?.map(|group| (group, if *replay { Repeat::Any } else { repeat })))
        };
        let (body, group) = match &self {
            Self::Pub { payload, sealing, .. } => {
                (body(payload.clone())?, sealing.group(to)?.map(|group| (group, Repeat::Never)))
            }
            Self::Sub { opening: flags, .. } => (Bytes::new(), opening(flags, Repeat::Never)?),
            Self::Get { opening: flags, .. } => (Bytes::new(), opening(flags, Repeat::Last)?),
            Self::Ls(_) | Self::Rm(_) => (Bytes::new(), None),
        };
        let feed = if matches!(self, Self::Sub { .. } | Self::Get { .. }) {
            FeedReader::at(&options)?
        } else {
            None
        };
        let (mut client, mut reader) = (to.connect().await?, Reader { terminal, url, group });
        let outcome = async {
            match (&self, feed.map(|feed| records::Reader::new(terminal, feed, reader.group.take()))) {
                (&Self::Sub { count, keepalive, .. }, Some(records)) => {
                    until_signal(records.follow(&mut client, keepalive, count.unwrap_or(u64::MAX))).await
                }
                (_, Some(records)) => records.get(&mut client).await,
                (&Self::Pub { format, max_age, .. }, _) => {
                    let options = Options {
                        format,
                        max_age: max_age.map(|duration| duration.as_secs_f64().ceil() as u32),
                        ..options
                    };
                    let response = match &mut reader.group {
                        Some((group, _)) => {
                            group.publish(&mut client, &client::topic_of(&options)?, options, &body).await?
                        }
                        None => client.send(Code::PUT, &options, body).await?,
                    };
                    confirm(terminal, url, &response)
                }
                (&Self::Sub { count, keepalive, .. }, _) => {
                    until_signal(reader.follow(&mut client, keepalive, count)).await
                }
                (Self::Get { .. }, _) => {
                    let value = client.get(&options).await?;
                    reader.open(&mut client, value).await.and_then(|value| reader.print(&value, false))
                }
                (Self::Ls(_), _) => list(terminal, &mut client, options).await,
                (Self::Rm(_), _) => confirm(terminal, url, &client.send(Code::DELETE, &options, body).await?),
            }
        }
        .await;
        client.close().await;
        outcome
    }
}

fn body(argument: Option<OsString>) -> anyhow::Result<Bytes> {
    ensure!(argument.is_some() || !io::stdin().is_terminal(), "give the value, or - to type it");
    if let Some(text) = argument.filter(|text| text != "-") {
        return Ok(text.into_vec().into());
    }
    let mut bytes = Vec::new();
    io::stdin().take(PAYLOAD_CEILING + 1).read_to_end(&mut bytes).context("cannot read stdin")?;
    ensure!(
        bytes.len() as u64 <= PAYLOAD_CEILING,
        "the value is larger than any broker takes ({PAYLOAD_CEILING} bytes)"
    );
    Ok(bytes.into())
}

/// A signal ends it cleanly, so that the session does not take up one of the device's places.
pub async fn until_signal(work: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    tokio::select! {
        outcome = work => outcome,
        _ = interrupt.recv() => Ok(()),
        _ = terminate.recv() => Ok(()),
    }
}

impl Reader<'_> {
    async fn follow(
        &mut self,
        client: &mut Client,
        keepalive: Duration,
        count: Option<u64>,
    ) -> anyhow::Result<()> {
        if let Some((group, _)) = &mut self.group {
            client::topic_of(&self.url.options())?;
            group.refresh(client).await?;
        }
        client.subscribe(self.url.options()).await?;
        let mut left = count.unwrap_or(u64::MAX);
        while left > 0 {
            let value = client.next(keepalive).await?.value?;
            match self.open(client, value).await {
                Ok(value) => self.print(&value, true).map(|()| left -= 1)?,
                Err(error) => terminal::remark(&format!("skipped: {}", crate::library::Error(error))),
            }
        }
        Ok(())
    }

    /// The value as the user is to see it, with its sender if it was sealed.
    async fn open(
        &mut self,
        client: &mut Client,
        mut value: Message,
    ) -> anyhow::Result<(Message, Option<String>)> {
        let Some((group, repeat)) = &mut self.group else { return Ok((value, None)) };
        let opened =
            group.open(client, &client::topic_of(&self.url.options())?, &value.payload, *repeat).await?;
        (value.payload, value.options.format) = (opened.payload.into(), opened.format);
        Ok((value, Some(opened.sender)))
    }

    /// A pipe gets the bytes as they are, and a terminal gets them escaped.
    fn print(
        &self,
        (Message { options, payload, .. }, sender): &(Message, Option<String>),
        ends_line: bool,
    ) -> anyhow::Result<()> {
        if self.terminal.json {
            return terminal::print_json(&json!({
                "topic": topic_of(self.url),
                "ct": options.format,
                "payload": BASE64.encode(payload),
                "text": str::from_utf8(payload).ok(),
                "etag": options.etags.first().map(|etag| HEXLOWER.encode(etag.as_bytes())),
                "max_age": options.max_age,
                "sender": sender,
            }));
        }
        match str::from_utf8(payload) {
            _ if !io::stdout().is_terminal() => {
                terminal::write_out(&[&payload[..], if ends_line { &b"\n"[..] } else { b"" }].concat())
            }
            Ok(text) => terminal::print(&format!("{}\n", text.trim_end_matches('\n'))),
            Err(_) => terminal::print(&payload.escape_ascii().to_string()),
        }
    }
}

/// Success is silent, unless JSON was asked for.
fn confirm(terminal: &Terminal, url: &Target, response: &Message) -> anyhow::Result<()> {
    terminal.show(&json!({ "topic": topic_of(url), "code": response.code.to_string() }), "")
}

async fn list(terminal: &Terminal, client: &mut Client, mut options: Options) -> anyhow::Result<()> {
    if options.path.is_empty() {
        options.path.push("ps".into());
    }
    let links = link::parse(&client.get(&Options { accept: Some(LINK_FORMAT), ..options }).await?.payload)?;
    let describe = |link: &link::Link| {
        let path = percent_decode_str(&link.target).decode_utf8_lossy();
        let attributes =
            link.attributes.iter().map(|attribute| (attribute.name.clone(), json!(attribute.value)));
        let format = link.values("ct").next().and_then(|number| number.parse::<u16>().ok());
        json!({ "href": link.target, "topic": path.strip_prefix("/ps/"), "ct": format, "attributes": attributes.collect::<Map<_, _>>() })
    };
    let lines: Vec<String> = links.iter().map(ToString::to_string).collect();
    terminal.show(&links.iter().map(describe).collect::<Value>(), &lines.join("\n"))
}

fn topic_of(url: &Target) -> String {
    String::from_utf8_lossy(&url.path.get(1..).unwrap_or_default().join(&b'/')).trim_end_matches('/').into()
}

pub fn parse_format(text: &str) -> Result<u16, String> {
    let name = text.trim().to_lowercase();
    let name = match name.trim_start_matches("application/") {
        "text/plain" | "plain" => "text",
        "octet-stream" => "binary",
        other => other,
    };
    let named = FORMAT_NAMES.iter().find(|(known, _)| *known == name).map(|(_, number)| *number);
    named
        .or_else(|| name.parse().ok())
        .ok_or_else(|| "write a number from 0 to 65535, or a name such as text, json or cbor".into())
}
