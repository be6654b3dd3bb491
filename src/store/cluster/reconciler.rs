//! Reading the list of changes, a moment behind, so that what NATS does deliver has arrived by then.

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    time::{Duration, Instant},
};

use sqlx::PgConnection;
use tokio::sync::watch;

use super::{
    changes::{Author, parse_entry},
    membership::Membership,
};
use crate::{
    broker::{ChangeEntry, MissedChanges, Reconciliation, StoreReport},
    model::identity::{NodeId, SessionId, TenantId},
    util::time::Timestamp,
};

/// How long a message gets to arrive.
const GRACE: Duration = Duration::from_secs(1);
/// The least time between two looks at the stamps.
const SPACING: Duration = Duration::from_millis(200);
/// The most that one review reads. The tenants with the longest lists are doubted as a whole instead.
const MAX_BYTES: i64 = 16 << 20;
/// The most commands, and links, that are searched for sessions to try. The others wait for their wake-up.
const MAX_SEARCHED: i64 = 50_000;

/// Each tenant's stamp at one moment.
struct Heads {
    read: Instant,
    time: Timestamp,
    commit_seqs: HashMap<i64, i64>,
}

pub struct Reconciler {
    /// That of this node's commits.
    pub author: Author,
    pub membership: watch::Sender<Membership>,
    node: NodeId,
    reviewed: Heads,
    /// The oldest first.
    ripening: VecDeque<Heads>,
}

impl Reconciler {
    /// It starts at the present. The report names the sessions whose commands came while the node was down.
    pub async fn start(connection: &mut PgConnection, node: NodeId) -> sqlx::Result<(Self, StoreReport)> {
        let (reviewed, membership) = (heads(connection).await?, Membership::read(connection).await?);
        let mut waiting =
            waiting_sessions(connection, reviewed.commit_seqs.keys().copied().collect(), node).await?;
        let first = reviewed.commit_seqs.iter().map(|(tenant, commit_seq)| {
            let queued = waiting
                .remove(tenant)
                .into_iter()
                .flatten()
                .map(|session| (*commit_seq, ChangeEntry::Queued(session)));
            Reconciliation {
                tenant: TenantId(*tenant),
                commit_seq: *commit_seq,
                since: reviewed.time,
                missed: MissedChanges::Among(queued.collect()),
            }
        });
        let (first, membership) = (StoreReport::Reconciled(first.collect()), watch::Sender::new(membership));
        Ok((Self { author: Author::fresh(), membership, node, reviewed, ripening: VecDeque::new() }, first))
    }

    /// It moves on only after its last query, so that a failure loses nothing.
    pub async fn step(
        &mut self,
        connection: &mut PgConnection,
        may_review: bool,
    ) -> sqlx::Result<Option<StoreReport>> {
        if self.ripening.back().is_some_and(|newest| newest.read.elapsed() < SPACING) {
            return Ok(None);
        }
        // Only a Kafka listener needs it, and its cost grows with the number of all connections.
        if !self.membership.is_closed() {
            self.membership.send_replace(Membership::read(connection).await?);
        }
        self.ripening.push_back(heads(connection).await?);
        let ripe = self.ripening.iter().take_while(|heads| heads.read.elapsed() >= GRACE).count();
        self.ripening.drain(..ripe.saturating_sub(1));
        let Some(target) = self.ripening.front().filter(|_| ripe > 0 && may_review) else { return Ok(None) };
        let reviews = self.read(connection, target).await?;
        self.ripening.pop_front().into_iter().for_each(|target| self.reviewed = target);
        Ok(Some(StoreReport::Reconciled(reviews)))
    }

    async fn read(&self, connection: &mut PgConnection, target: &Heads) -> sqlx::Result<Vec<Reconciliation>> {
        let span = |(tenant, to): (&i64, &i64)| {
            (*tenant, (self.reviewed.commit_seqs.get(tenant).copied().unwrap_or(0), *to))
        };
        let spans: BTreeMap<i64, (i64, i64)> =
            target.commit_seqs.iter().map(span).filter(|(_, (from, to))| from != to).collect();
        if spans.is_empty() {
            return Ok(vec![]);
        }
        // A tenant whose list is whole has at least one row.
        let query = "
            WITH sized AS (
                SELECT k.*, count, sum(size) OVER (ORDER BY size, tenant_id) AS total
                FROM unnest($1::int8[], $2::int8[], $3::int8[]) k(tenant_id, low, high), LATERAL (
                    SELECT count(*), coalesce(sum(octet_length(entries)) FILTER (WHERE author <> $4), 0) AS size
                    FROM changes WHERE tenant_id = k.tenant_id AND stamp > low AND stamp <= high) c)
            SELECT tenant_id, c.stamp, c.entries FROM sized s LEFT JOIN LATERAL (
                SELECT stamp, entries FROM changes
                WHERE tenant_id = s.tenant_id AND stamp > low AND stamp <= high AND author <> $4 OFFSET 0) c ON true
            WHERE count = high - low AND total <= $5";
        let (tenants, (lows, highs)): (Vec<i64>, (Vec<i64>, Vec<i64>)) = spans.clone().into_iter().unzip();
        let query =
            sqlx::query_as(query).bind(tenants).bind(lows).bind(highs).bind(self.author.0).bind(MAX_BYTES);
        let rows: Vec<(i64, Option<i64>, Option<String>)> = query.fetch_all(&mut *connection).await?;
        // `None` for a tenant with an entry that a later version has written.
        let mut lists = HashMap::<i64, Option<Vec<(i64, ChangeEntry)>>>::new();
        for (tenant, commit_seq, entries) in rows {
            let list = lists.entry(tenant).or_insert(Some(vec![]));
            let parsed: Option<Vec<_>> = entries
                .iter()
                .flat_map(|text| text.lines())
                .map(|line| commit_seq.zip(parse_entry(line)))
                .collect();
            *list = list.take().zip(parsed).map(|(mut list, parsed)| {
                list.extend(parsed);
                list
            });
        }
        let broken = spans.keys().copied().filter(|tenant| lists.get(tenant).is_none_or(Option::is_none));
        let mut waiting = waiting_sessions(connection, broken.collect(), self.node).await?;
        let reviews = spans.into_iter().map(|(tenant, (_, commit_seq))| {
            let anything = || MissedChanges::Anything(waiting.remove(&tenant).unwrap_or_default());
            let missed = lists.remove(&tenant).flatten().map_or_else(anything, MissedChanges::Among);
            Reconciliation { tenant: TenantId(tenant), commit_seq, since: self.reviewed.time, missed }
        });
        Ok(reviews.collect())
    }
}

async fn heads(connection: &mut PgConnection) -> sqlx::Result<Heads> {
    let query = sqlx::query_as("SELECT tenant_id, stamp FROM usage");
    let (time, commit_seqs): (_, Vec<(i64, i64)>) = (Timestamp::now(), query.fetch_all(connection).await?);
    Ok(Heads { read: Instant::now(), time, commit_seqs: commit_seqs.into_iter().collect() })
}

/// For each tenant, the node's sessions that have commands waiting.
async fn waiting_sessions(
    connection: &mut PgConnection,
    tenants: Vec<i64>,
    node: NodeId,
) -> sqlx::Result<HashMap<i64, Vec<SessionId>>> {
    let query = "
        SELECT tenant_id, array_agg(DISTINCT session) FROM (
            SELECT c.tenant_id, (SELECT session FROM registrations WHERE device_id = b.device_id)
            FROM (SELECT tenant_id, topic, max(number)
                  FROM (SELECT tenant_id, topic, number FROM commands WHERE tenant_id = ANY ($1) LIMIT $3) each GROUP BY 1, 2) c,
                 LATERAL (SELECT device_id FROM bindings
                          WHERE tenant_id = c.tenant_id AND topic = c.topic AND answered < c.max OFFSET 0) b
            LIMIT $3) waiting
        WHERE session >> 40 = $2 GROUP BY 1";
    if tenants.is_empty() {
        return Ok(HashMap::new());
    }
    let query = sqlx::query_as(query).bind(tenants).bind(i64::from(node.0)).bind(MAX_SEARCHED);
    let rows: Vec<(i64, Vec<i64>)> = query.fetch_all(connection).await?;
    let sessions = |ids: Vec<i64>| ids.into_iter().map(|id| SessionId(id as u64)).collect();
    Ok(rows.into_iter().map(|(tenant, ids)| (tenant, sessions(ids))).collect())
}
