//! `coapost topic`: the operator's way to topics, by the same rules and quotas as a device's, without the policy.

use std::{collections::BTreeMap, ffi::OsString, os::unix::ffi::OsStringExt, time::Duration};

use anyhow::{anyhow, ensure};
use clap::{Args, Subcommand};
use data_encoding::BASE64;
use serde_json::{Value, json};

use super::{
    Context,
    client::parse_format,
    config::parse_duration,
    parse_topic,
    terminal::{self, cells, columns, time},
};
use crate::{
    api,
    broker::Topic,
    coap::link,
    model::{format::DEFAULT_FORMAT, path::TopicPath},
    store::control::{topics::NewTopic, verdict::no},
    util::time::Timestamp,
};

/// How much of a value `topic show` prints as text. JSON has all of it.
const VALUE_SHOWN: usize = 1024;

#[derive(Subcommand)]
pub enum Command {
    /// Create a topic, and the parents that it lacks
    Add(Add),
    /// List a tenant's topics, or those below one
    List {
        tenant: String,
        #[arg(value_parser = parse_topic)]
        parent: Option<TopicPath>,
        /// The most topics to list
        #[arg(long, value_name = "N", default_value_t = 100_000, value_parser = clap::value_parser!(u32).range(1..=10_000_000))]
        limit: u32,
        /// Begin after this topic
        #[arg(long, value_name = "TOPIC", value_parser = parse_topic)]
        after: Option<TopicPath>,
    },
    /// Show a topic with its value
    Show {
        tenant: String,
        #[arg(value_parser = parse_named)]
        topic: TopicPath,
    },
    /// Remove a topic and all below it. Its subscribers are told
    Remove {
        tenant: String,
        #[arg(value_parser = parse_named)]
        topic: TopicPath,
    },
}

#[derive(Args)]
pub struct Add {
    tenant: String,
    #[arg(value_parser = parse_named)]
    topic: TopicPath,
    /// A content format's number, or a name as for `pub`; 40 makes a parent
    #[arg(long, visible_alias = "ct", default_value_t = DEFAULT_FORMAT, value_parser = parse_format)]
    format: u16,
    /// A link attribute such as rt=temperature or 'title="Boiler room"'; may be repeated
    #[arg(long, value_name = "NAME=VALUE")]
    attribute: Vec<String>,
    /// How long it lives without a publish [default: for ever]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    max_age: Option<Duration>,
    /// A first value
    #[arg(long, allow_negative_numbers = true)]
    value: Option<OsString>,
}

impl Command {
    pub async fn run(self, context: &Context) -> anyhow::Result<()> {
        match self {
            Self::Add(add) => add.run(context).await,
            Self::List { tenant, parent, limit, after } => {
                list(context, &tenant, &parent.unwrap_or_default(), &after.unwrap_or_default(), limit).await
            }
            Self::Show { tenant, topic } => show(context, &tenant, &topic).await,
            Self::Remove { tenant, topic } => remove(context, &tenant, &topic).await,
        }
    }
}

impl Add {
    async fn run(self, context: &Context) -> anyhow::Result<()> {
        let written = format!(
            "<>;ct={}{}",
            self.format,
            self.attribute.iter().map(|attribute| format!(";{attribute}")).collect::<String>()
        );
        ensure!(
            written.len() <= api::MAX_LINK_BYTES,
            "the attributes are longer than {} bytes",
            api::MAX_LINK_BYTES
        );
        let [link] = &link::parse(written.as_bytes())?[..] else {
            anyhow::bail!("put quotes around a value with a comma")
        };
        let (format, attributes) = api::describe(link).map_err(|why| anyhow!(why))?;
        let mut admin = context.store().await?.admin().await?;
        let tenant = admin.tenant(&self.tenant).await?;
        let (topic, max_age) =
            (&self.topic, self.max_age.map(|duration| duration.as_secs_f64().ceil() as u32));
        let value = self.value.map(|value| value.into_vec().into());
        admin.add_topic(&tenant, topic, NewTopic { format, attributes, max_age, value }).await?;
        let what = format!("{topic} with content format {format}");
        admin.commit(&tenant.name, "topic add", &what).await?;
        context.terminal.show(
            &json!({ "tenant": tenant.name, "topic": topic, "ct": format }),
            &format!("added topic {what}"),
        )
    }
}

async fn list(
    context: &Context,
    tenant: &str,
    parent: &TopicPath,
    after: &TopicPath,
    limit: u32,
) -> anyhow::Result<()> {
    let store = context.store().await?;
    let mut topics = store.topics(&store.tenant(tenant).await?, parent, after, limit + 1).await?;
    if topics.is_empty() && !parent.is_root() {
        existing(context, tenant, parent).await?;
    }
    let has_more = topics.drain(topics.len().min(limit as usize)..).count() > 0;
    let rows: Vec<Value> = topics.iter().map(|(path, topic, size)| summary(path, topic, *size)).collect();
    let header = ["TOPIC", "CT", "BYTES", "PUBLISHES", "EXPIRES", "ATTRIBUTES"];
    context.terminal.table(&rows, header, |row| {
        cells(row, ["topic", "ct", "bytes", "version", "expires", "attributes"])
    })?;
    if let Some((last, ..)) = topics.last().filter(|_| has_more) {
        terminal::remark(&format!("there are more; go on with --after {}", shlex::try_quote(last.as_str())?));
    }
    Ok(())
}

async fn show(context: &Context, tenant: &str, path: &TopicPath) -> anyhow::Result<()> {
    let topic = existing(context, tenant, path).await?;
    let payload = topic.current(Timestamp::now()).map(|(value, _)| &value.payload);
    let mut view = summary(path, &topic, payload.map(|payload| payload.len() as i64));
    let labels = ["topic", "ct", "attributes", "lifetime", "expires", "version", "bytes"];
    let start = payload.map(|payload| payload.get(..VALUE_SHOWN).unwrap_or(payload)).unwrap_or_default();
    let value = str::from_utf8(start).map_or_else(|_| start.escape_ascii().to_string(), String::from);
    let settings = topic.settings.as_ref().map(|_| settings_of(&topic));
    let set = settings.iter().flatten().filter(|(_, value)| !value.is_null());
    let set =
        set.map(|(label, value)| (*label, value.as_str().map_or_else(|| value.to_string(), String::from)));
    let lines = labels.into_iter().zip(cells(&view, labels)).chain(set).chain([("value", value)]);
    let text = columns(lines.map(|(label, value)| [label.into(), value]))?;
    let whole = [
        ("settings", json!(settings.map(BTreeMap::from))),
        ("payload", json!(payload.map(|bytes| BASE64.encode(bytes)))),
        ("text", json!(payload.and_then(|bytes| str::from_utf8(bytes).ok()))),
    ];
    view.as_object_mut()
        .into_iter()
        .for_each(|view| view.extend(whole.clone().map(|(key, value)| (key.into(), value))));
    context.terminal.show(&view, &text)
}

async fn remove(context: &Context, tenant: &str, topic: &TopicPath) -> anyhow::Result<()> {
    let below = if existing(context, tenant, topic).await?.is_parent() { " and all below it" } else { "" };
    context.terminal.confirm(&format!("remove topic {topic}{below}"))?;
    let mut admin = context.store().await?.admin().await?;
    let tenant = admin.tenant(tenant).await?;
    admin.remove_topic(&tenant, topic).await?;
    admin.commit(&tenant.name, "topic remove", &format!("{topic}{below}")).await?;
    context
        .terminal
        .show(&json!({ "tenant": tenant.name, "topic": topic }), &format!("removed topic {topic}{below}"))
}

async fn existing(context: &Context, tenant: &str, path: &TopicPath) -> anyhow::Result<Topic> {
    let store = context.store().await?;
    store
        .topic(&store.tenant(tenant).await?, path)
        .await?
        .ok_or_else(|| no(format!("topic {path} does not exist in tenant {tenant:?}")))
}

fn summary(path: &TopicPath, topic: &Topic, size: Option<i64>) -> Value {
    json!({
        "topic": path,
        "ct": topic.format,
        "attributes": topic.attributes.trim_start_matches(';'),
        "lifetime": topic.lifetime,
        "expires": topic.end().map(|when| time(when.0)),
        "version": topic.version,
        "bytes": size,
    })
}

/// What the CBOR API has made of it.
fn settings_of(topic: &Topic) -> [(&'static str, Value); 6] {
    let settings = topic.settings();
    let state = if topic.is_half_created(Timestamp::now()) { "half created" } else { "fully created" };
    [
        ("state", json!(settings.staged.then_some(state))),
        ("resource_type", json!(settings.resource_type())),
        ("topic_type", json!(settings.topic_type)),
        ("expiration_date", json!(settings.ends.map(|when| time(when.0)))),
        ("max_subscribers", json!(settings.max_subscribers)),
        ("observer_check", json!(settings.observer_check)),
    ]
}

fn parse_named(text: &str) -> Result<TopicPath, String> {
    parse_topic(text)
        .and_then(|path| if path.is_root() { Err("name a topic below /ps".into()) } else { Ok(path) })
}
