//! The fast path's statement. It updates the topics, appends their records, and counts both in the tenants' usage.

use sqlx::{FromRow, PgConnection};

use super::grouping::{FastPathPlan, PlannedPublish};
use crate::{
    model::identity::TenantId,
    store::{
        cluster::changes::{CommitSeqs, WriterId},
        postgres::{
            combined::CombinedWrite,
            statement::{Clause, statements},
        },
        read::topics::{OptionalTopicRow, TopicRow},
        write::rows::records::{self, KeyedRecord},
    },
    util::time::Timestamp,
};

statements! {
    /// Stores the last publish of each group, if that changes nothing but the topic's value and expiry.
    ///
    /// | Parameter | For each group |
    /// |---|---|
    /// | `$1`, `$2` | its tenant and its path |
    /// | `$3`, `$4` | its Content-Format and its Max-Age, or NULL |
    /// | `$5` | whether the Max-Age may shorten the topic's lifetime |
    /// | `$6`, `$7`, `$12` | the payload, the tag and the publisher of its last publish |
    /// | `$8` | the number of its publishes, by which the topic's version rises |
    ///
    /// `$10` is the time. For each of the tenants `$11`, `$9` is the most bytes that it may have stored already, and
    /// `$13` is the version that its streams must have. The clause locks those tenants' usage rows. If `$14` is true,
    /// it does not wait for one that is locked, and `skipped` has that tenant. `accepted` maps the number of each
    /// updated group to its topic's format, for the clause that appends the records.
    ///
    /// The `WHERE` clause requires, in this order:
    /// 1. The topic is no parent (format 40), and has the format that the publish names.
    /// 2. The topic has not expired.
    /// 3. The Max-Age leaves the topic's lifetime as it is.
    /// 4. A configured topic has not reached its end. One that can be half created has a value already, and keeps
    ///    its lifetime.
    /// 5. The topic has no bindings.
    /// 6. The value shrinks by at most 32 KiB. Deleting the old value takes time too, and the estimate of a step's
    ///    effort knows only the new one.
    /// 7. The tenant has room, and its streams have not changed.
    ///
    /// The subquery `was` finds the row and the size of its old payload, which `RETURNING` cannot give. The join on
    /// `ctid` forces the planner to use one index lookup for each group. Together with the comparison of the size, that
    /// join also skips a row that another transaction has changed meanwhile.
    const UPDATE_TOPICS: Clause = "
        checked AS MATERIALIZED (
            SELECT id, CASE WHEN $14::bool
                THEN (SELECT streams = r.streams AND bytes <= room FROM usage WHERE tenant_id = r.id
                      FOR NO KEY UPDATE SKIP LOCKED)
                ELSE (SELECT streams = r.streams AND bytes <= room FROM usage WHERE tenant_id = r.id
                      FOR NO KEY UPDATE) END AS has_room
            FROM unnest($11::int8[], $9::int8[], $13::int8[]) r(id, room, streams)),
        skipped AS (SELECT id FROM checked WHERE $14 AND has_room IS NULL),
        done AS (
            UPDATE topics t
            SET payload = i.payload, tag = i.tag, version = t.version + i.count, extended = $10 + t.lifetime * 1000,
                value_expires = $10 + i.max_age * 1000, publisher = i.publisher, published = $10
            FROM unnest($1::int8[], $2::text[], $3::int4[], $4::int8[], $5::bool[], $6::bytea[], $7::int8[],
                        $8::int8[], $12::text[])
                 WITH ORDINALITY i(tenant_id, path, format, max_age, may_shorten, payload, tag, count, publisher, n),
                 LATERAL (SELECT ctid, length(payload) AS size FROM topics
                          WHERE tenant_id = i.tenant_id AND path = i.path OFFSET 0) was
            WHERE t.ctid = was.ctid AND length(t.payload) = was.size
              AND t.format <> 40 AND t.format = coalesce(i.format, t.format)
              AND coalesce(greatest(t.expires, t.extended) > $10, true)
              AND (i.max_age IS NULL OR i.max_age = t.lifetime
                   OR NOT i.may_shorten AND coalesce(t.lifetime > i.max_age, true))
              AND (t.settings IS NULL OR coalesce((t.settings ->> 'ends')::int8 > $10, true) AND (
                   NOT (t.settings ->> 'staged')::bool
                   OR t.tag IS NOT NULL AND i.max_age IS NOT DISTINCT FROM t.lifetime))
              AND NOT EXISTS (SELECT FROM bindings WHERE tenant_id = i.tenant_id AND topic = i.path OFFSET 0)
              AND was.size - length(i.payload) <= 32768
              AND i.tenant_id = ANY (ARRAY(SELECT id FROM checked WHERE has_room))
            RETURNING t.format, t.attributes, t.lifetime, greatest(t.expires, t.extended) AS expires, t.version,
                      t.settings::text, i.n, t.tenant_id, i.path, length(i.payload) - was.size AS growth),
        accepted AS (SELECT jsonb_object_agg(n, format) FROM done)";

    /// Stands in for the clause that appends records, if there are none. PostgreSQL would set that clause up even for
    /// empty arrays, which slows a small commit down.
    const NO_RECORDS: Clause = "kept AS (SELECT 0::int8 AS tenant_id, 0::int8 AS bytes WHERE false)";

    /// Adds the growth of the payloads and the new records to the tenants' usage, and returns the updated topics and
    /// the skipped tenants.
    ///
    /// In a cluster, `$1` is the writer's [`WriterId`], and otherwise it is NULL. With an id, the clause raises each
    /// tenant's commit sequence number, lists the publishes with the time `$2` as [`crate::store::cluster::changes`]
    /// says, and also returns a row for each tenant.
    const COUNT_USAGE: Clause = "
        counted AS (
            UPDATE usage u SET bytes = bytes + d.growth, stamp = stamp + ($1::int8 IS NOT NULL)::int4
            FROM (SELECT tenant_id, sum(growth) AS growth,
                         string_agg('P' || path, E'\\n') FILTER (WHERE $1 IS NOT NULL) AS entries
                  FROM (SELECT tenant_id, growth, path FROM done
                        UNION ALL SELECT tenant_id, bytes, NULL FROM kept) each
                  GROUP BY 1) d
            WHERE u.tenant_id = ANY (ARRAY(SELECT DISTINCT tenant_id FROM done)) AND u.tenant_id = d.tenant_id
            RETURNING u.tenant_id, stamp, entries),
        listed AS (
            INSERT INTO changes (tenant_id, stamp, time, author, entries)
            SELECT tenant_id, stamp, $2, $1, entries FROM counted WHERE $1 IS NOT NULL)
        SELECT format, attributes, lifetime, expires, version, settings, n AS ordinal, NULL::int8 AS tenant_id,
               NULL::int8 AS commit_seq FROM done
        UNION ALL SELECT NULL, NULL, NULL, NULL, NULL, NULL, NULL, tenant_id, stamp FROM counted WHERE $1 IS NOT NULL
        UNION ALL SELECT NULL, NULL, NULL, NULL, NULL, NULL, NULL, id, NULL FROM skipped";
}

/// What the statement has changed.
#[derive(Default)]
pub struct Updated {
    pub topics: Vec<UpdatedTopic>,
    /// In a cluster, the number of this commit for each tenant that it has changed.
    pub commit_seqs: CommitSeqs,
    /// The tenants that were left out because their usage rows were locked.
    pub skipped: Vec<TenantId>,
}

/// A topic after the last publish of its group.
pub struct UpdatedTopic {
    pub topic: TopicRow,
    /// The index of the group in the plan.
    pub group: usize,
}

/// An updated topic with the number of its group, or a tenant with its commit sequence number, or a skipped tenant. The
/// other columns are NULL.
#[derive(FromRow)]
struct ResultRow {
    #[sqlx(flatten)]
    topic: OptionalTopicRow,
    ordinal: Option<i64>,
    tenant_id: Option<i64>,
    commit_seq: Option<i64>,
}

/// How the statement is run.
#[derive(Clone, Copy)]
pub struct StatementOptions {
    /// Only a node of a cluster has an author.
    pub author: Option<WriterId>,
    /// Whether a tenant whose usage row is locked is left out, instead of waited for.
    pub skips_locked: bool,
    /// Whether the statement has the clause for records. With it and without, it is prepared separately.
    pub appends_records: bool,
    pub now: Timestamp,
}

/// Runs the statement, which commits by itself in one round trip.
pub async fn run(
    connection: &mut PgConnection,
    plan: &FastPathPlan<'_>,
    options: StatementOptions,
) -> sqlx::Result<Updated> {
    let StatementOptions { author, skips_locked, appends_records, now } = options;
    let last = || plan.groups.iter().filter_map(|group| group.last());
    let mut write = CombinedWrite::default();
    write
        .add(&UPDATE_TOPICS)
        .bind(Vec::from_iter(last().map(|publish| publish.write.permit.tenant().0)))
        .bind(Vec::from_iter(last().map(|publish| publish.write.permit.topic().as_str())))
        .bind(Vec::from_iter(last().map(|publish| publish.publication.format.map(i32::from))))
        .bind(Vec::from_iter(last().map(|publish| publish.publication.max_age.map(i64::from))))
        .bind(Vec::from_iter(last().map(PlannedPublish::may_shorten)))
        .bind(Vec::from_iter(last().map(|publish| &*publish.publication.payload)))
        .bind(Vec::from_iter(last().map(|publish| publish.publication.tag.0)))
        .bind(Vec::from_iter(plan.groups.iter().map(|group| group.len() as i64)))
        .bind(Vec::from_iter(plan.tenants.values().map(|conditions| conditions.max_stored_bytes)))
        .bind(now.0)
        .bind(Vec::from_iter(plan.tenants.keys().map(|tenant| tenant.0)))
        .bind(Vec::from_iter(last().map(|publish| &*publish.write.permit.access().principal().name)))
        .bind(Vec::from_iter(plan.tenants.values().map(|conditions| conditions.streams_version)))
        .bind(skips_locked);
    if appends_records {
        records::append_accepted(&mut write, keyed_records(plan), now);
    } else {
        write.add(&NO_RECORDS);
    }
    write.add(&COUNT_USAGE).bind(author.map(|author| author.0)).bind(now.0);

    let mut updated = Updated::default();
    for row in write.fetch_all::<ResultRow>(connection).await? {
        if let (Some(topic), Some(ordinal)) = (row.topic.into_option(), row.ordinal) {
            updated.topics.push(UpdatedTopic { topic, group: ordinal as usize - 1 });
        } else if let (Some(tenant), Some(commit_seq)) = (row.tenant_id, row.commit_seq) {
            updated.commit_seqs.insert(TenantId(tenant), commit_seq);
        } else {
            updated.skipped.extend(row.tenant_id.map(TenantId));
        }
    }
    Ok(updated)
}

/// Returns the publishes' records in the order of the batch. A record's key is the number of its group, from 1.
fn keyed_records<'a>(plan: &'a FastPathPlan<'_>) -> Vec<KeyedRecord<'a>> {
    let mut indexed = vec![];
    for (key, group) in (1..).zip(&plan.groups) {
        for publish in group {
            indexed.extend(publish.records.iter().map(|new| (publish.index, KeyedRecord { key, new })));
        }
    }
    indexed.sort_by_key(|(index, _)| *index);
    indexed.into_iter().map(|(_, keyed)| keyed).collect()
}
