//! The short way for publishes to topics that exist: one statement, and one commit, for all of them.
//!
//! It takes only those that change nothing but the value and join no queue, of tenants that have room for their
//! whole batch. Whatever it leaves goes the long way, where the broker's rules decide. If any of them is for a
//! stream, a second statement in the same transaction appends the records.
//!
//! The statement repeats rules of [`crate::broker::WriteSet`]. The tests run generated writes through both.

#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use foldhash::{HashMap, HashMapExt};
use sqlx::{Connection, PgConnection, Row};

use super::{append::append, topics::topic_of};
use crate::{
    broker::{
        Change, Condition, DirectoryOp, Effect, NewRecord, Publication, Write, WriteOutcome, WriteResult,
    },
    model::limits::effective_limit,
    policy::Action,
    store::cluster::changes::{self, Author},
    util::time::Timestamp,
};

/// The join on `ctid` leaves the planner no other way than one index lookup for each publish, and passes
/// over a row that someone else has changed meanwhile.
macro_rules! statement { ($lock:literal, $rest:expr) => { concat!("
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
    ), ", $rest) } }

macro_rules! alone {
    () => {
        "
    counted AS (
        UPDATE usage SET bytes = bytes + (SELECT sum(growth) FROM done WHERE tenant_id = usage.tenant_id)
        WHERE tenant_id = ANY (ARRAY(SELECT tenant_id FROM done GROUP BY 1 HAVING sum(growth) <> 0))
    )
    SELECT format, attributes, lifetime, expires, version, settings, n FROM done"
    };
}

/// It also lists the changes. Each tenant gets one more row, which has only its stamp.
macro_rules! in_cluster { () => { "
    counted AS (
        UPDATE usage u SET bytes = bytes + d.growth, stamp = stamp + 1
        FROM (SELECT tenant_id, sum(growth) AS growth, string_agg('P' || path, E'\\n') AS entries FROM done GROUP BY 1) d
        WHERE u.tenant_id = d.tenant_id RETURNING u.tenant_id, stamp, entries
    ), listed AS (
        INSERT INTO changes (tenant_id, stamp, time, author, entries) SELECT tenant_id, stamp, $10, $14, entries FROM counted
    )
    SELECT format, attributes, lifetime, expires, version, settings, n, NULL::int8 AS tenant_id, NULL::int8 AS stamp FROM done
    UNION ALL SELECT NULL, NULL, NULL, NULL, NULL, NULL, NULL, tenant_id, stamp FROM counted" } }

struct Updated {
    /// One for each write of the batch.
    reports: Vec<Option<WriteResult>>,
    /// Those that are owed, in the batch's order.
    records: Vec<NewRecord>,
    /// In a cluster, the commit's for each tenant.
    commit_seqs: HashMap<i64, i64>,
}

/// The publishes to one topic, in order, with their places in the batch.
type Group<'a> = Vec<(usize, &'a Write, &'a Publication)>;

/// Returns the report of each write that it commits.
pub async fn commit(
    connection: &mut PgConnection,
    writes: &[&Write],
    author: Option<Author>,
    now: Timestamp,
) -> sqlx::Result<Vec<Option<WriteResult>>> {
    let Some(groups) = group(writes).filter(|groups| !groups.is_empty()) else {
        return Ok(writes.iter().map(|_| None).collect());
    };
    // The most that each tenant may have stored for the whole batch to fit, and the version of its streams.
    let (mut room, mut appends) = (BTreeMap::new(), false);
    for write in writes {
        if let Change::Publish(publication) = &write.change {
            let logged: usize =
                publication.records(write, 0, &write.streams).map(|new| new.record.size()).sum();
            let own = (effective_limit(write.limits.max_bytes) as i64, write.streams.version);
            let (bytes, version) = room.entry(write.permit.tenant().0).or_insert(own);
            *bytes -= (publication.payload.len() + logged) as i64;
            *version = write.streams.version.min(*version);
            appends |= logged > 0;
        }
    }
    // Records need the tenant's usage row for their offsets, and so does a cluster for its stamps.
    let statement = match (author, appends) {
        (Some(_), _) => statement!("FOR NO KEY UPDATE", in_cluster!()),
        (None, true) => statement!("FOR NO KEY UPDATE", alone!()),
        (None, false) => statement!("", alone!()),
    };
    let (how, batch) = ((statement, author), (writes.len(), &*groups));
    let Updated { mut reports, commit_seqs, .. } = if appends {
        let mut transaction = connection.begin().await?;
        let mut updated = update(&mut transaction, how, batch, room, now).await?;
        let appended = append(&mut transaction, std::mem::take(&mut updated.records), true, now).await?;
        transaction.commit().await?;
        if let Some(last) = updated.reports.iter_mut().flatten().last() {
            last.effects.extend(appended.iter().map(|each| Effect::Appended(each.tenant, each.partition)));
        }
        updated
    } else {
        update(connection, how, batch, room, now).await?
    };
    if author.is_some() {
        changes::place(
            reports.iter_mut().flatten().flat_map(|written| &mut written.effects).collect(),
            &commit_seqs,
        );
    }
    Ok(reports)
}

async fn update(
    connection: &mut PgConnection,
    (statement, author): (&'static str, Option<Author>),
    (count, groups): (usize, &[Group<'_>]),
    room: BTreeMap<i64, (i64, i64)>,
    now: Timestamp,
) -> sqlx::Result<Updated> {
    let (mut reports, mut records, mut commit_seqs) =
        ((0..count).map(|_| None).collect::<Vec<_>>(), vec![], HashMap::new());
    let (tenants, (room, versions)): (Vec<i64>, (Vec<i64>, Vec<i64>)) = room.into_iter().unzip();
    let last = || groups.iter().filter_map(|group| group.last());
    let rows = sqlx::query(statement)
        .bind(last().map(|(_, write, _)| write.permit.tenant().0).collect::<Vec<_>>())
        .bind(last().map(|(_, write, _)| write.permit.topic().as_str()).collect::<Vec<_>>())
        .bind(last().map(|(.., publication)| publication.format.map(i32::from)).collect::<Vec<_>>())
        .bind(last().map(|(.., publication)| publication.max_age.map(i64::from)).collect::<Vec<_>>())
        .bind(last().map(|(_, write, publication)| may_shorten(write, publication)).collect::<Vec<_>>())
        .bind(last().map(|(.., publication)| &*publication.payload).collect::<Vec<_>>())
        .bind(last().map(|(.., publication)| publication.tag.0).collect::<Vec<_>>())
        .bind(groups.iter().map(|group| group.len() as i64).collect::<Vec<_>>())
        .bind(room)
        .bind(now.0)
        .bind(tenants)
        .bind(last().map(|(_, write, _)| &*write.permit.access().principal().name).collect::<Vec<_>>())
        .bind(versions)
        .bind(author.map(|author| author.0))
        .fetch_all(connection)
        .await?;
    for row in rows {
        let Some(number) = row.try_get::<Option<i64>, _>(6)? else {
            commit_seqs.insert(row.try_get(7)?, row.try_get(8)?);
            continue;
        };
        // It is committed, so a damaged row may not fail the others.
        let mut topic = topic_of(&row).ok();
        let group = groups.get(number as usize - 1);
        let format = row.try_get::<i32, _>(0)? as u16;
        for (place, write, publication) in group.into_iter().flatten().rev() {
            records.extend(publication.records(write, format, &write.streams).map(|new| (*place, new)));
            let published = topic.as_mut().map_or_else(
                || Effect::CommitUnknown(write.key()),
                |topic| {
                    let (_, published) = publication.store_in(topic.clone(), write, now);
                    topic.version -= 1;
                    published
                },
            );
            if let Some(report) = reports.get_mut(*place) {
                *report = Some(WriteResult { outcome: Ok(WriteOutcome::Changed), effects: vec![published] });
            }
        }
    }
    records.sort_by_key(|(place, _)| *place);
    Ok(Updated { reports, records: records.into_iter().map(|(_, new)| new).collect(), commit_seqs })
}

/// The topics whose publishes are all plain and alike. `None` if the batch has to keep its whole order.
fn group<'a>(writes: &[&'a Write]) -> Option<Vec<Group<'a>>> {
    let mut topics = HashMap::<_, Group<'_>>::with_capacity(writes.len());
    for (place, &write) in writes.iter().enumerate() {
        let publication = match (&write.change, write.change.directory_op()) {
            (Change::Publish(publication), _) => publication,
            (_, None | Some(DirectoryOp::Register { .. })) => return None,
            // It touches no topic, and a publish that is queued for it goes the long way too.
            (_, Some(_)) => continue,
        };
        topics.entry((write.permit.tenant(), write.permit.topic())).or_default().push((
            place,
            write,
            publication,
        ));
    }
    let is_plain = |group: &Group<'_>| {
        let kind = |(_, write, each): &(usize, &Write, &Publication)| {
            (each.format, each.max_age, may_shorten(write, each))
        };
        group.iter().all(|(_, write, each)| {
            write.condition == Condition::default() && each.seal_check.is_none() && each.max_age != Some(0)
        }) && group.iter().zip(group.iter().skip(1)).all(|(one, next)| kind(one) == kind(next))
    };
    Some(topics.into_values().filter(is_plain).collect())
}

fn may_shorten(write: &Write, publication: &Publication) -> bool {
    publication.max_age.is_some() && write.permit.also(Action::Remove)
}
