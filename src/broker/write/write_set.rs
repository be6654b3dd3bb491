//! The rules of create, publish, configure and remove, applied to the topics that a commit has read.
//!
//! # The same rules in SQL
//!
//! Most publishes never come here. The *fast path*, which is the statement in `store/write/fast_path/statement.rs`,
//! commits a publish by itself if the rules below would accept it and would change nothing but the topic's value,
//! version and expiry. That statement refuses nothing: a publish that it skips comes here. So after a change to a rule,
//! the fast path has to give the same result or skip the publish. The fast path's tests run generated writes through
//! both.
//!
//! The comments in [`WriteSet::publish`] and [`WriteSet::store_value`] refer to the rules by these numbers.
//!
//! 1. A missing or expired topic is created, or the publish is refused. The fast path needs a row whose expiry and
//!    `ends` lie ahead.
//! 2. A parent takes no value. The fast path needs `format <> 40`.
//! 3. A format that the request names has to be the topic's, unless the topic accepts any. The fast path needs the same
//!    format, and a row with a `tag` if the topic can be half created.
//! 4. The sealing check and the condition have to hold. The fast path is not tried for a publish that has either.
//! 5. Max-Age becomes the lifetime, but shortens it only with the `remove` right. The fast path needs the lifetime to
//!    stay as it is.
//! 6. If the topic can be half created, its lifetime is the value's Max-Age. The fast path needs the two to be equal
//!    already.
//! 7. The lifetime starts again, and the version rises by one. The fast path writes the new expiry to the column
//!    `extended`, and adds to `version`.
//! 8. A value with Max-Age 0 is not stored. The fast path is not tried for such a value.
//! 9. Each matching stream gets a record. The fast path appends the same records, if the streams' version is current.
//! 10. A topic with actuator bindings queues a command. The fast path needs a topic without a row in `bindings`.
//! 11. What the write adds has to fit the tenant's quotas. The fast path needs room for all of the tenant's publishes
//!     in the batch.

use std::{collections::BTreeSet, num::NonZeroU32, sync::Arc};

use super::{
    configuration::{Configuration, ConfigureMode},
    outcome::{WriteError, WriteOutcome},
    publication::{NewRecord, Publication},
    queue_rows::QueueRows,
    request::{RemovalScope, Write},
    row_changes::{NewCommand, RowChanges, Usage},
    sealing::check_format,
    topic_rows::TopicRows,
};
use crate::{
    broker::{
        directory::{Binding, BindingKind, DirectoryOp, TRANSIENT_SECONDS},
        effect::{Effect, Published},
        error::BrokerError,
        stream::{PartitionId, Streams},
        topic::{Topic, TopicKey, TopicSettings, earlier},
    },
    model::{format::PARENT_FORMAT, identity::TenantId, limits::effective_limit},
    policy::Action,
    util::time::Timestamp,
};

/// The most topics that one request removes. Each of them costs a check of the policy and an effect.
pub const MAX_REMOVED: usize = 100_000;

/// One tenant's topics, queues and stream records, as one commit of the store's slow path is about to change them.
///
/// The store fills in the public fields. `topics` needs each topic that is to be written, all topics above it, and all
/// below one that is to be removed. A write that is refused changes nothing.
pub struct WriteSet {
    pub topics: TopicRows,
    pub queues: QueueRows,
    pub streams: Arc<Streams>,
    tenant: TenantId,
    usage: Usage,
    /// The records that the writes have added to streams, in order.
    records: Vec<NewRecord>,
    /// The effects of the write that is being applied.
    effects: Vec<Effect>,
}

/// A topic that a write has changed or made, and that is not yet in the write set.
struct PlannedTopic {
    topic: Topic,
    /// The topics that have to be created above it, from the top down.
    new_parents: Vec<TopicKey>,
}

impl PlannedTopic {
    fn without_new_parents(topic: Topic) -> Self {
        Self { topic, new_parents: vec![] }
    }
}

/// A topic's new row and its new parents, with the sizes that the quota check needs.
struct TopicUpdate {
    topic: Arc<Topic>,
    new_parents: Vec<TopicKey>,
    /// The length of the topic's payload after the write.
    payload_size: i64,
    /// The bytes by which streams and command queues grow. This is negative if a queue drops a larger command.
    other_growth: i64,
}

impl TopicUpdate {
    /// Describes a write that publishes nothing, and so adds nothing to streams or queues.
    fn without_publish(planned: PlannedTopic, payload_size: i64) -> Self {
        Self {
            topic: Arc::new(planned.topic),
            new_parents: planned.new_parents,
            payload_size,
            other_growth: 0,
        }
    }
}

impl WriteSet {
    pub(super) fn new(tenant: TenantId, usage: Usage) -> Self {
        Self {
            topics: TopicRows::default(),
            queues: QueueRows::default(),
            streams: Streams::none(),
            tenant,
            usage,
            records: vec![],
            effects: vec![],
        }
    }

    /// Returns the effects of the last write.
    pub(super) fn take_effects(&mut self) -> Vec<Effect> {
        std::mem::take(&mut self.effects)
    }

    /// Returns how many records the writes have added to the partition.
    pub(super) fn records_in(&self, partition: PartitionId) -> usize {
        self.records.iter().filter(|new| new.partition == partition).count()
    }

    /// Returns the changes to topics and streams. The queues are returned unfinished, because their changes depend on
    /// the bindings that the directory operations leave.
    pub(super) fn finish(self) -> (RowChanges, QueueRows) {
        let mut changes = RowChanges::new(self.tenant, self.usage);
        self.topics.finish(&mut changes);
        let partitions: BTreeSet<_> = self.records.iter().map(|new| new.partition).collect();
        changes
            .effects
            .extend(partitions.into_iter().map(|partition| Effect::RecordsAppended(self.tenant, partition)));
        changes.records = self.records;
        (changes, self.queues)
    }

    /// Applies all parts of `write` or none: the bindings of a registration, or the publishes of a Kafka batch.
    pub(super) fn apply_all(&mut self, write: &Write, now: Timestamp) -> Result<Vec<Effect>, WriteError> {
        let usage_before = self.usage;
        let records_before = self.records.len();
        let commands_before = self.queues.new_command_count();
        self.topics.start_journal();
        let applied = self.apply_parts(write, now);
        let effects = self.take_effects();
        if applied.is_ok() {
            self.topics.keep();
        } else {
            self.topics.undo();
            self.usage = usage_before;
            self.records.truncate(records_before);
            self.queues.truncate(commands_before);
        }
        applied.map(|()| effects)
    }

    fn apply_parts(&mut self, write: &Write, now: Timestamp) -> Result<(), WriteError> {
        if let Some(DirectoryOp::Register { bindings, .. }) = write.change.directory_op() {
            for (index, binding) in bindings.iter().enumerate() {
                self.bind(write, binding, now).map_err(|cause| WriteError { cause, item: Some(index) })?;
            }
        }
        for (index, part) in write.parts().iter().enumerate() {
            if let Some(publication) = part.change.publication() {
                self.publish(part, publication, now)
                    .map_err(|cause| WriteError { cause, item: Some(index) })?;
            }
        }
        Ok(())
    }

    /// Gives a topic a new value. The numbers in the comments are those of the rules at the top of this file.
    pub(super) fn publish(
        &mut self,
        write: &Write,
        publication: &Publication,
        now: Timestamp,
    ) -> Result<WriteOutcome, BrokerError> {
        let existing = self.topics.live(&write.key(), now);
        let mut planned = match existing {
            // Rule 1: only some publishes may create their topic.
            None => self.plan_new_topic(write, publication, now)?,
            // Rule 2: a parent takes no value.
            Some(topic) if topic.is_parent() => return Err(BrokerError::IsParent),
            // Rule 3: the format is the topic's own, unless this value decides it.
            Some(topic) if topic.accepts_any_format(now) => PlannedTopic::without_new_parents(Topic {
                format: publication.new_format()?,
                ..topic.clone()
            }),
            Some(topic) if publication.format.is_some_and(|format| format != topic.format) => {
                return Err(BrokerError::WrongFormat(topic.format));
            }
            Some(topic) => PlannedTopic::without_new_parents(topic.clone()),
        };

        // Rule 4: the sealing check and the condition depend on the stored topic, so they could not run earlier.
        publication.finish_seal_check(planned.topic.format)?;
        write.condition.check(existing, now)?;

        // Rule 5: a shorter lifetime would remove the topic earlier, so it takes the right to remove the topic.
        // Without that right the publish still succeeds, and its Max-Age applies to the value alone.
        if let Some(seconds @ 1..) = publication.max_age
            && (existing.is_none()
                || !planned.topic.lives_longer_than(seconds)
                || write.permit.also_allows(Action::Remove))
        {
            planned.topic.lifetime = NonZeroU32::new(seconds);
        }

        let is_first_value = existing.is_none_or(|topic| topic.is_half_created(now));
        self.store_value(write, publication, planned, now)?;
        Ok(if is_first_value { WriteOutcome::Created } else { WriteOutcome::Changed })
    }

    /// Plans the topic that a publish creates, if the publish asks for that and the device may.
    fn plan_new_topic(
        &self,
        write: &Write,
        publication: &Publication,
        now: Timestamp,
    ) -> Result<PlannedTopic, BrokerError> {
        if !publication.creates_topic {
            return Err(BrokerError::NotFound);
        }
        if !write.permit.also_allows(Action::Create) {
            return Err(BrokerError::Denied(Action::Create));
        }
        let topic = Topic::new(publication.new_format()?);
        Ok(PlannedTopic { topic, new_parents: self.topics.missing_parents(&write.key(), now)? })
    }

    /// Stores a topic with its next value, and adds that value to the streams and the queues that take it.
    fn store_value(
        &mut self,
        write: &Write,
        publication: &Publication,
        planned: PlannedTopic,
        now: Timestamp,
    ) -> Result<(), BrokerError> {
        let PlannedTopic { mut topic, new_parents } = planned;
        let key = write.key();

        // Rule 6: a topic that can be half created outlasts its value, so each value sets its own lifetime.
        if topic.settings().can_be_half_created {
            topic.lifetime = publication.max_age.and_then(NonZeroU32::new);
        }

        // Rules 7 and 8: the lifetime restarts, the version rises, and the value is stored unless it has Max-Age 0.
        topic.refresh(now);
        topic.version += 1;
        let published = publication.apply_to_topic(topic, &write.permit, now);

        // Rule 9: each stream that matches gets a record.
        let records: Vec<NewRecord> =
            publication.stream_records(&write.permit, published.topic.format, &self.streams).collect();
        let mut added_bytes = records.iter().map(|new| new.record.size() as i64).sum::<i64>();

        // Rule 10: a topic with an actuator binding queues a command. If the queue is full, its oldest command is
        // dropped, unless the new one is transient.
        let mut command = None;
        let mut dropped_bytes = 0;
        if self.queues.binding_count(&key.path) > 0 {
            let new_command = command_of(&published);
            added_bytes += new_command.payload.len() as i64;
            if !new_command.transient {
                dropped_bytes = self.queues.displaced_bytes(&key.path);
            }
            command = Some(new_command);
        }

        // Rule 11: this is the last step that can refuse the write, and the first that changes the write set.
        let update = TopicUpdate {
            topic: published.topic.clone(),
            new_parents,
            payload_size: published.topic.value.as_ref().map_or(0, |value| value.payload.len() as i64),
            other_growth: added_bytes - dropped_bytes,
        };
        self.store_topic(write, &key, update, now)?;

        // `dropped_bytes` is not subtracted here, because `QueueRows::finish` does that when it drops the command.
        self.usage.bytes += added_bytes;
        if let Some(command) = command {
            self.queues.push(command);
        }
        self.records.extend(records);
        self.topics.set_publisher(&key, published.device.clone());
        self.effects.push(Effect::Published(published));
        Ok(())
    }

    /// Creates a topic directly below an existing parent, or gives an existing topic new attributes and a new lifetime.
    pub(super) fn create(
        &mut self,
        write: &Write,
        format: u16,
        attributes: &str,
        max_age: Option<u32>,
        now: Timestamp,
    ) -> Result<WriteOutcome, BrokerError> {
        let key = write.key();
        if let Some(parent_key) = key.ancestors().next_back() {
            let parent = self.topics.live(&parent_key, now).ok_or(BrokerError::NoParent)?;
            if !parent.is_parent() {
                return Err(BrokerError::WrongFormat(parent.format));
            }
        }
        let existing = self.topics.live(&key, now);
        if let Some(existing) = existing {
            let may_change_format = existing.accepts_any_format(now) && format != PARENT_FORMAT;
            if existing.format != format && !may_change_format {
                return Err(BrokerError::ExistsWithOtherFormat(existing.format));
            }
            let shortens_lifetime = !existing.settings().can_be_half_created
                && max_age.is_some_and(|seconds| seconds > 0 && existing.lives_longer_than(seconds));
            if shortens_lifetime && !write.permit.also_allows(Action::Remove) {
                return Err(BrokerError::ShorterLifetimeDenied);
            }
        }
        write.condition.check(existing, now)?;

        let payload_size = if existing.is_some() { self.topics.payload_size(&key) } else { 0 };
        let mut topic = existing.cloned().unwrap_or_else(|| Topic::new(format));
        topic.attributes = attributes.into();
        if topic.settings().can_be_half_created {
            // The lifetime of this kind of topic belongs to its value, so the request only fixes the format.
            topic.format = format;
            topic.settings = Some(Arc::new(TopicSettings { any_format: false, ..topic.settings().clone() }));
        } else {
            if let Some(seconds) = max_age {
                topic.lifetime = NonZeroU32::new(seconds);
            }
            topic.refresh(now);
        }
        let update = TopicUpdate::without_publish(PlannedTopic::without_new_parents(topic), payload_size);
        self.store_topic(write, &key, update, now)?;
        self.effects.push(Effect::Configured(key));
        Ok(WriteOutcome::Created)
    }

    /// Creates a topic from its settings or changes them, and publishes the initial value if the topic has none.
    pub(super) fn configure(
        &mut self,
        write: &Write,
        configuration: &Configuration,
        now: Timestamp,
    ) -> Result<WriteOutcome, BrokerError> {
        let Configuration { mode, properties, initial } = configuration;
        let key = write.key();
        let may_remove = write.permit.also_allows(Action::Remove);
        if initial.is_some() && !write.permit.also_allows(Action::Publish) {
            return Err(BrokerError::Denied(Action::Publish));
        }
        if properties.format == Some(PARENT_FORMAT) {
            return Err(BrokerError::ParentFormat);
        }
        let existing = self.topics.live(&key, now);
        let (mut topic, new_parents) = match (existing, mode) {
            (Some(_), ConfigureMode::Create) => return Err(BrokerError::NameInUse),
            (None, ConfigureMode::Create) => {
                (configuration.new_topic(), self.topics.missing_parents(&key, now)?)
            }
            (Some(topic), _) if !topic.is_parent() => (topic.clone(), vec![]),
            _ => return Err(BrokerError::NotFound),
        };
        write.condition.check_settings(existing)?;

        let settings = configuration.new_settings(topic.settings())?;
        let ends_earlier = earlier(settings.ends, topic.settings().ends) != topic.settings().ends;
        if existing.is_some() && ends_earlier && !may_remove {
            return Err(BrokerError::ShorterLifetimeDenied);
        }
        // An observation may not change its format (RFC 7641 3.2). So a new format ends the value, and the
        // subscribers have to start again.
        let changes_format =
            existing.is_some() && properties.format.is_some_and(|format| format != topic.format);
        if changes_format && topic.current(now).is_some() && !may_remove {
            return Err(BrokerError::FormatChangeDenied);
        }
        let max_subscribers = settings.max_subscribers;
        topic.format = properties.format.unwrap_or(topic.format);
        topic.settings = Some(Arc::new(settings));
        if changes_format {
            topic.clear_value();
        }

        let first_effect = self.effects.len();
        let planned = PlannedTopic { topic: topic.clone(), new_parents };
        if let Some(initial) = initial
            && topic.current(now).is_none()
        {
            initial.finish_seal_check(topic.format)?;
            self.store_value(write, initial, planned, now)?;
        } else {
            let payload_size = if topic.value.is_some() { self.topics.payload_size(&key) } else { 0 };
            self.store_topic(write, &key, TopicUpdate::without_publish(planned, payload_size), now)?;
            self.effects.push(Effect::Configured(key.clone()));
        }
        if changes_format {
            // The old subscriptions have to end before a value in the new format is announced.
            self.effects.insert(first_effect, Effect::Removed(key.clone()));
        }
        if let Some(max_subscribers) = max_subscribers {
            self.effects.push(Effect::SubscriberLimitSet { key, max_subscribers });
        }
        Ok(WriteOutcome::Configured(Arc::new(topic)))
    }

    /// Removes a topic with all that is below it, or only its value.
    pub(super) fn remove(
        &mut self,
        write: &Write,
        scope: RemovalScope,
        now: Timestamp,
    ) -> Result<WriteOutcome, BrokerError> {
        let key = write.key();
        let topic = self.topics.live(&key, now).ok_or(BrokerError::NotFound)?;
        match scope {
            RemovalScope::Leaf if topic.is_parent() => return Err(BrokerError::NotFound),
            RemovalScope::Leaf => write.condition.check_settings(Some(topic))?,
            RemovalScope::Data if topic.is_half_created(now) => return Err(BrokerError::HalfCreated),
            RemovalScope::Data | RemovalScope::Tree => write.condition.check(Some(topic), now)?,
        }
        let removes_only_value = scope == RemovalScope::Data && topic.settings().can_be_half_created;
        if !removes_only_value {
            return self.remove_tree(write);
        }
        let mut topic = topic.clone();
        topic.clear_value();
        self.replace_row(&key, Arc::new(topic), 0, now);
        self.effects.push(Effect::Removed(key));
        Ok(WriteOutcome::Removed)
    }

    /// Removes the write's topic and those below it. It removes none unless the device may remove them all.
    fn remove_tree(&mut self, write: &Write) -> Result<WriteOutcome, BrokerError> {
        let mut paths = self.topics.paths_below(write.permit.topic());
        if !paths.iter().all(|path| write.permit.access().allows(Action::Remove, path)) {
            return Err(BrokerError::SubtreeRemovalDenied);
        }
        paths.push(write.permit.topic().clone());
        if paths.len() > MAX_REMOVED {
            return Err(BrokerError::TooManyToRemove(MAX_REMOVED));
        }
        for path in paths {
            self.usage += self.topics.remove(&path);
            self.effects.push(Effect::Removed(TopicKey { tenant: self.tenant, path }));
        }
        Ok(WriteOutcome::Removed)
    }

    /// Checks that a registration's link can use its topic. For a [`BindingKind::Host`] with a format, it also creates
    /// the topic if that is missing.
    fn bind(&mut self, write: &Write, binding: &Binding, now: Timestamp) -> Result<(), BrokerError> {
        let key = binding.key();
        let existing = self.topics.live(&key, now);
        if existing.is_some_and(Topic::is_parent) {
            return Err(BrokerError::IsParent);
        }
        // An actuator only receives, so it takes the topic as it is, or as somebody creates it later.
        if matches!(binding.kind, BindingKind::Actuator(_)) {
            return Ok(());
        }

        // The other kinds publish to the topic, so refuse now what would make those publishes fail.
        match existing {
            Some(topic)
                if binding.format.is_some_and(|format| format != topic.format)
                    && !topic.accepts_any_format(now) =>
            {
                return Err(BrokerError::ExistsWithOtherFormat(topic.format));
            }
            None if !binding.permit.also_allows(Action::Create) => {
                return Err(BrokerError::Denied(Action::Create));
            }
            _ => check_format(&binding.permit, binding.format)?,
        }
        let new_parents = self.topics.missing_parents(&key, now)?;

        if existing.is_none()
            && let Some(format) = binding.format
            && let BindingKind::Host(attributes) = &binding.kind
        {
            let topic = Topic { attributes: attributes.clone(), ..Topic::new(format) };
            let update = TopicUpdate::without_publish(PlannedTopic { topic, new_parents }, 0);
            self.store_topic(write, &key, update, now)?;
            self.effects.push(Effect::Configured(key));
        }
        Ok(())
    }

    /// Stores a topic and its new parents, if the tenant's quotas have room for the whole update.
    fn store_topic(
        &mut self,
        write: &Write,
        key: &TopicKey,
        update: TopicUpdate,
        now: Timestamp,
    ) -> Result<(), BrokerError> {
        let mut growth = self.topics.growth(key, update.payload_size);
        growth.bytes += update.other_growth;
        for parent in &update.new_parents {
            growth += self.topics.growth(parent, 0);
        }
        check_quota(self.usage.topics, growth.topics, write.limits.max_topics, "topics")?;
        check_quota(self.usage.bytes, growth.bytes, write.limits.max_bytes, "stored bytes")?;

        for parent in update.new_parents {
            self.replace_row(&parent, Arc::new(Topic::new(PARENT_FORMAT)), 0, now);
            self.effects.push(Effect::Configured(parent));
        }
        self.replace_row(key, update.topic, update.payload_size, now);
        Ok(())
    }

    /// Sets a topic's row, and counts the difference in its tenant's usage.
    fn replace_row(&mut self, key: &TopicKey, topic: Arc<Topic>, payload_size: i64, now: Timestamp) {
        self.usage += self.topics.growth(key, payload_size);
        let replaced = self.topics.replace(key, topic, payload_size);
        // The new row overwrites the expired one before the store could delete it and report that. So the old topic's
        // subscribers have to learn here that it is gone.
        if replaced.is_some_and(|old| old.has_expired(now)) {
            self.effects.push(Effect::Removed(key.clone()));
        }
    }
}

/// Makes the command for a publish. It expires with its Max-Age, or at the topic's expiration date if that is earlier.
fn command_of(published: &Published) -> NewCommand {
    let transient = published.max_age == Some(0);
    let valid_seconds = if transient { Some(TRANSIENT_SECONDS) } else { published.max_age };
    let valid_until = valid_seconds.map(|seconds| published.time.after_seconds(seconds));
    NewCommand {
        topic: published.key.path.clone(),
        format: published.topic.format,
        payload: published.value.payload.clone(),
        expires: earlier(valid_until, published.topic.settings().ends),
        transient,
    }
}

/// Checks growth against one quota. A tenant that is already over the quota may still do what does not add to it.
fn check_quota(used: i64, growth: i64, limit: u64, unit: &'static str) -> Result<(), BrokerError> {
    if growth > 0 && (used + growth) as u64 > effective_limit(limit) {
        return Err(BrokerError::OverQuota(limit, unit));
    }
    Ok(())
}
