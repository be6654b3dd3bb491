//! Compares the entries of the `changes` table with the watermarks, and repairs what this node has missed.

use std::collections::BTreeSet;

use super::apply::Applier;
use crate::{
    broker::{
        local::SubscriberId,
        position::Position,
        reconciliation::{ChangeEntry, ListedChange, MissedChanges, Reconciliation},
        stream::PartitionId,
        topic::TopicKey,
    },
    model::identity::TenantId,
    util::time::Timestamp,
};

/// The most topics that wait to be loaded for the subscribers of filters. Past this, those subscribers are invalidated
/// instead, and read their last values from the store themselves.
const MAX_MISSED_BY_FILTERS: usize = 1 << 16;

/// Reconciles one tenant, and returns how many missed changes concerned a topic that is cached or subscribed to here.
///
/// The caller must have applied the held changes that the reconciliation covers.
pub fn reconcile_tenant<W, S: SubscriberId>(
    applier: &mut Applier<'_, W, S>,
    reconciliation: Reconciliation,
) -> u64 {
    let Reconciliation { tenant, commit_seq, since, missed } = reconciliation;
    // The database has gone back in time, as after a failover to a standby that was behind. Its commit sequence numbers
    // will be used again, so the old watermarks would hide new changes.
    if commit_seq < applier.watermarks.reconciled_through(tenant) {
        applier.watermarks.remove_tenant(tenant);
    }
    let repaired = match missed {
        MissedChanges::Listed(changes) => {
            let mut comparison = Comparison::new(applier, tenant);
            for change in changes {
                comparison.check(change);
            }
            comparison.finish(since)
        }
        MissedChanges::Unknown { sessions_with_commands } => {
            applier.local.invalidate_all_topics(tenant);
            applier.local.notifier.invalidate_feeds(tenant, Some(since));
            for session in sessions_with_commands {
                applier.local.notifier.commands.push(tenant, session);
            }
            0
        }
    };
    applier.watermarks.set_reconciled_through(tenant, commit_seq);
    repaired
}

/// One pass through a tenant's list of changes. It gathers the invalidations of feeds, so that each is sent once.
struct Comparison<'a, 'state, W, S> {
    applier: &'a mut Applier<'state, W, S>,
    tenant: TenantId,
    /// The partitions that the listed publishes were appended to.
    partitions: BTreeSet<PartitionId>,
    /// Whether a missed publish could not be recorded because [`MAX_MISSED_BY_FILTERS`] was reached.
    has_overflowed: bool,
    repaired: u64,
}

impl<'a, 'state, W, S: SubscriberId> Comparison<'a, 'state, W, S> {
    fn new(applier: &'a mut Applier<'state, W, S>, tenant: TenantId) -> Self {
        Self { applier, tenant, partitions: BTreeSet::new(), has_overflowed: false, repaired: 0 }
    }

    fn check(&mut self, change: ListedChange) {
        let ListedChange { commit_seq, entry } = change;
        let tenant = self.tenant;
        match entry {
            ChangeEntry::Published(path) => self.check_publish(TopicKey { tenant, path }, commit_seq),
            ChangeEntry::Changed(path) => self.check_other_change(TopicKey { tenant, path }, commit_seq),
            // These two entries carry as much as the NATS messages that they stand for, so they are applied in the same
            // way.
            ChangeEntry::Queued(session) => {
                self.applier.apply_commands(tenant, session, commit_seq);
            }
            ChangeEntry::Unregistered(session) => {
                self.applier.apply_unregistration(tenant, session, commit_seq);
            }
        }
    }

    fn check_publish(&mut self, key: TopicKey, commit_seq: i64) {
        // The subscribers of a partition read by offset from the store, so a needless invalidation does no harm. They
        // get one whether or not the message about this publish has arrived.
        let local = &self.applier.local;
        if local.notifier.feeds.has_partition_subscribers(key.tenant)
            && let Some(streams) = local.tenants.streams(key.tenant)
        {
            self.partitions.extend(streams.partitions_of(&key.path));
        }

        let watermarks = self.applier.watermarks.topic(&key).unwrap_or_default();
        // The commit's last change to the topic, or a later one, has arrived.
        if watermarks.delivered >= Position::end_of_commit(commit_seq) {
            return;
        }
        let is_stale = watermarks.loaded < commit_seq && self.is_cached_or_subscribed(&key);
        let is_missed_by_filters =
            !self.applier.filter_subscribers_lacking(&key, commit_seq, None).is_empty();
        if is_stale || is_missed_by_filters {
            self.repaired += 1;
        }
        if is_missed_by_filters {
            if self.applier.missed_by_filters.len() < MAX_MISSED_BY_FILTERS {
                self.applier.missed_by_filters.insert(key.clone());
                self.applier.local.repairs.mark_stale(key.clone());
            } else {
                self.has_overflowed = true;
            }
        }
        if is_stale {
            self.applier.local.invalidate_topic(key);
        }
    }

    /// Checks a creation, a configuration or a removal. The subscribers of filters are not told of those.
    fn check_other_change(&mut self, key: TopicKey, commit_seq: i64) {
        let watermarks = self.applier.watermarks.topic(&key).unwrap_or_default();
        let has_arrived = watermarks.configured >= Position::end_of_commit(commit_seq);
        if !has_arrived && watermarks.loaded < commit_seq && self.is_cached_or_subscribed(&key) {
            self.repaired += 1;
            self.applier.local.invalidate_topic(key);
        }
    }

    fn is_cached_or_subscribed(&self, key: &TopicKey) -> bool {
        self.applier.local.cache.contains(key) || self.applier.local.has_subscribers(key)
    }

    /// Sends the gathered invalidations, and returns the number of repaired changes. The list began at `since`.
    fn finish(self, since: Timestamp) -> u64 {
        let notifier = &mut self.applier.local.notifier;
        for partition in self.partitions {
            notifier.invalidate_partition(self.tenant, partition);
        }
        if self.has_overflowed {
            notifier.invalidate_feeds(self.tenant, Some(since));
        }
        self.repaired
    }
}
