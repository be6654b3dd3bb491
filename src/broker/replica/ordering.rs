//! [`Replica`], which decides when each change, load and reconciliation is applied.
//!
//! The subscribers have to be notified of each change before the cache takes the next. So no method here applies more
//! than one change. If more are due, the method puts the next step at the front of the inbox, and the broker takes that
//! step once the events of this one have been polled.

use std::time::{Duration, Instant};

use foldhash::HashSet;

use super::{
    apply::Applier,
    held::{CommittedChange, HeldChanges, Origin},
    interests::{Interest, InterestChange, Interests},
    reconcile,
    watermarks::Watermarks,
};
use crate::{
    broker::{
        effect::Effect,
        error::BrokerError,
        job::{StoreJob, VersionedTopic},
        local::{Comparison, ForcedRelease, InboxEntry, LocalState, SubscriberId},
        position::Position,
        reconciliation::Reconciliation,
        record::Record,
        topic::TopicKey,
    },
    model::identity::TenantId,
    util::time::{Now, earliest},
};

/// How often the watermarks of all tenants are pruned. A reconciliation prunes them too, but a tenant that only reads
/// gets watermarks and no reconciliations.
const PRUNE_INTERVAL: Duration = Duration::from_secs(1);

/// The state that a broker needs only as a node of a cluster.
///
/// The broker passes it each change ([`Self::on_own_change`], [`Self::on_remote_change`]), each successful load
/// ([`Self::on_loaded`]) and each reconciliation ([`Self::reconcile`]), along with the [`LocalState`] that they are to
/// be applied to.
#[derive(Default)]
pub struct Replica<S> {
    is_active: bool,
    watermarks: Watermarks<S>,
    held: HeldChanges,
    interests: Interests,
    /// The topics with a publish that the subscribers of filters have missed. They get what the next load finds.
    missed_by_filters: HashSet<TopicKey>,
    /// When the watermarks are pruned next. [`Self::on_timeout`] sets this if there are any.
    next_pruning: Option<Instant>,
    counters: ReplicationCounters,
}

/// Counts the changes from other nodes since this node started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ReplicationCounters {
    /// The changes that other nodes have sent.
    pub received: u64,
    /// The received changes that affected no cached topic, subscriber or session on this node.
    pub unused: u64,
    /// The changes that affected this node, but that it missed and has learned of only from a reconciliation.
    pub repaired: u64,
}

impl<S: SubscriberId> Replica<S> {
    pub fn activate(&mut self) {
        self.is_active = true;
    }

    pub fn is_active(&self) -> bool {
        self.is_active
    }

    pub fn counters(&self) -> ReplicationCounters {
        self.counters
    }

    pub fn remove_tenant(&mut self, tenant: TenantId) {
        self.watermarks.remove_tenant(tenant);
    }

    /// Takes a change that this node has committed.
    pub fn on_own_change<W>(
        &mut self,
        local: &mut LocalState<W, S>,
        position: Position,
        effect: Effect,
        now: Now,
    ) {
        if let Effect::Published(published) = &effect {
            local.tenants.count_publish(published.key.tenant);
        }
        self.apply_or_hold(local, CommittedChange { position, effect, origin: Origin::ThisNode }, now);
    }

    /// Takes a change that another node has sent.
    pub fn on_remote_change<W>(
        &mut self,
        local: &mut LocalState<W, S>,
        position: Position,
        effect: Effect,
        now: Now,
    ) {
        self.counters.received += 1;
        // A reconciliation has dealt with the older changes, and their watermarks are gone.
        // If the tenant has no room for more watermarks, the change is dropped as if it had been lost. A later
        // reconciliation repairs that.
        let is_wanted = effect.tenant().is_some_and(|tenant| {
            position.commit_seq > self.watermarks.reconciled_through(tenant)
                && !self.watermarks.is_full(tenant)
        });
        if is_wanted {
            self.apply_or_hold(local, CommittedChange { position, effect, origin: Origin::OtherNode }, now);
        } else {
            self.counters.unused += 1;
        }
    }

    fn apply_or_hold<W>(&mut self, local: &mut LocalState<W, S>, change: CommittedChange, now: Now) {
        // Once a topic has a held change, all of its changes go through that queue, which sorts them.
        if let Some(key) = change.effect.key()
            && (self.held.first(key).is_some() || self.is_out_of_sequence(local, &change.effect))
        {
            let key = key.clone();
            self.held.push(&key, change, now.instant);
            // The new change may be the one that the others are waiting for.
            let forced = if self.held.is_full(key.tenant) { ForcedRelease::All } else { ForcedRelease::None };
            release_next(local, key, forced);
        } else {
            self.apply(local, change);
        }
    }

    /// Whether the effect is a publish that is out of sequence, and whose topic has a direct or a filter subscriber on
    /// this node. Applying it now would make that subscriber skip the publish before it.
    ///
    /// A version that is too low counts too. It may belong to a new topic of the same name, and then the removal of
    /// the old topic is still missing.
    fn is_out_of_sequence<W>(&self, local: &LocalState<W, S>, effect: &Effect) -> bool {
        let Effect::Published(published) = effect else { return false };
        let key = &published.key;
        let known_version = self.watermarks.known_version(key, &local.cache);
        let is_out_of_sequence = known_version.is_some_and(|known| published.topic.version != known + 1);
        is_out_of_sequence && (local.has_subscribers(key) || !local.notifier.feeds.matching(key).is_empty())
    }

    /// Applies the topic's first held change if it is due, and then puts a check of the next one at the front of the
    /// inbox.
    pub fn release_held<W>(
        &mut self,
        local: &mut LocalState<W, S>,
        key: TopicKey,
        forced: ForcedRelease,
        now: Now,
    ) {
        let Some(first) = self.held.first(&key) else { return };
        // If a later change or a load has already been applied, the missing publish no longer matters.
        let watermarks = self.watermarks.topic(&key).unwrap_or_default();
        let is_passed =
            first.position <= watermarks.delivered.max(Position::end_of_commit(watermarks.loaded));
        let is_due = forced.includes(first.position.commit_seq)
            || is_passed
            || !self.is_out_of_sequence(local, &first.effect);
        if is_due && let Some(change) = self.held.pop(&key, now.instant) {
            release_next(local, key, forced);
            self.apply(local, change);
        }
    }

    fn apply<W>(&mut self, local: &mut LocalState<W, S>, change: CommittedChange) {
        let origin = change.origin;
        let was_used = self.applier(local).apply_change(change);
        if !was_used && origin == Origin::OtherNode {
            self.counters.unused += 1;
        }
    }

    /// Takes a topic that the store has loaded.
    pub fn on_loaded<W>(
        &mut self,
        local: &mut LocalState<W, S>,
        key: TopicKey,
        loaded: VersionedTopic,
        now: Now,
    ) {
        // The held changes that the load includes come first, so that the subscribers still get each of their values.
        if self.held.has_change_through(&key, loaded.commit_seq) {
            let forced = ForcedRelease::Through(loaded.commit_seq);
            local.inbox.push_front(key.tenant, InboxEntry::LoadedVersioned(key.clone(), loaded));
            release_next(local, key, forced);
            return;
        }

        // A later change has overtaken the load. The cache has the newer state, unless that change has removed it.
        if self.watermarks.topic(&key).is_some_and(|watermarks| watermarks.newest() > loaded.commit_seq) {
            match local.cache.peek(&key).cloned() {
                Some(newer) => {
                    local.finish_load(&key, Ok(newer), now);
                    self.recheck_interest(|| Interest::Topic(key));
                }
                // The load's waiters stay registered, and get the answer to this job.
                None => local.requests.push_job(StoreJob::Load(key)),
            }
            return;
        }

        self.applier(local).apply_load(&key, loaded, now);
        self.recheck_interest(|| Interest::Topic(key.clone()));
        // The load may have brought the version that a held change was waiting for.
        release_next(local, key, ForcedRelease::None);
    }

    /// Begins to repair the changes of one tenant that this node has missed.
    pub fn reconcile<W>(&mut self, local: &mut LocalState<W, S>, reconciliation: Reconciliation) {
        // A change that is still held would look as if it had been missed. So those that the reconciliation covers
        // are applied first, and the reconciliation comes back after them.
        let Reconciliation { tenant, commit_seq, .. } = reconciliation;
        let keys = self.held.topics_with_change_through(tenant, commit_seq);
        if keys.is_empty() {
            return reconcile::begin(&mut self.applier(local), reconciliation);
        }
        local.inbox.push_front(tenant, InboxEntry::Reconcile(reconciliation));
        for key in keys {
            release_next(local, key, ForcedRelease::Through(commit_seq));
        }
    }

    /// Takes the next step of a reconciliation.
    pub fn compare_next<W>(
        &mut self,
        local: &mut LocalState<W, S>,
        tenant: TenantId,
        comparison: Comparison,
    ) {
        let is_repaired = reconcile::compare_next(&mut self.applier(local), tenant, comparison);
        self.counters.repaired += u64::from(is_repaired);
    }

    pub fn prune_watermarks(&mut self, tenant: TenantId) {
        self.watermarks.prune(tenant);
    }

    /// Returns when the next held change will have waited long enough, or the watermarks are to be pruned.
    pub fn deadline(&self) -> Option<Instant> {
        earliest(self.held.deadline(), self.next_pruning)
    }

    /// Stops waiting for the publishes that have not come in time, and queues the pruning of the watermarks if that is
    /// due.
    pub fn on_timeout<W>(&mut self, local: &mut LocalState<W, S>, now: Instant) {
        while let Some((key, first)) = self.held.next_overdue(now) {
            // The release goes to the back of the inbox, because the missing publish may be among the reports that are
            // already queued.
            let forced = ForcedRelease::Through(first.commit_seq);
            local.inbox.push_back(key.tenant, InboxEntry::ReleaseHeld { key, forced });
        }
        if self.next_pruning.take_if(|due| *due <= now).is_some() {
            for tenant in self.watermarks.tenants() {
                local.inbox.push_back(tenant, InboxEntry::PruneWatermarks);
            }
        }
        if self.watermarks.len() > 0 {
            self.next_pruning.get_or_insert(now + PRUNE_INTERVAL);
        }
    }

    /// Notes a read of the topic, and returns whether the cache may answer it.
    ///
    /// The cache may not answer while a change that this node has committed is still held. That change has been
    /// acknowledged to a device, which has to be able to read its own write.
    pub fn allows_cached_read(&mut self, key: &TopicKey) -> bool {
        self.interests.mark_read(key);
        !self.held.has_own_change(key)
    }

    /// Notes the last values that a subscriber of a filter is getting in a page.
    pub fn record_page(
        &mut self,
        tenant: TenantId,
        subscriber: S,
        records: &[Record],
    ) -> Result<(), BrokerError> {
        if self.is_active { self.watermarks.record_page(tenant, subscriber, records) } else { Ok(()) }
    }

    /// Notes that the node may have gained or lost an interest. `interest` is called only in a cluster.
    pub fn recheck_interest(&mut self, interest: impl FnOnce() -> Interest) {
        if self.is_active {
            self.interests.recheck(interest());
        }
    }

    pub fn has_unchecked_interests(&self) -> bool {
        self.interests.has_unchecked()
    }

    pub fn take_interest_changes<W>(
        &mut self,
        local: &mut LocalState<W, S>,
        limit: usize,
    ) -> Vec<InterestChange> {
        self.interests.take_changes(local, limit)
    }

    pub fn redeclare_interests(&mut self) {
        self.interests.redeclare_all();
    }

    /// Whether the replica keeps no watermark and no change, as it should once all is reconciled.
    #[cfg(test)]
    pub(super) fn is_drained(&self) -> bool {
        self.watermarks.len() == 0 && self.missed_by_filters.is_empty() && self.held.deadline().is_none()
    }

    fn applier<'a, W>(&'a mut self, local: &'a mut LocalState<W, S>) -> Applier<'a, W, S> {
        Applier {
            local,
            watermarks: &mut self.watermarks,
            interests: &mut self.interests,
            missed_by_filters: &mut self.missed_by_filters,
        }
    }
}

/// Puts an entry at the front of the tenant's inbox that releases the topic's first held change, if that is due.
fn release_next<W, S>(local: &mut LocalState<W, S>, key: TopicKey, forced: ForcedRelease) {
    local.inbox.push_front(key.tenant, InboxEntry::ReleaseHeld { key, forced });
}
