//! Puts the changes of all nodes, and what is read from the store, into one order for each topic.

use std::hash::Hash;

use super::{Marks, Position, held::Arrival};
use crate::{
    broker::{
        Broker, Effect, Event, Notification, Published, Record, StoreJob, StoreReport, TopicKey, TopicState,
        VersionedTopic, events::Queued,
    },
    model::identity::{SessionId, TenantId},
    util::time::Now,
};

impl<W, S: Copy + Default + Hash + Ord> Broker<W, S> {
    pub(in crate::broker) fn take_own(&mut self, position: Position, effect: Effect, now: Now) {
        if let Effect::Published(Published { key, .. }) = &effect {
            self.count_publish(key.tenant);
        }
        self.arrive(position, Arrival { effect, is_own: true }, now);
    }

    pub(in crate::broker) fn hear(&mut self, position: Position, effect: Effect, now: Now) {
        let replica = &mut self.replica;
        replica.traffic.received += 1;
        if replica.is_full()
            || effect.tenant().is_none_or(|tenant| position.commit_seq() <= replica.floor(tenant))
        {
            replica.traffic.unused += 1;
        } else {
            self.arrive(position, Arrival { effect, is_own: false }, now);
        }
    }

    fn arrive(&mut self, position: Position, change: Arrival, now: Now) {
        let waits = |key: &&TopicKey| self.replica.held.first(key).is_some() || self.is_early(&change.effect);
        let Some(key) = change.effect.key().filter(waits).cloned() else {
            return self.apply(position, change);
        };
        self.replica.held.push(&key, position, change, now.instant);
        let through = if self.replica.held.is_full() { i64::MAX } else { 0 };
        self.reports.push_front(StoreReport::Release(key, through));
    }

    /// Whether it is a publish that somebody here would get without the one before it.
    fn is_early(&self, effect: &Effect) -> bool {
        let Effect::Published(Published { key, topic, .. }) = effect else { return false };
        self.known_version(key).is_some_and(|known| topic.version != known + 1)
            && (self.has_subscribers(key) || !self.followers_of(key).is_empty())
    }

    fn known_version(&self, key: &TopicKey) -> Option<i64> {
        let cached = || Some(version_of(self.cache.peek(key)?));
        self.replica.topics.get(key).and_then(|marks| marks.version).or_else(cached)
    }

    /// Applies one change at most, since the cache may be only one change ahead of the subscribers.
    pub(in crate::broker) fn release(&mut self, key: TopicKey, through: i64, now: Now) {
        let passed = self
            .replica
            .topics
            .get(&key)
            .map_or(Position::default(), |marks| marks.heard.max(Position(marks.loaded, 0)));
        let is_due = |(position, effect): (Position, &Effect)| {
            position.commit_seq() <= through || position <= passed || !self.is_early(effect)
        };
        if self.replica.held.first(&key).is_some_and(is_due)
            && let Some((position, change)) = self.replica.held.pop(&key, now.instant)
        {
            self.reports.push_front(StoreReport::Release(key, through));
            self.apply(position, change);
        }
    }

    fn apply(&mut self, position: Position, Arrival { effect, is_own }: Arrival) {
        let commit_seq = position.commit_seq();
        let is_used = match effect {
            Effect::Published(published) => self.apply_publish(position, &published, is_own),
            Effect::Removed(key) => self.apply_removal(position, &key),
            Effect::Configured(key) => self.apply_settings(position, key, None),
            Effect::Limited(key, most) => self.apply_settings(position, key, Some(most)),
            Effect::Appended(tenant, partition) => self.stir_partition(tenant, partition),
            Effect::Queued(tenant, sessions) => {
                sessions
                    .into_iter()
                    .filter(|session| self.apply_commands(tenant, *session, commit_seq))
                    .count()
                    > 0
            }
            Effect::Registered(tenant, session) => {
                let marks = self.replica.sessions.entry((tenant, session)).or_default();
                marks.registered = commit_seq;
                self.events.extend(
                    (marks.dismissed > commit_seq).then_some(Queued::One(Event::Unregistered(session))),
                );
                true
            }
            Effect::Unregistered(tenant, session) => self.apply_dismissal(tenant, session, commit_seq),
            _ => false,
        };
        self.replica.traffic.unused += u64::from(!is_used && !is_own);
    }

    /// Moves the topic's marks, and returns them as they were.
    fn mark(&mut self, key: &TopicKey, advance: impl FnOnce(&mut Marks)) -> Marks {
        let cached = self.cache.peek(key).map(version_of);
        let marks = self.replica.topics.entry(key.clone()).or_default();
        marks.version = marks.version.or(cached);
        let before = *marks;
        advance(marks);
        before
    }

    fn apply_publish(&mut self, position: Position, published: &Published, is_own: bool) -> bool {
        let Published { key, topic, value, .. } = published;
        let before = self.mark(key, |marks| {
            if position > marks.heard {
                marks.heard = position;
                marks.version =
                    if position.commit_seq() > marks.loaded { Some(topic.version) } else { marks.version };
            }
        });
        if position <= before.heard {
            return false;
        }
        self.replica.owed.remove(key);
        let followers = self.followers_lacking(key, position.commit_seq(), Some(value.tag.0));
        let is_followed = !followers.is_empty();
        self.tell_followers(followers, || published.record());
        if position.commit_seq() <= before.loaded {
            return is_followed;
        }
        // A copy that nobody reads is given up, and with it the node's interest.
        let is_wanted = self.has_subscribers(key)
            || self.loading.contains_key(key)
            || (self.cache.peek(key).is_some() && (is_own || self.replica.wants.take_read(key)));
        if is_wanted && position > before.configured {
            self.cache.insert(key.clone(), Some(topic.clone()));
        } else {
            self.cache.forget(key);
        }
        if is_wanted {
            // A version that has not risen belongs to a new topic of the same name.
            let is_another = before.version.is_some_and(|known| topic.version <= known);
            self.announce(key, || if is_another { Notification::Gone } else { published.notification() });
        }
        is_followed || is_wanted
    }

    fn apply_removal(&mut self, position: Position, key: &TopicKey) -> bool {
        let is_news = |marks: &Marks| position > marks.heard && position.commit_seq() > marks.loaded;
        let before = self.mark(key, |marks| {
            if is_news(marks) {
                (marks.heard, marks.configured, marks.version) =
                    (position, position.max(marks.configured), None);
            }
        });
        let is_used = is_news(&before) && self.is_wanted(key);
        if is_used {
            self.cache.forget(key);
            self.announce(key, || Notification::Gone);
        }
        is_used
    }

    fn apply_settings(&mut self, position: Position, key: TopicKey, most: Option<u64>) -> bool {
        let before = self.mark(&key, |marks| marks.configured = position.max(marks.configured));
        if position.commit_seq() <= before.loaded || position == before.configured || !self.is_wanted(&key) {
            return false;
        }
        match most {
            _ if position < before.configured => self.read_again(key),
            Some(most)
                if before.configured.commit_seq() == position.commit_seq()
                    || before.heard.commit_seq() >= position.commit_seq() =>
            {
                self.limit(key, most)
            }
            Some(_) => self.read_again(key),
            None => self.cache.forget(&key),
        }
        true
    }

    /// What is in the cache serves its subscribers until the store has answered.
    pub(super) fn read_again(&mut self, key: TopicKey) {
        if self.has_subscribers(&key) {
            self.doubted.insert(key);
        } else {
            self.cache.forget(&key);
        }
    }

    pub(super) fn apply_commands(&mut self, tenant: TenantId, session: SessionId, commit_seq: i64) -> bool {
        let marks = self.replica.sessions.entry((tenant, session)).or_default();
        let is_news = commit_seq > marks.queued;
        if is_news {
            marks.queued = commit_seq;
            self.nudges.push(tenant, session);
        }
        is_news
    }

    /// A commit that dismisses a session and registers it again does so in this order, and on its own node.
    pub(super) fn apply_dismissal(&mut self, tenant: TenantId, session: SessionId, commit_seq: i64) -> bool {
        let marks = self.replica.sessions.entry((tenant, session)).or_default();
        let is_news = commit_seq >= marks.registered && commit_seq > marks.dismissed;
        if is_news {
            marks.dismissed = commit_seq;
            self.events.push_back(Queued::One(Event::Unregistered(session)));
        }
        is_news
    }

    pub(in crate::broker) fn take_reading(&mut self, key: TopicKey, reading: VersionedTopic, now: Now) {
        if self
            .replica
            .held
            .first(&key)
            .is_some_and(|(position, _)| position.commit_seq() <= reading.commit_seq)
        {
            let commit_seq = reading.commit_seq;
            self.reports.push_front(StoreReport::Read(key.clone(), reading));
            return self.reports.push_front(StoreReport::Release(key, commit_seq));
        }
        if self.replica.topics.get(&key).is_some_and(|marks| marks.newest() > reading.commit_seq) {
            return match self.cache.peek(&key).cloned() {
                Some(newer) => self.loaded(key, Ok(newer), now),
                None => self.jobs.push(StoreJob::Load(key)),
            };
        }
        let (VersionedTopic { commit_seq, found, device, time }, is_owed) =
            (reading, self.replica.owed.remove(&key));
        let before = self.mark(&key, |marks| {
            (marks.loaded, marks.version) = (commit_seq, Some(version_of(&found)));
            marks.heard = if is_owed { Position(commit_seq, 0) } else { marks.heard };
        });
        if let Some(topic) = found.as_ref().filter(|topic| is_owed && !topic.has_expired(now.wall))
            && let Some((value, _)) = topic.current(now.wall)
        {
            let followers = self.followers_lacking(&key, commit_seq, Some(value.tag.0));
            self.tell_followers(followers, || Record::of_value(&key, topic.format, value, device, time));
        }
        if before.version.is_some_and(|known| version_of(&found) < known) {
            self.announce(&key, || Notification::Gone);
        }
        // What it has overtaken no longer reaches the subscribers, so they get this.
        let is_subscribed = self.has_subscribers(&key);
        let is_kept = is_subscribed || self.loading.get(&key).is_some_and(|waiters| !waiters.is_empty());
        self.repairing.extend(is_subscribed.then(|| key.clone()));
        self.loaded(key.clone(), Ok(found), now);
        if !is_kept {
            self.cache.forget(&key);
        }
        self.reports.push_front(StoreReport::Release(key, 0));
    }
}

fn version_of(found: &TopicState) -> i64 {
    found.as_ref().map_or(0, |topic| topic.version)
}
