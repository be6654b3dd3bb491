//! Checks what has arrived against the store's list of changes, and repairs the difference.

use std::{collections::BTreeSet, hash::Hash};

use super::Position;
use crate::{
    broker::{Broker, Key, Report},
    model::{
        identity::{SessionId, TenantId},
        path::TopicPath,
    },
    util::time::Timestamp,
};

/// Past this many topics that followers are owed, they read all their last values again instead.
const MAX_OWED: usize = 1 << 16;

/// A tenant's changes since its last review.
pub struct Review {
    pub tenant: TenantId,
    /// That of the last of them.
    pub stamp: i64,
    /// When the last review's changes were complete.
    pub since: Timestamp,
    pub missed: Missed,
}

pub enum Missed {
    /// Perhaps some of these, which others have committed. Each has its stamp.
    Among(Vec<(i64, Entry)>),
    /// Perhaps anything, since the list is not complete. These sessions have commands waiting.
    Anything(Vec<SessionId>),
}

/// What a commit has touched.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Entry {
    Published(TopicPath),
    Changed(TopicPath),
    Queued(SessionId),
    Dismissed(SessionId),
}

impl<W, S: Copy + Default + Hash + Ord> Broker<W, S> {
    pub(in crate::broker) fn review(&mut self, reviews: Vec<Review>) {
        let overdue = |key: &Key| {
            let review = reviews.iter().find(|review| review.tenant == key.tenant)?;
            let (first, _) = self.replica.held.first(key)?;
            (first.stamp() <= review.stamp).then(|| Report::Release(key.clone(), review.stamp))
        };
        let releases: Vec<Report> = self.replica.held.keys().filter_map(overdue).collect();
        if !releases.is_empty() {
            self.reports.push_front(Report::Reviewed(reviews));
            return releases.into_iter().for_each(|release| self.reports.push_front(release));
        }
        for Review { tenant, stamp, since, missed } in reviews {
            // The database has gone back in time, as after a failover to a standby that was behind.
            if stamp < self.replica.floor(tenant) {
                self.replica.forget_tenant(tenant);
            }
            match missed {
                Missed::Among(entries) => self.check(tenant, entries, since),
                Missed::Anything(sessions) => {
                    self.doubt_topics(tenant);
                    self.stir_all(tenant, Some(since));
                    sessions.into_iter().for_each(|session| self.nudges.push(tenant, session));
                }
            }
            self.replica.floors.insert(tenant, stamp);
        }
        let floors = std::mem::take(&mut self.replica.floors);
        self.replica.keep_marks(|tenant, stamp| stamp > floors.get(&tenant).copied().unwrap_or(0));
        self.replica.floors = floors;
    }

    fn check(&mut self, tenant: TenantId, entries: Vec<(i64, Entry)>, since: Timestamp) {
        let (mut partitions, mut owes_all) = (BTreeSet::new(), false);
        for (stamp, entry) in entries {
            let (key, is_publish) = match entry {
                Entry::Published(path) => (Key { tenant, path }, true),
                Entry::Changed(path) => (Key { tenant, path }, false),
                Entry::Queued(session) => {
                    self.apply_commands(tenant, session, stamp);
                    continue;
                }
                Entry::Dismissed(session) => {
                    self.apply_dismissal(tenant, session, stamp);
                    continue;
                }
            };
            // Their followers read from the store anyway, so it is not worth knowing whether they have.
            partitions.extend(self.followed_partitions(&key).filter(|_| is_publish));
            let marks = self.replica.topics.get(&key).copied().unwrap_or_default();
            if (if is_publish { marks.heard } else { marks.configured }) >= Position(stamp, 0) {
                continue;
            }
            let is_stale =
                marks.loaded < stamp && (self.cache.peek(&key).is_some() || self.has_subscribers(&key));
            let is_owed = is_publish && !self.followers_lacking(&key, stamp, None).is_empty();
            self.replica.traffic.repaired += u64::from(is_stale || is_owed);
            if is_owed && self.replica.owed.len() < MAX_OWED {
                self.replica.owed.insert(key.clone());
                self.doubted.insert(key.clone());
            } else {
                owes_all |= is_owed;
            }
            if is_stale {
                self.read_again(key);
            }
        }
        partitions.into_iter().for_each(|partition| _ = self.stir_partition(tenant, partition));
        if owes_all {
            self.stir_all(tenant, Some(since));
        }
    }
}
