//! Makes batches of writes from a seed.
//!
//! There are few topics, formats and durations, so that writes often meet each other and often fall exactly on
//! a limit. Creates, configurations and removals bring the topics into the states that publishes then find.

use std::collections::HashMap;

use fastrand::Rng;

use super::fixture::{BOUND_TOPIC, Device, START, TENANTS};
use crate::{
    broker::{
        Change, Condition, Configuration, ConfigureMode, DirectoryOp, Properties, Publication, RemovalScope,
        Streams, Tag, TopicKey, Write,
    },
    model::{
        format::{DEFAULT_FORMAT, PARENT_FORMAT},
        identity::{SessionId, TenantId},
        limits::Limits,
    },
    util::time::Timestamp,
};

const TOPICS: [&str; 4] = ["a/x", "a/y", "b", "c"];
/// The first is usually a parent, and the second is usually below a topic that is none.
const RARE_TOPICS: [&str; 4] = ["a", "b/below", BOUND_TOPIC, BOUND_TOPIC];
const FORMATS: [u16; 4] = [DEFAULT_FORMAT, DEFAULT_FORMAT, 0, PARENT_FORMAT];
const MAX_AGES: [u32; 5] = [0, 2, 5, 5, 20];

pub struct Generator {
    rng: Rng,
    now: Timestamp,
    /// The tag of the last publish to each topic, so that an If-Match can succeed.
    last_tags: HashMap<TopicKey, Tag>,
}

impl Generator {
    pub fn new(seed: u64) -> Self {
        Self { rng: Rng::with_seed(seed), now: START, last_tags: HashMap::new() }
    }

    /// The time of the last batch.
    pub fn now(&self) -> Timestamp {
        self.now
    }

    /// Makes the next batch, at the same time or a second later. Quotas are chosen near `stored_bytes`.
    pub fn batch(&mut self, stored_bytes: &HashMap<TenantId, i64>) -> Vec<Write> {
        if self.chance(20) {
            self.now = self.now.after_seconds(1);
        }
        let limits = HashMap::from(TENANTS.map(|tenant| (tenant, self.limits(stored_bytes[&tenant]))));
        // Most other changes send their whole batch down the slow path, so most batches have none.
        let is_mixed = self.chance(25);
        let mut writes = vec![];
        for _ in 0..self.rng.usize(1..=6) {
            let tenant = self.pick(&TENANTS);
            let path = if self.chance(15) { self.pick(&RARE_TOPICS) } else { self.pick(&TOPICS) };
            if is_mixed && self.chance(60) {
                let change = self.other_change();
                writes.extend(Device::Owner.write(tenant, path, change));
            } else {
                writes.extend(self.publishes(tenant, path));
            }
        }
        for write in &mut writes {
            write.limits = limits[&write.permit.tenant()];
        }
        writes
    }

    fn limits(&mut self, stored_bytes: i64) -> Limits {
        let mut limits = Limits::default();
        if self.chance(20) {
            let room = self.pick(&[-10, 0, 10, 40, 100, 200, 400]);
            limits.max_bytes = (stored_bytes + room).max(1) as u64;
        } else if self.chance(10) {
            limits.max_bytes = 0;
        }
        if self.chance(10) {
            limits.max_topics = self.rng.u64(1..=6);
        }
        limits
    }

    /// Makes one to three publishes to one topic. They share their format and Max-Age, so that the fast path may
    /// merge them. Publishes that differ in these meet when a batch picks a topic twice.
    fn publishes(&mut self, tenant: TenantId, path: &str) -> Vec<Write> {
        let format = self.sometimes(15, &FORMATS);
        let max_age = self.sometimes(25, &MAX_AGES);
        let mut writes = vec![];
        for _ in 0..self.pick(&[1, 1, 1, 2, 3]) {
            let usual = self.pick(&[Device::Owner, Device::Creator, Device::Publisher]);
            let device = if self.chance(2) { Device::Sealed } else { usual };
            let publication = Publication { format, max_age, ..self.publication() };
            let tag = publication.tag;
            let Some(mut write) = device.write(tenant, path, Change::Publish(publication)) else { continue };
            if self.chance(4) {
                write.condition = self.condition(&write.key());
            }
            // The broker has not yet heard of the tenant's streams.
            if self.chance(2) {
                write.streams = Streams::none();
            }
            self.last_tags.insert(write.key(), tag);
            writes.push(write);
        }
        writes
    }

    fn publication(&mut self) -> Publication {
        let payload = vec![self.rng.u8(..); self.pick(&[0, 1, 10, 10, 50])];
        Publication {
            tag: Tag(self.rng.i64(..)),
            creates_topic: self.chance(80),
            confirmable: self.rng.bool(),
            ..Publication::plain(payload.into())
        }
    }

    fn condition(&mut self, key: &TopicKey) -> Condition {
        let none = Condition::default();
        match self.rng.u8(0..4) {
            0 => Condition { absent: true, ..none },
            1 => Condition { present: true, ..none },
            2 => Condition { one_of: Some(Vec::from_iter(self.last_tags.get(key).copied())), ..none },
            _ => Condition { one_of: Some(vec![Tag(0)]), ..none },
        }
    }

    fn other_change(&mut self) -> Change {
        match self.rng.u8(0..12) {
            0..=1 => Change::Create {
                format: self.pick(&[DEFAULT_FORMAT, DEFAULT_FORMAT, 0]),
                attributes: self.pick(&["", "title=\"t\""]).into(),
                max_age: self.sometimes(60, &MAX_AGES),
            },
            2..=4 => Change::Remove(self.pick(&[RemovalScope::Tree, RemovalScope::Data, RemovalScope::Leaf])),
            // This operation names no registration, and stands for the requests that touch no topic.
            5 => Change::Directory(SessionId(9), Box::new(DirectoryOp::Unregister { id: 0 })),
            _ => Change::Configure(Box::new(self.configuration())),
        }
    }

    fn configuration(&mut self) -> Configuration {
        let properties = Properties {
            format: self.sometimes(40, &FORMATS),
            ends: self.sometimes(40, &[2, 5, 20]).map(|seconds| self.now.after_seconds(seconds)),
            max_subscribers: self.sometimes(20, &[3]),
            ..Properties::default()
        };
        Configuration {
            mode: self.pick(&[
                ConfigureMode::Create,
                ConfigureMode::Create,
                ConfigureMode::Create,
                ConfigureMode::Replace,
                ConfigureMode::Merge,
            ]),
            properties,
            initial: self.chance(30).then(|| self.publication()),
        }
    }

    fn chance(&mut self, percent: u8) -> bool {
        self.rng.u8(0..100) < percent
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }

    fn sometimes<T: Copy>(&mut self, percent: u8, choices: &[T]) -> Option<T> {
        self.chance(percent).then(|| self.pick(choices))
    }
}
