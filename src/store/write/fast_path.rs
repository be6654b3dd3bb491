//! The fast path for publishes to topics that exist: one statement, and one commit, for all of them.
//!
//! The fast path takes only publishes that change nothing but the value and queue no command. It refuses nothing:
//! whatever it leaves goes to the slow path, which applies all of the broker's rules.
//!
//! It takes a tenant's publishes only if the tenant's quota has room for the payloads and the stream records of all its
//! publishes in the batch. Each write carries a copy of the quota. The estimate uses the copy of the tenant's first
//! publish, and leaves out what the batch adds to command queues. So the paths differ in two corner cases:
//!
//! - A quota that is lowered within the batch is missed.
//! - A publish that is taken here can use up the room that an earlier publish to a topic with a queue needs. The slow
//!   path then refuses the earlier one.
//!
//! The statement repeats rules of `broker/write/write_set.rs`. The tests run generated writes through both paths, and
//! `fast_path/tests/differences.rs` pins the cases in which they disagree.

pub(super) mod grouping;
pub(super) mod statement;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use sqlx::PgConnection;

use self::{
    grouping::FastPathPlan,
    statement::{StatementOptions, Updated, UpdatedTopic},
};
use super::slow_path::{CommitOptions, Locking};
use crate::{
    broker::{Effect, PartitionId, Write, WriteOutcome, WriteResult},
    model::identity::TenantId,
    store::{cluster::changes, postgres::failure::ErrorLog},
    util::time::Timestamp,
};

static DAMAGED_TOPICS: ErrorLog = ErrorLog::new();

/// What a commit on the fast path has done.
pub struct FastPathResults {
    /// A result for each publish that was taken, and `None` for each other write.
    pub results: Vec<Option<WriteResult>>,
    /// The tenants whose publishes were not tried, because another transaction holds their usage rows.
    pub skipped: Vec<TenantId>,
}

/// Commits the publishes that it can take.
///
/// Under [`Locking::WhileWriting`], tenants that share the commit do not wait for each other's usage rows: a tenant
/// whose row is locked is skipped.
pub async fn commit(
    connection: &mut PgConnection,
    writes: &[&Write],
    options: CommitOptions,
) -> sqlx::Result<FastPathResults> {
    let CommitOptions { author, locking, now, .. } = options;
    let mut results: Vec<_> = writes.iter().map(|_| None).collect();
    let plan = FastPathPlan::of(writes);
    if plan.groups.is_empty() {
        return Ok(FastPathResults { results, skipped: vec![] });
    }
    let options = StatementOptions {
        author,
        skips_locked: locking == Locking::WhileWriting && plan.tenants.len() > 1,
        appends_records: plan.groups.iter().flatten().any(|publish| !publish.records.is_empty()),
        now,
    };
    let Updated { topics, commit_seqs, skipped } = statement::run(connection, &plan, options).await?;
    let appended = appended_partitions(&plan, &topics);
    fill_results(&plan, topics, &mut results, now);
    add_append_effects(appended, writes, &mut results);

    // In a cluster, each effect gets its position among the commits of its tenant, by which the nodes order it.
    if author.is_some() {
        let effects = results.iter_mut().flatten().map(|result| &mut result.effects).collect();
        changes::assign_positions(effects, &commit_seqs);
    }
    Ok(FastPathResults { results, skipped })
}

/// Runs the statement with no publishes, so that it is prepared and planned on this connection before a device has to
/// wait for that.
pub async fn prepare(connection: &mut PgConnection, now: Timestamp) -> sqlx::Result<()> {
    for appends_records in [false, true] {
        let options = StatementOptions { author: None, skips_locked: false, appends_records, now };
        statement::run(connection, &FastPathPlan::default(), options).await?;
    }
    Ok(())
}

/// Gives each publish to an updated topic its result.
fn fill_results(
    plan: &FastPathPlan<'_>,
    topics: Vec<UpdatedTopic>,
    results: &mut [Option<WriteResult>],
    now: Timestamp,
) {
    for updated in topics {
        let Some(group) = plan.groups.get(updated.group) else { continue };
        // The update is committed already, so a damaged row must not fail the others. Its new state is unknown, as
        // after a commit whose answer was lost, and `CommitUnknown` makes the broker read the topic again.
        let mut topic = updated.topic.into_topic();
        if let Err(error) = &topic {
            DAMAGED_TOPICS.warn("a published topic has damaged settings", error);
        }
        // The row has the version after the group's last publish, so the versions are counted down from there.
        for publish in group.iter().rev() {
            let write = publish.write;
            let effect = match &mut topic {
                Ok(topic) => {
                    let published = publish.publication.apply_to_topic(topic.clone(), &write.permit, now);
                    topic.version -= 1;
                    Effect::Published(published)
                }
                Err(_) => Effect::CommitUnknown(write.key()),
            };
            if let Some(result) = results.get_mut(publish.index) {
                *result = Some(WriteResult { outcome: Ok(WriteOutcome::Changed), effects: vec![effect] });
            }
        }
    }
}

/// Returns each tenant's partitions that have gained records.
fn appended_partitions(
    plan: &FastPathPlan<'_>,
    topics: &[UpdatedTopic],
) -> BTreeMap<TenantId, BTreeSet<PartitionId>> {
    let mut appended = BTreeMap::<_, BTreeSet<_>>::new();
    for publish in topics.iter().filter_map(|updated| plan.groups.get(updated.group)).flatten() {
        for new in &publish.records {
            appended.entry(new.tenant).or_default().insert(new.partition);
        }
    }
    appended
}

/// Adds an [`Effect::RecordsAppended`] for each partition. These effects belong to no single write, so they go with
/// their tenant's last result and follow all of its publishes.
fn add_append_effects(
    mut appended: BTreeMap<TenantId, BTreeSet<PartitionId>>,
    writes: &[&Write],
    results: &mut [Option<WriteResult>],
) {
    for (write, result) in writes.iter().zip(results).rev() {
        let tenant = write.permit.tenant();
        if let Some(result) = result
            && let Some(partitions) = appended.remove(&tenant)
        {
            result
                .effects
                .extend(partitions.into_iter().map(|partition| Effect::RecordsAppended(tenant, partition)));
        }
    }
}
