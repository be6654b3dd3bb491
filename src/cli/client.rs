//! The commands that act as a device: `pub`, `sub`, `get`, `ls` and `rm`.
//!
//! Each command reads what it needs from files and stdin, opens one session, and closes it again whatever the
//! outcome. The doc comments on clap's fields and variants are the help text.

pub mod args;
mod feed;
mod value;

use std::{
    ffi::OsString,
    io::{self, IsTerminal, Read},
    os::unix::ffi::OsStringExt,
    time::Duration,
};

use anyhow::{Context, ensure};
use bytes::Bytes;
use clap::{Args, Subcommand};
use percent_encoding::percent_decode_str;
use serde_json::{Map, Value, json};
use tokio::signal::unix::{SignalKind, signal};

use self::{
    args::{BrokerArgs, OpeningArgs, SealingArgs},
    feed::RecordPrinter,
    value::{ValuePrinter, topic_name},
};
use super::{
    arguments::{max_age_seconds, parse_duration, parse_format, parse_nonzero_duration},
    terminal::Terminal,
};
use crate::{
    client::{FeedReader, Target, topic_of},
    coap::{
        Code, LINK_FORMAT, Message, Options,
        link::{self, Link},
    },
    model::limits::PAYLOAD_CEILING,
    seal::Repeat,
};

#[derive(Subcommand)]
pub enum Command {
    /// Publish a value, creating the topic if the policy allows it
    Pub(Publish),
    /// Print a topic's value, and then each new one; or the records of a wildcard or a stream
    Sub(Subscribe),
    /// Print a topic's value, or the records of a wildcard or a stream
    Get(Get),
    /// List the topics below a parent; a query such as ?rt=temperature searches the whole subtree
    Ls(BrokerArgs),
    /// Remove a topic and all below it
    Rm(BrokerArgs),
}

impl Command {
    pub async fn run(self, terminal: &Terminal) -> anyhow::Result<()> {
        match self {
            Self::Pub(command) => command.run(terminal).await,
            Self::Sub(command) => command.run(terminal).await,
            Self::Get(command) => command.run(terminal).await,
            Self::Ls(broker) => list(terminal, &broker).await,
            Self::Rm(broker) => remove(terminal, &broker).await,
        }
    }
}

#[derive(Args)]
pub struct Publish {
    #[command(flatten)]
    broker: BrokerArgs,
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
    sealing: SealingArgs,
}

impl Publish {
    async fn run(self, terminal: &Terminal) -> anyhow::Result<()> {
        let Self { broker, payload, format, max_age, sealing } = self;
        let payload = read_payload(payload)?;
        let group = sealing.load_group(&broker)?;
        let options = Options { format, max_age: max_age.map(max_age_seconds), ..broker.url.options() };
        broker
            .with_session(async |client| {
                let response = match group {
                    Some(mut group) => group.publish(client, &topic_of(&options)?, options, &payload).await?,
                    None => client.send(Code::PUT, &options, payload).await?,
                };
                show_success(terminal, &broker.url, &response)
            })
            .await
    }
}

#[derive(Args)]
pub struct Subscribe {
    #[command(flatten)]
    broker: BrokerArgs,
    /// Stop after this many values
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// Ping the broker after this much silence
    #[arg(long, value_name = "DURATION", default_value = "25s", value_parser = parse_nonzero_duration)]
    keepalive: Duration,
    #[command(flatten)]
    opening: OpeningArgs,
}

impl Subscribe {
    async fn run(self, terminal: &Terminal) -> anyhow::Result<()> {
        let Self { broker, count, keepalive, opening } = self;
        let opener = opening.load_opener(&broker, Repeat::Never)?;
        let reader = FeedReader::for_request(&broker.url.options())?;
        broker
            .with_session(async |client| match reader {
                Some(reader) => {
                    let printer = RecordPrinter::new(terminal, reader, opener);
                    until_signal(printer.follow(client, keepalive, count)).await
                }
                None => {
                    let printer = ValuePrinter::new(terminal, &broker.url, opener);
                    until_signal(printer.follow(client, keepalive, count)).await
                }
            })
            .await
    }
}

#[derive(Args)]
pub struct Get {
    #[command(flatten)]
    broker: BrokerArgs,
    #[command(flatten)]
    opening: OpeningArgs,
}

impl Get {
    async fn run(self, terminal: &Terminal) -> anyhow::Result<()> {
        let Self { broker, opening } = self;
        let opener = opening.load_opener(&broker, Repeat::Last)?;
        let reader = FeedReader::for_request(&broker.url.options())?;
        broker
            .with_session(async |client| match reader {
                Some(reader) => RecordPrinter::new(terminal, reader, opener).get(client).await,
                None => ValuePrinter::new(terminal, &broker.url, opener).get(client).await,
            })
            .await
    }
}

async fn list(terminal: &Terminal, broker: &BrokerArgs) -> anyhow::Result<()> {
    let mut options = Options { accept: Some(LINK_FORMAT), ..broker.url.options() };
    if options.path.is_empty() {
        options.path.push("ps".into());
    }
    broker
        .with_session(async |client| {
            let links = link::parse(&client.get(&options).await?.payload)?;
            let lines: Vec<String> = links.iter().map(Link::to_string).collect();
            terminal.show(&links.iter().map(link_json).collect::<Value>(), &lines.join("\n"))
        })
        .await
}

async fn remove(terminal: &Terminal, broker: &BrokerArgs) -> anyhow::Result<()> {
    broker
        .with_session(async |client| {
            let response = client.send(Code::DELETE, &broker.url.options(), Bytes::new()).await?;
            show_success(terminal, &broker.url, &response)
        })
        .await
}

/// Runs `work` until it ends or SIGINT or SIGTERM arrives. A signal counts as success, so the caller goes on to
/// close its session, which would otherwise keep counting towards the device's limit.
pub async fn until_signal(work: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    tokio::select! {
        outcome = work => outcome,
        _ = interrupt.recv() => Ok(()),
        _ = terminate.recv() => Ok(()),
    }
}

/// Takes the value from the argument. If the argument is `-` or missing, the value is read from stdin. A missing
/// argument is an error if stdin is a terminal.
fn read_payload(argument: Option<OsString>) -> anyhow::Result<Bytes> {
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

/// Reports a successful write. That prints nothing, unless JSON was asked for.
fn show_success(terminal: &Terminal, url: &Target, response: &Message) -> anyhow::Result<()> {
    terminal.show(&json!({ "topic": topic_name(url), "code": response.code.to_string() }), "")
}

/// One entry of `ls --json`.
fn link_json(link: &Link) -> Value {
    let path = percent_decode_str(&link.target).decode_utf8_lossy();
    let format = link.values("ct").next().and_then(|number| number.parse::<u16>().ok());
    let attributes: Map<String, Value> =
        link.attributes.iter().map(|attribute| (attribute.name.clone(), json!(attribute.value))).collect();
    json!({ "href": link.target, "topic": path.strip_prefix("/ps/"), "ct": format, "attributes": attributes })
}
