//! The rows that one commit changes for one tenant, in the form in which the store writes them.

use std::{collections::BTreeMap, ops::AddAssign, sync::Arc};

use bytes::Bytes;

use super::{
    producer::{Producer, ProducerKey},
    publication::NewRecord,
};
use crate::{
    broker::{directory::Registration, effect::Effect, topic::Topic},
    model::{
        identity::{DeviceId, TenantId},
        path::TopicPath,
    },
    util::time::Timestamp,
};

/// One commit deletes at most about this many bytes of a tenant's large payloads. The time of a deletion grows with the
/// size of the payload, so further rows are only marked as removed, and expiry deletes them in steps.
pub(super) const MAX_DELETED_BYTES: i64 = 8 << 20;
/// PostgreSQL keeps a payload of up to this size in its row, where deleting it costs no more than marking the row.
const INLINE_BYTES: i64 = 2000;

/// The store makes all of these changes in one statement, so no row appears here twice.
pub struct RowChanges {
    pub tenant: TenantId,
    /// The tenant's usage after the commit.
    pub usage: Usage,
    pub topics: Vec<ChangedTopic>,
    pub topic_actions: Vec<(TopicPath, TopicAction)>,
    /// The registrations that are new or have changed.
    pub registrations: Vec<(DeviceId, Registration)>,
    pub deleted_registrations: Vec<DeviceId>,
    pub new_bindings: Vec<NewBinding>,
    pub binding_updates: BTreeMap<BindingKey, BindingUpdate>,
    pub deleted_bindings: Vec<BindingKey>,
    /// The commands to queue, in order.
    pub new_commands: Vec<NewCommand>,
    pub removed_commands: Vec<RemovedCommand>,
    /// The records to append, in order.
    pub records: Vec<NewRecord>,
    pub producers: Vec<(ProducerKey, Producer)>,
    /// The effects that belong to no single write. They come after those of the writes.
    pub effects: Vec<Effect>,
    deleted_bytes: i64,
}

impl RowChanges {
    pub(super) fn new(tenant: TenantId, usage: Usage) -> Self {
        Self {
            tenant,
            usage,
            topics: vec![],
            topic_actions: vec![],
            registrations: vec![],
            deleted_registrations: vec![],
            new_bindings: vec![],
            binding_updates: BTreeMap::new(),
            deleted_bindings: vec![],
            new_commands: vec![],
            removed_commands: vec![],
            records: vec![],
            producers: vec![],
            effects: vec![],
            deleted_bytes: 0,
        }
    }

    pub fn row_count(&self) -> usize {
        self.topics.len()
            + self.topic_actions.len()
            + self.registrations.len()
            + self.deleted_registrations.len()
            + self.new_bindings.len()
            + self.binding_updates.len()
            + self.deleted_bindings.len()
            + self.new_commands.len()
            + self.removed_commands.len()
            + self.records.len()
            + self.producers.len()
    }

    /// Returns the size of the large payloads that the commit deletes.
    pub fn deleted_bytes(&self) -> usize {
        self.deleted_bytes as usize
    }

    /// Counts bytes that the commit deletes in any case.
    pub(super) fn count_deleted(&mut self, size: i64) {
        self.deleted_bytes += size;
    }

    pub(super) fn has_room_to_delete(&self, size: i64) -> bool {
        size <= INLINE_BYTES || self.deleted_bytes < MAX_DELETED_BYTES
    }

    /// Tells whether the commit can still delete a payload of this size, and counts the payload if so.
    pub(super) fn try_reserve_deletion(&mut self, size: i64) -> bool {
        let has_room = self.has_room_to_delete(size);
        if has_room && size > INLINE_BYTES {
            self.deleted_bytes += size;
        }
        has_room
    }

    /// Takes a stored command off its topic's queue.
    pub(super) fn remove_command(&mut self, topic: &TopicPath, number: i64, size: i64) {
        let is_deleted = self.try_reserve_deletion(size);
        if is_deleted {
            self.usage.bytes -= size;
        }
        self.removed_commands.push(RemovedCommand { topic: topic.clone(), number, is_deleted });
    }
}

/// What a tenant has stored, as its row in the `usage` table counts it, or a change to that.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub topics: i64,
    /// The bytes of all values, stream records and queued commands.
    pub bytes: i64,
}

impl AddAssign for Usage {
    fn add_assign(&mut self, growth: Self) {
        self.topics += growth.topics;
        self.bytes += growth.bytes;
    }
}

/// A topic to create or replace. If its value's tag has not changed, the value lacks its payload, and the store has to
/// keep the payload that it has.
pub struct ChangedTopic {
    pub path: TopicPath,
    pub topic: Arc<Topic>,
    /// The name of the device that has published a new value.
    pub publisher: Option<Arc<str>>,
}

/// A change to a topic's row that needs none of the row's columns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TopicAction {
    Delete,
    /// Makes a leaf count as expired, so that no reader sees it. It counts in the usage until expiry deletes it.
    MarkRemoved,
    /// Sets a due topic's expiry to the later time that publishes on the fast path have stored in the column
    /// `extended`. A due parent that still has children gets no expiry at all, until [`Self::RecheckParent`] gives it
    /// one.
    Postpone,
    /// Removes only the value of a topic that can be half created.
    ClearValue,
    /// Makes a parent that has outlived its lifetime due again, because it has lost a child.
    RecheckParent,
}

/// Names a row of the `bindings` table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct BindingKey {
    pub device: DeviceId,
    pub link: i64,
}

/// An actuator link that starts with an empty queue.
pub struct NewBinding {
    pub device: DeviceId,
    pub topic: TopicPath,
    pub target: String,
}

#[derive(Default)]
pub struct BindingUpdate {
    /// The number of the command that the device has answered in this commit, or 0 if it has answered none.
    pub answered: i64,
    /// How many more commands the binding has lost because its queue was full.
    pub dropped: i64,
}

/// A published value that is to be queued as a command for each actuator link that is bound to its topic.
pub struct NewCommand {
    pub topic: TopicPath,
    pub format: u16,
    pub payload: Bytes,
    pub expires: Option<Timestamp>,
    /// Whether the value has Max-Age 0. Such a command goes only to a device that is awake.
    pub transient: bool,
}

pub struct RemovedCommand {
    pub topic: TopicPath,
    pub number: i64,
    /// If this is false, the command is only marked as expired, and counts in the usage until expiry deletes it.
    pub is_deleted: bool,
}
