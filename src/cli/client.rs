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
    config::parse_duration,
    terminal::{self, Terminal},
};
use crate::{
    broker::PAYLOAD_CEILING,
    client::{Client, Subscription, Target},
    coap::{Code, LINK_FORMAT, Message, Options, link},
    dtls::ClientCredentials,
    pki::IdentityDir,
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
    },
    /// Print a topic's value, and then each new one
    Sub {
        #[command(flatten)]
        to: Broker,
        /// Stop after this many values
        #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
        count: Option<u64>,
        /// Ping the broker after this much silence
        #[arg(long, value_name = "DURATION", default_value = "25s", value_parser = parse_wait)]
        keepalive: Duration,
    },
    /// Print a topic's value
    Get(Broker),
    /// List the topics below a parent; a query such as ?rt=temperature searches the whole subtree
    Ls(Broker),
    /// Remove a topic and all below it
    Rm(Broker),
}

#[derive(Args)]
pub struct Broker {
    /// Such as coaps://localhost/ps/sensors/t1/temperature
    url: Target,
    /// The identity directory that `device add` wrote
    #[arg(long, env = "COAPOST_IDENTITY", value_name = "DIR")]
    identity: PathBuf,
    /// How long to wait for the handshake and for each answer
    #[arg(long, value_name = "DURATION", default_value = "15s", value_parser = parse_wait)]
    timeout: Duration,
}

impl Command {
    pub async fn run(self, terminal: &Terminal) -> anyhow::Result<()> {
        let (Self::Pub { to, .. } | Self::Sub { to, .. } | Self::Get(to) | Self::Ls(to) | Self::Rm(to)) =
            &self;
        let credentials = credentials(&IdentityDir(to.identity.clone()))?;
        let body = if let Self::Pub { payload, .. } = &self { body(payload.clone())? } else { Bytes::new() };
        let mut client = Client::connect(&to.url, &credentials, to.timeout).await?;
        let (url, options) = (&to.url, to.url.options());
        let outcome = async {
            match self {
                Self::Pub { format, max_age, .. } => {
                    let max_age = max_age.map(|duration| duration.as_secs_f64().ceil() as u32);
                    let response =
                        client.send(Code::PUT, &Options { format, max_age, ..options }, body).await?;
                    confirm(terminal, url, &response)
                }
                Self::Sub { count, keepalive, .. } => {
                    follow(
                        terminal,
                        url,
                        Subscription::start(&mut client, url, &credentials, keepalive).await?,
                        count,
                    )
                    .await
                }
                Self::Get(_) => print_value(terminal, url, &client.get(&options).await?, false),
                Self::Ls(_) => list(terminal, &mut client, options).await,
                Self::Rm(_) => confirm(terminal, url, &client.send(Code::DELETE, &options, body).await?),
            }
        }
        .await;
        client.close().await;
        outcome
    }
}

fn credentials(directory: &IdentityDir) -> anyhow::Result<ClientCredentials> {
    ensure!(
        directory.0.is_dir(),
        "{} is no identity directory; `coapost device add --out` writes one",
        directory.0.display()
    );
    if directory.has_psk() {
        return directory.read_psk().map(|(identity, key)| ClientCredentials::Psk { identity, key });
    }
    directory
        .read_certificate()
        .map(|(identity, trusted)| ClientCredentials::Certificate { identity, trusted })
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
async fn follow(
    terminal: &Terminal,
    url: &Target,
    mut subscription: Subscription<'_>,
    count: Option<u64>,
) -> anyhow::Result<()> {
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    for _ in 0..count.unwrap_or(u64::MAX) {
        tokio::select! {
            value = subscription.next() => print_value(terminal, url, &value?, true)?,
            _ = interrupt.recv() => break,
            _ = terminate.recv() => break,
        }
    }
    Ok(())
}

/// A pipe gets the bytes as they are, and a terminal gets them escaped.
fn print_value(terminal: &Terminal, url: &Target, value: &Message, ends_line: bool) -> anyhow::Result<()> {
    let Message { options, payload, .. } = value;
    if terminal.json {
        return terminal::print_json(&json!({
            "topic": topic_of(url),
            "ct": options.format,
            "payload": BASE64.encode(payload),
            "text": str::from_utf8(payload).ok(),
            "etag": options.etags.first().map(|etag| HEXLOWER.encode(etag.as_bytes())),
            "max_age": options.max_age,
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

fn parse_wait(text: &str) -> Result<Duration, String> {
    parse_duration(text).and_then(|duration| {
        if duration.is_zero() { Err("it must be longer than 0".into()) } else { Ok(duration) }
    })
}
