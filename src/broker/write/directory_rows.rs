//! A commit's in-memory copy of its devices' registrations, and the rules of the directory operations (RFC 9176).

use std::collections::{BTreeMap, HashMap};

use super::{
    outcome::{WriteError, WriteOutcome, WriteResult},
    queue_rows::{QueueRows, Recipient},
    request::Write,
    row_changes::{BindingKey, NewBinding, RowChanges},
    write_set::WriteSet,
};
use crate::{
    broker::{
        directory::{Binding, Command, CommandId, DirectoryOp, MAX_LINKS_TO_TOPIC, Registration},
        effect::Effect,
        error::BrokerError,
    },
    model::{
        identity::{DeviceId, SessionId, TenantId},
        path::TopicPath,
    },
    util::{random, time::Timestamp},
};

/// The directory entries of those devices of one tenant that have an operation in the commit.
///
/// The store reads a device's next command before the commit changes anything. So a device that fetches a command may
/// have no other directory operation in the same commit.
#[derive(Default)]
pub struct DirectoryRows {
    entries: BTreeMap<DeviceId, Entry>,
    /// The device that owns each registration id that an operation names. Only the tenant's own devices are here, so
    /// that an answer reveals nothing about another tenant.
    owners: HashMap<i64, DeviceId>,
}

#[derive(Default)]
struct Entry {
    registration: Option<Registration>,
    is_stored: bool,
    is_changed: bool,
    bindings: Vec<BindingRow>,
    /// The ids of the stored bindings that the commit removes.
    removed_links: Vec<i64>,
    answered: Option<CommandId>,
    next_command: Option<Command>,
}

/// An actuator link of a registration. Only actuators take commands, so only they have rows in `bindings`.
pub struct BindingRow {
    /// The id of the binding's row, or `None` if the commit adds the binding.
    pub link: Option<i64>,
    pub topic: TopicPath,
    pub target: String,
    /// The number of the last command that the device has answered, or `i64::MAX` if the commit adds the binding.
    pub answered: i64,
}

/// The store fills the entries in with these methods.
impl DirectoryRows {
    pub fn insert_registration(&mut self, device: DeviceId, registration: Registration) {
        let entry = self.entries.entry(device).or_default();
        entry.registration = Some(registration);
        entry.is_stored = true;
    }

    pub fn insert_binding(&mut self, device: DeviceId, binding: BindingRow) {
        self.entries.entry(device).or_default().bindings.push(binding);
    }

    pub fn insert_owner(&mut self, registration_id: i64, device: DeviceId) {
        self.owners.insert(registration_id, device);
    }

    /// Sets the answer to the device's [`DirectoryOp::NextCommand`].
    pub fn set_next_command(&mut self, device: DeviceId, command: Command) {
        self.entries.entry(device).or_default().next_command = Some(command);
    }
}

impl DirectoryRows {
    /// Carries out `operation`, which is the change of `write` and came from `session`.
    pub(super) fn apply(
        &mut self,
        write: &Write,
        session: SessionId,
        operation: &DirectoryOp,
        write_set: &mut WriteSet,
        now: Timestamp,
    ) -> WriteResult {
        let device = write.permit.device();
        let mut request = DirectoryRequest {
            write,
            entry: self.entries.entry(device).or_default(),
            owners: &self.owners,
            write_set,
            effects: vec![],
            now,
        };
        let outcome = request.run(session, operation);
        WriteResult { outcome, effects: request.effects }
    }

    /// Removes the registrations that have expired, with their bindings.
    pub(super) fn remove_expired(
        &mut self,
        tenant: TenantId,
        queues: &mut QueueRows,
        now: Timestamp,
    ) -> Vec<Effect> {
        let expired = self.entries.values_mut().filter(|entry| entry.has_expired(now));
        expired.filter_map(|entry| entry.unregister(tenant, queues)).collect()
    }

    /// Adds the changed registrations and bindings to `changes`, and returns each device's bindings with their topics.
    pub(super) fn finish(self, changes: &mut RowChanges) -> BTreeMap<DeviceId, Vec<(TopicPath, Recipient)>> {
        let mut bindings_by_device = BTreeMap::new();
        for (device, entry) in self.entries {
            changes
                .deleted_bindings
                .extend(entry.removed_links.iter().map(|&link| BindingKey { device, link }));
            if let Some(CommandId { link, number }) = entry.answered {
                changes.binding_updates.entry(BindingKey { device, link }).or_default().answered = number;
            }
            let session =
                entry.registration.as_ref().map(|registration| registration.session).unwrap_or_default();
            let mut bindings = vec![];
            for BindingRow { link, topic, target, answered } in entry.bindings {
                if link.is_none() {
                    changes.new_bindings.push(NewBinding { device, topic: topic.clone(), target });
                }
                bindings.push((topic, Recipient { device, link, session, answered }));
            }
            bindings_by_device.insert(device, bindings);
            match entry.registration {
                Some(registration) if entry.is_changed => changes.registrations.push((device, registration)),
                None if entry.is_stored => changes.deleted_registrations.push(device),
                _ => {}
            }
        }
        bindings_by_device
    }
}

/// One directory operation while it is being applied.
struct DirectoryRequest<'a> {
    write: &'a Write,
    entry: &'a mut Entry,
    owners: &'a HashMap<i64, DeviceId>,
    write_set: &'a mut WriteSet,
    effects: Vec<Effect>,
    now: Timestamp,
}

impl DirectoryRequest<'_> {
    fn run(&mut self, session: SessionId, operation: &DirectoryOp) -> Result<WriteOutcome, WriteError> {
        match operation {
            DirectoryOp::Register { parameters, links, bindings } => {
                let earlier_id = self.live_registration().map(|earlier| earlier.id);
                let id = earlier_id.unwrap_or_else(|| i64::from_be_bytes(random::bytes()));
                let blank = Registration::new(id, &self.write.permit.access().principal().name, links);
                let new = blank.refresh(parameters, session, self.now)?;
                self.check_binding_limit(bindings)?;
                self.effects.extend(self.write_set.apply_all(self.write, self.now)?);
                self.entry.replace_bindings(bindings, &mut self.write_set.queues);
                Ok(self.store(new))
            }
            DirectoryOp::Refresh { id, parameters } => {
                let new = self.registration_with_id(*id)?.refresh(parameters, session, self.now)?;
                Ok(self.store(new))
            }
            DirectoryOp::Unregister { id } => {
                self.registration_with_id(*id)?;
                self.unregister();
                Ok(WriteOutcome::Removed)
            }
            DirectoryOp::NextCommand { answered, .. } => {
                if let Some(command) = answered {
                    self.entry.mark_answered(*command);
                }
                Ok(WriteOutcome::NextCommand(self.entry.next_command.take().map(Box::new)))
            }
        }
    }

    /// Returns the device's registration. One that has expired is removed, so that its queues do not come back with
    /// a new one.
    fn live_registration(&mut self) -> Option<&Registration> {
        if self.entry.has_expired(self.now) {
            self.unregister();
        }
        self.entry.registration.as_ref()
    }

    fn registration_with_id(&mut self, id: i64) -> Result<Registration, BrokerError> {
        if let Some(registration) = self.live_registration()
            && registration.id == id
        {
            return Ok(registration.clone());
        }
        let is_foreign = self.owners.get(&id).is_some_and(|owner| *owner != self.write.permit.device());
        Err(if is_foreign { BrokerError::ForeignRegistration } else { BrokerError::NoRegistration })
    }

    fn unregister(&mut self) {
        self.effects.extend(self.entry.unregister(self.write.permit.tenant(), &mut self.write_set.queues));
    }

    /// Refuses the first link with which a topic would get more than [`MAX_LINKS_TO_TOPIC`] bindings.
    fn check_binding_limit(&self, requested: &[Binding]) -> Result<(), WriteError> {
        let mut added = HashMap::<&TopicPath, i64>::new();
        for binding in requested.iter().filter(|binding| binding.target().is_some()) {
            *added.entry(binding.permit.topic()).or_default() += 1;
        }
        for binding in &self.entry.bindings {
            *added.entry(&binding.topic).or_default() -= 1;
        }
        for (index, binding) in requested.iter().enumerate() {
            let topic = binding.permit.topic();
            let added = added.get(topic).copied().unwrap_or(0);
            let total = self.write_set.queues.binding_count(topic) + added;
            if binding.target().is_some() && added > 0 && total > MAX_LINKS_TO_TOPIC {
                return Err(WriteError {
                    cause: BrokerError::TooManyLinks(MAX_LINKS_TO_TOPIC),
                    item: Some(index),
                });
            }
        }
        Ok(())
    }

    /// Stores the registration, and adds the effects that move it from its earlier session to the new one.
    fn store(&mut self, new: Registration) -> WriteOutcome {
        let tenant = self.write.permit.tenant();
        let earlier = self.entry.registration.replace(new.clone());
        self.entry.is_changed = true;
        if let Some(earlier) = &earlier {
            self.effects.push(Effect::Unregistered(tenant, earlier.session));
        }
        // The broker applies effects after it has handled the outcome, so an `Unregistered` effect for the new session
        // would undo the registration that the outcome reports.
        self.effects
            .retain(|effect| !matches!(effect, Effect::Unregistered(_, session) if *session == new.session));
        self.effects.push(Effect::Registered(tenant, new.session));
        let queues = &self.write_set.queues;
        let waiting =
            self.entry.bindings.iter().map(|binding| queues.waiting(&binding.topic, binding.answered)).sum();
        WriteOutcome::Registered { registration: Box::new(new), is_new: earlier.is_none(), waiting }
    }
}

impl Entry {
    fn has_expired(&self, now: Timestamp) -> bool {
        self.registration.as_ref().is_some_and(|registration| registration.expires <= now)
    }

    fn unregister(&mut self, tenant: TenantId, queues: &mut QueueRows) -> Option<Effect> {
        self.replace_bindings(&[], queues);
        Some(Effect::Unregistered(tenant, self.registration.take()?.session))
    }

    /// Gives the device one binding for each requested actuator. A binding that it had before keeps its queue, and a
    /// new one counts all of its topic's stored commands as answered.
    fn replace_bindings(&mut self, requested: &[Binding], queues: &mut QueueRows) {
        let is_same = |row: &BindingRow, binding: &Binding| {
            row.topic == *binding.permit.topic() && binding.target() == Some(&row.target)
        };
        let mut added = vec![];
        for binding in requested {
            if let Some(target) = binding.target()
                && !self.bindings.iter().any(|row| is_same(row, binding))
            {
                let topic = binding.permit.topic().clone();
                queues.add_to_binding_count(&topic, 1);
                added.push(BindingRow { link: None, topic, target: target.into(), answered: i64::MAX });
            }
        }
        for removed in
            self.bindings.extract_if(.., |row| !requested.iter().any(|binding| is_same(row, binding)))
        {
            queues.add_to_binding_count(&removed.topic, -1);
            self.removed_links.extend(removed.link);
        }
        self.bindings.extend(added);
    }

    /// Takes a command, and all before it, off its binding's queue.
    fn mark_answered(&mut self, command: CommandId) {
        for binding in &mut self.bindings {
            if binding.link == Some(command.link) && binding.answered < command.number {
                binding.answered = command.number;
                self.answered = Some(command);
            }
        }
    }
}
