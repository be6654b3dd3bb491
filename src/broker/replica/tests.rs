//! One node against a model of the store, with messages that come late, twice or never.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use crate::{
    broker::{
        Broker, ChangeEntry, Effect, Event, MissedChanges, Notification, Position, Published, Reconciliation,
        Record, StoreJob, StoreReport, Streams, Tag, Topic, TopicKey, TopicState, Value, VersionedTopic,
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
const TOPICS: [&str; 3] = ["a", "b", "c"];
const FOLLOWER: u8 = 100;

/// Each value's tag is its commit's stamp.
#[derive(Clone)]
struct Commit {
    commit_seq: i64,
    topic: usize,
    /// `None` for a removal.
    state: TopicState,
    is_own: bool,
}

struct Model {
    broker: Broker<u8, u8>,
    access: Access,
    now: Now,
    commits: Vec<Commit>,
    reviewed: usize,
    /// The writer's reports keep their order, and NATS's do not.
    reports: VecDeque<StoreReport>,
    in_flight: Vec<Commit>,
    /// What each subscriber has got of each topic. Subscriber `n` has topic `n`.
    seen: HashMap<(u8, usize), Vec<i64>>,
    subscribed: [bool; 3],
    /// The follower's page, once it is read, and the topics that it has had a publish of since it began.
    page: Option<Vec<Record>>,
    is_following: bool,
}

fn key(topic: usize) -> TopicKey {
    TopicKey { tenant: TENANT, path: TopicPath::parse(TOPICS[topic]).unwrap() }
}

fn number(path: &TopicPath) -> usize {
    TOPICS.iter().position(|name| *name == path.as_str()).unwrap()
}

fn tag(found: &TopicState) -> Option<i64> {
    Some(found.as_ref()?.value.as_ref()?.tag.0)
}

impl Commit {
    fn effect(&self) -> Box<Effect> {
        Box::new(self.state.clone().map_or(Effect::Removed(key(self.topic)), |topic| {
            let (key, value, device) = (key(self.topic), topic.value.clone().unwrap(), "d".into());
            Effect::Published(Published {
                key,
                topic,
                value,
                max_age: None,
                confirmable: true,
                device,
                time: Timestamp(0),
            })
        }))
    }
}

impl Model {
    fn new() -> Self {
        let (now, name, roles) = (Now::read(), "d".into(), [].into());
        let principal = Principal {
            tenant: TENANT,
            device: DeviceId(1),
            name,
            roles,
            valid_until: Timestamp::NEVER,
            key: None,
        };
        let policy =
            PolicyFile::parse("[[rule]]\nwho = 'any'\nactions = 'all'\ntopics = '#'").unwrap().policy;
        let (mut broker, access) =
            (Broker::new(1 << 20, now.instant), Access::new(principal, Arc::new(policy)));
        broker.join_cluster();
        broker.set_tenant(TENANT, Limits::default(), Streams::none());
        let (commits, reviewed, reports, in_flight, seen, subscribed, page, is_following) =
            Default::default();
        let mut model = Self {
            broker,
            access,
            now,
            commits,
            reviewed,
            reports,
            in_flight,
            seen,
            subscribed,
            page,
            is_following,
        };
        (0..TOPICS.len()).for_each(|topic| model.commit(topic, true, false));
        model.settle();
        model
    }

    fn permit(&self, topic: usize) -> Permit {
        self.access.permit(Action::Subscribe, &key(topic).path).unwrap()
    }

    fn stored(&self, topic: usize) -> TopicState {
        self.commits.iter().rfind(|commit| commit.topic == topic)?.state.clone()
    }

    fn commit(&mut self, topic: usize, publishes: bool, is_own: bool) {
        let (commit_seq, version) =
            (self.commits.len() as i64 + 1, self.stored(topic).map_or(0, |topic| topic.version) + 1);
        let value = Some(Value { payload: "x".into(), tag: Tag(commit_seq), expires: None });
        let commit = Commit {
            commit_seq,
            topic,
            state: publishes.then(|| Arc::new(Topic { version, value, ..Topic::new(0) })),
            is_own,
        };
        match is_own {
            true => self.reports.push_back(StoreReport::Happened(vec![Effect::Ordered(
                Position(commit_seq, 0),
                commit.effect(),
            )])),
            false => self.in_flight.push(commit.clone()),
        }
        self.commits.push(commit);
    }

    fn deliver(&mut self, commit: &Commit) {
        self.take(StoreReport::Received(Position(commit.commit_seq, 0), commit.effect()));
    }

    fn review(&mut self, up_to: usize) {
        let foreign = self.commits[self.reviewed..up_to].iter().filter(|commit| !commit.is_own);
        let entries = foreign.map(|commit| {
            (
                commit.commit_seq,
                if commit.state.is_some() { ChangeEntry::Published } else { ChangeEntry::Changed }(
                    key(commit.topic).path,
                ),
            )
        });
        let review = Reconciliation {
            tenant: TENANT,
            commit_seq: up_to as i64,
            since: Timestamp(0),
            missed: MissedChanges::Among(entries.collect()),
        };
        self.reports.push_back(StoreReport::Reconciled(vec![review]));
        self.reviewed = up_to;
    }

    fn subscribe(&mut self, topic: usize) {
        match self.broker.cached(&self.permit(topic), self.now) {
            Some(found) => self.greet(topic, &found),
            None => self.broker.load(&self.permit(topic), topic as u8).unwrap(),
        }
    }

    fn greet(&mut self, topic: usize, found: &TopicState) {
        if let Some(tag) = tag(found).filter(|_| !self.subscribed[topic]) {
            self.broker.subscribe(&self.permit(topic), topic as u8);
            self.subscribed[topic] = true;
            self.seen.insert((topic as u8, topic), vec![tag]);
        }
    }

    fn follow(&mut self) {
        self.broker.follow(
            &self.access.scope(Action::Subscribe, &TopicFilter::parse("#").unwrap()).unwrap(),
            None,
            FOLLOWER,
        );
        let record = |topic: usize| {
            let value = self.stored(topic)?.value.clone()?;
            Some(Record {
                commit_seq: self.commits.len() as i64,
                ..Record::of_value(&key(topic), 0, &value, None, None)
            })
        };
        (self.page, self.is_following) = (Some((0..TOPICS.len()).filter_map(record).collect()), true);
    }

    /// As the door does, it leaves out the topics that a publish has come for.
    fn take_page(&mut self) {
        let Some(mut page) = self.page.take_if(|_| self.reports.is_empty()) else { return };
        page.retain(|record| !self.seen.contains_key(&(FOLLOWER, number(&record.topic))));
        self.broker.record_page_watermarks(TENANT, FOLLOWER, &page).unwrap();
        page.iter().for_each(|record| self.see(FOLLOWER, &record.topic, record.number));
    }

    fn see(&mut self, who: u8, path: &TopicPath, tag: i64) {
        let seen = self.seen.entry((who, number(path))).or_default();
        assert!(seen.last() <= Some(&tag), "{who} gets {tag} of {path} after {seen:?}");
        seen.extend((seen.last() != Some(&tag)).then_some(tag));
    }

    fn take(&mut self, report: StoreReport) {
        self.broker.report(vec![report]);
        self.broker.on_timeout(self.now.instant);
        while let Some(event) = self.broker.poll_event(self.now) {
            match event {
                Event::Loaded(topic, found) => self.greet(topic.into(), &found.unwrap()),
                Event::Matched(who, record) => self.see(who, &record.topic, record.number),
                Event::Notify(who, notice) => match &notice.news {
                    _ if !self.subscribed[usize::from(who)] => {}
                    Notification::Value { value, .. } => self.see(who, &notice.key.path, value.tag.0),
                    _ => {
                        let (topic, last) = (usize::from(who), self.seen[&(who, who.into())].last().copied());
                        let is_removal = |commit: &Commit| commit.topic == topic && commit.state.is_none();
                        assert!(
                            self.commits
                                .iter()
                                .any(|commit| is_removal(commit) && Some(commit.commit_seq) > last),
                            "{who} is ended"
                        );
                        self.broker.unsubscribe(notice.key.clone(), who);
                        self.subscribed[topic] = false;
                    }
                },
                _ => panic!("an event of another kind"),
            }
        }
        self.broker.on_timeout(self.now.instant);
        for job in self.broker.take_jobs() {
            let StoreJob::Load(key) = job else { panic!("a job of another kind") };
            let reading = VersionedTopic {
                commit_seq: self.commits.len() as i64,
                found: self.stored(number(&key.path)),
                device: None,
                time: None,
            };
            self.reports.push_back(StoreReport::Read(key, reading));
        }
    }

    fn drain(&mut self) {
        self.take(StoreReport::Happened(vec![]));
        while let Some(report) = self.reports.pop_front() {
            self.take(report);
        }
        self.take_page();
    }

    fn settle(&mut self) {
        self.drain();
        self.review(self.commits.len());
        self.drain();
        self.review(self.commits.len());
        self.drain();
    }
}

#[test]
fn whatever_is_lost_or_late_no_value_goes_backwards_and_all_end_on_the_newest() {
    for seed in 0..2000 {
        let (mut random, mut model) = (fastrand::Rng::with_seed(seed), Model::new());
        println!("seed {seed}");
        for _ in 0..60 {
            let (topic, place) = (random.usize(..TOPICS.len()), random.usize(..model.in_flight.len().max(1)));
            match random.u8(..20) {
                0..6 => model.commit(topic, random.u8(..12) > 0, random.u8(..3) == 0),
                6..10 if !model.in_flight.is_empty() => {
                    let commit = if random.u8(..5) == 0 {
                        model.in_flight[place].clone()
                    } else {
                        model.in_flight.remove(place)
                    };
                    model.deliver(&commit);
                }
                10 if !model.in_flight.is_empty() => _ = model.in_flight.remove(place),
                11 | 12 => model.subscribe(topic),
                13 => model.review(random.usize(model.reviewed..=model.commits.len())),
                14 => model.now.instant += Duration::from_millis(random.u64(..600)),
                15 if !model.is_following => model.follow(),
                15 => model.take_page(),
                16 if random.bool() => model.broker.local_mut().cache.remove(&key(topic)),
                _ => model.reports.pop_front().into_iter().for_each(|report| model.take(report)),
            }
        }
        model.settle();
        std::mem::take(&mut model.in_flight).iter().for_each(|commit| model.deliver(commit));
        for topic in 0..TOPICS.len() {
            let (stored, last) =
                (tag(&model.stored(topic)), |who| model.seen.get(&(who, topic))?.last().copied());
            assert!(!model.subscribed[topic] || last(topic as u8) == stored, "the subscriber of {topic}");
            assert!(
                !model.is_following || stored.is_none() || last(FOLLOWER) == stored,
                "the follower of {topic}"
            );
            assert!(
                model.broker.local_mut().cache.peek(&key(topic)).is_none_or(|found| tag(found) == stored),
                "the cache of {topic}"
            );
        }
        assert!(model.broker.replica().is_drained());
    }
}

#[test]
fn publishes_that_all_arrive_in_any_order_are_all_delivered_with_no_read_of_the_store() {
    for seed in 0..200 {
        let (mut random, mut model) = (fastrand::Rng::with_seed(seed), Model::new());
        model.in_flight.clear();
        model.subscribe(0);
        model.follow();
        model.drain();
        (0..12).for_each(|_| model.commit(0, true, random.u8(..3) == 0));
        random.shuffle(&mut model.in_flight);
        while let Some(commit) = model.in_flight.pop() {
            model.deliver(&commit);
            random
                .bool()
                .then(|| model.reports.pop_front())
                .flatten()
                .into_iter()
                .for_each(|own| model.take(own));
        }
        model.settle();
        let all = Vec::from_iter([1].into_iter().chain(4..16));
        assert_eq!([&model.seen[&(0, 0)], &model.seen[&(FOLLOWER, 0)]], [&all; 2]);
        assert_eq!((model.broker.traffic().repaired, model.broker.traffic().unused), (0, 0));
    }
}

#[test]
fn after_the_database_has_gone_back_in_time_its_values_count() {
    let mut model = Model::new();
    model.subscribe(0);
    model.commit(0, true, true);
    model.settle();
    model.commits.truncate(2);
    model.seen.insert((0, 0), vec![0]);
    let review = Reconciliation {
        tenant: TENANT,
        commit_seq: 2,
        since: Timestamp(0),
        missed: MissedChanges::Anything(vec![]),
    };
    model.take(StoreReport::Reconciled(vec![review]));
    model.drain();
    model.commit(0, true, false);
    model.deliver(&model.commits[2].clone());
    assert_eq!(model.seen[&(0, 0)], [0, 1, 3]);
}
