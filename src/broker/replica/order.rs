//! Puts the changes of all nodes, and what is read from the store, into one order for each topic.

use std::{hash::Hash, sync::Arc};

use super::{Marks, Position, held::Arrival};
use crate::{
    broker::{Broker, Effect, Event, Found, Job, Key, News, Published, Record, Report, events::Queued},
    model::identity::{SessionId, TenantId},
    util::time::{Now, Timestamp},
};

/// A topic as the store had it at a stamp of its tenant.
pub struct Reading {
    pub stamp: i64,
    pub found: Found,
    /// Who has published its value, and when.
    pub device: Option<Arc<str>>,
    pub time: Option<Timestamp>,
}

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
        if replica.is_full() || effect.tenant().is_none_or(|tenant| position.stamp() <= replica.floor(tenant))
        {
            replica.traffic.unused += 1;
        } else {
            self.arrive(position, Arrival { effect, is_own: false }, now);
        }
    }

    fn arrive(&mut self, position: Position, change: Arrival, now: Now) {
        let waits = |key: &&Key| self.replica.held.first(key).is_some() || self.is_early(&change.effect);
        let Some(key) = change.effect.key().filter(waits).cloned() else {
            return self.apply(position, change);
        };
        self.replica.held.push(&key, position, change, now.instant);
        let through = if self.replica.held.is_full() { i64::MAX } else { 0 };
        self.reports.push_front(Report::Release(key, through));
    }

    /// Whether it is a publish that somebody here would get without the one before it.
    fn is_early(&self, effect: &Effect) -> bool {
        let Effect::Published(Published { key, topic, .. }) = effect else { return false };
        self.known_version(key).is_some_and(|known| topic.version != known + 1)
            && (self.has_subscribers(key) || !self.followers_of(key).is_empty())
    }

    fn known_version(&self, key: &Key) -> Option<i64> {
        let cached = || Some(version_of(self.cache.peek(key)?));
        self.replica.topics.get(key).and_then(|marks| marks.version).or_else(cached)
    }

    /// Applies one change at most, since the cache may be only one change ahead of the subscribers.
    pub(in crate::broker) fn release(&mut self, key: Key, through: i64, now: Now) {
        let passed = self
            .replica
            .topics
            .get(&key)
            .map_or(Position::default(), |marks| marks.heard.max(Position(marks.loaded, 0)));
        let is_due = |(position, effect): (Position, &Effect)| {
            position.stamp() <= through || position <= passed || !self.is_early(effect)
        };
        if self.replica.held.first(&key).is_some_and(is_due)
            && let Some((position, change)) = self.replica.held.pop(&key, now.instant)
        {
            self.reports.push_front(Report::Release(key, through));
            self.apply(position, change);
        }
    }

    fn apply(&mut self, position: Position, Arrival { effect, is_own }: Arrival) {
        let stamp = position.stamp();
        let is_used = match effect {
            Effect::Published(published) => self.apply_publish(position, &published, is_own),
            Effect::Removed(key) => self.apply_removal(position, &key),
            Effect::Configured(key) => self.apply_settings(position, key, None),
            Effect::Limited(key, most) => self.apply_settings(position, key, Some(most)),
            Effect::Appended(tenant, partition) => self.stir_partition(tenant, partition),
            Effect::Queued(tenant, sessions) => {
                sessions.into_iter().filter(|session| self.apply_commands(tenant, *session, stamp)).count()
                    > 0
            }
            Effect::Registered(tenant, session) => {
                let marks = self.replica.sessions.entry((tenant, session)).or_default();
                marks.registered = stamp;
                self.events.extend((marks.dismissed > stamp).then_some(Queued::One(Event::Dismiss(session))));
                true
            }
            Effect::Dismissed(tenant, session) => self.apply_dismissal(tenant, session, stamp),
            _ => false,
        };
        self.replica.traffic.unused += u64::from(!is_used && !is_own);
    }

    /// Moves the topic's marks, and returns them as they were.
    fn mark(&mut self, key: &Key, advance: impl FnOnce(&mut Marks)) -> Marks {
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
                    if position.stamp() > marks.loaded { Some(topic.version) } else { marks.version };
            }
        });
        if position <= before.heard {
            return false;
        }
        self.replica.owed.remove(key);
        let followers = self.followers_lacking(key, position.stamp(), Some(value.tag.0));
        let is_followed = !followers.is_empty();
        self.tell_followers(followers, || published.record());
        if position.stamp() <= before.loaded {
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
            self.announce(key, || if is_another { News::Gone } else { published.news() });
        }
        is_followed || is_wanted
    }

    fn apply_removal(&mut self, position: Position, key: &Key) -> bool {
        let is_news = |marks: &Marks| position > marks.heard && position.stamp() > marks.loaded;
        let before = self.mark(key, |marks| {
            if is_news(marks) {
                (marks.heard, marks.configured, marks.version) =
                    (position, position.max(marks.configured), None);
            }
        });
        let is_used = is_news(&before) && self.is_wanted(key);
        if is_used {
            self.cache.forget(key);
            self.announce(key, || News::Gone);
        }
        is_used
    }

    fn apply_settings(&mut self, position: Position, key: Key, most: Option<u64>) -> bool {
        let before = self.mark(&key, |marks| marks.configured = position.max(marks.configured));
        if position.stamp() <= before.loaded || position == before.configured || !self.is_wanted(&key) {
            return false;
        }
        match most {
            _ if position < before.configured => self.read_again(key),
            Some(most)
                if before.configured.stamp() == position.stamp()
                    || before.heard.stamp() >= position.stamp() =>
            {
                self.limit(key, most)
            }
            Some(_) => self.read_again(key),
            None => self.cache.forget(&key),
        }
        true
    }

    /// What is in the cache serves its subscribers until the store has answered.
    pub(super) fn read_again(&mut self, key: Key) {
        if self.has_subscribers(&key) {
            self.doubted.insert(key);
        } else {
            self.cache.forget(&key);
        }
    }

    pub(super) fn apply_commands(&mut self, tenant: TenantId, session: SessionId, stamp: i64) -> bool {
        let marks = self.replica.sessions.entry((tenant, session)).or_default();
        let is_news = stamp > marks.queued;
        if is_news {
            marks.queued = stamp;
            self.nudges.push(tenant, session);
        }
        is_news
    }

    /// A commit that dismisses a session and registers it again does so in this order, and on its own node.
    pub(super) fn apply_dismissal(&mut self, tenant: TenantId, session: SessionId, stamp: i64) -> bool {
        let marks = self.replica.sessions.entry((tenant, session)).or_default();
        let is_news = stamp >= marks.registered && stamp > marks.dismissed;
        if is_news {
            marks.dismissed = stamp;
            self.events.push_back(Queued::One(Event::Dismiss(session)));
        }
        is_news
    }

    pub(in crate::broker) fn take_reading(&mut self, key: Key, reading: Reading, now: Now) {
        if self.replica.held.first(&key).is_some_and(|(position, _)| position.stamp() <= reading.stamp) {
            let stamp = reading.stamp;
            self.reports.push_front(Report::Read(key.clone(), reading));
            return self.reports.push_front(Report::Release(key, stamp));
        }
        if self.replica.topics.get(&key).is_some_and(|marks| marks.newest() > reading.stamp) {
            return match self.cache.peek(&key).cloned() {
                Some(newer) => self.loaded(key, Ok(newer), now),
                None => self.jobs.push(Job::Load(key)),
            };
        }
        let (Reading { stamp, found, device, time }, is_owed) = (reading, self.replica.owed.remove(&key));
        let before = self.mark(&key, |marks| {
            (marks.loaded, marks.version) = (stamp, Some(version_of(&found)));
            marks.heard = if is_owed { Position(stamp, 0) } else { marks.heard };
        });
        if let Some(topic) = found.as_ref().filter(|topic| is_owed && !topic.has_expired(now.wall))
            && let Some((value, _)) = topic.current(now.wall)
        {
            let followers = self.followers_lacking(&key, stamp, Some(value.tag.0));
            self.tell_followers(followers, || Record::of_value(&key, topic.format, value, device, time));
        }
        if before.version.is_some_and(|known| version_of(&found) < known) {
            self.announce(&key, || News::Gone);
        }
        // What it has overtaken no longer reaches the subscribers, so they get this.
        let is_subscribed = self.has_subscribers(&key);
        let is_kept = is_subscribed || self.loading.get(&key).is_some_and(|waiters| !waiters.is_empty());
        self.repairing.extend(is_subscribed.then(|| key.clone()));
        self.loaded(key.clone(), Ok(found), now);
        if !is_kept {
            self.cache.forget(&key);
        }
        self.reports.push_front(Report::Release(key, 0));
    }
}

fn version_of(found: &Found) -> i64 {
    found.as_ref().map_or(0, |topic| topic.version)
}
