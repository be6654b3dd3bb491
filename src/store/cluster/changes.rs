//! The list of changes (the table `changes`), from which the nodes of a cluster learn of the commits that they have
//! missed. A commit is "listed" if it has a row there.
//!
//! A commit raises its tenant's commit sequence number, and adds a row to `changes` with one line for each change:
//! `P` and the path of a publish, `C` and the path of another change to a topic, `Q` and a session that has new
//! commands, or `D` and a session that has lost its registration. No path holds a line break. The statement that
//! commits adds the row, and the fast path makes its `P` lines in SQL.

use std::fmt::Write;

use foldhash::HashMap;
use sqlx::PgConnection;

use crate::{
    broker::{ChangeEntry, Effect, Position, TopicKey},
    model::{
        identity::{SessionId, TenantId},
        path::TopicPath,
    },
    store::postgres::statement::{Statement, statements},
    util::{random, time::Timestamp},
};

/// The most bytes of entries that one commit lists for a tenant. A larger commit gets no row in the list of changes,
/// and the nodes that find its sequence number missing invalidate all of the tenant's cached topics.
const MAX_ENTRY_BYTES: usize = 4 << 20;
/// How long a commit stays listed. A node that is further behind finds sequence numbers missing.
const RETENTION_MILLISECONDS: i64 = 60_000;
/// The most rows that one call of [`prune`] deletes.
const PRUNING_STEP: i64 = 10_000;

statements! {


    /// Deletes the `$2` oldest rows from before the time `$1`. Every node prunes, and `SKIP LOCKED` keeps them from
    /// waiting for each other.
    const DELETE_OLD: Statement = "
        DELETE FROM changes WHERE ctid = ANY (ARRAY(
            SELECT ctid FROM changes WHERE time < $1 ORDER BY time LIMIT $2 FOR UPDATE SKIP LOCKED))";
}

/// The sequence number of one commit for each tenant that the commit has changed.
pub type CommitSeqs = HashMap<TenantId, i64>;

/// A random id that a writer stores with each of its commits in the list of changes. A node's reconciler skips the
/// commits with that node's own id, because its broker has received their effects already.
#[derive(Clone, Copy)]
pub struct WriterId(pub i64);

impl WriterId {
    pub fn random() -> Self {
        Self(i64::from_be_bytes(random::bytes()))
    }
}

/// What one tenant's part of a commit adds to the list of changes.
pub enum ChangeListEntries {
    /// The commit does not concern other nodes, and takes no commit sequence number.
    Nothing,
    Entries(String),
    /// The commit takes a number, but has more than [`MAX_ENTRY_BYTES`] of entries.
    TooLarge,
}

impl ChangeListEntries {
    pub fn of<'a>(effects: impl Iterator<Item = &'a Effect>) -> Self {
        let mut listed = None;
        for effect in effects.filter(|effect| effect.tenant().is_some()) {
            let entries = listed.get_or_insert_with(String::new);
            // Writing to a string cannot fail.
            let _ = write_entries(effect, entries);
            if entries.len() > MAX_ENTRY_BYTES {
                return Self::TooLarge;
            }
        }
        listed.map_or(Self::Nothing, Self::Entries)
    }

    pub fn is_numbered(&self) -> bool {
        !matches!(self, Self::Nothing)
    }

    pub fn entries(&self) -> Option<&str> {
        match self {
            Self::Entries(entries) => Some(entries),
            Self::Nothing | Self::TooLarge => None,
        }
    }
}

/// Wraps each effect that concerns other nodes in [`Effect::Ordered`], with its tenant's number in `commit_seqs`.
///
/// The commit's last effect on a topic gets rank 0, the one before it -1, and so on. So the effects are visited from
/// the last to the first.
pub fn assign_positions(effects: Vec<&mut Vec<Effect>>, commit_seqs: &CommitSeqs) {
    let count = effects.iter().map(|list| list.len()).sum();
    let mut ranks = HashMap::<TopicKey, i32>::with_capacity_and_hasher(count, Default::default());
    let mut with_position = |effect: Effect| {
        let Some(commit_seq) = effect.tenant().and_then(|tenant| commit_seqs.get(&tenant)) else {
            return effect;
        };
        let rank = match effect.key() {
            Some(key) => *ranks.entry(key.clone()).and_modify(|rank| *rank -= 1).or_default(),
            None => 0,
        };
        Effect::Ordered { position: Position { commit_seq: *commit_seq, rank }, effect: Box::new(effect) }
    };
    for list in effects.into_iter().rev() {
        // Collecting a vector's own iterator reuses its allocation.
        list.reverse();
        *list = std::mem::take(list).into_iter().map(&mut with_position).collect();
        list.reverse();
    }
}

fn write_entries(effect: &Effect, entries: &mut String) -> std::fmt::Result {
    match effect {
        Effect::Published(published) => writeln!(entries, "P{}", published.key.path)?,
        Effect::CommandsQueued { sessions, .. } => {
            for session in sessions {
                writeln!(entries, "Q{}", session.0)?;
            }
        }
        Effect::Unregistered(_, session) => writeln!(entries, "D{}", session.0)?,
        other => {
            if let Some(key) = other.key() {
                writeln!(entries, "C{}", key.path)?;
            }
        }
    }
    Ok(())
}

/// Parses one line of the list of changes. Returns `None` for a line that this version does not know.
pub fn parse_entry(line: &str) -> Option<ChangeEntry> {
    match line.split_at_checked(1)? {
        ("P", path) => TopicPath::parse(path).ok().map(ChangeEntry::Published),
        ("C", path) => TopicPath::parse(path).ok().map(ChangeEntry::Changed),
        ("Q", session) => session.parse().ok().map(SessionId).map(ChangeEntry::Queued),
        ("D", session) => session.parse().ok().map(SessionId).map(ChangeEntry::Unregistered),
        _ => None,
    }
}

/// Deletes some of the rows that are too old, and tells whether there may be more.
pub async fn prune(connection: &mut PgConnection, now: Timestamp) -> sqlx::Result<bool> {
    let query = DELETE_OLD.query().bind(now.0 - RETENTION_MILLISECONDS).bind(PRUNING_STEP);
    Ok(query.execute(connection).await?.rows_affected() == PRUNING_STEP as u64)
}

#[cfg(test)]
mod released_format;
