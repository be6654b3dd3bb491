//! A reordering buffer. A change that arrives before an earlier publish to its topic is *held* here for a short time,
//! so that the missing publish can be applied first.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use foldhash::HashMap;
use hashlink::LinkedHashMap;

use crate::{
    broker::{effect::Effect, position::Position, topic::TopicKey},
    model::identity::TenantId,
    util::budget::is_within_fair_share,
};

/// How long a topic's changes wait for the missing publish. After that the first is applied without it.
const HOLD_TIMEOUT: Duration = Duration::from_millis(500);
/// The most bytes in the held changes of all tenants. If a new change takes its tenant past its fair share of these
/// bytes, the replica applies all held changes of that topic at once.
const MAX_HELD_BYTES: usize = 32 << 20;
/// The estimated size of a held change in bytes, without its payload.
const CHANGE_OVERHEAD: usize = 2048;

/// A queue of changes for each topic that waits for a publish. The replica decides when a change enters and leaves.
#[derive(Default)]
pub struct HeldChanges {
    /// The topics are in the order of their deadlines, and each has at least one change.
    topics: LinkedHashMap<TopicKey, TopicQueue>,
    /// Only a tenant with a held change has an entry.
    tenants: HashMap<TenantId, TenantChanges>,
    bytes: usize,
}

#[derive(Default)]
struct TenantChanges {
    keys: BTreeSet<TopicKey>,
    bytes: usize,
}

struct TopicQueue {
    deadline: Instant,
    changes: BTreeMap<Position, CommittedChange>,
}

/// An effect of a commit, with its position and the node that it comes from.
pub struct CommittedChange {
    pub position: Position,
    pub effect: Effect,
    pub origin: Origin,
}

/// Which node has committed a change.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    ThisNode,
    OtherNode,
}

impl HeldChanges {
    pub fn is_full(&self, tenant: TenantId) -> bool {
        let held = self.tenants.get(&tenant).map_or(0, |changes| changes.bytes);
        !is_within_fair_share(held, MAX_HELD_BYTES.saturating_sub(self.bytes))
    }

    /// Whether a change that this node has committed to the topic is being held.
    pub fn has_own_change(&self, key: &TopicKey) -> bool {
        let Some(queue) = self.topics.get(key) else { return false };
        queue.changes.values().any(|change| change.origin == Origin::ThisNode)
    }

    /// Returns the tenant's topics that have a held change with this commit sequence number or a lower one.
    pub fn topics_with_change_through(&self, tenant: TenantId, commit_seq: i64) -> Vec<TopicKey> {
        let Some(changes) = self.tenants.get(&tenant) else { return vec![] };
        changes.keys.iter().filter(|key| self.has_change_through(key, commit_seq)).cloned().collect()
    }

    /// Returns the topic's held change with the lowest position.
    pub fn first(&self, key: &TopicKey) -> Option<&CommittedChange> {
        self.topics.get(key)?.changes.values().next()
    }

    /// Whether the topic has a held change with this commit sequence number or a lower one.
    pub fn has_change_through(&self, key: &TopicKey, commit_seq: i64) -> bool {
        self.first(key).is_some_and(|first| first.position.commit_seq <= commit_seq)
    }

    /// Holds a change. A topic's timeout starts with its first change, and a duplicate replaces the earlier copy.
    pub fn push(&mut self, key: &TopicKey, change: CommittedChange, now: Instant) {
        if !self.topics.contains_key(key) {
            self.topics
                .insert(key.clone(), TopicQueue { deadline: now + HOLD_TIMEOUT, changes: BTreeMap::new() });
        }
        // The topic keeps its place in the order of deadlines.
        let Some(queue) = self.topics.get_mut(key) else { return };
        let added = change.size();
        let removed = queue.changes.insert(change.position, change).map_or(0, |duplicate| duplicate.size());
        let tenant = self.tenants.entry(key.tenant).or_default();
        tenant.keys.insert(key.clone());
        tenant.bytes = tenant.bytes + added - removed;
        self.bytes = self.bytes + added - removed;
    }

    /// Takes the topic's first change. The timeout starts again for the changes that are left.
    pub fn pop(&mut self, key: &TopicKey, now: Instant) -> Option<CommittedChange> {
        let queue = self.topics.to_back(key)?;
        queue.deadline = now + HOLD_TIMEOUT;
        let (_, first) = queue.changes.pop_first()?;
        let tenant = self.tenants.entry(key.tenant).or_default();
        tenant.bytes -= first.size();
        if queue.changes.is_empty() {
            // The topic was moved to the back above.
            self.topics.pop_back();
            tenant.keys.remove(key);
        }
        if tenant.keys.is_empty() {
            self.tenants.remove(&key.tenant);
        }
        self.bytes -= first.size();
        Some(first)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.topics.front().map(|(_, queue)| queue.deadline)
    }

    /// Returns a topic whose timeout has passed, with the position of its first change.
    ///
    /// The topic's timeout starts again, so that a loop over this method gets each topic once.
    pub fn next_overdue(&mut self, now: Instant) -> Option<(TopicKey, Position)> {
        let (key, queue) = self.topics.front()?;
        if queue.deadline > now {
            return None;
        }
        let key = key.clone();
        self.topics.to_back(&key)?.deadline = now + HOLD_TIMEOUT;
        let position = self.first(&key)?.position;
        Some((key, position))
    }
}

impl CommittedChange {
    fn size(&self) -> usize {
        match &self.effect {
            Effect::Published(published) => CHANGE_OVERHEAD + published.value.payload.len(),
            _ => CHANGE_OVERHEAD,
        }
    }
}
