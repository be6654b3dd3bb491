//! `coapost stream`: the front end of `admin::streams`.

mod tail;

use std::{str::FromStr, time::Duration};

use bytesize::ByteSize;
use clap::{Args, Subcommand};

use super::{
    arguments::{parse_duration, parse_size},
    context::Context,
    terminal::{self, columns_with_header},
};
use crate::{
    admin::{
        Committed,
        streams::{self, StreamPattern, StreamRequest, StreamView},
    },
    broker::Stream,
    model::limits::MAX_PARTITIONS,
};

#[derive(Subcommand)]
pub enum Command {
    /// Keep every publish that matches a pattern, from now on
    Add(Add),
    /// List a tenant's streams, and how far each group of readers is behind
    List { tenant: String },
    /// Print a stream's last records
    Tail(tail::TailArgs),
    /// Remove a stream with its records and its groups' cursors
    Remove {
        tenant: String,
        name: String,
        /// Remove only this group's cursors
        #[arg(long, value_name = "GROUP")]
        group: Option<String>,
    },
}

#[derive(Args)]
pub struct Add {
    tenant: String,
    #[arg(value_parser = |name: &str| Stream::check_name(name).map(|()| name.to_owned()))]
    name: String,
    /// Topics below /ps, with + for one segment and a final # for the rest, such as 'sensors/#'
    #[arg(value_parser = StreamPattern::from_str)]
    pattern: StreamPattern,
    /// Each topic stays in one. So many consumers of a group can read at once
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=i64::from(MAX_PARTITIONS)))]
    partitions: u16,
    /// How long a record is kept, such as 12h or 30d; a bare number is seconds, and 0 means no limit
    #[arg(long, value_name = "DURATION", default_value = "7d", value_parser = parse_duration)]
    keep: Duration,
    /// The size of all partitions together, past which the oldest records go; 0 means no limit
    #[arg(long, value_name = "SIZE", default_value = "0", value_parser = parse_size)]
    keep_bytes: u64,
}

impl Command {
    pub async fn run(self, context: &Context) -> anyhow::Result<()> {
        match self {
            Self::Add(args) => add(context, args).await,
            Self::List { tenant } => {
                let streams = streams::list(&context.operator().await?, &tenant).await?;
                context.terminal.show(&streams, &describe(&streams)?)
            }
            Self::Tail(args) => tail::run(context, args).await,
            Self::Remove { tenant, name, group: None } => remove(context, &tenant, &name).await,
            Self::Remove { tenant, name, group: Some(group) } => {
                remove_group(context, &tenant, &name, &group).await
            }
        }
    }
}

async fn add(context: &Context, args: Add) -> anyhow::Result<()> {
    let Add { tenant, name, pattern, partitions, keep, keep_bytes } = args;
    let request = StreamRequest { name, pattern, partitions, keep, keep_bytes };
    let Committed { result, detail } = streams::add(&context.operator().await?, &tenant, request).await?;
    if result.pattern.segments().next() == Some("ps") {
        terminal::remark("note: a pattern is written below /ps, so this one is for topics below /ps/ps");
    }
    context.terminal.show(&result, &format!("added stream {detail}"))
}

async fn remove(context: &Context, tenant: &str, name: &str) -> anyhow::Result<()> {
    let operator = context.operator().await?;
    let plan = streams::plan_removal(&operator, tenant, name).await?;
    context.terminal.confirm(&plan.description)?;
    let removed = streams::remove(&operator, plan).await?;
    context.terminal.show(&removed, &format!("removed stream {name}"))
}

async fn remove_group(context: &Context, tenant: &str, name: &str, group: &str) -> anyhow::Result<()> {
    let operator = context.operator().await?;
    let plan = streams::plan_group_removal(&operator, tenant, name, group).await?;
    context.terminal.confirm(&plan.description)?;
    let Committed { result, detail } = streams::remove_group(&operator, plan).await?;
    context.terminal.show(&result, &format!("removed {detail}"))
}

/// The text of `stream list`: a table of the streams and, if there are any, one of their consumer groups.
fn describe(streams: &[StreamView]) -> anyhow::Result<String> {
    let mut stream_rows = Vec::new();
    let mut group_rows = Vec::new();
    for stream in streams {
        stream_rows.push([
            stream.name.clone(),
            stream.pattern.to_string(),
            stream.partitions.to_string(),
            stream.records.to_string(),
            ByteSize(stream.bytes as u64).to_string(),
            streams::describe_retention(stream.retention),
        ]);
        for group in &stream.groups {
            group_rows.push([
                stream.name.clone(),
                group.group.clone(),
                group.lag.to_string(),
                group.missed.to_string(),
                group.updated.clone(),
            ]);
        }
    }
    let mut text =
        columns_with_header(["STREAM", "PATTERN", "PARTITIONS", "RECORDS", "SIZE", "KEEPS"], stream_rows)?;
    if !group_rows.is_empty() {
        text += "\n";
        text += &columns_with_header(["STREAM", "GROUP", "LAG", "MISSED", "UPDATED"], group_rows)?;
    }
    Ok(text)
}
