//! The `streams` table, with the `partitions` and `cursors` of each stream.

use std::{collections::HashMap, sync::Arc, time::Duration};

use sqlx::FromRow;

use super::{
    tenants::Tenant,
    transaction::{Changed, Connection, ControlTransaction},
};
use crate::{
    broker::{PartitionId, Stream, Streams},
    model::filter::TopicFilter,
    store::{
        postgres::{
            Store,
            statement::{Rows, Scalar, Statement, statements},
        },
        read::streams::of_tenants,
    },
};

statements! {
    const SELECT_RETENTION: Rows<RetentionRow> = "SELECT id, keep, keep_bytes FROM streams WHERE id = ANY ($1)";

    const SELECT_PARTITIONS: Rows<Partition> = "SELECT * FROM partitions WHERE stream_id = ANY ($1) ORDER BY id";

    const SELECT_CURSORS: Rows<CursorRow> = "
        SELECT stream_id, partition_id, name, c.next, updated FROM cursors c JOIN partitions p ON p.id = partition_id
        WHERE stream_id = ANY ($1) ORDER BY name, partition_id";

    const INSERT_STREAM: Scalar<i64> = "
        INSERT INTO streams (tenant_id, name, pattern, partitions, keep, keep_bytes, created)
        VALUES ($1, $2, $3, $4, $5, $6, $7) RETURNING id";

    const INSERT_PARTITIONS: Statement = "INSERT INTO partitions (id, stream_id) SELECT unnest($1::int8[]), $2";

    /// Marks the stream `$2` or, if that is NULL, all streams of tenant `$1` as removed, by setting their names to
    /// NULL.
    const SET_REMOVED: Statement = "UPDATE streams SET name = NULL WHERE tenant_id = $1 AND coalesce(id = $2, true)";

    const DELETE_CURSORS: Statement = "DELETE FROM cursors WHERE partition_id = ANY ($1) AND name = $2";

    /// Raises the version of tenant `$1`'s set of streams. Each publish compares `usage.streams` with the
    /// version that its broker knows. So every publish that commits later sees the change, whether or not the broker
    /// has heard of it yet.
    const MARK_STREAMS_CHANGED: Statement = "UPDATE usage SET streams = streams + 1 WHERE tenant_id = $1";
}

/// A stream to create.
pub struct NewStream {
    pub name: String,
    pub filter: TopicFilter,
    pub partitions: u16,
    pub retention: Retention,
}

/// How long a stream keeps records, and how many bytes of them. In each field, zero means no limit.
#[derive(Clone, Copy)]
pub struct Retention {
    pub age: Duration,
    pub bytes: u64,
}

/// A stream with its partitions and cursors at one moment.
pub struct StreamState {
    pub stream: Stream,
    pub retention: Retention,
    /// Ordered by number.
    pub partitions: Vec<Partition>,
    /// Ordered by group, and then by partition.
    pub cursors: Vec<CursorRow>,
}

/// A row of `partitions`. The partition holds the records with the offsets `first..next`.
#[derive(FromRow)]
pub struct Partition {
    id: i64,
    stream_id: i64,
    pub first: i64,
    pub next: i64,
    pub bytes: i64,
}

impl Partition {
    pub fn id(&self) -> PartitionId {
        PartitionId(self.id)
    }
}

/// A row of `cursors`: the offset that a consumer group has committed in one partition.
#[derive(FromRow)]
pub struct CursorRow {
    stream_id: i64,
    partition_id: i64,
    #[sqlx(rename = "name")]
    pub group: String,
    /// The offset that the group reads next.
    pub next: i64,
    pub updated: i64,
}

impl CursorRow {
    pub fn partition(&self) -> PartitionId {
        PartitionId(self.partition_id)
    }
}

#[derive(FromRow)]
struct RetentionRow {
    id: i64,
    /// In milliseconds.
    keep: i64,
    keep_bytes: i64,
}

/// Returns the tenant's streams that are not removed.
pub async fn list(connection: &mut Connection, tenant: &Tenant) -> anyhow::Result<Arc<Streams>> {
    Ok(of_tenants(connection, vec![tenant.id().0]).await?.remove(&tenant.id()).unwrap_or_default())
}

/// Returns the state of each of the tenant's streams, read in one snapshot so that offsets and cursors fit together.
pub async fn states(store: &Store, tenant: &Tenant) -> anyhow::Result<Vec<StreamState>> {
    let mut snapshot = store.pool.begin_with("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY").await?;
    let streams = list(&mut snapshot, tenant).await?;
    let ids: Vec<i64> = streams.all.iter().map(|stream| stream.id).collect();
    let mut states = HashMap::new();
    for row in SELECT_RETENTION.query().bind(&ids).fetch_all(&mut *snapshot).await? {
        let Some(stream) = streams.all.iter().find(|stream| stream.id == row.id) else { continue };
        let retention =
            Retention { age: Duration::from_millis(row.keep as u64), bytes: row.keep_bytes as u64 };
        states.insert(
            row.id,
            StreamState { stream: stream.clone(), retention, partitions: vec![], cursors: vec![] },
        );
    }
    for partition in SELECT_PARTITIONS.query().bind(&ids).fetch_all(&mut *snapshot).await? {
        if let Some(state) = states.get_mut(&partition.stream_id) {
            state.partitions.push(partition);
        }
    }
    for cursor in SELECT_CURSORS.query().bind(&ids).fetch_all(&mut *snapshot).await? {
        if let Some(state) = states.get_mut(&cursor.stream_id) {
            state.cursors.push(cursor);
        }
    }
    Ok(ids.iter().filter_map(|id| states.remove(id)).collect())
}

/// Inserts a stream with its empty partitions. The caller has checked that its name is free.
pub async fn insert(
    transaction: &mut ControlTransaction<'_>,
    tenant: &Tenant,
    new: NewStream,
) -> anyhow::Result<()> {
    let NewStream { name, filter, partitions, retention } = new;
    let id = INSERT_STREAM
        .query()
        .bind(tenant.id().0)
        .bind(&name)
        .bind(filter.to_string())
        .bind(i32::from(partitions))
        .bind(retention.age.as_millis() as i64)
        .bind(retention.bytes as i64)
        .bind(transaction.now.0)
        .fetch_one(transaction.connection())
        .await?;
    let stream = Stream { id, name, filter, partitions };
    INSERT_PARTITIONS.query().bind(partition_ids(&stream)).bind(id).execute(transaction.connection()).await?;
    mark_changed(transaction, tenant).await
}

/// Removes the stream `only`, or all of the tenant's, and frees their names. Their records stay until
/// [`crate::store::write::purge_removed_streams`] deletes them, which can take long.
pub async fn set_removed(
    transaction: &mut ControlTransaction<'_>,
    tenant: &Tenant,
    only: Option<&Stream>,
) -> anyhow::Result<()> {
    let query = SET_REMOVED.query().bind(tenant.id().0).bind(only.map(|stream| stream.id));
    query.execute(transaction.connection()).await?;
    mark_changed(transaction, tenant).await
}

/// Deletes a consumer group's cursors in all partitions of a stream, and returns how many there were.
pub async fn delete_cursors(
    transaction: &mut ControlTransaction<'_>,
    stream: &Stream,
    group: &str,
) -> anyhow::Result<u64> {
    let query = DELETE_CURSORS.query().bind(partition_ids(stream)).bind(group);
    Ok(query.execute(transaction.connection()).await?.rows_affected())
}

async fn mark_changed(transaction: &mut ControlTransaction<'_>, tenant: &Tenant) -> anyhow::Result<()> {
    MARK_STREAMS_CHANGED.query().bind(tenant.id().0).execute(transaction.connection()).await?;
    transaction.mark(Changed::Tenant(tenant.id()));
    Ok(())
}

fn partition_ids(stream: &Stream) -> Vec<i64> {
    stream.partition_ids().map(|id| id.0).collect()
}
