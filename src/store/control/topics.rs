//! The `topics` table as an operator reads and writes it, without going through a broker.

use std::sync::Arc;

use sqlx::FromRow;

use super::{
    tenants::Tenant,
    topic_changes,
    transaction::{Connection, ControlTransaction},
};
use crate::{
    broker::{BrokerError, Topic, TopicKey, Write, WriteOutcome},
    model::{format::PARENT_FORMAT, path::TopicPath},
    store::{
        postgres::{
            columns::PathColumn,
            statement::{Rows, statements},
        },
        read::topics::{self, TopicRow},
        write::commit_for_operator,
    },
    util::time::Timestamp,
};

statements! {
    /// Reads up to `$6` topics whose paths lie between `$2` and `$3`, and that have not expired at the time `$4`.
    /// Neither a parent (format `$5`) nor a topic that can be half created disappears when its lifetime runs out.
    const SELECT_BETWEEN: Rows<ListedRow> = "
        SELECT format, attributes, lifetime, greatest(expires, extended) AS expires, version, settings::text, path,
               CASE WHEN tag IS NOT NULL AND coalesce(value_expires > $4, true) THEN length(payload)::int8 END AS size
        FROM topics WHERE tenant_id = $1 AND path > $2 AND path < $3
            AND (format = $5 OR coalesce(greatest(expires, extended) > $4, true) OR (settings ->> 'staged')::bool)
            AND coalesce((settings ->> 'ends')::int8 > $4, true)
        ORDER BY path LIMIT $6";
}

/// A topic in a listing, which leaves out the value itself.
pub struct ListedTopic {
    pub path: TopicPath,
    pub topic: Topic,
    /// The size of the current value, if there is one.
    pub size: Option<i64>,
}

#[derive(FromRow)]
struct ListedRow {
    #[sqlx(flatten)]
    topic: TopicRow,
    path: PathColumn,
    size: Option<i64>,
}

/// Returns a topic with its value, unless it has expired.
pub async fn find(
    connection: &mut Connection,
    tenant: &Tenant,
    path: &TopicPath,
) -> anyhow::Result<Option<Topic>> {
    let keys = [TopicKey { tenant: tenant.id(), path: path.clone() }];
    let loaded = topics::load(connection, &keys, usize::MAX).await?.pop().flatten();
    let topic = loaded.and_then(|loaded| loaded.state).map(Arc::unwrap_or_clone);
    Ok(topic.filter(|topic| !topic.has_expired(Timestamp::now())))
}

/// Returns up to `limit` of the topics below `parent` that sort after `after`, in that order.
pub async fn list(
    connection: &mut Connection,
    tenant: &Tenant,
    parent: &TopicPath,
    after: &TopicPath,
    limit: u32,
) -> anyhow::Result<Vec<ListedTopic>> {
    let (low, high) = parent.bounds_below();
    let query = SELECT_BETWEEN
        .query()
        .bind(tenant.id().0)
        .bind(low.as_str().max(after.as_str()))
        .bind(high)
        .bind(Timestamp::now().0)
        .bind(i32::from(PARENT_FORMAT))
        .bind(i64::from(limit));
    let parse = |row: ListedRow| {
        Ok(ListedTopic { path: row.path.get()?, topic: row.topic.into_topic()?, size: row.size })
    };
    query.fetch_all(connection).await?.into_iter().map(parse).collect()
}

/// Applies a write on the slow path, as a broker would, and records its effects so that brokers learn of them.
/// The inner error is the write's own, such as a quota. The outer one is a failure of the database.
pub async fn apply(
    transaction: &mut ControlTransaction<'_>,
    write: &Write,
) -> anyhow::Result<Result<WriteOutcome, BrokerError>> {
    let now = transaction.now;
    let written = commit_for_operator(transaction.connection(), write, now).await?;
    topic_changes::record(transaction, write.permit.tenant(), &written.effects);
    Ok(written.outcome.map_err(|error| error.cause))
}
