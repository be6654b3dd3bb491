//! The slow path, on which each write is checked against all of the broker's rules. Expiry takes it too.
//!
//! A commit takes two round trips, however many writes it has: one statement reads the rows, a
//! [`CommitPlanner`](crate::broker::CommitPlanner) decides for each tenant, and one statement writes and commits. No
//! lock is held in between. So another node or an operator can change a tenant's rows meanwhile, and then the tenant's
//! part of the commit does not take place. A tenant that keeps meeting such a *conflict* is committed under
//! [`Locking::BeforeReading`].

use std::collections::{BTreeMap, HashMap, HashSet};

use sqlx::{Connection, PgConnection};

use super::rows::{
    keys::RowKeys,
    snapshot::{ReadLimit, TenantSnapshot},
    transfer,
    usage::{self, PlannedCommit},
};
use crate::{
    broker::{BrokerError, Effect, RowChanges, Write, WriteResult},
    model::identity::TenantId,
    store::cluster::changes::{self, ChangeListEntries, WriterId},
    util::time::Timestamp,
};

/// How a commit is to be made.
#[derive(Clone, Copy)]
pub struct CommitOptions {
    /// The id under which the commit is listed for the nodes of a cluster. A single broker has none.
    pub author: Option<WriterId>,
    pub locking: Locking,
    pub limit: ReadLimit,
    pub now: Timestamp,
}

/// When a commit locks its tenants' usage rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Locking {
    WhileWriting,
    /// This rules out a conflict, and takes three more round trips: `BEGIN`, the lock and `COMMIT`.
    BeforeReading,
}

/// What a commit has done for one tenant.
#[derive(Default)]
pub struct TenantResult {
    pub rows: usize,
    /// The size of the payloads that were read or deleted.
    pub bytes: usize,
    /// Why nothing was committed, if that is so.
    pub retry_reason: Option<RetryReason>,
    /// Whether any rows were changed.
    pub is_written: bool,
    /// Whether a device's fetch of a command has to wait, because its payload exceeds the [`ReadLimit`].
    pub has_unread_payloads: bool,
    /// The result of each write that was carried out, with the write's index.
    pub results: Vec<(usize, WriteResult)>,
    /// The effects of expiry.
    pub effects: Vec<Effect>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RetryReason {
    /// Somebody else has changed or locked the tenant's rows between the read and the write.
    Conflict,
    /// The work needs more rows than the [`ReadLimit`] allows.
    TooLarge,
}

pub type TenantResults = HashMap<TenantId, TenantResult>;

/// One tenant's part of a commit.
enum Work<'a> {
    /// The writes, in order, each with its index.
    Writes(Vec<(usize, &'a Write)>),
    Expiry,
}

/// Commits the writes. The writes of each tenant keep their order. A write that gets no result has changed nothing, and
/// can be tried again.
pub async fn commit(
    connection: &mut PgConnection,
    writes: &[&Write],
    options: CommitOptions,
) -> sqlx::Result<TenantResults> {
    let mut by_tenant = BTreeMap::<TenantId, Vec<(usize, &Write)>>::new();
    for (index, write) in writes.iter().enumerate() {
        by_tenant.entry(write.permit.tenant()).or_default().push((index, write));
    }
    let mut all_keys = vec![];
    let mut work = vec![];
    for (tenant, mut writes) in by_tenant {
        let mut keys = RowKeys::new(tenant);
        // Once a device's directory operation has to wait, so do all its later writes.
        let mut waiting_devices = HashSet::new();
        writes.retain(|(_, write)| {
            let device = write.permit.device();
            let is_taken = !waiting_devices.contains(&device) && keys.add(write);
            if !is_taken {
                waiting_devices.insert(device);
            }
            is_taken
        });
        all_keys.push(keys);
        work.push(Work::Writes(writes));
    }
    run(connection, &all_keys, work, options).await
}

/// Removes those of the rows that are still due.
pub async fn expire(
    connection: &mut PgConnection,
    due: &[RowKeys],
    options: CommitOptions,
) -> sqlx::Result<TenantResults> {
    run(connection, due, due.iter().map(|_| Work::Expiry).collect(), options).await
}

/// Runs both statements with no tenants, so that they are prepared and planned on this connection before a device has
/// to wait for that.
pub async fn prepare(connection: &mut PgConnection, now: Timestamp) -> sqlx::Result<()> {
    transfer::read(connection, &[], ReadLimit::LIGHT, now).await?;
    transfer::write(connection, &[], None, now).await?;
    Ok(())
}

/// Reads, plans and writes, inside a transaction if the locking is [`Locking::BeforeReading`]. If the caller has a
/// transaction open already, that locking uses a savepoint and commits nothing.
async fn run(
    connection: &mut PgConnection,
    keys: &[RowKeys],
    work: Vec<Work<'_>>,
    options: CommitOptions,
) -> sqlx::Result<TenantResults> {
    if options.locking == Locking::WhileWriting {
        return read_plan_and_write(connection, keys, work, options).await;
    }
    let mut transaction = connection.begin().await?;
    let locked_work = async {
        usage::lock(&mut transaction, keys.iter().map(|keys| keys.tenant.0).collect()).await?;
        read_plan_and_write(&mut transaction, keys, work, options).await
    };
    match locked_work.await {
        Ok(results) => transaction.commit().await.map(|()| results),
        // A dropped transaction would be rolled back only at the connection's next use.
        Err(error) => transaction.rollback().await.and(Err(error)),
    }
}

async fn read_plan_and_write(
    connection: &mut PgConnection,
    keys: &[RowKeys],
    work: Vec<Work<'_>>,
    options: CommitOptions,
) -> sqlx::Result<TenantResults> {
    let mut snapshot = transfer::read(connection, keys, options.limit, options.now).await?;
    let mut results = TenantResults::new();
    let mut commits = vec![];
    for (keys, work) in keys.iter().zip(work) {
        let result = results.entry(keys.tenant).or_default();
        match snapshot.take(keys.tenant) {
            Some(snapshot) => commits.extend(plan(snapshot, work, options, result)),
            None => refuse_for_removed_tenant(work, result),
        }
    }
    // If no row changes, the results are correct for the snapshot that was read, and the second statement is not
    // needed.
    if commits.is_empty() {
        return Ok(results);
    }

    let commit_seqs = transfer::write(connection, &commits, options.author, options.now).await?;
    for commit in &commits {
        let Some(result) = results.get_mut(&commit.changes.tenant) else { continue };
        result.is_written = commit_seqs.contains_key(&commit.changes.tenant);
        if !result.is_written {
            result.retry_reason = Some(RetryReason::Conflict);
            result.results.clear();
            result.effects.clear();
        } else if options.author.is_some() {
            let of_writes = result.results.iter_mut().map(|(_, result)| &mut result.effects);
            changes::assign_positions(of_writes.chain([&mut result.effects]).collect(), &commit_seqs);
        }
    }
    Ok(results)
}

/// Decides on one tenant's work, and fills in `result` as it will be if the changes are stored. Returns `None` if there
/// is nothing to store.
fn plan(
    snapshot: TenantSnapshot,
    work: Work<'_>,
    options: CommitOptions,
    result: &mut TenantResult,
) -> Option<PlannedCommit> {
    let TenantSnapshot { mut planner, usage_xmin, rows_read, bytes_read, is_incomplete, unfetched } =
        snapshot;
    result.rows = rows_read;
    result.bytes = bytes_read;
    result.has_unread_payloads = !unfetched.is_empty();
    if is_incomplete {
        result.retry_reason = Some(RetryReason::TooLarge);
        return None;
    }
    let mut changes: RowChanges = match work {
        Work::Expiry => planner.expire(options.now),
        Work::Writes(writes) => {
            for (index, write) in writes {
                if planner.is_full() {
                    break;
                }
                if !(write.change.fetches_command() && unfetched.contains(&write.permit.device())) {
                    result.results.push((index, planner.apply(write, options.now)));
                }
            }
            if planner.is_overfull() && options.limit == ReadLimit::LIGHT {
                result.results.clear();
                result.retry_reason = Some(RetryReason::TooLarge);
                return None;
            }
            planner.finish()
        }
    };
    // The effects that belong to no single write go with the last result, so that they follow all others.
    match result.results.last_mut() {
        Some((_, last)) => last.effects.append(&mut changes.effects),
        None => result.effects.append(&mut changes.effects),
    }
    result.rows += changes.row_count();
    result.bytes += changes.deleted_bytes();

    let effects = result.results.iter().flat_map(|(_, result)| &result.effects).chain(&result.effects);
    let listing =
        if options.author.is_some() { ChangeListEntries::of(effects) } else { ChangeListEntries::Nothing };
    (changes.row_count() > 0).then_some(PlannedCommit { changes, usage_xmin, listing })
}

fn refuse_for_removed_tenant(work: Work<'_>, result: &mut TenantResult) {
    let Work::Writes(writes) = work else { return };
    for (index, write) in writes {
        let is_directory_op = write.change.directory_op().is_some();
        let error = if is_directory_op { BrokerError::NoRegistration } else { BrokerError::NotFound };
        result.results.push((index, error.into()));
    }
}
