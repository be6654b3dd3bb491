//! Reads the list of changes, so that a node finds what NATS has not delivered.
//!
//! The reconciler takes a checkpoint several times a second: every tenant's commit sequence number at that moment.
//! It reconciles up to a checkpoint only a second later, so that the messages that NATS does deliver have arrived.

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    time::{Duration, Instant},
};

use sqlx::{FromRow, PgConnection};
use tokio::sync::watch;

use super::{
    changes::{WriterId, parse_entry},
    freshness::Freshness,
    membership::Membership,
};
use crate::{
    broker::{ChangeEntry, ListedChange, MissedChanges, Reconciliation, StoreReport},
    model::identity::{NodeId, SessionId, TenantId},
    store::postgres::statement::{Rows, statements},
    util::time::Timestamp,
};

/// How long a message gets to arrive over NATS, before its change is read from the list.
const DELIVERY_GRACE: Duration = Duration::from_secs(1);
/// The least time between two checkpoints.
const CHECKPOINT_INTERVAL: Duration = Duration::from_millis(200);
/// The most bytes of entries that one reconciliation reads. If there are more, the tenants with the most bytes of
/// entries have all their cached topics invalidated instead.
const MAX_BYTES: i64 = 16 << 20;
/// The most commands, and the most bindings, that are searched for sessions with waiting commands. The other
/// sessions get their commands when their devices next wake up.
const MAX_SEARCHED: i64 = 50_000;

statements! {
    const SELECT_COMMIT_SEQS: Rows<CommitSeqRow> = "SELECT tenant_id, stamp AS commit_seq FROM usage";

    /// Reads, for each of the tenants `$1`, the commits after `$2` and up to `$3` whose author is not `$4`.
    ///
    /// A tenant gets no row if one of its commits is not listed, or if the running total of the lists' sizes, from the
    /// shortest list up, exceeds `$5`. Every other tenant gets at least one, with NULLs if all commits are by `$4`.
    const SELECT_CHANGES: Rows<ChangeRow> = "
        WITH sized AS (
            SELECT k.*, count, sum(size) OVER (ORDER BY size, tenant_id) AS total
            FROM unnest($1::int8[], $2::int8[], $3::int8[]) k(tenant_id, low, high), LATERAL (
                SELECT count(*), coalesce(sum(octet_length(entries)) FILTER (WHERE author <> $4), 0) AS size
                FROM changes WHERE tenant_id = k.tenant_id AND stamp > low AND stamp <= high) c)
        SELECT tenant_id, c.stamp AS commit_seq, c.entries FROM sized s LEFT JOIN LATERAL (
            SELECT stamp, entries FROM changes
            WHERE tenant_id = s.tenant_id AND stamp > low AND stamp <= high AND author <> $4 OFFSET 0) c ON true
        WHERE count = high - low AND total <= $5";

    /// Finds, for each of the tenants `$1`, the sessions of node `$2` that have a binding with unanswered commands. It
    /// looks at about `$3` commands and as many bindings, which the tenants that have commands share equally. The bits
    /// of a session's id from bit 40 up are its node's number.
    const SELECT_WAITING_SESSIONS: Rows<WaitingRow> = "
        WITH queued AS (
            SELECT id FROM unnest($1::int8[]) id WHERE EXISTS (SELECT FROM commands WHERE tenant_id = id OFFSET 0)),
        part AS (SELECT 1 + $3::int8 / greatest(count(*), 1) FROM queued)
        SELECT q.id AS tenant_id, array_agg(DISTINCT session) AS sessions FROM queued q, LATERAL (
            SELECT (SELECT session FROM registrations WHERE device_id = b.device_id)
            FROM (SELECT topic, max(number)
                  FROM (SELECT topic, number FROM commands
                      WHERE tenant_id = q.id LIMIT (TABLE part)) each GROUP BY 1) c,
                 LATERAL (SELECT device_id FROM bindings
                          WHERE tenant_id = q.id AND topic = c.topic AND answered < c.max OFFSET 0) b
            LIMIT (TABLE part)) waiting
        WHERE session >> 40 = $2 GROUP BY 1";
}

/// What the reconciler has to know of its own node's commits.
pub struct OwnCommits {
    /// The id under which they appear in the list of changes.
    pub author: WriterId,
    /// The tenants that are in a commit or a load, each with the time at which that began. Such a tenant is not
    /// reconciled up to a later checkpoint yet, because the broker would drop a change that arrives after its
    /// reconciliation.
    pub running: Vec<(TenantId, Instant)>,
}

/// One node's progress through the list of changes.
pub struct Reconciler {
    membership: watch::Sender<Membership>,
    node: NodeId,
    /// The broker has been told of all changes up to this checkpoint, except those of the tenants in `behind`.
    reconciled: Checkpoint,
    /// The tenants that were left out of the last reconciliation, and how far each has come.
    behind: HashMap<i64, Progress>,
    /// The later checkpoints, oldest first. Of those that are due, only the newest is kept.
    pending: VecDeque<Checkpoint>,
}

impl Reconciler {
    /// Starts from the current commit sequence numbers, without reading older changes. The returned report names the
    /// sessions for which commands were queued while the node was down.
    pub async fn start(connection: &mut PgConnection, node: NodeId) -> sqlx::Result<(Self, StoreReport)> {
        let checkpoint = Checkpoint::read(connection).await?;
        let membership = Membership::read(connection).await?;
        let mut waiting =
            waiting_sessions(connection, checkpoint.commit_seqs.keys().copied().collect(), node).await?;
        let mut reconciliations = vec![];
        for (&tenant, &commit_seq) in &checkpoint.commit_seqs {
            let sessions = waiting.remove(&tenant).unwrap_or_default();
            let queued = sessions
                .into_iter()
                .map(|session| ListedChange { commit_seq, entry: ChangeEntry::Queued(session) });
            reconciliations.push(Reconciliation {
                tenant: TenantId(tenant),
                commit_seq,
                since: checkpoint.time,
                missed: MissedChanges::Listed(queued.collect()),
            });
        }
        let reconciler = Self {
            membership: watch::Sender::new(membership),
            node,
            reconciled: checkpoint,
            behind: HashMap::new(),
            pending: VecDeque::new(),
        };
        Ok((reconciler, StoreReport::Reconciled(reconciliations)))
    }

    pub fn membership(&self) -> watch::Receiver<Membership> {
        self.membership.subscribe()
    }

    /// Takes a checkpoint, and reconciles up to the newest one that is old enough, unless the node's policies are
    /// stale. It advances only after its last query, so that a failure loses no change.
    pub async fn step(
        &mut self,
        connection: &mut PgConnection,
        freshness: &Freshness,
        own: OwnCommits,
    ) -> sqlx::Result<Option<StoreReport>> {
        let is_fresh = freshness.is_fresh();
        if self.pending.back().is_some_and(|newest| newest.read_at.elapsed() < CHECKPOINT_INTERVAL) {
            return Ok(None);
        }
        // Only a Kafka listener needs the membership, and reading it costs more with each connection to PostgreSQL.
        if !self.membership.is_closed() {
            self.membership.send_replace(Membership::read(connection).await?);
        }
        self.pending.push_back(Checkpoint::read(connection).await?);
        let is_due = |checkpoint: &&Checkpoint| checkpoint.read_at.elapsed() >= DELIVERY_GRACE;
        let due = self.pending.iter().take_while(is_due).count();
        self.pending.drain(..due.saturating_sub(1));
        if due == 0 || !is_fresh {
            return Ok(None);
        }
        let Some(target) = self.pending.front() else { return Ok(None) };
        let mut behind = HashMap::new();
        for (tenant, began) in own.running {
            if began < target.read_at {
                behind.insert(tenant.0, self.progress_of(tenant.0));
            }
        }
        let reconciliations = self.reconcile(connection, target, &behind, own.author).await?;
        self.behind = behind;
        if let Some(target) = self.pending.pop_front() {
            self.reconciled = target;
        }
        Ok(Some(StoreReport::Reconciled(reconciliations)))
    }

    fn progress_of(&self, tenant: i64) -> Progress {
        self.behind.get(&tenant).copied().unwrap_or_else(|| Progress {
            commit_seq: self.reconciled.commit_seqs.get(&tenant).copied().unwrap_or(0),
            time: self.reconciled.time,
        })
    }

    /// Returns a reconciliation for each tenant whose commit sequence number has moved by `target`, unless the tenant
    /// is to be `left_out`.
    async fn reconcile(
        &self,
        connection: &mut PgConnection,
        target: &Checkpoint,
        left_out: &HashMap<i64, Progress>,
        author: WriterId,
    ) -> sqlx::Result<Vec<Reconciliation>> {
        let mut ranges = BTreeMap::new();
        for (&tenant, &through) in &target.commit_seqs {
            let after = self.progress_of(tenant).commit_seq;
            if after != through && !left_out.contains_key(&tenant) {
                ranges.insert(tenant, CommitRange { after, through });
            }
        }
        if ranges.is_empty() {
            return Ok(vec![]);
        }
        let mut lists = read_complete_lists(connection, &ranges, author).await?;
        let incomplete = ranges.keys().copied().filter(|tenant| !lists.contains_key(tenant)).collect();
        let mut waiting = waiting_sessions(connection, incomplete, self.node).await?;

        let mut reconciliations = vec![];
        for (tenant, range) in ranges {
            let missed = match lists.remove(&tenant) {
                Some(list) => MissedChanges::Listed(list),
                None => MissedChanges::Unknown {
                    sessions_with_commands: waiting.remove(&tenant).unwrap_or_default(),
                },
            };
            reconciliations.push(Reconciliation {
                tenant: TenantId(tenant),
                commit_seq: range.through,
                since: self.progress_of(tenant).time,
                missed,
            });
        }
        Ok(reconciliations)
    }
}

/// One tenant's part of the checkpoint up to which it is reconciled.
#[derive(Clone, Copy)]
struct Progress {
    commit_seq: i64,
    time: Timestamp,
}

/// Every tenant's commit sequence number at one moment.
struct Checkpoint {
    /// When the answer arrived.
    read_at: Instant,
    /// The time just before the query was sent.
    time: Timestamp,
    commit_seqs: HashMap<i64, i64>,
}

impl Checkpoint {
    async fn read(connection: &mut PgConnection) -> sqlx::Result<Self> {
        let time = Timestamp::now();
        let rows = SELECT_COMMIT_SEQS.query().fetch_all(connection).await?;
        let commit_seqs = rows.into_iter().map(|row| (row.tenant_id, row.commit_seq)).collect();
        Ok(Self { read_at: Instant::now(), time, commit_seqs })
    }
}

#[derive(FromRow)]
struct CommitSeqRow {
    tenant_id: i64,
    commit_seq: i64,
}

/// A tenant's commits between two checkpoints.
struct CommitRange {
    after: i64,
    through: i64,
}

#[derive(FromRow)]
struct ChangeRow {
    tenant_id: i64,
    commit_seq: Option<i64>,
    entries: Option<String>,
}

/// Returns the changes of other authors, each with its commit sequence number, for the tenants whose lists are
/// complete. A list with an entry that only a later version knows counts as incomplete.
async fn read_complete_lists(
    connection: &mut PgConnection,
    ranges: &BTreeMap<i64, CommitRange>,
    author: WriterId,
) -> sqlx::Result<HashMap<i64, Vec<ListedChange>>> {
    let rows = SELECT_CHANGES
        .query()
        .bind(ranges.keys().copied().collect::<Vec<_>>())
        .bind(ranges.values().map(|range| range.after).collect::<Vec<_>>())
        .bind(ranges.values().map(|range| range.through).collect::<Vec<_>>())
        .bind(author.0)
        .bind(MAX_BYTES)
        .fetch_all(connection)
        .await?;
    let mut lists = HashMap::<i64, Vec<_>>::new();
    let mut unreadable = vec![];
    for row in rows {
        let list = lists.entry(row.tenant_id).or_default();
        let (Some(commit_seq), Some(entries)) = (row.commit_seq, row.entries) else { continue };
        for line in entries.lines() {
            let Some(entry) = parse_entry(line) else {
                unreadable.push(row.tenant_id);
                break;
            };
            list.push(ListedChange { commit_seq, entry });
        }
    }
    for tenant in unreadable {
        lists.remove(&tenant);
    }
    Ok(lists)
}

#[derive(FromRow)]
struct WaitingRow {
    tenant_id: i64,
    sessions: Vec<i64>,
}

/// Returns, for each of the tenants, the node's sessions that have commands waiting.
async fn waiting_sessions(
    connection: &mut PgConnection,
    tenants: Vec<i64>,
    node: NodeId,
) -> sqlx::Result<HashMap<i64, Vec<SessionId>>> {
    let mut waiting = HashMap::new();
    if tenants.is_empty() {
        return Ok(waiting);
    }
    let query = SELECT_WAITING_SESSIONS.query().bind(tenants).bind(i64::from(node.0)).bind(MAX_SEARCHED);
    for row in query.fetch_all(connection).await? {
        waiting.insert(row.tenant_id, row.sessions.into_iter().map(|id| SessionId(id as u64)).collect());
    }
    Ok(waiting)
}
