//! Reads the rows of topics.

use std::sync::Arc;

use sqlx::{FromRow, PgConnection};

use crate::{
    broker::{Tag, Topic, TopicKey, TopicSettings, Value, VersionedTopic},
    store::postgres::{
        columns::{TextColumn, key_columns},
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
    settings: Option<TextColumn<TopicSettings>>,
}

impl TopicRow {
    pub fn format(&self) -> u16 {
        self.format as u16
    }

    /// Fails if the stored settings cannot be parsed.
    pub fn into_topic(self) -> sqlx::Result<Topic> {
        Ok(Topic {
            format: self.format(),
            attributes: self.attributes,
            lifetime: self.lifetime.and_then(|seconds| (seconds as u32).try_into().ok()),
            expires: self.expires.map(Timestamp),
            version: self.version,
            value: None,
            settings: self.settings.map(TextColumn::get).transpose()?.map(Arc::new),
        })
    }
}

/// The columns of a [`TopicRow`], where an outer join or a union may leave all of them NULL.
#[derive(FromRow)]
pub struct OptionalTopicRow {
    format: Option<i32>,
    attributes: Option<Box<str>>,
    lifetime: Option<i64>,
    expires: Option<i64>,
    version: Option<i64>,
    settings: Option<TextColumn<TopicSettings>>,
}

impl OptionalTopicRow {
    pub fn into_option(self) -> Option<TopicRow> {
        Some(TopicRow {
            format: self.format?,
            attributes: self.attributes?,
            lifetime: self.lifetime,
            expires: self.expires,
            version: self.version?,
            settings: self.settings,
        })
    }
}

/// A row of [`SELECT_TOPICS`]. For a topic that does not exist, every column but `commit_seq` is NULL.
#[derive(FromRow)]
struct LoadedRow {
    #[sqlx(flatten)]
    topic: OptionalTopicRow,
    tag: Option<i64>,
    value_expires: Option<i64>,
    payload: Option<Vec<u8>>,
    size: Option<i64>,
    publisher: Option<Arc<str>>,
    published: Option<i64>,
    commit_seq: i64,
}

impl LoadedRow {
    fn parse(self) -> sqlx::Result<StoredTopic> {
        let mut state = None;
        if let Some(row) = self.topic.into_option() {
            let payload = self.payload.unwrap_or_default().into();
            let expires = self.value_expires.map(Timestamp);
            let value = self.tag.map(|tag| Value { payload, tag: Tag(tag), expires });
            state = Some(Arc::new(Topic { value, ..row.into_topic()? }));
        }
        let versioned = VersionedTopic {
            commit_seq: self.commit_seq,
            state,
            device: self.publisher,
            time: self.published.map(Timestamp),
        };
        Ok(StoredTopic { versioned, payload_size: self.size.unwrap_or(0) })
    }
}

/// What the database holds for one path. A topic that has expired and is not yet removed is included.
pub struct StoredTopic {
    pub versioned: VersionedTopic,
    /// The size of the stored payload, whether or not the payload was read.
    pub payload_size: i64,
}

/// Returns one result for each key, in order.
pub async fn load_with_payloads(
    connection: &mut PgConnection,
    keys: &[TopicKey],
) -> sqlx::Result<Vec<StoredTopic>> {
    select(connection, keys, true).await
}

/// Like [`load_with_payloads`], but every payload is empty and every commit sequence number is 0.
pub async fn load_without_payloads(
    connection: &mut PgConnection,
    keys: &[TopicKey],
) -> sqlx::Result<Vec<StoredTopic>> {
    select(connection, keys, false).await
}

async fn select(
    connection: &mut PgConnection,
    keys: &[TopicKey],
    with_payloads: bool,
) -> sqlx::Result<Vec<StoredTopic>> {
    let (tenants, paths) = key_columns(keys);
    let query = SELECT_TOPICS.query().bind(tenants).bind(paths).bind(with_payloads);
    query.fetch_all(connection).await?.into_iter().map(LoadedRow::parse).collect()
}
