//! The fast path's statement, in its three variants. They share the update of the topics, and differ in how they
//! lock and update the tenants' usage rows.

use sqlx::{FromRow, PgConnection, postgres::PgRow};

use super::grouping::{FastPathPlan, PlannedPublish};
use crate::{
    model::identity::TenantId,
    store::{
        cluster::changes::{CommitSeqs, WriterId},
        postgres::statement::{Rows, statements},
        read::topics::{OptionalTopicRow, TopicRow},
    },
    util::time::Timestamp,
};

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
/// `$10` is the time. For each of the tenants `$11`, `$9` is the most that it may have stored and `$13` the version of
/// its streams. `$14` is the author in a cluster. `$lock` is the locking clause for the usage rows.
///
/// The `WHERE` clause requires, in this order:
/// 1. The topic is no parent (format 40), and has the format that the publish names.
/// 2. The topic has not expired.
/// 3. The Max-Age leaves the topic's lifetime as it is.
/// 4. A configured topic has not reached its end. One that can be half created has a value already, and keeps
///    its lifetime.
/// 5. The topic has no bindings.
/// 6. The tenant has room, and its streams have not changed.
///
/// The subquery `was` finds the row and the size of its old payload, which `RETURNING` cannot give. The join on `ctid`
/// forces the planner to use one index lookup for each group. Together with the comparison of the size, that join also
/// skips a row that another transaction has changed meanwhile.
macro_rules! update_topics { ($lock:literal) => { concat!("
    WITH done AS (
        UPDATE topics t
        SET payload = i.payload, tag = i.tag, version = t.version + i.count, extended = $10 + t.lifetime * 1000,
            value_expires = $10 + i.max_age * 1000, publisher = i.publisher, published = $10
        FROM unnest($1::int8[], $2::text[], $3::int4[], $4::int8[], $5::bool[], $6::bytea[], $7::int8[],
                    $8::int8[], $12::text[])
             WITH ORDINALITY i(tenant_id, path, format, max_age, may_shorten, payload, tag, count, publisher, n),
             LATERAL (SELECT ctid, length(payload) AS size FROM topics
                      WHERE tenant_id = i.tenant_id AND path = i.path OFFSET 0) was
        WHERE t.ctid = was.ctid AND length(t.payload) = was.size AND t.format <> 40 AND t.format = coalesce(i.format, t.format)
          AND coalesce(greatest(t.expires, t.extended) > $10, true)
          AND (i.max_age IS NULL OR i.max_age = t.lifetime OR NOT i.may_shorten AND coalesce(t.lifetime > i.max_age, true))
          AND (t.settings IS NULL OR coalesce((t.settings ->> 'ends')::int8 > $10, true) AND (
               NOT (t.settings ->> 'staged')::bool OR t.tag IS NOT NULL AND i.max_age IS NOT DISTINCT FROM t.lifetime))
          AND NOT EXISTS (SELECT FROM bindings WHERE tenant_id = i.tenant_id AND topic = i.path OFFSET 0)
          AND i.tenant_id = ANY (ARRAY(SELECT id FROM unnest($11::int8[], $9::int8[], $13::int8[]) r(id, room, streams)
              WHERE (SELECT bytes FROM usage WHERE tenant_id = r.id AND streams = r.streams ", $lock, ") <= r.room))
        RETURNING t.format, t.attributes, t.lifetime, greatest(t.expires, t.extended) AS expires, t.version,
                  t.settings::text, i.n, t.tenant_id, i.path, length(i.payload) - was.size AS growth
    ), ") } }

/// Ends the statement for a single broker. It updates a tenant's usage only if its payloads have changed in size.
macro_rules! count_usage {
    () => {
        "
    counted AS (
        UPDATE usage SET bytes = bytes + (SELECT sum(growth) FROM done WHERE tenant_id = usage.tenant_id)
        WHERE tenant_id = ANY (ARRAY(SELECT tenant_id FROM done GROUP BY 1 HAVING sum(growth) <> 0))
    )
    SELECT format, attributes, lifetime, expires, version, settings, n AS ordinal FROM done"
    };
}

statements! {
    /// For a single broker whose publishes go to no stream. It reads the usage rows without locking them.
    const PUBLISH: Rows<UpdatedTopic> = concat!(update_topics!(""), count_usage!());

    /// For a single broker that appends records next. Their offsets need the lock on the usage rows.
    const PUBLISH_AND_LOCK: Rows<UpdatedTopic> = concat!(update_topics!("FOR NO KEY UPDATE"), count_usage!());

    /// For a node of a cluster. It also raises each tenant's commit sequence number, under the lock on its usage row,
    /// and lists the publishes as [`crate::store::cluster::changes`] does.
    const PUBLISH_IN_CLUSTER: Rows<ClusterRow> = concat!(update_topics!("FOR NO KEY UPDATE"), "
        counted AS (
            UPDATE usage u SET bytes = bytes + d.growth, stamp = stamp + 1
            FROM (SELECT tenant_id, sum(growth) AS growth, string_agg('P' || path, E'\\n') AS entries FROM done GROUP BY 1) d
            WHERE u.tenant_id = d.tenant_id RETURNING u.tenant_id, stamp, entries
        ), listed AS (
            INSERT INTO changes (tenant_id, stamp, time, author, entries) SELECT tenant_id, stamp, $10, $14, entries FROM counted
        )
        SELECT format, attributes, lifetime, expires, version, settings, n AS ordinal, NULL::int8 AS tenant_id,
               NULL::int8 AS commit_seq FROM done
        UNION ALL SELECT NULL, NULL, NULL, NULL, NULL, NULL, NULL, tenant_id, stamp FROM counted");
}

/// What the statement has changed.
pub struct Updated {
    pub topics: Vec<UpdatedTopic>,
    /// In a cluster, the number of this commit for each tenant that it has changed.
    pub commit_seqs: CommitSeqs,
}

/// A topic after the last publish of its group.
#[derive(FromRow)]
pub struct UpdatedTopic {
    #[sqlx(flatten)]
    pub topic: TopicRow,
    /// The position of the group in the plan, from 1.
    pub ordinal: i64,
}

/// Either an updated topic, or a tenant with its commit sequence number. The other columns are NULL.
#[derive(FromRow)]
struct ClusterRow {
    #[sqlx(flatten)]
    topic: OptionalTopicRow,
    ordinal: Option<i64>,
    tenant_id: Option<i64>,
    commit_seq: Option<i64>,
}

/// Runs the variant of the statement that fits the plan, in one round trip.
pub async fn update_topics(
    connection: &mut PgConnection,
    plan: &FastPathPlan<'_>,
    author: Option<WriterId>,
    now: Timestamp,
) -> sqlx::Result<Updated> {
    let mut commit_seqs = CommitSeqs::default();
    if author.is_none() {
        let statement = if plan.has_records { PUBLISH_AND_LOCK } else { PUBLISH };
        return Ok(Updated { topics: fetch(connection, statement, plan, author, now).await?, commit_seqs });
    }
    let rows = fetch(connection, PUBLISH_IN_CLUSTER, plan, author, now).await?;
    let mut topics = Vec::with_capacity(rows.len());
    for row in rows {
        if let (Some(topic), Some(ordinal)) = (row.topic.into_option(), row.ordinal) {
            topics.push(UpdatedTopic { topic, ordinal });
        } else if let (Some(tenant), Some(commit_seq)) = (row.tenant_id, row.commit_seq) {
            commit_seqs.insert(TenantId(tenant), commit_seq);
        }
    }
    Ok(Updated { topics, commit_seqs })
}

async fn fetch<R: for<'r> FromRow<'r, PgRow> + Send + Unpin>(
    connection: &mut PgConnection,
    statement: Rows<R>,
    plan: &FastPathPlan<'_>,
    author: Option<WriterId>,
    now: Timestamp,
) -> sqlx::Result<Vec<R>> {
    let last = || plan.groups.iter().filter_map(|group| group.last());
    statement
        .query()
        .bind(last().map(|publish| publish.write.permit.tenant().0).collect::<Vec<_>>())
        .bind(last().map(|publish| publish.write.permit.topic().as_str()).collect::<Vec<_>>())
        .bind(last().map(|publish| publish.publication.format.map(i32::from)).collect::<Vec<_>>())
        .bind(last().map(|publish| publish.publication.max_age.map(i64::from)).collect::<Vec<_>>())
        .bind(last().map(PlannedPublish::may_shorten).collect::<Vec<_>>())
        .bind(last().map(|publish| &*publish.publication.payload).collect::<Vec<_>>())
        .bind(last().map(|publish| publish.publication.tag.0).collect::<Vec<_>>())
        .bind(plan.groups.iter().map(|group| group.len() as i64).collect::<Vec<_>>())
        .bind(plan.tenants.values().map(|conditions| conditions.max_stored_bytes).collect::<Vec<_>>())
        .bind(now.0)
        .bind(plan.tenants.keys().map(|tenant| tenant.0).collect::<Vec<_>>())
        .bind(last().map(|publish| &*publish.write.permit.access().principal().name).collect::<Vec<_>>())
        .bind(plan.tenants.values().map(|conditions| conditions.streams_version).collect::<Vec<_>>())
        .bind(author.map(|author| author.0))
        .fetch_all(connection)
        .await
}
