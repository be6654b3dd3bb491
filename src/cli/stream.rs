//! `coapost stream`: adding, listing and removing streams.

mod tail;

use std::time::Duration;

use bytesize::ByteSize;
use clap::{Args, Subcommand};
use serde::Serialize;
use serde_json::json;

use super::{
    Context,
    config::{parse_duration, parse_size},
    terminal::{columns, counted, remark, time},
};
use crate::{
    broker::Stream,
    model::{filter::TopicFilter, limits::MAX_PARTITIONS},
    policy::{Pattern, PolicyError},
    store::control::streams::{Retention, StreamReport},
};

#[derive(Subcommand)]
pub enum Command {
    /// Keep every publish that matches a pattern, from now on
    Add(Add),
    /// List a tenant's streams, and how far each group of readers is behind
    List { tenant: String },
    /// Print a stream's last records
    Tail(tail::Tail),
    /// Remove a stream with its records and its groups' places
    Remove {
        tenant: String,
        name: String,
        /// Remove only this group's places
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
    #[arg(value_parser = parse_filter)]
    pattern: TopicFilter,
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

#[derive(Serialize)]
struct View {
    name: String,
    pattern: TopicFilter,
    partitions: u16,
    /// In seconds.
    keep: u64,
    keep_bytes: u64,
    records: i64,
    bytes: i64,
    offsets: Vec<Extent>,
    groups: Vec<GroupView>,
    #[serde(skip)]
    retention: Retention,
}

#[derive(Serialize)]
struct Extent {
    partition: u16,
    earliest: i64,
    next: i64,
}

#[derive(Serialize)]
struct GroupView {
    group: String,
    /// The records after its places, and all those of partitions where it has none.
    lag: i64,
    /// The records that were deleted before it came to them.
    missed: i64,
    updated: String,
    /// For each partition.
    offsets: Vec<Option<i64>>,
}

impl Command {
    pub async fn run(self, context: &Context) -> anyhow::Result<()> {
        match self {
            Self::Add(add) => add.run(context).await,
            Self::List { tenant } => list(context, &tenant).await,
            Self::Tail(tail) => tail.run(context).await,
            Self::Remove { tenant, name, group: None } => remove(context, &tenant, &name).await,
            Self::Remove { tenant, name, group: Some(group) } => {
                forget(context, &tenant, &name, &group).await
            }
        }
    }
}

impl Add {
    async fn run(self, context: &Context) -> anyhow::Result<()> {
        let Self { tenant, name, pattern, partitions, keep, keep_bytes } = self;
        let retention =
            Retention { age: Duration::from_secs(keep.as_secs_f64().ceil() as u64), bytes: keep_bytes };
        let what = format!(
            "{name} for {pattern}, with {}, keeping {}",
            counted(partitions.into(), "partition"),
            kept(retention)
        );
        let is_doubtful = pattern.segments().next() == Some("ps");
        let view = json!({
            "tenant": tenant, "name": name, "pattern": pattern, "partitions": partitions,
            "keep": retention.age.as_secs(), "keep_bytes": keep_bytes,
        });
        let mut admin = context.store().await?.admin().await?;
        let tenant = admin.tenant(&tenant).await?;
        admin.add_stream(&tenant, Stream { id: 0, name, filter: pattern, partitions }, retention).await?;
        admin.commit(&tenant.name, "stream add", &what).await?;
        if is_doubtful {
            remark("note: a pattern is written below /ps, so this one is for topics below /ps/ps");
        }
        context.terminal.show(&view, &format!("added stream {what}"))
    }
}

async fn list(context: &Context, tenant: &str) -> anyhow::Result<()> {
    let store = context.store().await?;
    let views: Vec<View> = store.streams(&store.tenant(tenant).await?).await?.into_iter().map(view).collect();
    let streams = views.iter().map(|each| {
        let (size, records) = (ByteSize(each.bytes as u64).to_string(), each.records.to_string());
        [
            each.name.clone(),
            each.pattern.to_string(),
            each.partitions.to_string(),
            records,
            size,
            kept(each.retention),
        ]
    });
    let header = ["STREAM", "PATTERN", "PARTITIONS", "RECORDS", "SIZE", "KEEPS"];
    let mut text = columns([header.map(String::from)].into_iter().chain(streams))?;
    let groups = views.iter().flat_map(|stream| {
        let row = |each: &GroupView| {
            [&stream.name, &each.group, &each.lag.to_string(), &each.missed.to_string(), &each.updated]
                .map(String::clone)
        };
        stream.groups.iter().map(row)
    });
    if views.iter().any(|stream| !stream.groups.is_empty()) {
        let header = ["STREAM", "GROUP", "LAG", "MISSED", "UPDATED"];
        text = format!("{text}\n{}", columns([header.map(String::from)].into_iter().chain(groups))?);
    }
    context.terminal.show(&views, &text)
}

fn view(StreamReport { stream, retention, partitions, cursors }: StreamReport) -> View {
    let groups = cursors.chunk_by(|one, next| one.name == next.name).map(|own| {
        let offset_in = |id| own.iter().find(|cursor| cursor.partition() == id).map(|cursor| cursor.next);
        let offsets: Vec<Option<i64>> = partitions.iter().map(|each| offset_in(each.id())).collect();
        let places =
            || partitions.iter().zip(&offsets).map(|(held, offset)| (held, offset.unwrap_or(held.first)));
        GroupView {
            group: own.first().map(|cursor| cursor.name.clone()).unwrap_or_default(),
            lag: places().map(|(held, offset)| (held.next - offset.max(held.first)).max(0)).sum(),
            missed: places().map(|(held, offset)| (held.first - offset).max(0)).sum(),
            updated: time(own.iter().map(|cursor| cursor.updated).max().unwrap_or(0)),
            offsets,
        }
    });
    let extents = partitions.iter().map(|each| Extent {
        partition: each.id().number(),
        earliest: each.first,
        next: each.next,
    });
    View {
        name: stream.name,
        pattern: stream.filter,
        partitions: stream.partitions,
        keep: retention.age.as_secs(),
        keep_bytes: retention.bytes,
        records: partitions.iter().map(|each| each.next - each.first).sum(),
        bytes: partitions.iter().map(|each| each.bytes).sum(),
        offsets: extents.collect(),
        groups: groups.collect(),
        retention,
    }
}

async fn remove(context: &Context, tenant: &str, name: &str) -> anyhow::Result<()> {
    let store = context.store().await?;
    let tenant = store.tenant(tenant).await?;
    let stream = store.stream(&tenant, name).await?;
    context.terminal.confirm(&format!("remove stream {name} with all its records"))?;
    let mut admin = store.admin().await?;
    admin.remove_streams(&tenant, Some(&stream)).await?;
    admin.commit(&tenant.name, "stream remove", name).await?;
    store.drain_streams(tenant.id()).await?;
    context.terminal.show(&json!({ "tenant": tenant.name, "name": name }), &format!("removed stream {name}"))
}

async fn forget(context: &Context, tenant: &str, name: &str, group: &str) -> anyhow::Result<()> {
    let store = context.store().await?;
    let tenant = store.tenant(tenant).await?;
    let (stream, what) =
        (store.stream(&tenant, name).await?, format!("the places of group {group} in stream {name}"));
    context.terminal.confirm(&format!("remove {what}"))?;
    let mut admin = store.admin().await?;
    admin.remove_cursors(&stream, group).await?;
    admin.commit(&tenant.name, "stream remove", &what).await?;
    context
        .terminal
        .show(&json!({ "tenant": tenant.name, "name": name, "group": group }), &format!("removed {what}"))
}

fn kept(Retention { age, bytes }: Retention) -> String {
    match (age.is_zero(), bytes) {
        (true, 0) => "everything".into(),
        (true, _) => ByteSize(bytes).to_string(),
        (false, 0) => humantime::format_duration(age).to_string(),
        (false, _) => format!("{}, up to {}", humantime::format_duration(age), ByteSize(bytes)),
    }
}

/// As in a policy, whose parser knows the usual slips.
fn parse_filter(text: &str) -> Result<TopicFilter, String> {
    Pattern::parse(text).map_err(PolicyError::brief)?;
    if text.contains("{device}") {
        return Err("{device} means nothing in a stream's pattern; use +".into());
    }
    TopicFilter::parse(text).map_err(|error| error.to_string())
}
