//! The two statements of the slow path: one that reads for all tenants of a commit, and one that writes for them.

use sqlx::PgConnection;

use super::{
    bindings, commands,
    keys::RowKeys,
    producers, records, registrations,
    snapshot::{ReadLimit, Snapshot},
    topics,
    usage::{self, CommittedRow, PlannedCommit},
};
use crate::{
    model::identity::TenantId,
    store::{
        cluster::changes::{CommitSeqs, WriterId},
        postgres::combined::{CombinedRead, CombinedWrite},
        read::streams,
    },
    util::time::Timestamp,
};

/// Reads the rows, and puts them into a planner for each tenant. It locks nothing.
pub async fn read(
    connection: &mut PgConnection,
    keys: &[RowKeys],
    limit: ReadLimit,
    now: Timestamp,
) -> sqlx::Result<Snapshot> {
    let tenants: Vec<i64> = keys.iter().map(|keys| keys.tenant.0).collect();
    let mut read = CombinedRead::default();
    usage::select(&mut read, &tenants);
    // The streams that a write carries may be out of date.
    let publishing = keys.iter().filter(|keys| !keys.published.is_empty());
    streams::select(&mut read, publishing.map(|keys| keys.tenant.0).collect());
    topics::select(&mut read, keys, limit, now);
    registrations::select(&mut read, keys);
    bindings::select(&mut read, keys, limit);
    commands::select(&mut read, keys, limit, now);
    producers::select(&mut read, keys);
    let results = read.fetch(connection).await?;

    let mut snapshot = usage::snapshot(&results)?;
    for (tenant, streams) in streams::of_results(&results)? {
        snapshot.for_row(tenant.0)?.planner.write_set.streams = streams;
    }
    topics::fill(&results, limit, &mut snapshot)?;
    registrations::fill(&results, &mut snapshot)?;
    bindings::fill(&results, limit, &mut snapshot)?;
    commands::fill(&results, limit, &mut snapshot)?;
    producers::fill(&results, &mut snapshot)?;
    Ok(snapshot)
}

/// Stores the changes of each tenant that nobody else has changed or locked since they were planned. Returns those
/// tenants with their commit sequence numbers. Nothing is stored for the others.
pub async fn write(
    connection: &mut PgConnection,
    commits: &[PlannedCommit],
    author: Option<WriterId>,
    now: Timestamp,
) -> sqlx::Result<CommitSeqs> {
    let changes: Vec<_> = commits.iter().map(|commit| &commit.changes).collect();
    let mut write = CombinedWrite::default();
    usage::claim(&mut write, commits);
    topics::store(&mut write, &changes, now)?;
    registrations::store(&mut write, &changes)?;
    bindings::store(&mut write, &changes);
    commands::store(&mut write, &changes);
    records::store(&mut write, &changes, now);
    producers::store(&mut write, &changes, now);
    usage::store(&mut write, commits, author, now);
    let rows: Vec<CommittedRow> = write.fetch_all(connection).await?;
    Ok(rows.into_iter().map(|row| (TenantId(row.tenant_id), row.commit_seq)).collect())
}
