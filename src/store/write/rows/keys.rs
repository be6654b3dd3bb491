//! Works out which rows one tenant's writes need.

use std::collections::{BTreeMap, BTreeSet};

use crate::{
    broker::{Change, CommandId, DirectoryOp, PartitionId, ProducerKey, Write},
    model::{
        identity::{DeviceId, SessionId, TenantId},
        path::TopicPath,
    },
    util::time::Timestamp,
};

/// The rows to read for one tenant, apart from its usage and its streams.
pub struct RowKeys {
    pub tenant: TenantId,
    /// The topics that are written or bound, and all topics above them.
    pub topics: BTreeSet<TopicPath>,
    /// The topics that may be removed with all that is below them.
    pub subtrees: BTreeSet<TopicPath>,
    /// The topics that may get a value, and so a command.
    pub published: BTreeSet<TopicPath>,
    /// The devices that have a directory operation.
    pub devices: BTreeMap<DeviceId, DeviceNeeds>,
    /// The ids of the registrations that are to be refreshed or removed.
    pub registration_ids: Vec<i64>,
    /// The topic of each actuator link in a registration, with the link's device.
    pub actuators: Vec<(DeviceId, TopicPath)>,
    pub partitions: BTreeSet<PartitionId>,
    pub producers: BTreeSet<ProducerKey>,
    /// The topics that expiry has found due.
    pub due_topics: BTreeSet<TopicPath>,
    /// The commands that expiry has found due, by topic and number.
    pub due_commands: BTreeSet<(TopicPath, i64)>,
}

/// What is read for a device besides its registration and its bindings.
pub enum DeviceNeeds {
    /// The registration may change or end, which needs the queues of all its bindings.
    AllQueues,
    /// The device only fetches a command, which needs that command and the queue of the one that it has answered.
    NextCommand(CommandFetch),
}

/// The fields of a [`DirectoryOp::NextCommand`], with its session.
pub struct CommandFetch {
    pub session: SessionId,
    pub answered: Option<CommandId>,
    pub skipped_links: Vec<i64>,
    pub woke_at: Option<Timestamp>,
}

impl RowKeys {
    pub fn new(tenant: TenantId) -> Self {
        Self {
            tenant,
            topics: BTreeSet::new(),
            subtrees: BTreeSet::new(),
            published: BTreeSet::new(),
            devices: BTreeMap::new(),
            registration_ids: vec![],
            actuators: vec![],
            partitions: BTreeSet::new(),
            producers: BTreeSet::new(),
            due_topics: BTreeSet::new(),
            due_commands: BTreeSet::new(),
        }
    }

    /// Adds the rows that a write needs. Returns false, and adds nothing, if the write has to wait for the next commit:
    /// a device that fetches a command can have no other directory operation in the same one.
    pub fn add(&mut self, write: &Write) -> bool {
        match &write.change {
            Change::Directory(session, operation) => {
                return self.add_directory_op(write.permit.device(), *session, operation);
            }
            Change::Remove(_) => {
                self.subtrees.insert(write.permit.topic().clone());
            }
            Change::Produce(batch) => {
                self.partitions.insert(batch.partition);
                self.producers.extend(batch.producer_key());
            }
            Change::Create { .. } | Change::Publish(_) | Change::Configure(_) => {}
        }
        for part in write.parts() {
            self.add_topic(part.permit.topic());
            if part.change.publication().is_some() {
                self.published.insert(part.permit.topic().clone());
            }
        }
        true
    }

    /// Returns the devices that fetch a command.
    pub fn fetches(&self) -> impl Iterator<Item = (DeviceId, &CommandFetch)> {
        self.devices.iter().filter_map(|(device, needs)| match needs {
            DeviceNeeds::NextCommand(fetch) => Some((*device, fetch)),
            DeviceNeeds::AllQueues => None,
        })
    }

    fn add_directory_op(&mut self, device: DeviceId, session: SessionId, operation: &DirectoryOp) -> bool {
        match (self.devices.get(&device), operation) {
            (Some(DeviceNeeds::NextCommand(_)), _) | (Some(_), DirectoryOp::NextCommand { .. }) => {
                return false;
            }
            (None, DirectoryOp::NextCommand { answered, skipped_links, woke_at }) => {
                let skipped_links = skipped_links.clone();
                let fetch = CommandFetch { session, answered: *answered, skipped_links, woke_at: *woke_at };
                self.devices.insert(device, DeviceNeeds::NextCommand(fetch));
                return true;
            }
            (_, DirectoryOp::Refresh { id, .. } | DirectoryOp::Unregister { id }) => {
                self.registration_ids.push(*id)
            }
            (_, DirectoryOp::Register { bindings, .. }) => {
                for binding in bindings {
                    self.add_topic(binding.permit.topic());
                    if binding.target().is_some() {
                        self.actuators.push((device, binding.permit.topic().clone()));
                    }
                }
            }
        }
        self.devices.insert(device, DeviceNeeds::AllQueues);
        true
    }

    fn add_topic(&mut self, path: &TopicPath) {
        if self.topics.insert(path.clone()) {
            self.topics.extend(path.ancestors());
        }
    }
}
