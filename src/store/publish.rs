//! The short way for publishes to topics that exist: one statement, and one commit, for all of them.
//!
//! It takes only those that change nothing but the value and join no queue, of tenants that have room for their
//! whole batch. Whatever it leaves goes the long way, where the broker's rules decide. If any of them is for a
//! stream, a second statement in the same transaction appends the records.

use std::collections::BTreeMap;

use foldhash::{HashMap, HashMapExt};
use sqlx::{Connection, PgConnection, Row};

use super::{append::append, topics::topic_of};
use crate::{
    broker::{Change, Condition, Effect, Errand, NewRecord, Outcome, Publication, Write, Written, cap},
    policy::Action,
    time::Timestamp,
};

/// The join on `ctid` leaves the planner no other way than one index lookup for each publish, and passes
/// over a row that someone else has changed meanwhile.
macro_rules! statement { ($lock:literal) => { concat!("
    WITH done AS (
        UPDATE topics t
        SET payload = i.payload, tag = i.tag, version = t.version + i.count, extended = $10 + t.lifetime * 1000,
            value_expires = $10 + i.max_age * 1000, publisher = i.publisher, published = $10
        FROM unnest($1::int8[], $2::text[], $3::int4[], $4::int8[], $5::bool[], $6::bytea[], $7::int8[],
                    $8::int8[], $12::text[])
             WITH ORDINALITY i(tenant_id, path, format, max_age, may_shorten, payload, tag, count, publisher, n),
             LATERAL (SELECT ctid, length(payload) AS size FROM topics
                      WHERE tenant_id = i.tenant_id AND path = i.path OFFSET 0) was
        WHERE t.ctid = was.ctid AND t.format <> 40 AND t.format = coalesce(i.format, t.format)
          AND coalesce(greatest(t.expires, t.extended) > $10, true)
          AND (i.max_age IS NULL OR i.max_age = t.lifetime OR NOT i.may_shorten AND coalesce(t.lifetime > i.max_age, true))
          AND (t.settings IS NULL OR coalesce((t.settings ->> 'ends')::int8 > $10, true) AND (
               NOT (t.settings ->> 'staged')::bool OR t.tag IS NOT NULL AND i.max_age IS NOT DISTINCT FROM t.lifetime))
          AND NOT EXISTS (SELECT FROM bindings WHERE tenant_id = i.tenant_id AND topic = i.path OFFSET 0)
          AND i.tenant_id = ANY (ARRAY(SELECT id FROM unnest($11::int8[], $9::int8[], $13::int8[]) r(id, room, streams)
              WHERE (SELECT bytes FROM usage WHERE tenant_id = r.id AND streams = r.streams ", $lock, ") <= r.room))
        RETURNING t.format, t.attributes, t.lifetime, greatest(t.expires, t.extended) AS expires, t.version,
                  t.settings::text, i.n, t.tenant_id, length(i.payload) - was.size AS growth
    ), counted AS (
        UPDATE usage SET bytes = bytes + (SELECT sum(growth) FROM done WHERE tenant_id = usage.tenant_id)
        WHERE tenant_id = ANY (ARRAY(SELECT tenant_id FROM done GROUP BY 1 HAVING sum(growth) <> 0))
    )
    SELECT format, attributes, lifetime, expires, version, settings, n FROM done") } }

/// The publishes to one topic, in order, with their places in the batch.
type Group<'a> = Vec<(usize, &'a Write, &'a Publication)>;

/// Returns the report of each write that it commits.
pub async fn commit(
    connection: &mut PgConnection,
    writes: &[&Write],
    now: Timestamp,
) -> sqlx::Result<Vec<Option<Written>>> {
    let Some(groups) = group(writes).filter(|groups| !groups.is_empty()) else {
        return Ok(writes.iter().map(|_| None).collect());
    };
    // The most that each tenant may have stored for the whole batch to fit, and the version of its streams.
    let (mut room, mut appends) = (BTreeMap::new(), false);
    for write in writes {
        if let Change::Publish(publication) = &write.change {
            let logged: usize =
                publication.records(write, 0, &write.streams).map(|new| new.record.size()).sum();
            let own = (cap(write.limits.max_bytes) as i64, write.streams.version);
            let (bytes, version) = room.entry(write.permit.tenant().0).or_insert(own);
            *bytes -= (publication.payload.len() + logged) as i64;
            *version = write.streams.version.min(*version);
            appends |= logged > 0;
        }
    }
    if !appends {
        return Ok(update(connection, statement!(""), (writes.len(), &groups), room, now).await?.0);
    }
    let mut transaction = connection.begin().await?;
    let (mut reports, records) =
        update(&mut transaction, statement!("FOR NO KEY UPDATE"), (writes.len(), &groups), room, now).await?;
    let appended = append(&mut transaction, records, true, now).await?;
    transaction.commit().await?;
    if let Some(last) = reports.iter_mut().flatten().last() {
        last.effects.extend(appended.iter().map(|each| Effect::Appended(each.tenant, each.partition)));
    }
    Ok(reports)
}

/// Returns a report for each write of the batch, and the records that are owed, in the batch's order.
async fn update(
    connection: &mut PgConnection,
    statement: &'static str,
    (count, groups): (usize, &[Group<'_>]),
    room: BTreeMap<i64, (i64, i64)>,
    now: Timestamp,
) -> sqlx::Result<(Vec<Option<Written>>, Vec<NewRecord>)> {
    let (mut reports, mut records) = ((0..count).map(|_| None).collect::<Vec<_>>(), vec![]);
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
        .fetch_all(connection)
        .await?;
    for row in rows {
        // It is committed, so a damaged row may not fail the others.
        let mut topic = topic_of(&row).ok();
        let group = groups.get(row.try_get::<i64, _>(6)? as usize - 1);
        let format = row.try_get::<i32, _>(0)? as u16;
        for (place, write, publication) in group.into_iter().flatten().rev() {
            records.extend(publication.records(write, format, &write.streams).map(|new| (*place, new)));
            let published = topic.as_mut().map_or_else(
                || Effect::InDoubt(write.key()),
                |topic| {
                    let (_, published) = publication.store_in(topic.clone(), write, now);
                    topic.version -= 1;
                    published
                },
            );
            if let Some(report) = reports.get_mut(*place) {
                *report = Some(Written { outcome: Ok(Outcome::Changed), effects: vec![published] });
            }
        }
    }
    records.sort_by_key(|(place, _)| *place);
    Ok((reports, records.into_iter().map(|(_, new)| new).collect()))
}

/// The topics whose publishes are all plain and alike. `None` if the batch has to keep its whole order.
fn group<'a>(writes: &[&'a Write]) -> Option<Vec<Group<'a>>> {
    let mut topics = HashMap::<_, Group<'_>>::with_capacity(writes.len());
    for (place, &write) in writes.iter().enumerate() {
        let publication = match (&write.change, write.change.errand()) {
            (Change::Publish(publication), _) => publication,
            (_, None | Some(Errand::Register { .. })) => return None,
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
            write.condition == Condition::default() && each.screening.is_none() && each.max_age != Some(0)
        }) && group.iter().zip(group.iter().skip(1)).all(|(one, next)| kind(one) == kind(next))
    };
    Some(topics.into_values().filter(is_plain).collect())
}

fn may_shorten(write: &Write, publication: &Publication) -> bool {
    publication.max_age.is_some() && write.permit.also(Action::Remove)
}
