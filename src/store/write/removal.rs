//! Deletes topics, for a request or because they have expired. The caller holds the tenant's usage row.

use std::collections::BTreeSet;

use sqlx::{FromRow, PgConnection};

use crate::{
    broker::{BrokerError, Effect, TopicKey, Usage, Write, WriteOutcome, WriteResult},
    model::{identity::TenantId, path::TopicPath},
    policy::Action,
    store::postgres::{
        columns::PathColumn,
        statement::{Rows, Scalar, statements},
    },
    util::time::Timestamp,
};

/// The most topics that one request removes. A larger removal would hold up every tenant's commits, and is refused.
const MAX_REMOVED: usize = 100_000;

statements! {
    /// Reads the first `$4` paths of tenant `$1` between `$2` and `$3`, both excluded.
    const SELECT_PATHS: Scalar<PathColumn> =
        "SELECT path FROM topics WHERE tenant_id = $1 AND path > $2 AND path < $3 ORDER BY path LIMIT $4";

    /// Deletes the topics `$2` of tenant `$1`, and returns their number and the size of their payloads.
    ///
    /// A parent with a lifetime but no expiry time has outlived that lifetime, and is kept only because it has
    /// children. Such parents among `$3` get the expiry time `$4`, so that `expiry` checks whether they have any
    /// children left.
    const DELETE_TOPICS: Rows<DeletedRow> = "
        WITH gone AS (DELETE FROM topics WHERE tenant_id = $1 AND path = ANY ($2) RETURNING length(payload) AS size),
        due AS (UPDATE topics SET expires = $4
                WHERE tenant_id = $1 AND path = ANY ($3) AND lifetime IS NOT NULL AND coalesce(expires, 0) = 0)
        SELECT count(*) AS topics, coalesce(sum(size), 0) AS bytes FROM gone";
}

#[derive(FromRow)]
struct DeletedRow {
    topics: i64,
    bytes: i64,
}

/// Returns the paths below a topic in order, but no more than [`MAX_REMOVED`].
pub async fn paths_below(connection: &mut PgConnection, key: &TopicKey) -> sqlx::Result<Vec<TopicPath>> {
    let (low, high) = key.path.bounds_below();
    let query = SELECT_PATHS.query().bind(key.tenant.0).bind(low).bind(high).bind(MAX_REMOVED as i64);
    query.fetch_all(connection).await?.into_iter().map(PathColumn::get).collect()
}

/// Removes the write's topic and the topics `below` it. It removes none unless the device may remove them all.
pub async fn remove_tree(
    connection: &mut PgConnection,
    write: &Write,
    below: Vec<TopicPath>,
    usage: &mut Usage,
    now: Timestamp,
) -> sqlx::Result<WriteResult> {
    if !below.iter().all(|path| write.permit.access().allows(Action::Remove, path)) {
        return Ok(BrokerError::SubtreeRemovalDenied.into());
    }
    let TopicKey { tenant, path } = write.key();
    let mut paths = below;
    paths.push(path);
    if paths.len() > MAX_REMOVED {
        return Ok(BrokerError::TooManyToRemove(MAX_REMOVED).into());
    }
    let effects = delete(connection, tenant, paths, usage, now).await?;
    Ok(WriteResult { outcome: Ok(WriteOutcome::Removed), effects })
}

/// Deletes topics and subtracts them from `usage`. A parent that has outlived its lifetime and loses its last child
/// here is removed by a later step of `expiry`.
pub async fn delete(
    connection: &mut PgConnection,
    tenant: TenantId,
    paths: Vec<TopicPath>,
    usage: &mut Usage,
    now: Timestamp,
) -> sqlx::Result<Vec<Effect>> {
    let deleted: BTreeSet<&str> = paths.iter().map(TopicPath::as_str).collect();
    let remaining_parents: BTreeSet<&str> = deleted
        .iter()
        .filter_map(|path| path.rsplit_once('/').map(|(parent, _)| parent))
        .filter(|parent| !deleted.contains(parent))
        .collect();
    let totals = DELETE_TOPICS
        .query()
        .bind(tenant.0)
        .bind(Vec::from_iter(deleted))
        .bind(Vec::from_iter(remaining_parents))
        .bind(now.0)
        .fetch_one(connection)
        .await?;
    usage.topics -= totals.topics;
    usage.bytes -= totals.bytes;
    Ok(paths.into_iter().map(|path| Effect::Removed(TopicKey { tenant, path })).collect())
}
