//! Turns the store's reports into answers and notifications.

use std::{
    hash::Hash,
    sync::Arc,
    time::{Duration, Instant},
};

use super::{
    Broker, BrokerError, Effect, Event, Interest, Notification, Record, StoreReport, TopicKey,
    TopicNotification, TopicState, WriteOutcome, WriteResult,
};
use crate::{
    model::{identity::TenantId, path::TopicPath},
    util::time::{Now, earliest},
};

/// The most topics that are being read again for their subscribers at one time.
const MAX_REPAIRS: usize = 256;
/// How long that rests after the store has failed.
const REPAIR_PAUSE: Duration = Duration::from_millis(500);

pub enum Queued<W, S> {
    One(Event<W, S>),
    Fanout(Vec<S>, Arc<TopicNotification>),
    Matches(Vec<S>, Record),
}

impl<W, S: Copy + Default + Hash + Ord> Broker<W, S> {
    pub fn report(&mut self, reports: Vec<StoreReport>) {
        self.reports.extend(reports);
    }

    pub fn has_events(&self) -> bool {
        !self.events.is_empty()
            || !self.reports.is_empty()
            || !self.stirred.is_empty()
            || self.nudges.is_ready()
    }

    /// The next event. It must be acted on before this is called again.
    pub fn poll_event(&mut self, now: Now) -> Option<Event<W, S>> {
        loop {
            if let Some(Queued::Fanout(subscribers, notice)) = self.events.front_mut()
                && let Some(subscriber) = subscribers.pop()
            {
                return Some(Event::Notify(subscriber, notice.clone()));
            }
            if let Some(Queued::Matches(subscribers, record)) = self.events.front_mut()
                && let Some(subscriber) = subscribers.pop()
            {
                return Some(Event::Matched(subscriber, record.clone()));
            }
            match self.events.pop_front() {
                Some(Queued::One(event)) => return Some(event),
                Some(Queued::Fanout(..) | Queued::Matches(..)) => {}
                None if !self.stirred.is_empty() => {
                    self.stirred.pop_first().into_iter().for_each(|id| self.stir_all(id, None))
                }
                None if self.nudges.is_ready() => return self.nudges.pop().map(Event::CommandWaiting),
                None => {
                    let report = self.reports.pop_front()?;
                    self.take_report(report, now);
                }
            }
        }
    }

    fn take_report(&mut self, report: StoreReport, now: Now) {
        match report {
            // Each publish of a batch is announced by itself, and the answer comes after the last.
            StoreReport::Written(
                ticket,
                WriteResult { outcome: outcome @ Ok(WriteOutcome::Produced { .. }), effects },
            ) if !effects.is_empty() => {
                self.reports
                    .push_front(StoreReport::Written(ticket, WriteResult { outcome, effects: vec![] }));
                effects
                    .into_iter()
                    .rev()
                    .for_each(|effect| self.reports.push_front(StoreReport::Happened(vec![effect])));
            }
            StoreReport::Written(ticket, WriteResult { outcome, effects }) => {
                self.nudges.answered(ticket);
                let waiting = self.waiting.remove(&ticket);
                self.events.extend(waiting.map(|(waiter, _)| Queued::One(Event::Written(waiter, outcome))));
                effects.into_iter().for_each(|effect| self.take_effect(effect, now));
            }
            StoreReport::Happened(effects) => {
                effects.into_iter().for_each(|effect| self.take_effect(effect, now))
            }
            StoreReport::Loaded(key, found) => self.loaded(key, found, now),
            StoreReport::Received(position, effect) => self.hear(position, *effect, now),
            StoreReport::Read(key, reading) => self.take_reading(key, reading, now),
            StoreReport::Reconciled(reviews) => self.review(reviews),
            StoreReport::Release(key, through) => self.release(key, through, now),

            StoreReport::Answered(ticket, finding) => {
                let waiting = self.waiting.remove(&ticket);
                self.events.extend(waiting.map(|(waiter, _)| Queued::One(Event::Answered(waiter, finding))));
            }
        }
    }

    pub(super) fn loaded(&mut self, key: TopicKey, found: Result<TopicState, BrokerError>, now: Now) {
        if let Ok(found) = &found {
            self.cache.insert(key.clone(), found.clone());
        }
        let found = found.map(|found| found.filter(|topic| !topic.has_expired(now.wall)));
        if self.repairing.remove(&key) {
            self.repair(key.clone(), &found, now);
        }
        let waiters = self.loading.remove(&key).into_iter().flatten();
        self.reconsider(|| Interest::Topic(key));
        self.events.extend(waiters.map(|(waiter, _)| Queued::One(Event::Loaded(waiter, found.clone()))));
    }

    fn take_effect(&mut self, effect: Effect, now: Now) {
        match effect {
            Effect::Ordered(position, effect) => self.take_own(position, *effect, now),
            Effect::Published(published) => {
                self.count_publish(published.key.tenant);
                self.cache.insert(published.key.clone(), Some(published.topic.clone()));
                let followers = self.followers_of(&published.key);
                self.tell_followers(followers, || published.record());
                self.announce(&published.key, || published.notification());
            }
            Effect::Appended(tenant, partition) => _ = self.stir_partition(tenant, partition),
            Effect::Limited(key, most) => self.limit(key, most),
            Effect::Queued(tenant, sessions) => {
                sessions.into_iter().for_each(|session| self.nudges.push(tenant, session))
            }
            Effect::Dropped(count) => self.commands.dropped += count,
            Effect::Registered(..) => {}
            Effect::Unregistered(_, session) => {
                self.events.push_back(Queued::One(Event::Unregistered(session)))
            }
            Effect::Configured(key) => self.cache.forget(&key),
            Effect::Removed(key) => {
                self.cache.forget(&key);
                self.announce(&key, || Notification::Gone);
            }
            Effect::CommitUnknown(key) => {
                key.ancestors().for_each(|above| self.cache.forget(&above));
                self.cache.forget(&key);
                self.stirred.insert(key.tenant);
                if self.has_subscribers(&key) {
                    self.doubted.insert(key);
                }
            }
            Effect::TenantStale(tenant) => {
                self.doubt_topics(tenant);
                self.stirred.insert(tenant);
            }
        }
    }

    pub(super) fn count_publish(&mut self, tenant: TenantId) {
        self.publishes += 1;
        self.count(tenant, |activity| activity.publishes += 1);
    }

    pub(super) fn doubt_topics(&mut self, tenant: TenantId) {
        self.cache.forget_tenant(tenant);
        let all = self.subscriptions.range((TopicKey { tenant, path: TopicPath::default() }, S::default())..);
        self.doubted.extend(all.map(|(key, _)| key).take_while(|key| key.tenant == tenant).cloned());
    }

    pub(super) fn limit(&mut self, key: TopicKey, most: u64) {
        let excess: Vec<S> = self.subscribers(&key).skip(most.try_into().unwrap_or(usize::MAX)).collect();
        self.events.push_back(Queued::Fanout(
            excess,
            Arc::new(TopicNotification { key, news: Notification::Displaced }),
        ));
    }

    pub(super) fn subscribers(&self, key: &TopicKey) -> impl Iterator<Item = S> {
        let from_first = self.subscriptions.range((key.clone(), S::default())..);
        from_first.take_while(move |(of, _)| of == key).map(|(_, subscriber)| *subscriber)
    }

    pub(super) fn has_subscribers(&self, key: &TopicKey) -> bool {
        self.subscribers(key).next().is_some()
    }

    pub(super) fn announce(&mut self, key: &TopicKey, news: impl FnOnce() -> Notification) {
        let subscribers: Vec<S> = self.subscribers(key).collect();
        if subscribers.is_empty() {
            return;
        }
        let (key, mut news) = (key.clone(), news());
        if let Notification::Value { value, .. } = &mut news {
            match self.outgoing(key.tenant).ok().and_then(|budget| budget.hold(&value.payload)) {
                Some(paid) => value.payload = paid,
                None => news = Notification::Missed,
            }
        }
        self.events.push_back(Queued::Fanout(subscribers, Arc::new(TopicNotification { key, news })));
    }

    /// Gives a doubted topic's subscribers what the store holds. Those that have it already get nothing.
    fn repair(&mut self, key: TopicKey, found: &Result<TopicState, BrokerError>, now: Now) {
        match found {
            Ok(Some(topic)) if topic.is_observable(now.wall) => {
                topic.settings().max_subscribers.into_iter().for_each(|most| self.limit(key.clone(), most));
                if let Some((value, max_age)) = topic.current(now.wall) {
                    self.announce(&key, || Notification::of_value(topic, value, max_age, true));
                }
            }
            Ok(_) => self.announce(&key, || Notification::Gone),
            Err(_) => {
                self.doubted.insert(key);
                self.repair_after = now.instant + REPAIR_PAUSE;
            }
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest(self.next_repair(), self.replica.held.deadline())
    }

    fn next_repair(&self) -> Option<Instant> {
        (!self.doubted.is_empty() && self.repairing.len() < MAX_REPAIRS).then_some(self.repair_after)
    }

    pub fn on_timeout(&mut self, now: Instant) {
        while let Some((key, through)) = self.replica.held.overdue(now) {
            self.reports.push_back(StoreReport::Release(key, through));
        }
        while self.next_repair().is_some_and(|deadline| deadline <= now)
            && let Some(key) = self.doubted.pop_first()
        {
            self.repairing.insert(key.clone());
            self.waiters_of(key);
        }
    }
}
