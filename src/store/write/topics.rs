//! Moves topics between the database and a [`WriteSet`], in which the slow path applies the broker's rules.

use std::collections::BTreeSet;

use sqlx::PgConnection;

use crate::{
    broker::{TopicKey, WriteSet},
    store::{
        postgres::{
            columns::key_columns,
            statement::{Statement, statements},
        },
        read::topics::load_without_payloads,
    },
    util::time::Timestamp,
};

statements! {
    /// Creates or replaces topics. `$1` to `$12` are arrays of the listed columns, and `$13` is the time.
    ///
    /// A write set does not hold the stored payloads. So a topic whose tag is unchanged keeps its payload, its
    /// publisher and the time of its publish.
    const UPSERT_TOPICS: Statement = "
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
}

/// Puts those of these topics and their ancestors that exist into the write set, without their payloads.
pub async fn load_into(
    connection: &mut PgConnection,
    write_set: &mut WriteSet,
    keys: Vec<TopicKey>,
) -> sqlx::Result<()> {
    let keys: BTreeSet<TopicKey> = keys.iter().flat_map(|key| key.ancestors().chain([key.clone()])).collect();
    if keys.is_empty() {
        return Ok(());
    }
    let keys = Vec::from_iter(keys);
    let stored = load_without_payloads(connection, &keys).await?;
    for (key, stored) in keys.into_iter().zip(stored) {
        if let Some(topic) = stored.versioned.state {
            write_set.insert(key, topic, stored.payload_size);
        }
    }
    Ok(())
}

/// Stores the topics that have changed in the write set, and takes all topics out of it.
pub async fn save_changed(
    connection: &mut PgConnection,
    write_set: &mut WriteSet,
    now: Timestamp,
) -> sqlx::Result<()> {
    let changes = write_set.take_changes();
    let publishers = std::mem::take(&mut write_set.publishers);
    if changes.is_empty() {
        return Ok(());
    }
    let keys = || changes.iter().map(|(key, _)| key);
    let topics = || changes.iter().map(|(_, topic)| topic);
    let values = || topics().map(|topic| topic.value.as_ref());
    let (tenants, paths) = key_columns(keys());
    let lifetimes: Vec<_> =
        topics().map(|topic| topic.lifetime.map(|seconds| i64::from(seconds.get()))).collect();
    let settings = topics()
        .map(|topic| topic.settings.as_ref().map(serde_json::to_string).transpose())
        .collect::<Result<Vec<_>, _>>()
        .map_err(|error| sqlx::Error::Encode(error.into()))?;
    UPSERT_TOPICS
        .query()
        .bind(tenants)
        .bind(paths)
        .bind(topics().map(|topic| i32::from(topic.format)).collect::<Vec<_>>())
        .bind(topics().map(|topic| &*topic.attributes).collect::<Vec<_>>())
        .bind(lifetimes)
        .bind(topics().map(|topic| topic.expires.map(|time| time.0)).collect::<Vec<_>>())
        .bind(topics().map(|topic| topic.version).collect::<Vec<_>>())
        .bind(values().map(|value| value.map(|value| value.tag.0)).collect::<Vec<_>>())
        .bind(values().map(|value| Some(value?.expires?.0)).collect::<Vec<_>>())
        .bind(values().map(|value| value.map_or(&[][..], |value| &value.payload)).collect::<Vec<_>>())
        .bind(settings)
        .bind(keys().map(|key| publishers.get(key).map(|name| &**name)).collect::<Vec<_>>())
        .bind(now.0)
        .execute(connection)
        .await?;
    Ok(())
}
