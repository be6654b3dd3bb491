//! Decides, in memory, what one commit does for one tenant.

use std::collections::{BTreeSet, HashSet};

use super::{
    directory_rows::DirectoryRows,
    outcome::WriteResult,
    producer_rows::ProducerRows,
    request::{Change, Write},
    row_changes::{MAX_DELETED_BYTES, RowChanges, TopicAction, Usage},
    write_set::WriteSet,
};
use crate::{
    broker::{effect::Effect, topic::TopicKey},
    model::{identity::TenantId, path::TopicPath},
    util::time::Timestamp,
};

/// Applies one tenant's writes to an in-memory copy of their rows. The store's slow path uses it as follows, so that a
/// commit takes one statement to read and one to write, however many writes it has:
/// 1. It reads all rows that the writes may need, and puts them into the public fields.
/// 2. It calls [`Self::apply`] for each write, in order. Each write sees those before it.
/// 3. It writes back what [`Self::finish`] returns.
///
/// Expiry reads the rows that are due instead, and calls only [`Self::expire`].
pub struct CommitPlanner {
    pub write_set: WriteSet,
    pub directory: DirectoryRows,
    pub producers: ProducerRows,
    pub due_topics: Vec<DueTopic>,
    pub due_commands: Vec<DueCommand>,
    tenant: TenantId,
}

/// A topic that is *due*: the time in its column `expires` has come, or its configured expiration date has.
pub struct DueTopic {
    pub path: TopicPath,
    /// This is [`TopicAction::Delete`], [`TopicAction::ClearValue`] or [`TopicAction::Postpone`].
    pub action: TopicAction,
    pub payload_size: i64,
    /// Whether the topic was [marked as removed](TopicAction::MarkRemoved), so that its subscribers know already that
    /// it is gone.
    pub was_removed: bool,
}

/// A command that has expired.
pub struct DueCommand {
    pub topic: TopicPath,
    pub number: i64,
    pub payload_size: i64,
}

impl CommitPlanner {
    pub fn new(tenant: TenantId, usage: Usage) -> Self {
        Self {
            write_set: WriteSet::new(tenant, usage),
            directory: DirectoryRows::default(),
            producers: ProducerRows::default(),
            due_topics: vec![],
            due_commands: vec![],
            tenant,
        }
    }

    /// Whether the writes so far have replaced so many large values that the rest belong in another commit.
    pub fn is_full(&self) -> bool {
        self.write_set.topics.shrinkage >= MAX_DELETED_BYTES
    }

    /// Whether the last write has gone far past the point of [`Self::is_full`], as a Kafka batch can.
    pub fn is_overfull(&self) -> bool {
        self.write_set.topics.shrinkage >= 2 * MAX_DELETED_BYTES
    }

    pub fn apply(&mut self, write: &Write, now: Timestamp) -> WriteResult {
        let write_set = &mut self.write_set;
        let outcome = match &write.change {
            Change::Create { format, attributes, max_age } => {
                write_set.create(write, *format, attributes, *max_age, now)
            }
            Change::Publish(publication) => write_set.publish(write, publication, now),
            Change::Configure(configuration) => write_set.configure(write, configuration, now),
            Change::Remove(scope) => write_set.remove(write, *scope, now),
            Change::Directory(session, operation) => {
                return self.directory.apply(write, *session, operation, write_set, now);
            }
            Change::Produce(batch) => return self.producers.apply(write, batch, write_set, now),
        };
        WriteResult { outcome: outcome.map_err(Into::into), effects: write_set.take_effects() }
    }

    pub fn finish(self) -> RowChanges {
        let (mut changes, queues) = self.write_set.finish();
        let bindings = self.directory.finish(&mut changes);
        queues.finish(&bindings, &mut changes);
        self.producers.finish(&mut changes);
        changes
    }

    /// Removes the registrations, topics and commands that have expired. Once the commit has reached its limit of
    /// deleted bytes, the remaining rows with large payloads are left for a later commit.
    pub fn expire(mut self, now: Timestamp) -> RowChanges {
        let effects = self.directory.remove_expired(self.tenant, &mut self.write_set.queues, now);
        let due_topics = std::mem::take(&mut self.due_topics);
        let due_commands = std::mem::take(&mut self.due_commands);
        let mut changes = self.finish();
        changes.effects.extend(effects);
        expire_topics(due_topics, &mut changes);
        for command in due_commands {
            if changes.has_room_to_delete(command.payload_size) {
                changes.remove_command(&command.topic, command.number, command.payload_size);
            }
        }
        changes
    }
}

fn expire_topics(due_topics: Vec<DueTopic>, changes: &mut RowChanges) {
    let mut postponed = vec![];
    let mut emptied = HashSet::new();
    let mut parents_that_lose_a_child = BTreeSet::new();
    for DueTopic { path, action, payload_size, was_removed } in due_topics {
        if action == TopicAction::Postpone {
            postponed.push(path);
            continue;
        }
        if !changes.try_reserve_deletion(payload_size) {
            continue;
        }
        changes.usage.bytes -= payload_size;
        if action == TopicAction::Delete {
            changes.usage.topics -= 1;
            parents_that_lose_a_child.extend(path.ancestors().next_back());
        }
        if !was_removed {
            changes.effects.push(Effect::Removed(TopicKey { tenant: changes.tenant, path: path.clone() }));
        }
        emptied.insert(path.clone());
        changes.topic_actions.push((path, action));
    }
    // A parent that is due and loses a child here may have none left. It is not postponed, so the next search for
    // expired rows finds it again.
    for path in postponed {
        if !parents_that_lose_a_child.remove(&path) {
            changes.topic_actions.push((path, TopicAction::Postpone));
        }
    }
    for path in parents_that_lose_a_child {
        if !emptied.contains(&path) {
            changes.topic_actions.push((path, TopicAction::RecheckParent));
        }
    }
}
