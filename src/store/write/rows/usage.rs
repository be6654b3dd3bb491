//! The tenants' rows in `usage`, which count their topics and bytes and serve as their write locks.
//!
//! Whoever changes a tenant's rows also updates its usage row. So a commit need not hold the lock from its read to its
//! write: the write takes place only for the tenants whose usage rows are still the ones that were read.

use sqlx::{Decode, FromRow, PgConnection};

use super::snapshot::Snapshot;
use crate::{
    broker::{RowChanges, Usage},
    model::identity::TenantId,
    store::{
        cluster::changes::{ChangeListEntries, WriterId},
        postgres::{
            combined::{CombinedRead, CombinedWrite, ReadResults},
            statement::{Clause, Scalar, Statement, Subquery, statements},
        },
    },
    util::time::Timestamp,
};

statements! {
    /// Reads the rows of the tenants `$1`. `xmin` is the transaction that has written the row's current version.
    const SELECT_USAGE: Subquery<UsageRow> =
        "SELECT tenant_id, topics, bytes, xmin::text::int8 AS version FROM usage WHERE tenant_id = ANY ($1)";

    /// Locks the rows of those of the tenants `$1` that still have the versions `$2`. It never waits for a lock. All
    /// later clauses change only the rows of the tenants in `owned`.
    const CLAIM: Clause = "
        owned AS MATERIALIZED (
            SELECT u.* FROM unnest($1::int8[], $2::int8[]) k(tenant_id, version), LATERAL (
                SELECT tenant_id FROM usage WHERE tenant_id = k.tenant_id AND xmin::text::int8 = k.version
                FOR NO KEY UPDATE SKIP LOCKED) u)";

    /// Gives the tenants `$1` the numbers of topics `$2` and of bytes `$3`, if [`CLAIM`] has locked their rows, and
    /// returns those tenants. Where `$4` is true, it raises the commit sequence number, and lists the entries `$5`
    /// under that number with the time `$6` and the author `$7`, unless they are NULL.
    const UPDATE_USAGE: Clause = "
        counted AS (
            UPDATE usage u SET topics = n.topics, bytes = n.bytes, stamp = stamp + n.is_numbered::int4
            FROM unnest($1::int8[], $2::int8[], $3::int8[], $4::bool[], $5::text[])
                 n(tenant_id, topics, bytes, is_numbered, entries)
            WHERE u.tenant_id = ANY (ARRAY(TABLE owned)) AND u.tenant_id = n.tenant_id
            RETURNING u.tenant_id, stamp, entries),
        listed AS (
            INSERT INTO changes (tenant_id, stamp, time, author, entries)
            SELECT tenant_id, stamp, $6, $7, entries FROM counted WHERE entries IS NOT NULL)
        SELECT tenant_id, stamp AS commit_seq FROM counted";

    /// Locks the rows of the tenants `$1`, in the order of their ids so that two writers cannot deadlock.
    const LOCK_USAGE: Statement = "SELECT FROM usage WHERE tenant_id = ANY ($1) ORDER BY tenant_id FOR NO KEY UPDATE";

    /// Returns those of the tenants `$1` whose rows are locked, which are the ones that `SKIP LOCKED` leaves out.
    const SELECT_LOCKED: Scalar<i64> = "
        SELECT tenant_id FROM usage WHERE tenant_id = ANY ($1) AND tenant_id <> ALL (ARRAY(
            SELECT tenant_id FROM usage WHERE tenant_id = ANY ($1) FOR NO KEY UPDATE SKIP LOCKED))";
}

#[derive(Decode)]
struct UsageRow {
    tenant_id: i64,
    topics: i64,
    bytes: i64,
    version: i64,
}

/// What a commit stores for one tenant.
pub struct PlannedCommit {
    pub changes: RowChanges,
    /// The version of the usage row that the changes were planned on.
    pub usage_xmin: i64,
    pub listing: ChangeListEntries,
}

/// A tenant whose changes the statement has stored.
#[derive(FromRow)]
pub struct CommittedRow {
    pub tenant_id: i64,
    pub commit_seq: i64,
}

pub fn select(read: &mut CombinedRead, tenants: &[i64]) {
    read.add(&SELECT_USAGE).bind(tenants);
}

/// Starts the snapshot, with an entry for each tenant that exists.
pub fn snapshot(results: &ReadResults) -> sqlx::Result<Snapshot> {
    let mut snapshot = Snapshot::default();
    for row in results.rows(&SELECT_USAGE)? {
        snapshot.add_tenant(
            TenantId(row.tenant_id),
            Usage { topics: row.topics, bytes: row.bytes },
            row.version,
        );
    }
    Ok(snapshot)
}

/// Adds [`CLAIM`], which has to be the statement's first clause.
pub fn claim(write: &mut CombinedWrite, commits: &[PlannedCommit]) {
    write
        .add(&CLAIM)
        .bind(Vec::from_iter(commits.iter().map(|commit| commit.changes.tenant.0)))
        .bind(Vec::from_iter(commits.iter().map(|commit| commit.usage_xmin)));
}

/// Adds the statement's last clause, which returns a [`CommittedRow`] for each tenant that was claimed.
pub fn store(write: &mut CombinedWrite, commits: &[PlannedCommit], author: Option<WriterId>, now: Timestamp) {
    write
        .add(&UPDATE_USAGE)
        .bind(Vec::from_iter(commits.iter().map(|commit| commit.changes.tenant.0)))
        .bind(Vec::from_iter(commits.iter().map(|commit| commit.changes.usage.topics)))
        .bind(Vec::from_iter(commits.iter().map(|commit| commit.changes.usage.bytes)))
        .bind(Vec::from_iter(commits.iter().map(|commit| commit.listing.is_numbered())))
        .bind(Vec::from_iter(commits.iter().map(|commit| commit.listing.entries())))
        .bind(now.0)
        .bind(author.map(|author| author.0));
}

/// Locks the tenants' rows until the caller's transaction ends.
pub async fn lock(connection: &mut PgConnection, tenants: Vec<i64>) -> sqlx::Result<()> {
    LOCK_USAGE.query().bind(tenants).execute(connection).await?;
    Ok(())
}

/// Returns those of the tenants whose rows another transaction holds. It does not wait.
pub async fn locked_by_others(
    connection: &mut PgConnection,
    tenants: Vec<i64>,
) -> sqlx::Result<Vec<TenantId>> {
    let ids = SELECT_LOCKED.query().bind(tenants).fetch_all(connection).await?;
    Ok(ids.into_iter().map(TenantId).collect())
}
