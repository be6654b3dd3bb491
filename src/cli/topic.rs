//! `coapost topic`: the front end of `admin::topics`.

use std::{ffi::OsString, os::unix::ffi::OsStringExt, time::Duration};

use clap::{Args, Subcommand};

use super::{
    arguments::{number_in, parse_duration, parse_format, parse_topic, parse_topic_below_root},
    context::Context,
    terminal::{self, labelled, optional_cell},
};
use crate::{
    admin::{
        Committed,
        topics::{self, LIST_LIMITS, ListRequest, TopicDetails, TopicRequest},
    },
    model::{format::DEFAULT_FORMAT, path::TopicPath},
};

/// How many bytes of a value `topic show` prints as text. `--json` has all of it.
const VALUE_BYTES_SHOWN: usize = 1024;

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
        #[arg(long, value_name = "N", default_value_t = 100_000, value_parser = number_in(LIST_LIMITS))]
        limit: u32,
        /// Begin after this topic
        #[arg(long, value_name = "TOPIC", value_parser = parse_topic)]
        after: Option<TopicPath>,
    },
    /// Show a topic with its value
    Show {
        tenant: String,
        #[arg(value_parser = parse_topic_below_root)]
        topic: TopicPath,
    },
    /// Remove a topic and all below it. Its subscribers are told
    Remove {
        tenant: String,
        #[arg(value_parser = parse_topic_below_root)]
        topic: TopicPath,
    },
}

#[derive(Args)]
pub struct Add {
    tenant: String,
    #[arg(value_parser = parse_topic_below_root)]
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
            Self::Add(args) => add(context, args).await,
            Self::List { tenant, parent, limit, after } => {
                let request = ListRequest {
                    parent: parent.unwrap_or_default(),
                    after: after.unwrap_or_default(),
                    limit,
                };
                list(context, &tenant, request).await
            }
            Self::Show { tenant, topic } => show(context, &tenant, topic).await,
            Self::Remove { tenant, topic } => remove(context, &tenant, topic).await,
        }
    }
}

async fn add(context: &Context, args: Add) -> anyhow::Result<()> {
    let request = TopicRequest {
        path: args.topic,
        format: args.format,
        attributes: args.attribute,
        max_age: args.max_age,
        value: args.value.map(|value| value.into_vec().into()),
    };
    let topic = request.check()?;
    let Committed { result, detail } = topics::add(&context.operator().await?, &args.tenant, topic).await?;
    context.terminal.show(&result, &format!("added topic {detail}"))
}

async fn list(context: &Context, tenant: &str, request: ListRequest) -> anyhow::Result<()> {
    let page = topics::list(&context.operator().await?, tenant, request).await?;
    let header = ["TOPIC", "CT", "BYTES", "PUBLISHES", "EXPIRES", "ATTRIBUTES"];
    context.terminal.table(&page.topics, header, |row| {
        [
            row.topic.as_str().into(),
            row.ct.to_string(),
            optional_cell(row.bytes),
            row.version.to_string(),
            optional_cell(row.expires.as_ref()),
            row.attributes.clone(),
        ]
    })?;
    if let Some(after) = page.next_after {
        terminal::remark(&format!(
            "there are more; go on with --after {}",
            shlex::try_quote(after.as_str())?
        ));
    }
    Ok(())
}

async fn show(context: &Context, tenant: &str, path: TopicPath) -> anyhow::Result<()> {
    let details = topics::show(&context.operator().await?, tenant, path).await?;
    // This command prints its JSON keys sorted, which is the order that a `Value` keeps them in.
    context.terminal.show(&serde_json::to_value(&details)?, &describe(&details)?)
}

async fn remove(context: &Context, tenant: &str, path: TopicPath) -> anyhow::Result<()> {
    let operator = context.operator().await?;
    let plan = topics::plan_removal(&operator, tenant, path).await?;
    context.terminal.confirm(&plan.description)?;
    let Committed { result, detail } = topics::remove(&operator, plan).await?;
    context.terminal.show(&result, &format!("removed topic {detail}"))
}

/// The text of `topic show`. Settings that are not set are left out.
fn describe(details: &TopicDetails) -> anyhow::Result<String> {
    let summary = &details.summary;
    let mut lines = vec![
        ("topic", summary.topic.as_str().into()),
        ("ct", summary.ct.to_string()),
        ("attributes", summary.attributes.clone()),
        ("lifetime", optional_cell(summary.lifetime)),
        ("expires", optional_cell(summary.expires.as_ref())),
        ("version", summary.version.to_string()),
        ("bytes", optional_cell(summary.bytes)),
    ];
    if let Some(settings) = &details.settings {
        let values = [
            ("state", settings.state.map(String::from)),
            ("resource_type", Some(settings.resource_type.clone())),
            ("topic_type", settings.topic_type.clone()),
            ("expiration_date", settings.expiration_date.clone()),
            ("max_subscribers", settings.max_subscribers.map(|count| count.to_string())),
            ("observer_check", settings.observer_check.map(|seconds| seconds.to_string())),
        ];
        lines.extend(values.into_iter().filter_map(|(label, value)| Some((label, value?))));
    }
    let value = details.value.as_deref().unwrap_or_default();
    let shown = value.get(..VALUE_BYTES_SHOWN).unwrap_or(value);
    lines.push((
        "value",
        str::from_utf8(shown).map_or_else(|_| shown.escape_ascii().to_string(), String::from),
    ));
    labelled(lines)
}
