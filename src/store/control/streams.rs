//! Which streams there are, and how operators add, list and remove them.

use std::{sync::Arc, time::Duration};

use sqlx::{FromRow, PgConnection};

use super::{tenants::Tenant, transaction::ControlTransaction, verdict::no};
use crate::{
    broker::{MAX_STREAMS, PartitionId, Stream, Streams},
    store::{postgres::database::Store, read::streams::of_tenants},
    util::text::closest,
};

/// How long a stream keeps records, and how many bytes of them. Zero means no limit.
#[derive(Clone, Copy)]
pub struct Retention {
    pub age: Duration,
    pub bytes: u64,
}

pub struct StreamReport {
    pub stream: Stream,
    pub retention: Retention,
    pub partitions: Vec<PartitionReport>,
    pub cursors: Vec<CursorReport>,
}

#[derive(FromRow)]
pub struct PartitionReport {
    id: i64,
    pub first: i64,
    pub next: i64,
    pub bytes: i64,
}

#[derive(FromRow)]
pub struct CursorReport {
    partition_id: i64,
    pub name: String,
    pub next: i64,
    pub updated: i64,
}

impl PartitionReport {
    pub fn id(&self) -> PartitionId {
        PartitionId(self.id)
    }
}

impl CursorReport {
    pub fn partition(&self) -> PartitionId {
        PartitionId(self.partition_id)
    }
}

async fn of_tenant(connection: &mut PgConnection, tenant: &Tenant) -> sqlx::Result<Arc<Streams>> {
    Ok(of_tenants(connection, vec![tenant.id().0]).await?.remove(&tenant.id()).unwrap_or_default())
}

impl Store {
    pub async fn stream(&self, tenant: &Tenant, name: &str) -> anyhow::Result<Stream> {
        let streams = of_tenant(&mut *self.pool.acquire().await?, tenant).await?;
        streams.named(name).cloned().ok_or_else(|| {
            let meant = closest(name, streams.all.iter().map(|stream| &*stream.name));
            let hint = meant.map(|meant| format!("; did you mean {meant:?}?")).unwrap_or_default();
            no(format!("stream {name:?} does not exist in tenant {:?}{hint}", tenant.name))
        })
    }

    pub async fn streams(&self, tenant: &Tenant) -> anyhow::Result<Vec<StreamReport>> {
        let mut snapshot = self.pool.begin_with("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY").await?;
        let mut reports = vec![];
        for stream in of_tenant(&mut snapshot, tenant).await?.all.clone() {
            let query = sqlx::query_as("SELECT keep, keep_bytes FROM streams WHERE id = $1").bind(stream.id);
            let (age, bytes): (i64, i64) = query.fetch_one(&mut *snapshot).await?;
            let retention = Retention { age: Duration::from_millis(age as u64), bytes: bytes as u64 };
            let query =
                sqlx::query_as("SELECT * FROM partitions WHERE stream_id = $1 ORDER BY id").bind(stream.id);
            let partitions = query.fetch_all(&mut *snapshot).await?;
            let query =
                "SELECT c.* FROM cursors c JOIN partitions p ON p.id = partition_id WHERE stream_id = $1
                ORDER BY name, partition_id";
            let cursors = sqlx::query_as(query).bind(stream.id).fetch_all(&mut *snapshot).await?;
            reports.push(StreamReport { stream, retention, partitions, cursors });
        }
        Ok(reports)
    }
}

impl ControlTransaction<'_> {
    /// Every publish that is committed after it is kept, whether or not a broker has heard of the stream yet.
    pub async fn add_stream(
        &mut self,
        tenant: &Tenant,
        mut stream: Stream,
        retention: Retention,
    ) -> anyhow::Result<()> {
        let existing = of_tenant(self.connection(), tenant).await?;
        if existing.named(&stream.name).is_some() {
            return Err(no(format!("stream {:?} already exists", stream.name)));
        }
        if existing.all.len() >= MAX_STREAMS {
            return Err(no(format!("a tenant has at most {MAX_STREAMS} streams")));
        }
        let query = "INSERT INTO streams (tenant_id, name, pattern, partitions, keep, keep_bytes, created)
            VALUES ($1, $2, $3, $4, $5, $6, $7) RETURNING id";
        let query =
            sqlx::query_scalar(query).bind(tenant.id().0).bind(&stream.name).bind(stream.filter.to_string());
        let query = query.bind(i32::from(stream.partitions)).bind(retention.age.as_millis() as i64);
        stream.id = query.bind(retention.bytes as i64).bind(self.now.0).fetch_one(self.connection()).await?;
        let query = sqlx::query("INSERT INTO partitions (id, stream_id) SELECT unnest($1::int8[]), $2");
        let ids: Vec<i64> = stream.partition_ids().map(|id| id.0).collect();
        query.bind(ids).bind(stream.id).execute(self.connection()).await?;
        self.streams_changed(tenant).await
    }

    /// Frees the name of one stream, or of all. Their records go with [`Store::drain_streams`].
    pub async fn remove_streams(&mut self, tenant: &Tenant, only: Option<&Stream>) -> anyhow::Result<()> {
        let query = "UPDATE streams SET name = NULL WHERE tenant_id = $1 AND coalesce(id = $2, true)";
        let query = sqlx::query(query).bind(tenant.id().0).bind(only.map(|stream| stream.id));
        query.execute(self.connection()).await?;
        self.streams_changed(tenant).await
    }

    pub async fn remove_cursors(&mut self, stream: &Stream, group: &str) -> anyhow::Result<()> {
        let query = sqlx::query("DELETE FROM cursors WHERE partition_id = ANY ($1) AND name = $2");
        let query = query.bind(stream.partition_ids().map(|id| id.0).collect::<Vec<_>>()).bind(group);
        match query.execute(self.connection()).await?.rows_affected() {
            0 => Err(no(format!("group {group:?} has no place in stream {:?}", stream.name))),
            _ => Ok(()),
        }
    }

    async fn streams_changed(&mut self, tenant: &Tenant) -> anyhow::Result<()> {
        let query = "WITH marked AS (UPDATE usage SET streams = $2 WHERE tenant_id = $1)
            UPDATE tenants SET changed = $2 WHERE id = $1";
        sqlx::query(query).bind(tenant.id().0).bind(self.version).execute(self.connection()).await?;
        Ok(())
    }
}
