//! The fast path for publishes to topics that exist: one statement, and one commit, for all of them.
//!
//! The fast path takes only publishes that change nothing but the value and queue no command. It refuses nothing:
//! whatever it leaves goes to the slow path, which applies all of the broker's rules. If any publish is for a stream, a
//! second statement in the same transaction appends the records.
//!
//! It takes a tenant's publishes only if the tenant's quota has room for the payloads and the stream records of all its
//! publishes in the batch. Each write carries a copy of the quota. The estimate uses the copy of the tenant's first
//! publish, and leaves out what the batch adds to command queues. So the paths differ in two corner cases:
//!
//! - A quota that is lowered within the batch is missed.
//! - A publish that is taken here can use up the room that an earlier publish to a topic with a queue needs. The slow
//!   path then refuses the earlier one.
//!
//! The statement repeats rules of [`crate::broker::WriteSet`]. The tests run generated writes through both paths, and
//! `fast_path/tests/differences.rs` pins the cases in which they disagree.

mod grouping;
pub(super) mod statement;
#[cfg(test)]
mod tests;

use sqlx::{Connection, PgConnection};

use self::{
    grouping::FastPathPlan,
    statement::{Updated, UpdatedTopic},
};
use super::records::{self, Accounting, Appended};
use crate::{
    broker::{Effect, NewRecord, Write, WriteOutcome, WriteResult},
    store::{
        cluster::changes::{self, WriterId},
        postgres::failure::ErrorLog,
    },
    util::time::Timestamp,
};

static DAMAGED_TOPICS: ErrorLog = ErrorLog::new();

/// Commits the publishes that it can take. Returns a result for each of those, and `None` for each other write. Only a
/// node of a cluster has an `author`, under which the commit is then listed for the other nodes.
pub async fn commit(
    connection: &mut PgConnection,
    writes: &[&Write],
    author: Option<WriterId>,
    now: Timestamp,
) -> sqlx::Result<Vec<Option<WriteResult>>> {
    let mut results: Vec<_> = writes.iter().map(|_| None).collect();
    let Some(plan) = FastPathPlan::of(writes) else { return Ok(results) };

    let commit_seqs = if plan.has_records {
        let mut transaction = connection.begin().await?;
        let Updated { topics, commit_seqs } =
            statement::update_topics(&mut transaction, &plan, author, now).await?;
        let new_records = fill_results(&plan, topics, &mut results, now);
        let appended = records::append(&mut transaction, new_records, Accounting::InStatement, now).await?;
        transaction.commit().await?;
        // The appends belong to no single write. They go with the last result, so that they follow all publishes.
        if let Some(last) = results.iter_mut().flatten().last() {
            last.effects.extend(appended.iter().map(Appended::effect));
        }
        commit_seqs
    } else {
        // A single statement commits by itself, which saves the round trips of BEGIN and COMMIT.
        let Updated { topics, commit_seqs } =
            statement::update_topics(connection, &plan, author, now).await?;
        fill_results(&plan, topics, &mut results, now);
        commit_seqs
    };
    // In a cluster, each effect gets its position among the commits of its tenant, by which the nodes order it.
    if author.is_some() {
        let effects = results.iter_mut().flatten().map(|result| &mut result.effects).collect();
        changes::assign_positions(effects, &commit_seqs);
    }
    Ok(results)
}

/// Gives each publish to an updated topic its result. Returns the stream records to append for those publishes, in the
/// order of the batch.
fn fill_results(
    plan: &FastPathPlan<'_>,
    topics: Vec<UpdatedTopic>,
    results: &mut [Option<WriteResult>],
    now: Timestamp,
) -> Vec<NewRecord> {
    let mut new_records = vec![];
    for updated in topics {
        // The statement numbers the groups from 1, in the order in which it was given them.
        let Some(group) = plan.groups.get(updated.ordinal as usize - 1) else { continue };
        let format = updated.topic.format();
        // The update may be committed already, so a damaged row must not fail the others. Its new state is unknown, as
        // after a commit whose answer was lost, and `CommitUnknown` makes the broker read the topic again.
        let mut topic = updated.topic.into_topic();
        if let Err(error) = &topic {
            DAMAGED_TOPICS.warn("a published topic has damaged settings", error);
        }
        // The row has the version after the group's last publish, so the versions are counted down from there.
        for publish in group.iter().rev() {
            let write = publish.write;
            let records = publish.publication.stream_records(&write.permit, format, &write.streams);
            new_records.extend(records.map(|record| (publish.index, record)));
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
    new_records.sort_by_key(|(index, _)| *index);
    new_records.into_iter().map(|(_, record)| record).collect()
}
