//! Compares the entries of the `changes` table with the watermarks, and repairs what this node has missed.

use std::collections::BTreeSet;

use super::apply::Applier;
use crate::{
    broker::{
        local::{Comparison, InboxEntry, SubscriberId},
        position::Position,
        reconciliation::{ChangeEntry, ListedChange, MissedChanges, Reconciliation},
        topic::TopicKey,
    },
    model::identity::TenantId,
};

/// The most topics that wait to be loaded for the subscribers of filters. Past this, those subscribers are invalidated
/// instead, and read their last values from the store themselves.
const MAX_MISSED_BY_FILTERS: usize = 1 << 16;

/// Begins a reconciliation. If it has a list of changes, [`compare_next`] goes through that in later steps.
///
/// The caller must have applied the held changes that the reconciliation covers.
pub fn begin<W, S: SubscriberId>(applier: &mut Applier<'_, W, S>, reconciliation: Reconciliation) {
    let Reconciliation { tenant, commit_seq, since, missed } = reconciliation;
    // The database has gone back in time, as after a failover to a standby that was behind. Its commit sequence numbers
    // will be used again, so the old watermarks would hide new changes.
    if commit_seq < applier.watermarks.reconciled_through(tenant) {
        applier.watermarks.remove_tenant(tenant);
    }
    match missed {
        MissedChanges::Listed(changes) => {
            let comparison = Comparison {
                remaining: changes.into_iter(),
                commit_seq,
                since,
                partitions: BTreeSet::new(),
                has_overflowed: false,
            };
            applier.local.inbox.push_front(tenant, InboxEntry::Compare(comparison));
        }
        MissedChanges::Unknown { sessions_with_commands } => {
            applier.local.invalidate_all_topics(tenant);
            applier.local.notifier.invalidate_feeds(tenant, Some(since));
            for session in sessions_with_commands {
                applier.local.notifier.commands.push(tenant, session);
            }
            applier.watermarks.set_reconciled_through(tenant, commit_seq);
        }
    }
}

/// Checks the next change of a reconciliation's list, or ends the reconciliation if none is left. Returns whether the
/// change was missed, and concerns a topic that is cached or subscribed to here.
pub fn compare_next<W, S: SubscriberId>(
    applier: &mut Applier<'_, W, S>,
    tenant: TenantId,
    mut comparison: Comparison,
) -> bool {
    let Some(change) = comparison.remaining.next() else {
        for partition in comparison.partitions {
            applier.local.notifier.invalidate_partition(tenant, partition);
        }
        if comparison.has_overflowed {
            applier.local.notifier.invalidate_feeds(tenant, Some(comparison.since));
        }
        applier.watermarks.set_reconciled_through(tenant, comparison.commit_seq);
        return false;
    };
    let mut check = ChangeCheck { applier, tenant, comparison: &mut comparison, is_repaired: false };
    check.check(change);
    let is_repaired = check.is_repaired;
    applier.local.inbox.push_front(tenant, InboxEntry::Compare(comparison));
    is_repaired
}

/// The comparison of one listed change with the watermarks.
struct ChangeCheck<'a, 'state, W, S> {
    applier: &'a mut Applier<'state, W, S>,
    tenant: TenantId,
    comparison: &'a mut Comparison,
    is_repaired: bool,
}

impl<W, S: SubscriberId> ChangeCheck<'_, '_, W, S> {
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
            self.comparison.partitions.extend(streams.partitions_of(&key.path));
        }

        let watermarks = self.applier.watermarks.topic(&key).unwrap_or_default();
        // The commit's last change to the topic, or a later one, has arrived.
        if watermarks.delivered >= Position::end_of_commit(commit_seq) {
            return;
        }
        let is_stale = watermarks.loaded < commit_seq && self.is_cached_or_subscribed(&key);
        let is_missed_by_filters =
            !self.applier.filter_subscribers_lacking(&key, commit_seq, None).is_empty();
        self.is_repaired = is_stale || is_missed_by_filters;
        if is_missed_by_filters {
            if self.applier.missed_by_filters.len() < MAX_MISSED_BY_FILTERS {
                self.applier.missed_by_filters.insert(key.clone());
                self.applier.local.repairs.mark_stale(key.clone());
            } else {
                self.comparison.has_overflowed = true;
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
            self.is_repaired = true;
            self.applier.local.invalidate_topic(key);
        }
    }

    fn is_cached_or_subscribed(&self, key: &TopicKey) -> bool {
        self.applier.local.cache.contains(key) || self.applier.local.has_subscribers(key)
    }
}
