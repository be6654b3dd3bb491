//! One node's view of topics that other nodes change too.
//!
//! Each commit gets its tenant's next stamp. Changes arrive early, late, twice or never, and reads of the store
//! overtake them. So the node marks how far it has come with each topic, and lets nothing older past a mark. A
//! moment later it reviews the store's list of changes, reads again what it has missed, and forgets those marks.

mod held;
mod interests;
mod ordering;
mod reconcile;
#[cfg(test)]
mod tests;

use std::hash::Hash;

use foldhash::{HashMap, HashSet};

pub use self::interests::Interest;
use self::{held::Held, interests::Interests};
use super::{Broker, BrokerError, Position, Record, TopicKey};
use crate::model::identity::{SessionId, TenantId};

/// While no review comes, marks collect. Past this many, messages are left to the next review, and pages are refused.
const MAX_MARKS: usize = 1 << 20;

/// Since the start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ReplicationCounters {
    /// Changes that other nodes have sent, and those of them that nothing here had a use for.
    pub received: u64,
    pub unused: u64,
    /// Changes that it had a use for, and has learned of only from the store.
    pub repaired: u64,
}

#[derive(Default)]
pub struct Replica<S> {
    is_active: bool,
    /// The stamp up to which each tenant's changes are reviewed.
    floors: HashMap<TenantId, i64>,
    topics: HashMap<TopicKey, Marks>,
    /// The stamp and the tag with which a follower has had a topic in a page.
    shown: HashMap<(TopicKey, S), (i64, i64)>,
    sessions: HashMap<(TenantId, SessionId), SessionMarks>,
    /// Topics whose followers are to get the value that the next load finds.
    owed: HashSet<TopicKey>,
    pub held: Held,
    wants: Interests,
    traffic: ReplicationCounters,
}

#[derive(Clone, Copy, Default)]
struct Marks {
    /// The last publish or removal that followers have been told of.
    heard: Position,
    /// The last change other than a publish.
    configured: Position,
    /// The stamp at which it was last read from the store. Its subscribers have what was found.
    loaded: i64,
    /// The topic's version, as its subscribers know it.
    version: Option<i64>,
}

impl Marks {
    fn newest(&self) -> i64 {
        self.heard.commit_seq().max(self.configured.commit_seq()).max(self.loaded)
    }
}

/// The stamps of its last commands, its last registration and its last dismissal.
#[derive(Clone, Copy, Default)]
struct SessionMarks {
    queued: i64,
    registered: i64,
    dismissed: i64,
}

impl<S: Copy + Hash + Eq> Replica<S> {
    fn floor(&self, tenant: TenantId) -> i64 {
        self.floors.get(&tenant).copied().unwrap_or(0)
    }

    fn is_full(&self) -> bool {
        self.topics.len() + self.shown.len() + self.sessions.len() >= MAX_MARKS
    }

    /// Notes a read. One that would miss a publish which this node has acknowledged has to ask the store.
    pub fn may_read(&mut self, key: &TopicKey) -> bool {
        self.wants.note_read(key);
        !self.held.has_own(key)
    }

    pub fn forget_tenant(&mut self, tenant: TenantId) {
        self.floors.remove(&tenant);
        self.keep_marks(|of, _| of != tenant);
    }

    /// `keep` is given each mark's tenant and its newest stamp.
    fn keep_marks(&mut self, keep: impl Fn(TenantId, i64) -> bool) {
        self.topics.retain(|key, marks| keep(key.tenant, marks.newest()));
        self.shown.retain(|(key, _), (commit_seq, _)| keep(key.tenant, *commit_seq));
        self.sessions.retain(|(tenant, _), marks| {
            keep(*tenant, marks.queued.max(marks.registered).max(marks.dismissed))
        });
        self.topics.shrink_to(4 * self.topics.len());
        self.shown.shrink_to(4 * self.shown.len());
        self.sessions.shrink_to(4 * self.sessions.len());
    }
}

impl<W, S: Copy + Default + Hash + Ord> Broker<W, S> {
    /// It has to come before the first request.
    pub fn join_cluster(&mut self) {
        (self.replica.is_active, self.cache.departed) = (true, Some(vec![]));
    }

    pub fn is_clustered(&self) -> bool {
        self.replica.is_active
    }

    pub fn traffic(&self) -> ReplicationCounters {
        self.replica.traffic
    }

    /// Keeps publishes from the follower that are older than these last values, and still on their way.
    pub fn record_page_watermarks(
        &mut self,
        tenant: TenantId,
        follower: S,
        records: &[Record],
    ) -> Result<(), BrokerError> {
        let (is_active, floor, replica) =
            (self.is_clustered(), self.replica.floor(tenant), &mut self.replica);
        for record in records.iter().filter(|record| is_active && record.commit_seq > floor) {
            if replica.is_full() {
                return Err(BrokerError::Busy);
            }
            let key = TopicKey { tenant, path: record.topic.clone() };
            replica.shown.insert((key, follower), (record.commit_seq, record.number));
        }
        Ok(())
    }

    /// The topic's followers, without those that a page has given this state of it, or a later one.
    fn followers_lacking(&self, key: &TopicKey, commit_seq: i64, tag: Option<i64>) -> Vec<S> {
        let (mut followers, shown) = (self.followers_of(key), &self.replica.shown);
        followers.retain(|follower| {
            shown.get(&(key.clone(), *follower)).is_none_or(|(at, own)| *at < commit_seq && Some(*own) != tag)
        });
        followers
    }
}
