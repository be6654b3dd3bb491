//! Reads the rows of topics.

use std::sync::Arc;

use sqlx::{FromRow, PgConnection};

use crate::{
    broker::{Tag, Topic, TopicKey, TopicSettings, Value, VersionedTopic},
    store::postgres::{
        columns::JsonColumn,
        statement::{Rows, statements},
    },
    util::time::Timestamp,
};

statements! {
    /// Reads the topics with the tenants `$1` and the paths `$2`. It returns one row for each, in that order,
    /// whether or not the topic exists. If `$3` is false, it skips the payload and the commit sequence number.
    const SELECT_TOPICS: Rows<LoadedRow> = "
        SELECT t.*, coalesce((SELECT stamp FROM usage WHERE $3 AND tenant_id = k.tenant_id), 0) AS commit_seq
        FROM unnest($1::int8[], $2::text[]) WITH ORDINALITY k(tenant_id, path, n) LEFT JOIN LATERAL (
            SELECT format, attributes, lifetime, greatest(expires, extended) AS expires, version, settings::text, tag,
                   value_expires, CASE WHEN $3 THEN payload ELSE '' END AS payload, length(payload)::int8 AS size,
                   publisher, published
            FROM topics WHERE tenant_id = k.tenant_id AND path = k.path OFFSET 0) t ON true
        ORDER BY k.n";
}

/// A topic without its value, for `#[sqlx(flatten)]` in a row struct. The statement selects
/// `format, attributes, lifetime, greatest(expires, extended) AS expires, version, settings::text`.
#[derive(FromRow)]
pub struct TopicRow {
    format: i32,
    attributes: Box<str>,
    lifetime: Option<i64>,
    expires: Option<i64>,
    version: i64,
    settings: Option<JsonColumn<TopicSettings>>,
}

impl TopicRow {
    pub fn into_topic(self) -> sqlx::Result<Topic> {
        Ok(Topic {
            format: self.format as u16,
            attributes: self.attributes,
            lifetime: self.lifetime.and_then(|seconds| (seconds as u32).try_into().ok()),
            expires: self.expires.map(Timestamp),
            version: self.version,
            value: None,
            settings: self.settings.map(JsonColumn::get).transpose()?.map(Arc::new),
        })
    }
}

/// A row of [`SELECT_TOPICS`]. For a topic that does not exist, every column but `commit_seq` is NULL.
#[derive(FromRow)]
struct LoadedRow {
    format: Option<i32>,
    attributes: Option<Box<str>>,
    lifetime: Option<i64>,
    expires: Option<i64>,
    version: Option<i64>,
    settings: Option<JsonColumn<TopicSettings>>,
    tag: Option<i64>,
    value_expires: Option<i64>,
    payload: Option<Vec<u8>>,
    size: Option<i64>,
    publisher: Option<Arc<str>>,
    published: Option<i64>,
    commit_seq: i64,
}

impl LoadedRow {
    fn into_versioned(self) -> sqlx::Result<VersionedTopic> {
        let mut found = None;
        if let (Some(format), Some(attributes), Some(version), Some(payload)) =
            (self.format, self.attributes, self.version, self.payload)
        {
            let Self { lifetime, expires, settings, .. } = self;
            let topic = TopicRow { format, attributes, lifetime, expires, version, settings }.into_topic()?;
            let expires = self.value_expires.map(Timestamp);
            let value = self.tag.map(|tag| Value { payload: payload.into(), tag: Tag(tag), expires });
            found = Some(Arc::new(Topic { value, ..topic }));
        }
        Ok(VersionedTopic {
            commit_seq: self.commit_seq,
            found,
            device: self.publisher,
            time: self.published.map(Timestamp),
        })
    }
}

/// Returns, for each key in order, the topic as it is stored and the size of its payload.
pub async fn load(
    connection: &mut PgConnection,
    keys: &[TopicKey],
    with_payload: bool,
) -> sqlx::Result<Vec<(VersionedTopic, i64)>> {
    let (tenants, paths): (Vec<_>, Vec<_>) = keys.iter().map(|key| (key.tenant.0, key.path.as_str())).unzip();
    let query = SELECT_TOPICS.query().bind(tenants).bind(paths).bind(with_payload);
    let rows = query.fetch_all(connection).await?;
    rows.into_iter()
        .map(|row| {
            let size = row.size.unwrap_or(0);
            Ok((row.into_versioned()?, size))
        })
        .collect()
}
