//! Checks what has arrived against the store's list of changes, and repairs the difference.

use std::{collections::BTreeSet, hash::Hash};

use super::Position;
use crate::{
    broker::{Broker, ChangeEntry, MissedChanges, Reconciliation, StoreReport, TopicKey},
    model::identity::TenantId,
    util::time::Timestamp,
};

/// Past this many topics that followers are owed, they read all their last values again instead.
const MAX_OWED: usize = 1 << 16;

impl<W, S: Copy + Default + Hash + Ord> Broker<W, S> {
    pub(in crate::broker) fn review(&mut self, reviews: Vec<Reconciliation>) {
        let overdue = |key: &TopicKey| {
            let review = reviews.iter().find(|review| review.tenant == key.tenant)?;
            let (first, _) = self.replica.held.first(key)?;
            (first.commit_seq() <= review.commit_seq)
                .then(|| StoreReport::Release(key.clone(), review.commit_seq))
        };
        let releases: Vec<StoreReport> = self.replica.held.keys().filter_map(overdue).collect();
        if !releases.is_empty() {
            self.reports.push_front(StoreReport::Reconciled(reviews));
            return releases.into_iter().for_each(|release| self.reports.push_front(release));
        }
        for Reconciliation { tenant, commit_seq, since, missed } in reviews {
            // The database has gone back in time, as after a failover to a standby that was behind.
            if commit_seq < self.replica.floor(tenant) {
                self.replica.forget_tenant(tenant);
            }
            match missed {
                MissedChanges::Among(entries) => self.check(tenant, entries, since),
                MissedChanges::Anything(sessions) => {
                    self.doubt_topics(tenant);
                    self.stir_all(tenant, Some(since));
                    sessions.into_iter().for_each(|session| self.nudges.push(tenant, session));
                }
            }
            self.replica.floors.insert(tenant, commit_seq);
        }
        let floors = std::mem::take(&mut self.replica.floors);
        self.replica.keep_marks(|tenant, commit_seq| commit_seq > floors.get(&tenant).copied().unwrap_or(0));
        self.replica.floors = floors;
    }

    fn check(&mut self, tenant: TenantId, entries: Vec<(i64, ChangeEntry)>, since: Timestamp) {
        let (mut partitions, mut owes_all) = (BTreeSet::new(), false);
        for (commit_seq, entry) in entries {
            let (key, is_publish) = match entry {
                ChangeEntry::Published(path) => (TopicKey { tenant, path }, true),
                ChangeEntry::Changed(path) => (TopicKey { tenant, path }, false),
                ChangeEntry::Queued(session) => {
                    self.apply_commands(tenant, session, commit_seq);
                    continue;
                }
                ChangeEntry::Unregistered(session) => {
                    self.apply_dismissal(tenant, session, commit_seq);
                    continue;
                }
            };
            // Their followers read from the store anyway, so it is not worth knowing whether they have.
            partitions.extend(self.followed_partitions(&key).filter(|_| is_publish));
            let marks = self.replica.topics.get(&key).copied().unwrap_or_default();
            if (if is_publish { marks.heard } else { marks.configured }) >= Position(commit_seq, 0) {
                continue;
            }
            let is_stale =
                marks.loaded < commit_seq && (self.cache.peek(&key).is_some() || self.has_subscribers(&key));
            let is_owed = is_publish && !self.followers_lacking(&key, commit_seq, None).is_empty();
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
