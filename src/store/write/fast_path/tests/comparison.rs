//! What has to be equal after a batch: the rows, and each write's outcome and effects.

use std::{collections::BTreeSet, fmt::Write as _};

use sqlx::PgConnection;

use super::harness::Run;
use crate::broker::{Change, Effect, Published, WriteResult};

/// Reads every column of every table that a publish can change, as one line for each row.
///
/// The two paths store two things in different forms, which this reads as the broker does:
/// - The fast path puts a topic's new expiry in `extended`, so that it need not update the index on `expires`.
/// - The fast path lists a topic once for each commit, in any order, and the slow path once for each publish.
const ROWS: &str = "
    SELECT 'topics ' || (to_jsonb(t) - 'extended' || jsonb_build_object('expires', greatest(expires, extended)))::text
    FROM topics t
    UNION ALL SELECT 'usage ' || to_jsonb(u)::text FROM usage u
    UNION ALL SELECT 'partitions ' || to_jsonb(p)::text FROM partitions p
    UNION ALL SELECT 'records ' || to_jsonb(r)::text FROM records r
    UNION ALL SELECT 'bindings ' || to_jsonb(b)::text FROM bindings b
    UNION ALL SELECT 'commands ' || c::text FROM commands c
    UNION ALL SELECT 'changes ' || (to_jsonb(c) || jsonb_build_object('entries', ARRAY(
        SELECT DISTINCT line FROM unnest(string_to_array(entries, E'\\n')) line WHERE line <> '' ORDER BY 1)))::text
    FROM changes c";

/// What one side shows after a batch, as text that can be compared and printed.
pub struct Observation {
    /// The outcome and the effects of each write.
    pub results: Vec<String>,
    pub rows: BTreeSet<String>,
}

impl Observation {
    /// Reads the rows, and deletes the records and changes that it has read. No write reads them, and the next
    /// observation stays small.
    pub async fn take(connection: &mut PgConnection, results: &[WriteResult]) -> Self {
        let rows: Vec<String> = sqlx::query_scalar(ROWS).fetch_all(&mut *connection).await.unwrap();
        sqlx::raw_sql("DELETE FROM records; DELETE FROM changes").execute(connection).await.unwrap();
        Self { results: results.iter().map(describe_result).collect(), rows: rows.into_iter().collect() }
    }
}

pub fn assert_same(run: &Run, context: &str) {
    let Run { production, reference, .. } = run;
    for index in 0..run.writes.len() {
        assert_eq!(production.results[index], reference.results[index], "write {index} of {context}");
    }
    assert!(
        production.rows == reference.rows,
        "the rows differ after {context}only with the fast path: {:#?}\nonly without it: {:#?}",
        production.rows.difference(&reference.rows).collect::<Vec<_>>(),
        reference.rows.difference(&production.rows).collect::<Vec<_>>(),
    );
}

/// The fast path commits first, so its writes overtake the others. A write may not overtake one to the same topic,
/// or the removal of a topic above it.
pub fn assert_order_is_kept(run: &Run, context: &str) {
    for later in (0..run.writes.len()).filter(|index| run.taken[*index]) {
        let key = run.writes[later].key();
        for earlier in (0..later).filter(|index| !run.taken[*index]) {
            let overtaken = &run.writes[earlier];
            let conflicts = match overtaken.change {
                Change::Directory(..) => false,
                Change::Remove(_) if key.ancestors().any(|above| above == overtaken.key()) => true,
                _ => overtaken.key() == key,
            };
            assert!(!conflicts, "write {later} overtook write {earlier} in {context}");
        }
    }
}

/// Lists a batch's writes for the message of a failure.
pub fn describe_writes(run: &Run) -> String {
    let mut text = String::new();
    for (index, write) in run.writes.iter().enumerate() {
        let path = if run.taken[index] { "fast" } else { "slow" };
        let device = &write.permit.access().principal().name;
        write!(text, "{index} ({path}): {} by {device} on {:?}", write.change.action(), write.key()).unwrap();
        if let Some(publication) = write.change.publication() {
            let size = publication.payload.len();
            write!(
                text,
                ", {size} bytes, format {:?}, Max-Age {:?}",
                publication.format, publication.max_age
            )
            .unwrap();
        }
        writeln!(text, ", {:?}, quota {}", write.condition, write.limits.max_bytes).unwrap();
    }
    text
}

/// Effects on topics keep their order. Those on partitions and queues have none, so they are sorted.
fn describe_result(result: &WriteResult) -> String {
    let (mut on_topics, mut others) = (vec![], vec![]);
    for effect in &result.effects {
        let inner = if let Effect::Ordered { effect: inner, .. } = effect { inner } else { effect };
        let list = if inner.key().is_some() { &mut on_topics } else { &mut others };
        list.push(describe_effect(effect));
    }
    others.sort();
    let outcome = result.outcome.as_ref().map_err(|error| error.cause);
    format!("{outcome:?} [{}] [{}]", on_topics.join("; "), others.join("; "))
}

fn describe_effect(effect: &Effect) -> String {
    match effect {
        Effect::Published(Published { key, topic, value, max_age, confirmable, device, time }) => {
            format!("Published {key:?} {topic:?} {value:?} {max_age:?} {confirmable} {device} {time:?}")
        }
        Effect::RecordsAppended(tenant, partition) => format!("Appended {tenant:?} {partition:?}"),
        Effect::Configured(key) => format!("Configured {key:?}"),
        Effect::Removed(key) => format!("Removed {key:?}"),
        Effect::SubscriberLimitSet { key, max_subscribers: limit } => format!("Limited {key:?} {limit}"),
        Effect::CommandsQueued { tenant, sessions } => format!("Queued {tenant:?} {sessions:?}"),
        Effect::CommandsDropped { count } => format!("Dropped {count}"),
        Effect::Registered(tenant, session) => format!("Registered {tenant:?} {session:?}"),
        Effect::Unregistered(tenant, session) => format!("Unregistered  {tenant:?} {session:?}"),
        Effect::Ordered { position, effect: inner } => format!("{position:?} {}", describe_effect(inner)),
        Effect::CommitUnknown(key) => format!("CommitUnknown  {key:?}"),
        Effect::TopicStale { key, .. } => format!("TopicStale {key:?}"),
        Effect::TenantStale(tenant) => format!("TenantStale  {tenant:?}"),
    }
}
