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
    /// Reads the topics with the tenants `$1` and the paths `$2`. It returns one row for each, in that order, whether
    /// or not the topic exists. A payload is NULL once those of its tenant add up to more than `$3` bytes.
    const SELECT_TOPICS: Rows<LoadedRow> = "
        SELECT format, attributes, lifetime, expires, version, settings, tag, value_expires, publisher, published,
               CASE WHEN sum(length(payload)) OVER (PARTITION BY k.tenant_id ORDER BY k.n) <= $3::int8
                   THEN payload END AS payload,
               coalesce((SELECT stamp FROM usage WHERE tenant_id = k.tenant_id), 0) AS commit_seq
        FROM unnest($1::int8[], $2::text[]) WITH ORDINALITY k(tenant_id, path, n) LEFT JOIN LATERAL (
            SELECT format, attributes, lifetime, greatest(expires, extended) AS expires, version, settings::text, tag,
                   value_expires, CASE WHEN tag IS NULL THEN '' ELSE payload END AS payload, publisher, published
            FROM topics WHERE tenant_id = k.tenant_id AND path = k.path OFFSET 0) t ON true
        ORDER BY k.n";
}

/// A topic without its value, for `#[sqlx(flatten)]` in a row struct. The statement selects
/// `format, attributes, lifetime, greatest(expires, extended) AS expires, version, settings::text`.
#[derive(FromRow)]
pub struct TopicRow {
    pub format: i32,
    pub attributes: Box<str>,
    pub lifetime: Option<i64>,
    pub expires: Option<i64>,
    pub version: i64,
    pub settings: Option<TextColumn<TopicSettings>>,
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
    publisher: Option<Arc<str>>,
    published: Option<i64>,
    commit_seq: i64,
}

impl LoadedRow {
    /// Returns `None` if the topic's payload was left out.
    fn parse(self) -> sqlx::Result<Option<VersionedTopic>> {
        let mut state = None;
        if let Some(row) = self.topic.into_option() {
            let Some(payload) = self.payload else { return Ok(None) };
            let expires = self.value_expires.map(Timestamp);
            let value = self.tag.map(|tag| Value { payload: payload.into(), tag: Tag(tag), expires });
            state = Some(Arc::new(Topic { value, ..row.into_topic()? }));
        }
        let time = self.published.map(Timestamp);
        Ok(Some(VersionedTopic { commit_seq: self.commit_seq, state, device: self.publisher, time }))
    }
}

/// Returns what the database holds for each key, in order. A topic that has expired and is not yet removed is included.
///
/// It reads at most `max_bytes` of payloads for each tenant, and returns `None` for the topics that do not fit.
pub async fn load(
    connection: &mut PgConnection,
    keys: &[TopicKey],
    max_bytes: usize,
) -> sqlx::Result<Vec<Option<VersionedTopic>>> {
    let (tenants, paths) = key_columns(keys);
    let query =
        SELECT_TOPICS.query().bind(tenants).bind(paths).bind(i64::try_from(max_bytes).unwrap_or(i64::MAX));
    query.fetch_all(connection).await?.into_iter().map(LoadedRow::parse).collect()
}
