//! Applies a change or a loaded topic to the cache and the subscribers, unless the watermarks show that they already
//! have it or something newer. `ordering.rs` decides when that happens.
//!
//! Holding changes back does not guarantee their order, because the replica waits for a missing publish only briefly,
//! and only if the topic has subscribers. So each method here has to handle an input that is a duplicate, or older than
//! one that was already applied.

use foldhash::HashSet;

use super::{
    held::{CommittedChange, Origin},
    interests::Interests,
    watermarks::{TopicWatermarks, Watermarks, version_of},
};
use crate::{
    broker::{
        effect::{Effect, Published},
        event::Event,
        job::VersionedTopic,
        local::{Feed, LocalState, SubscriberId},
        notification::Notification,
        position::Position,
        record::Record,
        topic::{Tag, TopicKey},
    },
    model::identity::{SessionId, TenantId},
    util::time::Now,
};

/// The state that a change can affect, borrowed from the broker and the replica for one step.
pub struct Applier<'a, W, S> {
    pub local: &'a mut LocalState<W, S>,
    pub watermarks: &'a mut Watermarks<S>,
    pub interests: &'a mut Interests,
    /// The topics with a publish that the subscribers of filters have missed. They get the value that the next load
    /// finds.
    pub missed_by_filters: &'a mut HashSet<TopicKey>,
}

impl<W, S: SubscriberId> Applier<'_, W, S> {
    /// Applies a change, and returns whether it affected the cache, a subscriber or a session on this node. The methods
    /// for each kind of change return the same.
    pub fn apply_change(&mut self, change: CommittedChange) -> bool {
        let CommittedChange { position, effect, origin } = change;
        let commit_seq = position.commit_seq;
        match effect {
            Effect::Published(published) => self.apply_publish(position, &published, origin),
            Effect::Removed(key) => self.apply_removal(position, &key),
            Effect::Configured(key) => self.apply_settings(position, key, None),
            Effect::SubscriberLimitSet { key, max_subscribers } => {
                self.apply_settings(position, key, Some(max_subscribers))
            }
            // The subscribers of a partition read by offset from the store, so the order does not matter here.
            Effect::RecordsAppended(tenant, partition) => {
                self.local.notifier.invalidate_partition(tenant, partition);
                self.local.notifier.feeds.has_subscribers(tenant, &Feed::Partition(partition))
            }
            Effect::CommandsQueued { tenant, sessions } => {
                let mut was_used = false;
                for session in sessions {
                    was_used |= self.apply_commands(tenant, session, commit_seq);
                }
                was_used
            }
            Effect::Registered(tenant, session) => {
                // Another node's message that ends this registration may have arrived before the writer's report that
                // made it. The session has only now learned that it is registered, so it has to be told of the end
                // again.
                let has_ended = self.watermarks.set_registered(tenant, session, commit_seq);
                if has_ended {
                    self.local.notifier.send(tenant, Event::Unregistered(session));
                }
                true
            }
            Effect::Unregistered(tenant, session) => self.apply_unregistration(tenant, session, commit_seq),
            // The store gives these effects no position, so they never come here.
            Effect::CommandsDropped { .. }
            | Effect::Ordered { .. }
            | Effect::CommitUnknown(_)
            | Effect::TopicStale { .. }
            | Effect::TenantStale(_) => false,
        }
    }

    fn apply_publish(&mut self, position: Position, published: &Published, origin: Origin) -> bool {
        let key = &published.key;
        let watermarks = self.watermarks.topic_mut(key, &self.local.cache);
        let before = *watermarks;
        // The publish is a duplicate, or a later publish or removal has overtaken it.
        if position <= before.delivered {
            return false;
        }
        let is_after_load = position.commit_seq > before.loaded;
        watermarks.delivered = position;
        if is_after_load {
            watermarks.version = Some(published.topic.version);
        }

        // The subscribers of filters get even a publish that a load has overtaken, since that load was not for them.
        // Once they have it, they do not need a value from the next load either.
        self.missed_by_filters.remove(key);
        let subscribers =
            self.filter_subscribers_lacking(key, position.commit_seq, Some(published.value.tag));
        let used_by_filters = !subscribers.is_empty();
        self.local.notifier.send_record(key.tenant, subscribers, || published.record());

        // The cache and the topic's own subscribers already have what the last load found.
        let used_by_topic = is_after_load && self.apply_publish_to_topic(position, published, origin, before);
        used_by_filters || used_by_topic
    }

    /// Gives a publish to the cache and to the topic's own subscribers. `before` holds the topic's watermarks from
    /// before this publish.
    fn apply_publish_to_topic(
        &mut self,
        position: Position,
        published: &Published,
        origin: Origin,
        before: TopicWatermarks,
    ) -> bool {
        let key = &published.key;
        // A cached copy that nobody has read since another node's last publish is dropped, which also ends the node's
        // NATS subscription to the topic. Otherwise a single read would make this node receive all of the topic's
        // publishes from then on.
        let is_needed = self.local.has_subscribers(key)
            || self.local.requests.is_loading(key)
            || (self.local.cache.contains(key)
                && (origin == Origin::ThisNode || self.interests.take_was_read(key)));

        // If a later change to the settings has overtaken the publish, the topic that came with it is out of date.
        if is_needed && position > before.configured {
            self.local.cache.insert(key.clone(), Some(published.topic.clone()));
        } else {
            self.local.cache.remove(key);
        }

        if is_needed {
            // A version that has not risen belongs to a new topic of the same name. So the topic that the subscribers
            // know was removed, and this node has missed that.
            let is_new_topic = before.version.is_some_and(|known| published.topic.version <= known);
            self.local
                .notify(key, || if is_new_topic { Notification::Gone } else { published.notification() });
        }
        is_needed
    }

    fn apply_removal(&mut self, position: Position, key: &TopicKey) -> bool {
        let watermarks = self.watermarks.topic_mut(key, &self.local.cache);
        // The removal is a duplicate, or a later publish or load has already shown what became of the topic.
        if position <= watermarks.delivered || position.commit_seq <= watermarks.loaded {
            return false;
        }
        watermarks.delivered = position;
        watermarks.configured = position.max(watermarks.configured);
        watermarks.version = None;

        let is_used = self.local.uses_topic(key);
        if is_used {
            self.local.cache.remove(key);
            self.local.notify(key, || Notification::Gone);
        }
        is_used
    }

    /// Applies an [`Effect::SubscriberLimitSet`] if `max_subscribers` is given, and otherwise an
    /// [`Effect::Configured`].
    fn apply_settings(&mut self, position: Position, key: TopicKey, max_subscribers: Option<u64>) -> bool {
        let watermarks = self.watermarks.topic_mut(&key, &self.local.cache);
        let before = *watermarks;
        watermarks.configured = position.max(before.configured);

        let commit_seq = position.commit_seq;
        let is_in_last_load = commit_seq <= before.loaded;
        let is_duplicate = position == before.configured;
        if is_in_last_load || is_duplicate || !self.local.uses_topic(&key) {
            return false;
        }

        if position < before.configured {
            // A later change has overtaken this one, so only the store knows whether this one still holds.
            self.local.invalidate_topic(key);
        } else if let Some(max_subscribers) = max_subscribers {
            // A commit that sets a limit also has a `Configured` or `Published` effect for the topic, just before this
            // one. If that effect was lost, no reconciliation will notice, because the watermark has passed it. So the
            // topic is reloaded in that case, which enforces the limit too.
            let has_earlier_change =
                before.configured.commit_seq == commit_seq || before.delivered.commit_seq >= commit_seq;
            if has_earlier_change {
                self.local.notifier.enforce_limit(key, max_subscribers);
            } else {
                self.local.invalidate_topic(key);
            }
        } else {
            // The effect does not carry the new settings, so the next read has to load them.
            self.local.cache.remove(&key);
        }
        true
    }

    /// Tells a session that commands wait for it, unless it was told so for this commit or a later one.
    pub fn apply_commands(&mut self, tenant: TenantId, session: SessionId, commit_seq: i64) -> bool {
        let is_new = self.watermarks.advance_commands(tenant, session, commit_seq);
        if is_new {
            self.local.notifier.commands.push(tenant, session);
        }
        is_new
    }

    /// Tells a session that its registration has ended, unless it knows that or has registered again since.
    pub fn apply_unregistration(&mut self, tenant: TenantId, session: SessionId, commit_seq: i64) -> bool {
        let is_new = self.watermarks.advance_unregistered(tenant, session, commit_seq);
        if is_new {
            self.local.notifier.send(tenant, Event::Unregistered(session));
        }
        is_new
    }

    /// Applies a load that is at least as new as every change that was applied to its topic.
    pub fn apply_load(&mut self, key: &TopicKey, loaded: VersionedTopic, now: Now) {
        let VersionedTopic { commit_seq, state, device, time } = loaded;
        let is_for_filters = self.missed_by_filters.remove(key);
        let watermarks = self.watermarks.topic_mut(key, &self.local.cache);
        let known_version = watermarks.version;
        watermarks.loaded = commit_seq;
        watermarks.version = Some(version_of(&state));

        if is_for_filters {
            // The subscribers of filters get the loaded value, so no older publish may reach them after it.
            watermarks.delivered = Position::end_of_commit(commit_seq);
            if let Some(topic) = &state
                && !topic.has_expired(now.wall)
                && let Some((value, _)) = topic.current(now.wall)
            {
                let subscribers = self.filter_subscribers_lacking(key, commit_seq, Some(value.tag));
                self.local.notifier.send_record(key.tenant, subscribers, || {
                    Record::of_value(key, topic.format, value, device, time)
                });
            }
        }

        // A version that has fallen shows that the topic that the subscribers know was removed.
        if known_version.is_some_and(|known| version_of(&state) < known) {
            self.local.notify(key, || Notification::Gone);
        }

        // The publishes that this load has overtaken will not reach the topic's subscribers. So those subscribers get
        // the loaded value instead, even if the load was started for another reason.
        let has_subscribers = self.local.has_subscribers(key);
        if has_subscribers {
            self.local.repairs.adopt_load(key.clone());
        }
        let is_needed = has_subscribers || self.local.requests.has_load_waiters(key);
        self.local.finish_load(key, Ok(state), now);
        // A topic that was loaded only for the subscribers of filters is not cached, as that would add an interest.
        if !is_needed {
            self.local.cache.remove(key);
        }
    }

    /// Returns the subscribers of the filters that match a topic, without those that have already read it in a page as
    /// of `commit_seq` or later, or have read the value with `tag`.
    pub fn filter_subscribers_lacking(&self, key: &TopicKey, commit_seq: i64, tag: Option<Tag>) -> Vec<S> {
        let mut subscribers = self.local.notifier.feeds.matching(key);
        subscribers.retain(|subscriber| !self.watermarks.page_covers(key, *subscriber, commit_seq, tag));
        subscribers
    }
}
