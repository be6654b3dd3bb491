//! Picks the publishes that the fast path may try, using only the checks that need no database.

use std::collections::BTreeMap;

use foldhash::{HashMap, HashMapExt, HashSet};

use crate::{
    broker::{Change, Condition, DirectoryOp, NewRecord, Publication, Write},
    model::{identity::TenantId, limits::effective_limit},
    policy::Action,
};

/// What the fast path tries for one batch. Its statement may still pass over any of the groups.
#[derive(Default)]
pub struct FastPathPlan<'a> {
    /// The publishes to each topic, in order. Only the last of a group is stored as the topic's value.
    pub groups: Vec<Vec<PlannedPublish<'a>>>,
    pub tenants: BTreeMap<TenantId, TenantConditions>,
}

/// What has to hold in a tenant's usage row for the fast path to take its publishes.
pub struct TenantConditions {
    /// The most bytes that the tenant may have stored already, if all its publishes are to fit its quota.
    pub max_stored_bytes: i64,
    /// The oldest version of the tenant's streams that one of its publishes was made with. It has to be the current
    /// one, or records would go to the wrong streams.
    pub streams_version: i64,
}

pub struct PlannedPublish<'a> {
    /// The index of the write in the batch.
    pub index: usize,
    pub write: &'a Write,
    pub publication: &'a Publication,
    /// The publish's stream records. The statement gives them the topic's format, which is not known yet.
    pub records: Vec<NewRecord>,
}

impl<'a> FastPathPlan<'a> {
    /// Groups the publishes among `writes` by topic. The fast path commits first, so its publishes overtake the other
    /// writes. A tenant with a write that may change topics has to keep its whole order, and so gets no groups.
    pub fn of(writes: &[&'a Write]) -> Self {
        let changing = writes.iter().filter(|write| may_change_topics(write));
        let ordered_tenants: HashSet<TenantId> = changing.map(|write| write.permit.tenant()).collect();
        let mut tenants = BTreeMap::new();
        let mut by_topic = HashMap::<_, Vec<PlannedPublish<'a>>>::with_capacity(writes.len());
        for (index, &write) in writes.iter().enumerate() {
            let tenant = write.permit.tenant();
            let Change::Publish(publication) = &write.change else { continue };
            if ordered_tenants.contains(&tenant) {
                continue;
            }
            let records: Vec<_> = publication.stream_records(&write.permit, 0, &write.streams).collect();
            let record_bytes: usize = records.iter().map(|new| new.record.size()).sum();
            let conditions = tenants.entry(tenant).or_insert(TenantConditions {
                max_stored_bytes: effective_limit(write.limits.max_bytes) as i64,
                streams_version: write.streams.version,
            });
            conditions.max_stored_bytes -= (publication.payload.len() + record_bytes) as i64;
            conditions.streams_version = conditions.streams_version.min(write.streams.version);
            let group = by_topic.entry((tenant, write.permit.topic())).or_default();
            group.push(PlannedPublish { index, write, publication, records });
        }
        Self { groups: by_topic.into_values().filter(|group| is_mergeable(group)).collect(), tenants }
    }
}

impl PlannedPublish<'_> {
    /// Tells whether the Max-Age may shorten the topic's lifetime, which takes the right to remove the topic.
    pub fn may_shorten(&self) -> bool {
        self.publication.max_age.is_some() && self.write.permit.also_allows(Action::Remove)
    }

    /// Tells whether the statement would decide the same for both publishes, so that one row can stand for both.
    fn is_like(&self, other: &Self) -> bool {
        self.publication.format == other.publication.format
            && self.publication.max_age == other.publication.max_age
            && self.may_shorten() == other.may_shorten()
    }
}

/// Tells whether the write is a *plain* publish: it has no precondition, needs no check of its sealing against the
/// stored topic, and has no Max-Age of 0, so that its value is kept.
pub fn is_plain_publish(write: &Write) -> bool {
    let Change::Publish(publication) = &write.change else { return false };
    write.condition == Condition::default()
        && publication.seal_check.is_none()
        && publication.max_age != Some(0)
}

/// Tells whether the write may change topics in any other way than by publishing to the one topic that it names.
pub fn may_change_topics(write: &Write) -> bool {
    match (&write.change, write.change.directory_op()) {
        (Change::Publish(_), _) => false,
        (_, None | Some(DirectoryOp::Register { .. })) => true,
        // The other directory operations touch no topic, and publishes to their queues take the slow path too.
        (_, Some(_)) => false,
    }
}

/// Tells whether a topic's publishes are all plain and alike.
fn is_mergeable(group: &[PlannedPublish<'_>]) -> bool {
    group.iter().all(|publish| is_plain_publish(publish.write))
        && group.iter().zip(group.iter().skip(1)).all(|(one, next)| one.is_like(next))
}
