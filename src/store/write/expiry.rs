//! Removing what has run out of time: topics, staged topics' values, registrations and commands.

use std::collections::BTreeSet;

use sqlx::{Connection, PgConnection};

use super::{
    directory,
    topics::{self, path_of},
};
use crate::{
    broker::{Effect, TopicKey, Usage},
    model::identity::TenantId,
    store::cluster::changes::{self, Author},
    util::time::Timestamp,
};

/// The most topics that expire in one transaction; and the most commands, and registrations with their links. One
/// registration has to fit.
const STEP: usize = 1000;
const QUEUE_STEP: i64 = 200;

/// The tenants that have something whose time is up.
pub async fn overdue_tenants(
    connection: &mut PgConnection,
    now: Timestamp,
) -> sqlx::Result<BTreeSet<TenantId>> {
    let query = "
        (SELECT tenant_id FROM topics WHERE expires <= $1 ORDER BY expires LIMIT $2) UNION
        (SELECT tenant_id FROM topics WHERE (settings ->> 'ends')::int8 <= $1 ORDER BY (settings ->> 'ends')::int8 LIMIT $2) UNION
        (SELECT tenant_id FROM registrations WHERE expires <= $1 ORDER BY expires LIMIT $2) UNION
        (SELECT tenant_id FROM commands WHERE expires <= $1 ORDER BY expires LIMIT $2)";
    let tenants = sqlx::query_scalar(query).bind(now.0).bind(STEP as i64).fetch_all(connection).await?;
    Ok(tenants.into_iter().map(TenantId).collect())
}

/// Removes some of it. A topic whose life was extended falls due again then, and a parent that has children when one
/// of them goes.
pub async fn expire(
    connection: &mut PgConnection,
    tenants: BTreeSet<TenantId>,
    author: Option<Author>,
    now: Timestamp,
) -> sqlx::Result<Vec<Effect>> {
    let mut transaction = connection.begin().await?;
    let ids: Vec<i64> = tenants.iter().map(|tenant| tenant.0).collect();
    let before = topics::lock_usage(&mut transaction, tenants).await?;
    let (mut after, mut effects) = (before.clone(), Vec::new());

    let query = "
        WITH due AS (
            SELECT tenant_id, path, CASE
                WHEN extended > $1 OR EXISTS (SELECT FROM topics WHERE tenant_id = t.tenant_id
                    AND path > t.path || '/' AND path < t.path || '0' OFFSET 0) THEN 'stays'
                WHEN (settings ->> 'staged')::bool THEN 'empties' ELSE 'goes' END AS fate
            FROM topics t WHERE expires <= $1 AND array_position($3, tenant_id) IS NOT NULL
            ORDER BY expires LIMIT $2 FOR UPDATE),
        ended AS (
            SELECT tenant_id, path, 'goes' FROM topics
            WHERE (settings ->> 'ends')::int8 <= $1 AND array_position($3, tenant_id) IS NOT NULL
            ORDER BY (settings ->> 'ends')::int8 LIMIT $2 FOR UPDATE)
        SELECT tenant_id, fate, array_agg(path) FROM (TABLE due UNION TABLE ended) each GROUP BY 1, 2 ORDER BY 1, 2";
    let query = sqlx::query_as(query).bind(now.0).bind(STEP as i64).bind(&ids);
    let rows: Vec<(i64, String, Vec<String>)> = query.fetch_all(&mut *transaction).await?;
    for (tenant, fate, paths) in rows {
        let Some(usage) = after.get_mut(&TenantId(tenant)) else { continue };
        effects.extend(meet(&mut transaction, TenantId(tenant), &fate, &paths, usage, now).await?);
    }

    let query = "
        SELECT tenant_id, array_agg(device_id) FROM (
            SELECT tenant_id, device_id, sum(1 + links) OVER (ROWS UNBOUNDED PRECEDING) AS effort FROM (
                SELECT tenant_id, device_id, (SELECT count(*) FROM bindings WHERE device_id = r.device_id) AS links
                FROM registrations r WHERE expires <= $1 AND array_position($3, tenant_id) IS NOT NULL
                ORDER BY expires LIMIT $2) due) counted
        WHERE effort <= $2 GROUP BY 1";
    let query = sqlx::query_as(query).bind(now.0).bind(QUEUE_STEP).bind(&ids);
    let rows: Vec<(i64, Vec<i64>)> = query.fetch_all(&mut *transaction).await?;
    for (tenant, devices) in rows {
        let Some(usage) = after.get_mut(&TenantId(tenant)) else { continue };
        effects.extend(directory::end(&mut transaction, TenantId(tenant), &devices, usage).await?);
    }

    let query = "
        DELETE FROM commands WHERE ctid = ANY (ARRAY(
            SELECT ctid FROM commands WHERE expires <= $1 AND array_position($3, tenant_id) IS NOT NULL
            ORDER BY expires LIMIT $2))
        RETURNING tenant_id, length(payload)::int8";
    let query = sqlx::query_as(query).bind(now.0).bind(QUEUE_STEP).bind(&ids);
    let rows: Vec<(i64, i64)> = query.fetch_all(&mut *transaction).await?;
    rows.into_iter().for_each(|(tenant, size)| after.entry(TenantId(tenant)).or_default().bytes -= size);

    topics::save_usage(&mut transaction, &before, &after).await?;
    if let Some(author) = author {
        changes::record(&mut transaction, author, effects.iter_mut().collect(), now).await?;
    }
    transaction.commit().await?;
    Ok(effects)
}

async fn meet(
    connection: &mut PgConnection,
    tenant: TenantId,
    fate: &str,
    texts: &[String],
    usage: &mut Usage,
    now: Timestamp,
) -> sqlx::Result<Vec<Effect>> {
    if fate == "stays" {
        let query =
            "UPDATE topics SET expires = extended, extended = NULL WHERE tenant_id = $1 AND path = ANY ($2)";
        return sqlx::query(query).bind(tenant.0).bind(texts).execute(connection).await.map(|_| vec![]);
    }
    let paths = texts.iter().map(|path| path_of(path)).collect::<sqlx::Result<Vec<_>>>()?;
    if fate == "goes" {
        return topics::delete(connection, tenant, paths, usage, now).await;
    }
    let query = "
        WITH emptied AS (
            UPDATE topics SET tag = NULL, payload = '', value_expires = NULL, lifetime = NULL, expires = NULL, extended = NULL
            WHERE tenant_id = $1 AND path = ANY ($2))
        SELECT coalesce(sum(length(payload)), 0) FROM topics WHERE tenant_id = $1 AND path = ANY ($2)";
    usage.bytes -=
        sqlx::query_scalar::<_, i64>(query).bind(tenant.0).bind(texts).fetch_one(connection).await?;
    Ok(paths.into_iter().map(|path| Effect::Removed(TopicKey { tenant, path })).collect())
}
