//! Reads and writes the `topics` table for a commit on the slow path.

use std::sync::Arc;

use bytes::Bytes;
use sqlx::{Decode, error::BoxDynError};

use super::{
    by_tenant::ByTenant,
    keys::RowKeys,
    snapshot::{ReadLimit, Snapshot},
};
use crate::{
    broker::{DueTopic, MAX_REMOVED, RowChanges, Tag, Topic, TopicAction, TopicSettings, Value},
    store::{
        postgres::{
            columns::{FromText, PathColumn, TextColumn},
            combined::{CombinedRead, CombinedWrite, ReadResults},
            statement::{Clause, Subquery, statements},
        },
        read::topics::TopicRow,
    },
    util::time::Timestamp,
};

statements! {
    /// Reads the topics with the tenants `$1` and the paths `$2` that exist, without their payloads.
    const SELECT_TOPICS: Subquery<StoredRow> = "
        SELECT k.*, t.* FROM unnest($1::int8[], $2::text[]) k(tenant_id, path), LATERAL (
            SELECT format, attributes, lifetime, greatest(expires, extended) AS expires, version, settings::text, tag,
                   value_expires, length(payload)::int8 AS size
            FROM topics WHERE tenant_id = k.tenant_id AND path = k.path OFFSET 0) t";

    /// Reads up to `$5` topics for each of the tenants `$1`, from below the paths that are the elements `$2` to `$3` of
    /// the array `$4`. It leaves out the leaves that an earlier removal has marked.
    const SELECT_DESCENDANTS: Subquery<DescendantRow> = "
        SELECT t.tenant_id, d.* FROM unnest($1::int8[], $2::int4[], $3::int4[]) t(tenant_id, low, high), LATERAL (
            SELECT below.* FROM unnest(($4::text[])[low:high]) k(path), LATERAL (
                SELECT path, length(payload)::int8 AS size FROM topics
                WHERE tenant_id = t.tenant_id AND path > k.path || '/' AND path < k.path || '0'
                    AND (expires = 0 AND format <> 40) IS NOT TRUE OFFSET 0) below
            LIMIT $5) d";

    /// Reads the topics with the tenants `$1` and the paths `$2` that are due at the time `$3`, each with the label of
    /// its [`TopicAction`].
    const SELECT_DUE: Subquery<DueRow> = "
        SELECT k.*, t.* FROM unnest($1::int8[], $2::text[]) k(tenant_id, path), LATERAL (
            SELECT CASE
                WHEN (settings ->> 'ends')::int8 <= $3 THEN 'delete'
                WHEN extended > $3 OR format = 40 AND EXISTS (SELECT FROM topics
                    WHERE tenant_id = k.tenant_id AND path > k.path || '/' AND path < k.path || '0' OFFSET 0)
                        THEN 'postpone'
                WHEN (settings ->> 'staged')::bool THEN 'clear_value' ELSE 'delete' END AS action,
                length(payload)::int8 AS size, (expires = 0 AND format <> 40) IS TRUE AS was_removed
            FROM topics WHERE tenant_id = k.tenant_id AND path = k.path
                AND least(expires, (settings ->> 'ends')::int8) <= $3 OFFSET 0) t";

    /// Creates or replaces topics. `$1` to `$12` are arrays of the listed columns, and `$13` is the time.
    ///
    /// A `CommitPlanner` does not hold the stored payloads. So a topic whose tag is unchanged keeps its payload, its
    /// publisher and the time of its publish.
    const UPSERT_TOPICS: Clause = "
        stored_topics AS (
            INSERT INTO topics AS t
                (tenant_id, path, format, attributes, lifetime, expires, version, tag, value_expires, payload, settings,
                 publisher, published)
            SELECT *, $13 FROM unnest($1::int8[], $2::text[], $3::int4[], $4::text[], $5::int8[], $6::int8[],
                $7::int8[],
                                      $8::int8[], $9::int8[], $10::bytea[], $11::text[]::jsonb[], $12::text[])
                                          k(tenant_id)
            WHERE tenant_id = ANY (ARRAY(TABLE owned))
            ON CONFLICT (tenant_id, path) DO UPDATE
            SET format = excluded.format, attributes = excluded.attributes, lifetime = excluded.lifetime,
                expires = excluded.expires, extended = NULL, version = excluded.version, tag = excluded.tag,
                value_expires = excluded.value_expires, settings = excluded.settings,
                payload = CASE WHEN excluded.tag = t.tag THEN t.payload ELSE excluded.payload END,
                publisher = CASE WHEN excluded.tag = t.tag THEN t.publisher ELSE excluded.publisher END,
                published = CASE WHEN excluded.tag = t.tag THEN t.published ELSE excluded.published END)";

    /// Carries out the [`TopicAction`]s with the labels `$3` on the topics with the tenants `$1` and the paths `$2`, at
    /// the time `$4`.
    ///
    /// A node of the first release postpones topics without updating the usage row. So a topic is postponed only if it
    /// is still due, since a second time would take its expiry away.
    ///
    /// A parent with a lifetime but no expiry time has outlived that lifetime, and is kept only for its children.
    const APPLY_ACTIONS: Clause = "
        located_topics AS (
            SELECT action, t.* FROM unnest($1::int8[], $2::text[], $3::text[]) k(tenant_id, path, action),
                 LATERAL (SELECT ctid AS place FROM topics WHERE tenant_id = k.tenant_id AND path = k.path OFFSET 0) t
            WHERE k.tenant_id = ANY (ARRAY(TABLE owned))),
        deleted_topics AS (
            DELETE FROM topics WHERE ctid = ANY (ARRAY(SELECT place FROM located_topics WHERE action = 'delete'))),
        marked_topics AS (
            UPDATE topics SET expires = 0, extended = NULL, settings = NULL, tag = NULL
            WHERE ctid = ANY (ARRAY(SELECT place FROM located_topics WHERE action = 'mark_removed'))),
        postponed_topics AS (
            UPDATE topics SET expires = extended, extended = NULL
            WHERE ctid = ANY (ARRAY(SELECT place FROM located_topics WHERE action = 'postpone'))
                AND expires <= $4),
        cleared_topics AS (
            UPDATE topics SET tag = NULL, payload = '', value_expires = NULL, lifetime = NULL, expires = NULL,
                extended = NULL
            WHERE ctid = ANY (ARRAY(SELECT place FROM located_topics WHERE action = 'clear_value'))),
        rechecked_parents AS (
            UPDATE topics SET expires = $4
            WHERE ctid = ANY (ARRAY(SELECT place FROM located_topics WHERE action = 'recheck_parent'))
                AND format = 40 AND lifetime IS NOT NULL AND coalesce(expires, 0) = 0)";
}

#[derive(Decode)]
struct StoredRow {
    tenant_id: i64,
    path: PathColumn,
    format: i32,
    attributes: Box<str>,
    lifetime: Option<i64>,
    expires: Option<i64>,
    version: i64,
    settings: Option<TextColumn<TopicSettings>>,
    tag: Option<i64>,
    value_expires: Option<i64>,
    size: i64,
}

#[derive(Decode)]
struct DescendantRow {
    tenant_id: i64,
    path: PathColumn,
    size: i64,
}

#[derive(Decode)]
struct DueRow {
    tenant_id: i64,
    path: PathColumn,
    action: TextColumn<TopicAction>,
    size: i64,
    was_removed: bool,
}

pub fn select(read: &mut CombinedRead, keys: &[RowKeys], limit: ReadLimit, now: Timestamp) {
    let topics = ByTenant::of_keys(keys, |keys| &keys.topics);
    read.add(&SELECT_TOPICS).bind(topics.tenants()).bind(topics.column(|path| path.as_str()));

    // One row more than the limit shows that the limit was reached. More than `MAX_REMOVED` rows are never needed,
    // because the `CommitPlanner` refuses a removal with that many descendants.
    let subtrees = ByTenant::of_keys(keys, |keys| &keys.subtrees);
    subtrees
        .bind_slices(read.add(&SELECT_DESCENDANTS))
        .bind(subtrees.column(|path| path.as_str()))
        .bind(MAX_REMOVED.min(limit.descendants + 1) as i64);

    let due = ByTenant::of_keys(keys, |keys| &keys.due_topics);
    read.add(&SELECT_DUE).bind(due.tenants()).bind(due.column(|path| path.as_str())).bind(now.0);
}

pub fn fill(results: &ReadResults, limit: ReadLimit, snapshot: &mut Snapshot) -> sqlx::Result<()> {
    for row in results.rows(&SELECT_TOPICS)? {
        let StoredRow { format, attributes, lifetime, expires, version, settings, .. } = row;
        let topic = TopicRow { format, attributes, lifetime, expires, version, settings }.into_topic()?;
        let expires = row.value_expires.map(Timestamp);
        let value = row.tag.map(|tag| Value { payload: Bytes::new(), tag: Tag(tag), expires });
        let topics = &mut snapshot.for_row(row.tenant_id)?.planner.write_set.topics;
        topics.insert(row.path.get()?, Arc::new(Topic { value, ..topic }), row.size);
    }

    let descendants = results.rows(&SELECT_DESCENDANTS)?;
    snapshot.check_limit(descendants.iter().map(|row| (row.tenant_id, 1)), limit.descendants);
    for row in descendants {
        snapshot
            .for_row(row.tenant_id)?
            .planner
            .write_set
            .topics
            .insert_descendant(row.path.get()?, row.size);
    }

    for row in results.rows(&SELECT_DUE)? {
        let path = row.path.get()?;
        let due = DueTopic {
            path,
            action: row.action.get()?,
            payload_size: row.size,
            was_removed: row.was_removed,
        };
        snapshot.for_row(row.tenant_id)?.planner.due_topics.push(due);
    }
    Ok(())
}

pub fn store(write: &mut CombinedWrite, changes: &[&RowChanges], now: Timestamp) -> sqlx::Result<()> {
    let rows = ByTenant::of_changes(changes, |changes| &changes.topics);
    let settings = rows.column(|row| row.topic.settings.as_ref().map(serde_json::to_string).transpose());
    let settings: Result<Vec<_>, _> = settings.into_iter().collect();
    write
        .add(&UPSERT_TOPICS)
        .bind(rows.tenants())
        .bind(rows.column(|row| row.path.as_str()))
        .bind(rows.column(|row| i32::from(row.topic.format)))
        .bind(rows.column(|row| &*row.topic.attributes))
        .bind(rows.column(|row| row.topic.lifetime.map(|seconds| i64::from(seconds.get()))))
        .bind(rows.column(|row| row.topic.expires.map(|time| time.0)))
        .bind(rows.column(|row| row.topic.version))
        .bind(rows.column(|row| row.topic.value.as_ref().map(|value| value.tag.0)))
        .bind(rows.column(|row| Some(row.topic.value.as_ref()?.expires?.0)))
        .bind(rows.column(|row| row.topic.value.as_ref().map_or(&[][..], |value| &value.payload)))
        .bind(settings.map_err(|error| sqlx::Error::Encode(error.into()))?)
        .bind(rows.column(|row| row.publisher.as_deref()))
        .bind(now.0);

    let actions = ByTenant::of_changes(changes, |changes| &changes.topic_actions);
    write
        .add(&APPLY_ACTIONS)
        .bind(actions.tenants())
        .bind(actions.column(|(path, _)| path.as_str()))
        .bind(actions.column(|(_, action)| label(*action)))
        .bind(now.0);
    Ok(())
}

fn label(action: TopicAction) -> &'static str {
    match action {
        TopicAction::Delete => "delete",
        TopicAction::MarkRemoved => "mark_removed",
        TopicAction::Postpone => "postpone",
        TopicAction::ClearValue => "clear_value",
        TopicAction::RecheckParent => "recheck_parent",
    }
}

impl FromText for TopicAction {
    fn from_text(text: &str) -> Result<Self, BoxDynError> {
        let action = [Self::Delete, Self::Postpone, Self::ClearValue]
            .into_iter()
            .find(|action| label(*action) == text);
        action.ok_or_else(|| format!("unknown action {text:?}").into())
    }
}
