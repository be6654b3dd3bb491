//! Reading, writing and deleting the rows of topics, and their tenants' usage.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
};

use serde::de::DeserializeOwned;
use sqlx::{PgConnection, Row, postgres::PgRow};

pub use crate::store::read::topics::load;
use crate::{
    broker::{
        BrokerError, Effect, Topic, TopicKey, Usage, VersionedTopic, Write, WriteOutcome, WriteResult,
        WriteSet,
    },
    model::{identity::TenantId, path::TopicPath},
    policy::Action,
    util::time::Timestamp,
};

/// The most topics that one request removes. More would hold up every tenant's commits.
const MAX_REMOVED: usize = 100_000;

/// From the columns `format, attributes, lifetime, expires, version, settings`, which come first in `row`.
pub fn topic_of(row: &PgRow) -> sqlx::Result<Topic> {
    Ok(Topic {
        format: row.try_get::<i32, _>(0)? as u16,
        attributes: row.try_get::<&str, _>(1)?.into(),
        lifetime: row.try_get::<Option<i64>, _>(2)?.and_then(|seconds| (seconds as u32).try_into().ok()),
        expires: row.try_get::<Option<i64>, _>(3)?.map(Timestamp),
        version: row.try_get(4)?,
        value: None,
        settings: row.try_get::<Option<&str>, _>(5)?.map(from_json).transpose()?.map(Arc::new),
    })
}

pub fn from_json<T: DeserializeOwned>(text: &str) -> sqlx::Result<T> {
    serde_json::from_str(text).map_err(|error| sqlx::Error::Decode(error.into()))
}

pub fn path_of(text: &str) -> sqlx::Result<TopicPath> {
    TopicPath::parse(text).map_err(|error| sqlx::Error::Decode(error.into()))
}

/// Gives the draft these topics and all above them.
pub async fn fill(
    connection: &mut PgConnection,
    draft: &mut WriteSet,
    keys: Vec<TopicKey>,
) -> sqlx::Result<()> {
    let keys: BTreeSet<TopicKey> = keys.iter().flat_map(|key| key.ancestors().chain([key.clone()])).collect();
    let keys = Vec::from_iter(keys);
    let found = if keys.is_empty() { vec![] } else { load(connection, &keys, false).await? };
    for (key, (VersionedTopic { found, .. }, size)) in keys.into_iter().zip(found) {
        found.into_iter().for_each(|topic| draft.insert(key.clone(), topic, size));
    }
    Ok(())
}

pub async fn lock_usage(
    connection: &mut PgConnection,
    tenants: BTreeSet<TenantId>,
) -> sqlx::Result<HashMap<TenantId, Usage>> {
    let query =
        "SELECT tenant_id, topics, bytes FROM usage WHERE tenant_id = ANY ($1) ORDER BY 1 FOR NO KEY UPDATE";
    let ids: Vec<i64> = tenants.into_iter().map(|tenant| tenant.0).collect();
    let rows: Vec<(i64, i64, i64)> = sqlx::query_as(query).bind(ids).fetch_all(connection).await?;
    Ok(rows.into_iter().map(|(id, topics, bytes)| (TenantId(id), Usage { topics, bytes })).collect())
}

/// Those of the tenants whose usage rows someone else holds.
pub async fn locked_tenants(connection: &mut PgConnection, tenants: Vec<i64>) -> sqlx::Result<Vec<TenantId>> {
    let query = "
        SELECT tenant_id FROM usage WHERE tenant_id = ANY ($1) AND tenant_id <> ALL (ARRAY(
            SELECT tenant_id FROM usage WHERE tenant_id = ANY ($1) FOR NO KEY UPDATE SKIP LOCKED))";
    Ok(sqlx::query_scalar(query)
        .bind(tenants)
        .fetch_all(connection)
        .await?
        .into_iter()
        .map(TenantId)
        .collect())
}

pub async fn save_usage(
    connection: &mut PgConnection,
    before: &HashMap<TenantId, Usage>,
    after: &HashMap<TenantId, Usage>,
) -> sqlx::Result<()> {
    let changed = after.iter().filter(|(tenant, usage)| before.get(tenant) != Some(usage));
    let (tenants, (topics, bytes)): (Vec<_>, (Vec<_>, Vec<_>)) =
        changed.map(|(id, usage)| (id.0, (usage.topics, usage.bytes))).unzip();
    if !tenants.is_empty() {
        let query = "UPDATE usage u SET topics = n.topics, bytes = n.bytes
            FROM unnest($1::int8[], $2::int8[], $3::int8[]) n(tenant_id, topics, bytes) WHERE u.tenant_id = n.tenant_id";
        sqlx::query(query).bind(tenants).bind(topics).bind(bytes).execute(connection).await?;
    }
    Ok(())
}

pub async fn write_back(
    connection: &mut PgConnection,
    draft: &mut WriteSet,
    now: Timestamp,
) -> sqlx::Result<()> {
    let (changes, publishers) = (draft.take_changes(), std::mem::take(&mut draft.publishers));
    if changes.is_empty() {
        return Ok(());
    }
    let query = "
        INSERT INTO topics AS t
            (tenant_id, path, format, attributes, lifetime, expires, version, tag, value_expires, payload, settings,
             publisher, published)
        SELECT *, $13 FROM unnest($1::int8[], $2::text[], $3::int4[], $4::text[], $5::int8[], $6::int8[], $7::int8[],
                             $8::int8[], $9::int8[], $10::bytea[], $11::text[]::jsonb[], $12::text[])
        ON CONFLICT (tenant_id, path) DO UPDATE
        SET format = excluded.format, attributes = excluded.attributes, lifetime = excluded.lifetime,
            expires = excluded.expires, extended = NULL, version = excluded.version, tag = excluded.tag,
            value_expires = excluded.value_expires, settings = excluded.settings,
            payload = CASE WHEN excluded.tag = t.tag THEN t.payload ELSE excluded.payload END,
            publisher = CASE WHEN excluded.tag = t.tag THEN t.publisher ELSE excluded.publisher END,
            published = CASE WHEN excluded.tag = t.tag THEN t.published ELSE excluded.published END";
    let topics = || changes.iter().map(|(_, topic)| topic);
    let values = || topics().map(|topic| topic.value.as_ref());
    sqlx::query(query)
        .bind(changes.iter().map(|(key, _)| key.tenant.0).collect::<Vec<_>>())
        .bind(changes.iter().map(|(key, _)| key.path.as_str()).collect::<Vec<_>>())
        .bind(topics().map(|topic| i32::from(topic.format)).collect::<Vec<_>>())
        .bind(topics().map(|topic| &*topic.attributes).collect::<Vec<_>>())
        .bind(
            topics().map(|topic| topic.lifetime.map(|seconds| i64::from(seconds.get()))).collect::<Vec<_>>(),
        )
        .bind(topics().map(|topic| topic.expires.map(|time| time.0)).collect::<Vec<_>>())
        .bind(topics().map(|topic| topic.version).collect::<Vec<_>>())
        .bind(values().map(|value| value.map(|value| value.tag.0)).collect::<Vec<_>>())
        .bind(values().map(|value| Some(value?.expires?.0)).collect::<Vec<_>>())
        .bind(values().map(|value| value.map_or(&[][..], |value| &value.payload)).collect::<Vec<_>>())
        .bind(topics().map(|topic| serde_json::to_string(topic.settings.as_ref()?).ok()).collect::<Vec<_>>())
        .bind(changes.iter().map(|(key, _)| publishers.get(key).map(|name| &**name)).collect::<Vec<_>>())
        .bind(now.0)
        .execute(connection)
        .await
        .map(drop)
}

pub async fn paths_below(connection: &mut PgConnection, key: &TopicKey) -> sqlx::Result<Vec<TopicPath>> {
    let (low, high) = key.path.bounds_below();
    let query =
        "SELECT path FROM topics WHERE tenant_id = $1 AND path > $2 AND path < $3 ORDER BY path LIMIT $4";
    let query = sqlx::query_scalar::<_, String>(query)
        .bind(key.tenant.0)
        .bind(low)
        .bind(high)
        .bind(MAX_REMOVED as i64);
    query.fetch_all(connection).await?.iter().map(|below| path_of(below)).collect()
}

pub async fn remove(
    connection: &mut PgConnection,
    write: &Write,
    mut paths: Vec<TopicPath>,
    usage: &mut HashMap<TenantId, Usage>,
    now: Timestamp,
) -> sqlx::Result<WriteResult> {
    let TopicKey { tenant, path } = write.key();
    if !paths.iter().all(|below| write.permit.access().allows(Action::Remove, below)) {
        return Ok(BrokerError::DeniedBelow.into());
    }
    paths.push(path);
    if paths.len() > MAX_REMOVED {
        return Ok(BrokerError::TooManyToRemove(MAX_REMOVED).into());
    }
    let effects = delete(connection, tenant, paths, usage.entry(tenant).or_default(), now).await?;
    Ok(WriteResult { outcome: Ok(WriteOutcome::Removed), effects })
}

/// Deletes topics, and lets each overdue parent of theirs expire if it has no children left.
pub async fn delete(
    connection: &mut PgConnection,
    tenant: TenantId,
    paths: Vec<TopicPath>,
    usage: &mut Usage,
    now: Timestamp,
) -> sqlx::Result<Vec<Effect>> {
    let texts: BTreeSet<&str> = paths.iter().map(TopicPath::as_str).collect();
    let parents = texts.iter().filter_map(|path| Some(path.rsplit_once('/')?.0));
    let parents: BTreeSet<&str> = parents.filter(|parent| !texts.contains(parent)).collect();
    let query = "
        WITH gone AS (DELETE FROM topics WHERE tenant_id = $1 AND path = ANY ($2) RETURNING length(payload) AS size),
        due AS (UPDATE topics SET expires = $4
                WHERE tenant_id = $1 AND path = ANY ($3) AND lifetime IS NOT NULL AND coalesce(expires, 0) = 0)
        SELECT count(*), coalesce(sum(size), 0) FROM gone";
    let query = sqlx::query_as(query)
        .bind(tenant.0)
        .bind(Vec::from_iter(texts))
        .bind(Vec::from_iter(parents))
        .bind(now.0);
    let (topics, bytes): (i64, i64) = query.fetch_one(connection).await?;
    *usage = Usage { topics: usage.topics - topics, bytes: usage.bytes - bytes };
    Ok(paths.into_iter().map(|path| Effect::Removed(TopicKey { tenant, path })).collect())
}
