//! A commit's in-memory copy of the command queues that its writes touch, and the rules for what leaves a queue.
//!
//! A command is stored once, for its topic. Each binding has the number of the last command that its device has
//! answered. A command leaves when all bindings have answered it, or when [`QUEUE_LENGTH`] newer ones have come. A
//! transient command takes no place in the queue, and leaves only by expiring.

use std::collections::{BTreeMap, HashMap};

use super::row_changes::{BindingKey, NewCommand, RowChanges};
use crate::{
    broker::{directory::QUEUE_LENGTH, effect::Effect},
    model::{
        identity::{DeviceId, SessionId},
        path::TopicPath,
    },
};

/// The queues of one tenant. A topic that is not here has no bindings.
#[derive(Default)]
pub struct QueueRows {
    queues: BTreeMap<TopicPath, Queue>,
    /// The commands that the commit's writes have queued, in order.
    new_commands: Vec<NewCommand>,
}

#[derive(Default)]
struct Queue {
    /// The size of each stored command that is neither transient nor expired, by its number.
    commands: BTreeMap<i64, i64>,
    /// The stored bindings. The store reads them only if the commit publishes to the topic.
    bindings: Vec<Recipient>,
    /// The number of stored bindings. The store counts them only if the commit publishes to the topic or adds some.
    stored_bindings: i64,
    /// How many more bindings the commit's writes have added than removed.
    added_bindings: i64,
    /// All devices that have no directory operation in the commit have answered the commands up to this number. The
    /// store reads this only if a directory operation in the commit may let a command leave the queue.
    answered_by_others: Option<i64>,
    /// How many commands the commit has queued so far.
    new_commands: usize,
}

/// A binding, as far as its topic's queue is concerned.
#[derive(Clone, Copy)]
pub struct Recipient {
    pub device: DeviceId,
    /// The id of the binding's row, or `None` if the commit adds the binding.
    pub link: Option<i64>,
    /// The session of the device's registration.
    pub session: SessionId,
    /// The number of the last command that the device has answered.
    pub answered: i64,
}

/// The store fills the queues in with these methods.
impl QueueRows {
    pub fn insert_command(&mut self, topic: TopicPath, number: i64, size: i64) {
        self.queues.entry(topic).or_default().commands.insert(number, size);
    }

    pub fn insert_binding(&mut self, topic: TopicPath, binding: Recipient) {
        let queue = self.queues.entry(topic).or_default();
        queue.bindings.push(binding);
        queue.stored_bindings = queue.stored_bindings.max(queue.bindings.len() as i64);
    }

    pub fn set_binding_count(&mut self, topic: TopicPath, count: i64) {
        self.queues.entry(topic).or_default().stored_bindings = count;
    }

    pub fn set_answered_by_others(&mut self, topic: TopicPath, number: i64) {
        self.queues.entry(topic).or_default().answered_by_others = Some(number);
    }
}

impl QueueRows {
    pub(super) fn binding_count(&self, topic: &TopicPath) -> i64 {
        self.queues.get(topic).map_or(0, |queue| queue.stored_bindings + queue.added_bindings)
    }

    pub(super) fn add_to_binding_count(&mut self, topic: &TopicPath, difference: i64) {
        self.queues.entry(topic.clone()).or_default().added_bindings += difference;
    }

    /// Returns how many of the topic's stored commands come after the number `answered`.
    pub(super) fn waiting(&self, topic: &TopicPath, answered: i64) -> usize {
        self.queues
            .get(topic)
            .map_or(0, |queue| queue.commands.keys().filter(|number| **number > answered).count())
    }

    /// Returns the size of the stored command that a new command would push out of the topic's queue, or 0 if the queue
    /// has room. It also returns 0 once the commit has queued a command for the topic, which can only make the quota
    /// check stricter.
    pub(super) fn displaced_bytes(&self, topic: &TopicPath) -> i64 {
        let queue = self.queues.get(topic).filter(|queue| queue.new_commands == 0);
        let oldest_kept = queue.and_then(|queue| queue.commands.values().nth_back(QUEUE_LENGTH as usize - 1));
        oldest_kept.copied().unwrap_or(0)
    }

    pub(super) fn push(&mut self, command: NewCommand) {
        self.queues.entry(command.topic.clone()).or_default().new_commands += 1;
        self.new_commands.push(command);
    }

    pub(super) fn new_command_count(&self) -> usize {
        self.new_commands.len()
    }

    /// Forgets all but the first `count` new commands.
    pub(super) fn truncate(&mut self, count: usize) {
        for command in self.new_commands.drain(count..) {
            self.queues.entry(command.topic).or_default().new_commands -= 1;
        }
    }

    /// Adds to `changes` the new commands, the commands that leave their queues, and the effects that report both.
    ///
    /// `changed_devices` has, for each device with a directory operation, its bindings after the commit.
    pub(super) fn finish(
        self,
        changed_devices: &BTreeMap<DeviceId, Vec<(TopicPath, Recipient)>>,
        changes: &mut RowChanges,
    ) {
        let mut changed_bindings = HashMap::<&TopicPath, Vec<Recipient>>::new();
        for (topic, binding) in changed_devices.values().flatten() {
            changed_bindings.entry(topic).or_default().push(*binding);
        }
        let mut new_by_topic = HashMap::<&TopicPath, Vec<usize>>::new();
        for (index, command) in self.new_commands.iter().enumerate() {
            new_by_topic.entry(&command.topic).or_default().push(index);
        }

        let mut outcome = QueueOutcome::default();
        for (topic, mut queue) in self.queues {
            queue.bindings.retain(|binding| !changed_devices.contains_key(&binding.device));
            queue.bindings.extend(changed_bindings.remove(&topic).unwrap_or_default());
            queue.remove_answered(&topic, changes);
            let Some(mut new) = new_by_topic.remove(&topic) else { continue };
            if queue.bindings.is_empty() {
                outcome.unstored.extend(new);
                continue;
            }
            outcome.sessions.extend(queue.bindings.iter().map(|binding| binding.session));
            new.retain(|index| self.new_commands.get(*index).is_some_and(|command| !command.transient));
            queue.drop_overflow(&topic, &new, &mut outcome, changes);
        }

        outcome.unstored.sort_unstable();
        for (index, command) in self.new_commands.into_iter().enumerate() {
            if outcome.unstored.binary_search(&index).is_ok() {
                changes.usage.bytes -= command.payload.len() as i64;
            } else {
                changes.new_commands.push(command);
            }
        }
        if !outcome.sessions.is_empty() {
            changes
                .effects
                .push(Effect::CommandsQueued { tenant: changes.tenant, sessions: outcome.sessions });
        }
        if outcome.dropped > 0 {
            changes.effects.push(Effect::CommandsDropped { count: outcome.dropped });
        }
    }
}

/// What [`QueueRows::finish`] gathers from all queues.
#[derive(Default)]
struct QueueOutcome {
    /// The sessions of the devices that have new commands.
    sessions: Vec<SessionId>,
    /// The indexes of the new commands that leave their queues in the commit that adds them.
    unstored: Vec<usize>,
    /// How many unanswered commands full queues have dropped. A command counts once for each binding that loses it.
    dropped: u64,
}

impl Queue {
    fn remove_answered(&mut self, topic: &TopicPath, changes: &mut RowChanges) {
        let Some(by_others) = self.answered_by_others else { return };
        let by_all = self.bindings.iter().map(|binding| binding.answered).fold(by_others, i64::min);
        for (number, size) in self.commands.extract_if(..=by_all, |_, _| true) {
            changes.remove_command(topic, number, size);
        }
    }

    /// Drops the oldest commands until the queue has room for the `new` ones, and counts them for each binding that has
    /// not answered them. If there are more new ones than the queue takes, the first of those are dropped too.
    fn drop_overflow(
        &self,
        topic: &TopicPath,
        new: &[usize],
        outcome: &mut QueueOutcome,
        changes: &mut RowChanges,
    ) {
        let overflow = (self.commands.len() + new.len()).saturating_sub(QUEUE_LENGTH as usize);
        let mut dropped_numbers = vec![];
        for (&number, &size) in self.commands.iter().take(overflow) {
            changes.remove_command(topic, number, size);
            dropped_numbers.push(number);
        }
        outcome.unstored.extend(new.iter().take(overflow - dropped_numbers.len()));

        for binding in &self.bindings {
            let lost = overflow - dropped_numbers.partition_point(|number| *number <= binding.answered);
            outcome.dropped += lost as u64;
            if let Some(link) = binding.link
                && lost > 0
            {
                let key = BindingKey { device: binding.device, link };
                changes.binding_updates.entry(key).or_default().dropped += lost as i64;
            }
        }
    }
}
