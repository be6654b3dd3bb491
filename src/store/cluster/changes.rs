//! Writing the list of changes, from which the nodes of a cluster learn what they have missed.

use std::{collections::BTreeMap, fmt::Write};

use foldhash::HashMap;
use sqlx::PgConnection;

use crate::{
    broker::{ChangeEntry, Effect, Position, TopicKey},
    model::{
        identity::{SessionId, TenantId},
        path::TopicPath,
    },
    util::{random, time::Timestamp},
};

/// A commit with more is not listed. Nodes that find its stamp missing doubt all of its tenant's topics.
const MAX_ENTRY_BYTES: usize = 4 << 20;
const KEPT_MILLISECONDS: i64 = 60_000;
const PRUNING_STEP: i64 = 10_000;

/// Marks the changes whose effects their writer has been told of.
#[derive(Clone, Copy)]
pub struct Author(pub i64);

impl Author {
    pub fn fresh() -> Self {
        Self(i64::from_be_bytes(random::bytes()))
    }
}

/// Lists a transaction's effects, and gives them their positions. It holds their tenants' usage rows.
pub async fn record(
    connection: &mut PgConnection,
    author: Author,
    effects: Vec<&mut Effect>,
    now: Timestamp,
) -> sqlx::Result<()> {
    let mut lists = BTreeMap::<i64, String>::new();
    for (tenant, effect) in effects.iter().filter_map(|effect| Some((effect.tenant()?, effect))) {
        let list = lists.entry(tenant.0).or_default();
        if list.len() <= MAX_ENTRY_BYTES {
            let _ = describe(effect, list);
        }
    }
    if lists.is_empty() {
        return Ok(());
    }
    let query = "
        WITH counted AS (
            UPDATE usage u SET stamp = stamp + 1 FROM unnest($1::int8[], $2::text[]) n(tenant_id, entries)
            WHERE u.tenant_id = ANY ($1) AND u.tenant_id = n.tenant_id RETURNING u.tenant_id, stamp, entries),
        listed AS (
            INSERT INTO changes (tenant_id, stamp, time, author, entries)
            SELECT tenant_id, stamp, $3, $4, entries FROM counted WHERE entries IS NOT NULL)
        SELECT tenant_id, stamp FROM counted";
    let whole = lists.values().map(|list| Some(list.as_str()).filter(|list| list.len() <= MAX_ENTRY_BYTES));
    let query = sqlx::query_as(query).bind(Vec::from_iter(lists.keys().copied())).bind(Vec::from_iter(whole));
    let commit_seqs: Vec<(i64, i64)> = query.bind(now.0).bind(author.0).fetch_all(connection).await?;
    place(effects, &commit_seqs.into_iter().collect());
    Ok(())
}

/// Gives a commit's effects their positions. `commit_seqs` has the commit's for each tenant.
pub fn place(effects: Vec<&mut Effect>, commit_seqs: &HashMap<i64, i64>) {
    let mut later = HashMap::<TopicKey, i32>::with_capacity_and_hasher(effects.len(), Default::default());
    for effect in effects.into_iter().rev() {
        let Some(commit_seq) = effect.tenant().and_then(|TenantId(tenant)| commit_seqs.get(&tenant)) else {
            continue;
        };
        let rank = effect
            .key()
            .map_or(0, |key| *later.entry(key.clone()).and_modify(|rank| *rank -= 1).or_default());
        *effect = Effect::Ordered(
            Position(*commit_seq, rank),
            Box::new(std::mem::replace(effect, Effect::Dropped(0))),
        );
    }
}

/// No path holds a line break.
fn describe(effect: &Effect, list: &mut String) -> std::fmt::Result {
    match effect {
        Effect::Published(published) => writeln!(list, "P{}", published.key.path),
        Effect::Queued(_, sessions) => {
            sessions.iter().try_for_each(|session| writeln!(list, "Q{}", session.0))
        }
        Effect::Unregistered(_, session) => writeln!(list, "D{}", session.0),
        other => other.key().into_iter().try_for_each(|key| writeln!(list, "C{}", key.path)),
    }
}

pub fn parse_entry(line: &str) -> Option<ChangeEntry> {
    match line.split_at_checked(1)? {
        ("P", path) => TopicPath::parse(path).ok().map(ChangeEntry::Published),
        ("C", path) => TopicPath::parse(path).ok().map(ChangeEntry::Changed),
        ("Q", session) => session.parse().ok().map(SessionId).map(ChangeEntry::Queued),
        ("D", session) => session.parse().ok().map(SessionId).map(ChangeEntry::Unregistered),
        _ => None,
    }
}

/// Deletes some that are too old, and tells whether there may be more.
pub async fn prune(connection: &mut PgConnection, now: Timestamp) -> sqlx::Result<bool> {
    let query = "DELETE FROM changes WHERE ctid = ANY (ARRAY(
        SELECT ctid FROM changes WHERE time < $1 ORDER BY time LIMIT $2 FOR UPDATE SKIP LOCKED))";
    let done =
        sqlx::query(query).bind(now.0 - KEPT_MILLISECONDS).bind(PRUNING_STEP).execute(connection).await?;
    Ok(done.rows_affected() == PRUNING_STEP as u64)
}

#[cfg(test)]
mod released_format;
