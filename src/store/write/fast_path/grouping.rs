//! Picks the publishes that the fast path may try, using only the checks that need no database.

use std::collections::BTreeMap;

use foldhash::{HashMap, HashMapExt};

use crate::{
    broker::{Change, Condition, DirectoryOp, Publication, Write},
    model::{identity::TenantId, limits::effective_limit},
    policy::Action,
};

/// What the fast path tries for one batch. Its statement may still pass over any of the groups.
pub struct FastPathPlan<'a> {
    /// The publishes to each topic, in order. Only the last of a group is stored as the topic's value.
    pub groups: Vec<Vec<PlannedPublish<'a>>>,
    pub tenants: BTreeMap<TenantId, TenantConditions>,
    /// Whether any publish of the batch goes to a stream.
    pub has_records: bool,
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
}

impl<'a> FastPathPlan<'a> {
    /// Returns `None` if there is nothing to try.
    pub fn of(writes: &[&'a Write]) -> Option<Self> {
        let groups = group_by_topic(writes).filter(|groups| !groups.is_empty())?;
        let mut tenants = BTreeMap::new();
        let mut has_records = false;
        for write in writes {
            let Change::Publish(publication) = &write.change else { continue };
            // The size of a record does not depend on its format, which is not known yet.
            let record_bytes: usize = publication
                .stream_records(&write.permit, 0, &write.streams)
                .map(|new| new.record.size())
                .sum();
            let conditions = tenants.entry(write.permit.tenant()).or_insert(TenantConditions {
                max_stored_bytes: effective_limit(write.limits.max_bytes) as i64,
                streams_version: write.streams.version,
            });
            conditions.max_stored_bytes -= (publication.payload.len() + record_bytes) as i64;
            conditions.streams_version = conditions.streams_version.min(write.streams.version);
            has_records |= record_bytes > 0;
        }
        Some(Self { groups, tenants, has_records })
    }
}

impl PlannedPublish<'_> {
    /// Tells whether the Max-Age may shorten the topic's lifetime, which takes the right to remove the topic.
    pub fn may_shorten(&self) -> bool {
        self.publication.max_age.is_some() && self.write.permit.also_allows(Action::Remove)
    }

    /// Tells whether the publish is plain: it has no precondition, leaves the store no check of its sealing to finish,
    /// and has no Max-Age of 0, so that its value is kept.
    fn is_plain(&self) -> bool {
        self.write.condition == Condition::default()
            && self.publication.seal_check.is_none()
            && self.publication.max_age != Some(0)
    }

    /// Tells whether the statement would decide the same for both publishes, so that one row can stand for both.
    fn is_like(&self, other: &Self) -> bool {
        self.publication.format == other.publication.format
            && self.publication.max_age == other.publication.max_age
            && self.may_shorten() == other.may_shorten()
    }
}

/// Returns the publishes of each topic whose publishes are all plain and alike.
///
/// The fast path commits first, so its publishes overtake the other writes. If one of those may change topics, the
/// batch has to keep its whole order, and this returns `None`.
fn group_by_topic<'a>(writes: &[&'a Write]) -> Option<Vec<Vec<PlannedPublish<'a>>>> {
    let mut by_topic = HashMap::<_, Vec<PlannedPublish<'a>>>::with_capacity(writes.len());
    for (index, &write) in writes.iter().enumerate() {
        let publication = match (&write.change, write.change.directory_op()) {
            (Change::Publish(publication), _) => publication,
            (_, None | Some(DirectoryOp::Register { .. })) => return None,
            // The other directory operations touch no topic, and publishes to their queues take the slow path too.
            (_, Some(_)) => continue,
        };
        let topic = (write.permit.tenant(), write.permit.topic());
        by_topic.entry(topic).or_default().push(PlannedPublish { index, write, publication });
    }
    let is_mergeable = |group: &Vec<PlannedPublish<'a>>| {
        group.iter().all(PlannedPublish::is_plain)
            && group.iter().zip(group.iter().skip(1)).all(|(one, next)| one.is_like(next))
    };
    Some(by_topic.into_values().filter(is_mergeable).collect())
}
