//! One node against a model of the store, with messages that come late, twice or never.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use super::held::Origin;
use crate::{
    broker::{
        Broker, ChangeEntry, Effect, Event, ListedChange, MissedChanges, Notification, Position, Published,
        Reconciliation, Record, StoreJob, StoreReport, Streams, Tag, Topic, TopicKey, TopicNotification,
        TopicState, Value, VersionedTopic,
    },
    model::{
        filter::TopicFilter,
        identity::{DeviceId, Principal, TenantId},
        limits::Limits,
        path::TopicPath,
    },
    policy::{Access, Action, Permit, PolicyFile},
    util::time::{Now, Timestamp},
};

const TENANT: TenantId = TenantId(1);
/// The tests name a topic by its index here. That index also names the topic's subscriber, and the waiter of its load.
const TOPICS: [&str; 3] = ["a", "b", "c"];
/// The subscriber of the filter `#`.
const FILTER_SUBSCRIBER: usize = 100;

#[test]
fn whatever_is_lost_or_late_no_value_goes_backwards_and_all_end_on_the_newest() {
    for seed in 0..2000 {
        println!("seed {seed}");
        let mut random = fastrand::Rng::with_seed(seed);
        let mut model = Model::new();
        for _ in 0..60 {
            take_random_step(&mut model, &mut random);
        }
        model.reconcile_all();
        // Messages that come after their reconciliation must do no harm.
        for commit in std::mem::take(&mut model.in_flight) {
            model.deliver(&commit);
        }

        for topic in 0..TOPICS.len() {
            let stored = tag_of(&model.stored(topic));
            if model.is_subscribed[topic] {
                assert_eq!(model.last_received(topic, topic), stored, "the subscriber of {topic}");
            }
            if model.has_filter_subscriber && stored.is_some() {
                assert_eq!(model.last_received(FILTER_SUBSCRIBER, topic), stored, "the filter, for {topic}");
            }
            if let Some(cached) = model.broker.local_mut().cache.peek(&key(topic)) {
                assert_eq!(tag_of(cached), stored, "the cache of {topic}");
            }
        }
        assert!(model.broker.replica().is_drained());
    }
}

fn take_random_step(model: &mut Model, random: &mut fastrand::Rng) {
    let topic = random.usize(..TOPICS.len());
    let message = random.usize(..model.in_flight.len().max(1));
    match random.u8(..20) {
        0..6 => {
            let is_publish = random.u8(..12) > 0;
            let origin = random_origin(random);
            if is_publish { model.publish(topic, origin) } else { model.remove(topic, origin) }
        }
        // A message arrives, and sometimes stays in flight to arrive again.
        6..10 if !model.in_flight.is_empty() => {
            let is_duplicated = random.u8(..5) == 0;
            let commit = if is_duplicated {
                model.in_flight[message].clone()
            } else {
                model.in_flight.remove(message)
            };
            model.deliver(&commit);
        }
        // A message is lost.
        10 if !model.in_flight.is_empty() => {
            model.in_flight.remove(message);
        }
        11 | 12 => model.request_subscription(topic),
        13 => model.queue_reconciliation(random.usize(model.reconciled..=model.commits.len())),
        14 => model.now.instant += Duration::from_millis(random.u64(..600)),
        15 if !model.has_filter_subscriber => model.subscribe_to_filter(),
        15 => model.deliver_page(),
        16 if random.bool() => model.broker.local_mut().cache.remove(&key(topic)),
        _ => model.process_writer_report(),
    }
}

fn random_origin(random: &mut fastrand::Rng) -> Origin {
    if random.u8(..3) == 0 { Origin::ThisNode } else { Origin::OtherNode }
}

#[test]
fn publishes_that_all_arrive_in_any_order_are_all_delivered_with_no_read_of_the_store() {
    for seed in 0..200 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut model = Model::new();
        model.in_flight.clear();
        model.request_subscription(0);
        model.subscribe_to_filter();
        model.drain_writer();

        for _ in 0..12 {
            model.publish(0, random_origin(&mut random));
        }
        random.shuffle(&mut model.in_flight);
        while let Some(commit) = model.in_flight.pop() {
            model.deliver(&commit);
            if random.bool() {
                model.process_writer_report();
            }
        }
        model.reconcile_all();

        // The topic's first value has tag 1. Commits 2 and 3 were those of the other topics.
        let all_tags: Vec<i64> = [1].into_iter().chain(4..16).collect();
        assert_eq!(model.received[&(0, 0)], all_tags);
        assert_eq!(model.received[&(FILTER_SUBSCRIBER, 0)], all_tags);
        let counters = model.broker.replication_counters();
        assert_eq!((counters.repaired, counters.unused), (0, 0));
    }
}

#[test]
fn after_the_database_has_gone_back_in_time_its_values_count() {
    let mut model = Model::new();
    model.request_subscription(0);
    model.publish(0, Origin::ThisNode);
    model.reconcile_all();

    // The last two commits are lost. The subscriber's history is reset, because its value has to go backwards here.
    model.commits.truncate(2);
    model.received.insert((0, 0), vec![0]);
    let reconciliation = Reconciliation {
        tenant: TENANT,
        commit_seq: 2,
        since: Timestamp(0),
        missed: MissedChanges::Unknown { sessions_with_commands: vec![] },
    };
    model.process(StoreReport::Reconciled(vec![reconciliation]));
    model.drain_writer();

    model.publish(0, Origin::OtherNode);
    model.deliver(&model.commits[2].clone());
    assert_eq!(model.received[&(0, 0)], [0, 1, 3]);
}

/// A broker with all that surrounds it: the store, the other nodes and the sessions.
struct Model {
    broker: Broker<usize, usize>,
    access: Access,
    now: Now,
    /// All that the store has committed, in order.
    commits: Vec<Commit>,
    /// How many of the commits a reconciliation has covered.
    reconciled: usize,
    /// The reports of this node's store writer, which keep their order.
    writer_reports: VecDeque<StoreReport>,
    /// The other nodes' messages, which may arrive in any order.
    in_flight: Vec<Commit>,
    /// The tags of the values that each subscriber has got of each topic, by subscriber and topic.
    received: HashMap<(usize, usize), Vec<i64>>,
    is_subscribed: [bool; TOPICS.len()],
    has_filter_subscriber: bool,
    /// The last values that the store has read for the filter's subscriber, until they are delivered.
    page: Option<Vec<Record>>,
}

/// A commit that changes one topic. The tag of a published value is the commit sequence number.
#[derive(Clone)]
struct Commit {
    commit_seq: i64,
    topic: usize,
    /// `None` for a removal.
    state: TopicState,
    origin: Origin,
}

impl Model {
    /// Makes a model in which each topic has a value, and all is reconciled.
    fn new() -> Self {
        let principal = Principal {
            tenant: TENANT,
            device: DeviceId(1),
            name: "d".into(),
            roles: [].into(),
            valid_until: Timestamp::NEVER,
            key: None,
        };
        let policy =
            PolicyFile::parse("[[rule]]\nwho = 'any'\nactions = 'all'\ntopics = '#'").unwrap().policy;
        let now = Now::read();
        let mut broker = Broker::new(1 << 20);
        broker.join_cluster();
        broker.set_tenant(TENANT, Limits::default(), Streams::none());
        let mut model = Self {
            broker,
            access: Access::new(principal, Arc::new(policy)),
            now,
            commits: vec![],
            reconciled: 0,
            writer_reports: VecDeque::new(),
            in_flight: vec![],
            received: HashMap::new(),
            is_subscribed: [false; TOPICS.len()],
            has_filter_subscriber: false,
            page: None,
        };
        for topic in 0..TOPICS.len() {
            model.publish(topic, Origin::OtherNode);
        }
        model.reconcile_all();
        model
    }

    fn permit(&self, topic: usize) -> Permit {
        self.access.permit(Action::Subscribe, &key(topic).path).unwrap()
    }

    fn stored(&self, topic: usize) -> TopicState {
        self.commits.iter().rfind(|commit| commit.topic == topic)?.state.clone()
    }

    fn last_commit_seq(&self) -> i64 {
        self.commits.len() as i64
    }

    fn last_received(&self, subscriber: usize, topic: usize) -> Option<i64> {
        self.received.get(&(subscriber, topic))?.last().copied()
    }

    fn publish(&mut self, topic: usize, origin: Origin) {
        let version = self.stored(topic).map_or(0, |topic| topic.version) + 1;
        let value = Value { payload: "x".into(), tag: Tag(self.last_commit_seq() + 1), expires: None };
        self.commit(topic, Some(Arc::new(Topic { version, value: Some(value), ..Topic::new(0) })), origin);
    }

    fn remove(&mut self, topic: usize, origin: Origin) {
        self.commit(topic, None, origin);
    }

    fn commit(&mut self, topic: usize, state: TopicState, origin: Origin) {
        let commit = Commit { commit_seq: self.last_commit_seq() + 1, topic, state, origin };
        match origin {
            Origin::ThisNode => {
                let effect = Effect::Ordered { position: commit.position(), effect: commit.effect() };
                self.writer_reports.push_back(StoreReport::Effects(vec![effect]));
            }
            Origin::OtherNode => self.in_flight.push(commit.clone()),
        }
        self.commits.push(commit);
    }

    /// Lets another node's message arrive.
    fn deliver(&mut self, commit: &Commit) {
        self.process(StoreReport::RemoteChange { position: commit.position(), effect: commit.effect() });
    }

    /// Lets the writer report a reconciliation that covers the first `commit_count` commits.
    fn queue_reconciliation(&mut self, commit_count: usize) {
        let changes = self.commits[self.reconciled..commit_count]
            .iter()
            .filter(|commit| commit.origin == Origin::OtherNode)
            .map(|commit| ListedChange { commit_seq: commit.commit_seq, entry: commit.entry() });
        let reconciliation = Reconciliation {
            tenant: TENANT,
            commit_seq: commit_count as i64,
            since: Timestamp(0),
            missed: MissedChanges::Listed(changes.collect()),
        };
        self.writer_reports.push_back(StoreReport::Reconciled(vec![reconciliation]));
        self.reconciled = commit_count;
    }

    /// Reads the topic as the API does for a subscription: from the cache if possible, and otherwise with a load.
    fn request_subscription(&mut self, topic: usize) {
        match self.broker.cached_topic(&self.permit(topic), self.now) {
            Some(state) => self.complete_subscription(topic, &state),
            None => self.broker.load(&self.permit(topic), topic).unwrap(),
        }
    }

    fn complete_subscription(&mut self, topic: usize, state: &TopicState) {
        if let Some(tag) = tag_of(state)
            && !self.is_subscribed[topic]
        {
            self.broker.subscribe(&self.permit(topic), topic);
            self.is_subscribed[topic] = true;
            self.received.insert((topic, topic), vec![tag]);
        }
    }

    /// Subscribes to `#`, and reads the page of last values that [`Self::deliver_page`] delivers later.
    fn subscribe_to_filter(&mut self) {
        let scope = self.access.scope(Action::Subscribe, &TopicFilter::parse("#").unwrap()).unwrap();
        self.broker.subscribe_feed(&scope, None, FILTER_SUBSCRIBER);
        self.has_filter_subscriber = true;
        let mut page = vec![];
        for topic in 0..TOPICS.len() {
            if let Some(value) = self.stored(topic).and_then(|stored| stored.value.clone()) {
                let record = Record::of_value(&key(topic), 0, &value, None, None);
                page.push(Record { commit_seq: Some(self.last_commit_seq()), ..record });
            }
        }
        self.page = Some(page);
    }

    /// Delivers the page once the writer has reported all that it holds. Like the API, this leaves out the topics for
    /// which the subscriber has got a publish in the meantime.
    fn deliver_page(&mut self) {
        if !self.writer_reports.is_empty() {
            return;
        }
        let Some(mut page) = self.page.take() else { return };
        page.retain(|record| !self.received.contains_key(&(FILTER_SUBSCRIBER, index_of(&record.topic))));
        self.broker.record_page_watermarks(TENANT, FILTER_SUBSCRIBER, &page).unwrap();
        for record in page {
            self.receive(FILTER_SUBSCRIBER, &record.topic, record.number);
        }
    }

    /// Gives a subscriber a value, and checks that it is no older than the one before.
    fn receive(&mut self, subscriber: usize, path: &TopicPath, tag: i64) {
        let received = self.received.entry((subscriber, index_of(path))).or_default();
        assert!(received.last() <= Some(&tag), "{subscriber} gets {tag} of {path} after {received:?}");
        if received.last() != Some(&tag) {
            received.push(tag);
        }
    }

    /// Handles a notification, and checks that a subscription ends only if its topic was really removed.
    fn notify(&mut self, topic: usize, notification: &TopicNotification) {
        if !self.is_subscribed[topic] {
            return;
        }
        if let Notification::Value { value, .. } = &notification.content {
            return self.receive(topic, &notification.key.path, value.tag.0);
        }
        let last_received = self.last_received(topic, topic);
        let is_later_removal = |commit: &Commit| {
            commit.topic == topic && commit.state.is_none() && Some(commit.commit_seq) > last_received
        };
        assert!(self.commits.iter().any(is_later_removal), "the subscription to {topic} is ended");
        self.broker.unsubscribe(notification.key.clone(), topic);
        self.is_subscribed[topic] = false;
    }

    /// Gives the broker a report, handles all events that follow, and lets the store run the loads that it asks for.
    fn process(&mut self, report: StoreReport) {
        self.broker.queue_reports(vec![report]);
        self.broker.on_timeout(self.now.instant);
        while self.broker.has_events() {
            let Some(event) = self.broker.poll_event(TENANT, self.now) else { continue };
            match event {
                Event::Loaded(topic, state) => self.complete_subscription(topic, &state.unwrap()),
                Event::FilterMatched(subscriber, record) => {
                    self.receive(subscriber, &record.topic, record.number)
                }
                Event::Notify(topic, notification) => self.notify(topic, &notification),
                _ => panic!("an event of another kind"),
            }
        }
        self.broker.on_timeout(self.now.instant);
        for job in self.broker.take_jobs() {
            let StoreJob::Load(key) = job else { panic!("a job of another kind") };
            let loaded = VersionedTopic {
                commit_seq: self.last_commit_seq(),
                state: self.stored(index_of(&key.path)),
                device: None,
                time: None,
            };
            self.writer_reports.push_back(StoreReport::LoadedVersioned(key, loaded));
        }
    }

    fn process_writer_report(&mut self) {
        if let Some(report) = self.writer_reports.pop_front() {
            self.process(report);
        }
    }

    /// Runs until the writer has nothing more to report. The other nodes' messages stay in flight.
    fn drain_writer(&mut self) {
        // An empty report lets the store see the loads that were requested since the last one.
        self.process(StoreReport::Effects(vec![]));
        while !self.writer_reports.is_empty() {
            self.process_writer_report();
        }
        self.deliver_page();
    }

    /// Reconciles all commits twice. The second round drops the watermarks of the loads that the first has caused.
    fn reconcile_all(&mut self) {
        self.drain_writer();
        for _ in 0..2 {
            self.queue_reconciliation(self.commits.len());
            self.drain_writer();
        }
    }
}

impl Commit {
    fn position(&self) -> Position {
        Position::end_of_commit(self.commit_seq)
    }

    fn effect(&self) -> Box<Effect> {
        let key = key(self.topic);
        let Some(topic) = self.state.clone() else { return Box::new(Effect::Removed(key)) };
        Box::new(Effect::Published(Published {
            key,
            value: topic.value.clone().unwrap(),
            topic,
            max_age: None,
            confirmable: true,
            device: "d".into(),
            time: Timestamp(0),
        }))
    }

    fn entry(&self) -> ChangeEntry {
        let path = key(self.topic).path;
        if self.state.is_some() { ChangeEntry::Published(path) } else { ChangeEntry::Changed(path) }
    }
}

fn key(topic: usize) -> TopicKey {
    TopicKey { tenant: TENANT, path: TopicPath::parse(TOPICS[topic]).unwrap() }
}

fn index_of(path: &TopicPath) -> usize {
    TOPICS.iter().position(|name| *name == path.as_str()).unwrap()
}

fn tag_of(state: &TopicState) -> Option<i64> {
    Some(state.as_ref()?.value.as_ref()?.tag.0)
}
