//! Adding, listing and removing streams, and the committed offsets of their consumer groups.

use std::{str::FromStr, time::Duration};

use bytesize::ByteSize;
use serde::Serialize;

use super::{
    error::{AdminError, Result},
    lookup,
    operator::Operator,
    outcome::{Committed, Plan},
    validate,
    wording::rfc3339,
};
use crate::{
    broker::{MAX_STREAMS, Stream},
    model::{filter::TopicFilter, limits::MAX_PARTITIONS},
    policy::{Pattern, PolicyError},
    store::{
        control::{
            self,
            streams::{CursorRow, NewStream, Partition, Retention, StreamState},
            tenants::Tenant,
        },
        write::purge_removed_streams,
    },
    util::text::counted,
};

/// A request to create a stream.
pub struct StreamRequest {
    pub name: String,
    pub pattern: StreamPattern,
    pub partitions: u16,
    /// How long a record is kept, rounded up to whole seconds. Zero means no limit.
    pub keep: Duration,
    /// The size of all partitions together, past which the oldest records are deleted. Zero means no limit.
    pub keep_bytes: u64,
}

/// The topics whose publishes a stream keeps: a filter with `+` and `#`.
#[derive(Clone)]
pub struct StreamPattern(TopicFilter);

impl FromStr for StreamPattern {
    type Err = String;

    fn from_str(text: &str) -> std::result::Result<Self, String> {
        // The policy's pattern parser runs first, because its error messages explain the usual mistakes.
        Pattern::parse(text).map_err(PolicyError::one_line)?;
        if text.contains("{device}") {
            return Err("{device} means nothing in a stream's pattern; use +".into());
        }
        TopicFilter::parse(text).map(Self).map_err(|error| error.to_string())
    }
}

#[derive(Serialize)]
pub struct AddedStream {
    /// In seconds.
    pub keep: u64,
    pub keep_bytes: u64,
    pub name: String,
    pub partitions: u16,
    pub pattern: TopicFilter,
    pub tenant: String,
}

/// Creates a stream. It keeps every matching publish that is committed afterwards, even by a broker that has not
/// heard of the stream yet.
pub async fn add(
    operator: &Operator<'_>,
    tenant: &str,
    request: StreamRequest,
) -> Result<Committed<AddedStream>> {
    let StreamRequest { name, pattern: StreamPattern(pattern), partitions, keep, keep_bytes } = request;
    Stream::check_name(&name).map_err(AdminError::invalid)?;
    validate::in_range("partitions", partitions, 1..=MAX_PARTITIONS)?;
    validate::duration("keep", keep)?;
    validate::size("keep_bytes", keep_bytes)?;
    let keep = keep.as_secs_f64().ceil() as u64;
    let retention = Retention { age: Duration::from_secs(keep), bytes: keep_bytes };

    let mut transaction = operator.begin(tenant).await?;
    let tenant = lookup::tenant(transaction.connection(), tenant).await?;
    let existing = control::streams::list(transaction.connection(), &tenant).await?;
    if existing.named(&name).is_some() {
        return Err(AdminError::conflict(format!("stream {name:?} already exists")));
    }
    if existing.all.len() >= MAX_STREAMS {
        return Err(AdminError::refused(format!("a tenant has at most {MAX_STREAMS} streams")));
    }
    let stream = NewStream { name: name.clone(), filter: pattern.clone(), partitions, retention };
    control::streams::insert(&mut transaction, &tenant, stream).await?;

    let detail = format!(
        "{name} for {pattern}, with {}, keeping {}",
        counted(partitions.into(), "partition"),
        describe_retention(retention)
    );
    transaction.commit(&tenant.name, "stream add", &detail).await?;
    Ok(Committed {
        result: AddedStream { keep, keep_bytes, name, partitions, pattern, tenant: tenant.name },
        detail,
    })
}

/// Says what a stream keeps, such as `7days, up to 1.0 GiB`.
pub fn describe_retention(Retention { age, bytes }: Retention) -> String {
    match (age.is_zero(), bytes) {
        (true, 0) => "everything".into(),
        (true, _) => ByteSize(bytes).to_string(),
        (false, 0) => humantime::format_duration(age).to_string(),
        (false, _) => format!("{}, up to {}", humantime::format_duration(age), ByteSize(bytes)),
    }
}

/// Lists a tenant's streams in the order of their names, with how far each consumer group is behind.
pub async fn list(operator: &Operator<'_>, tenant: &str) -> Result<Vec<StreamView>> {
    let tenant = lookup::tenant(&mut *operator.connect().await?, tenant).await?;
    Ok(control::streams::states(operator.store, &tenant).await?.into_iter().map(StreamView::from).collect())
}

#[derive(Serialize)]
pub struct StreamView {
    pub name: String,
    pub pattern: TopicFilter,
    pub partitions: u16,
    /// In seconds.
    pub keep: u64,
    pub keep_bytes: u64,
    /// How many records all partitions hold together.
    pub records: i64,
    pub bytes: i64,
    pub offsets: Vec<PartitionOffsets>,
    pub groups: Vec<GroupView>,
    #[serde(skip)]
    pub retention: Retention,
}

/// A partition holds the records with the offsets `earliest..next`.
#[derive(Serialize)]
pub struct PartitionOffsets {
    pub partition: u16,
    pub earliest: i64,
    pub next: i64,
}

impl From<StreamState> for StreamView {
    fn from(StreamState { stream, retention, partitions, cursors }: StreamState) -> Self {
        let offsets = partitions.iter().map(|partition| PartitionOffsets {
            partition: partition.id().number(),
            earliest: partition.first,
            next: partition.next,
        });
        let cursors_by_group = cursors.chunk_by(|one, next| one.group == next.group);
        Self {
            name: stream.name,
            pattern: stream.filter,
            partitions: stream.partitions,
            keep: retention.age.as_secs(),
            keep_bytes: retention.bytes,
            records: partitions.iter().map(|partition| partition.next - partition.first).sum(),
            bytes: partitions.iter().map(|partition| partition.bytes).sum(),
            offsets: offsets.collect(),
            groups: cursors_by_group.map(|cursors| GroupView::new(cursors, &partitions)).collect(),
            retention,
        }
    }
}

/// How far a consumer group has read a stream.
#[derive(Serialize)]
pub struct GroupView {
    pub group: String,
    /// How many records it has yet to read. That includes all those of a partition in which it has no cursor.
    pub lag: i64,
    /// How many records were deleted before it read them.
    pub missed: i64,
    /// When it last committed an offset.
    pub updated: String,
    /// Its committed offset in each partition.
    pub offsets: Vec<Option<i64>>,
}

impl GroupView {
    /// `cursors` are all those of one group.
    fn new(cursors: &[CursorRow], partitions: &[Partition]) -> Self {
        let mut view = Self {
            group: cursors.first().map(|cursor| cursor.group.clone()).unwrap_or_default(),
            lag: 0,
            missed: 0,
            updated: rfc3339(cursors.iter().map(|cursor| cursor.updated).max().unwrap_or(0)),
            offsets: Vec::new(),
        };
        for partition in partitions {
            let committed =
                cursors.iter().find(|cursor| cursor.partition() == partition.id()).map(|cursor| cursor.next);
            let offset = committed.unwrap_or(partition.first);
            view.lag += (partition.next - offset.max(partition.first)).max(0);
            view.missed += (partition.first - offset).max(0);
            view.offsets.push(committed);
        }
        view
    }
}

/// A stream that a plan has looked up.
pub struct FoundStream {
    tenant: Tenant,
    stream: Stream,
}

impl FoundStream {
    async fn find(operator: &Operator<'_>, tenant: &str, name: &str) -> Result<Self> {
        let mut connection = operator.connect().await?;
        let tenant = lookup::tenant(&mut connection, tenant).await?;
        let stream = lookup::stream(&mut connection, &tenant, name).await?;
        Ok(Self { tenant, stream })
    }
}

#[derive(Serialize)]
pub struct RemovedStream {
    pub name: String,
    pub tenant: String,
}

pub async fn plan_removal(operator: &Operator<'_>, tenant: &str, name: &str) -> Result<Plan<FoundStream>> {
    let target = FoundStream::find(operator, tenant, name).await?;
    Ok(Plan { description: format!("remove stream {name} with all its records"), target })
}

/// Removes a stream with its records and cursors. The records are deleted after the commit, so that other changes
/// do not wait for that.
pub async fn remove(operator: &Operator<'_>, plan: Plan<FoundStream>) -> Result<RemovedStream> {
    let FoundStream { tenant, stream } = plan.target;
    let mut transaction = operator.begin(&tenant.name).await?;
    control::streams::set_removed(&mut transaction, &tenant, Some(&stream)).await?;
    transaction.commit(&tenant.name, "stream remove", &stream.name).await?;
    purge_removed_streams(operator.store, tenant.id()).await?;
    Ok(RemovedStream { name: stream.name, tenant: tenant.name })
}

/// The consumer group whose cursors [`remove_group`] deletes.
pub struct GroupRemoval {
    found: FoundStream,
    group: String,
    detail: String,
}

#[derive(Serialize)]
pub struct RemovedGroup {
    pub group: String,
    /// The stream's name.
    pub name: String,
    pub tenant: String,
}

pub async fn plan_group_removal(
    operator: &Operator<'_>,
    tenant: &str,
    name: &str,
    group: &str,
) -> Result<Plan<GroupRemoval>> {
    let found = FoundStream::find(operator, tenant, name).await?;
    let detail = format!("the cursors of group {group} in stream {name}");
    Ok(Plan {
        description: format!("remove {detail}"),
        target: GroupRemoval { found, group: group.into(), detail },
    })
}

/// Deletes a consumer group's cursors in all partitions of a stream.
pub async fn remove_group(
    operator: &Operator<'_>,
    plan: Plan<GroupRemoval>,
) -> Result<Committed<RemovedGroup>> {
    let GroupRemoval { found: FoundStream { tenant, stream }, group, detail } = plan.target;
    let mut transaction = operator.begin(&tenant.name).await?;
    if control::streams::delete_cursors(&mut transaction, &stream, &group).await? == 0 {
        return Err(AdminError::not_found(format!(
            "group {group:?} has no place in stream {:?}",
            stream.name
        )));
    }
    transaction.commit(&tenant.name, "stream remove", &detail).await?;
    Ok(Committed { result: RemovedGroup { group, name: stream.name, tenant: tenant.name }, detail })
}
