//! [`Broker`], the entry point of this module. Its methods pass each request from the API and each report from the
//! store on to `local` and `replica`.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use super::{
    effect::Effect,
    error::BrokerError,
    event::Event,
    job::{JobId, StoreJob, StoreReport},
    local::{self, Feed, InboxEntry, LocalState, SHORT_LIST, SubscriberId, TenantActivity},
    notification::Notification,
    query::Query,
    reconciliation::ChangeEntry,
    record::Record,
    replica::{Interest, InterestChange, Replica, ReplicationCounters},
    stream::{PartitionId, Streams},
    topic::{Topic, TopicKey, TopicState},
    write::{Change, Condition, ProduceBatch, Write, WriteOutcome, WriteResult},
};
use crate::{
    model::{identity::TenantId, limits::Limits, path::TopicPath},
    policy::{Action, Permit, Scope},
    util::{
        budget::Budget,
        time::{Now, earliest},
    },
};

/// The publish/subscribe state machine of one node.
///
/// The broker does no I/O. Its owner drives it in a loop:
/// 1. The API makes requests, such as [`Self::write`], [`Self::load`] and [`Self::subscribe`].
/// 2. The owner takes the work for the store from [`Self::take_jobs`] and [`Self::take_queries`].
/// 3. The store's answers come back through [`Self::queue_reports`], each tenant's in commit order.
/// 4. For each tenant that [`Self::next_woken_tenant`] names, [`Self::poll_event`] turns that tenant's reports into
///    events, which the owner hands to the sessions. The owner decides in which order it polls the tenants.
/// 5. The owner calls [`Self::on_timeout`] when [`Self::deadline`] has come.
///
/// The broker applies a tenant's report only after the owner has polled all events of that tenant's previous report. So
/// the cache, the answers to publishers and the notifications never disagree about the order of values, and no tenant's
/// answers wait for another tenant's notifications.
///
/// `W` is the *waiter*: a value that the caller passes with a request, and gets back in the event that answers it. `S`
/// identifies a subscriber.
pub struct Broker<W, S> {
    local: LocalState<W, S>,
    /// The replica puts the changes from all nodes in order. It is inactive unless the node has joined a cluster.
    replica: Replica<S>,
    pub commands: CommandCounters,
}

/// The numbers of commands that devices have answered and that full queues have dropped, since the node started. A
/// publish counts once for each actuator link that it was queued for.
#[derive(Clone, Copy, Debug, Default)]
pub struct CommandCounters {
    pub answered: u64,
    pub dropped: u64,
}

/// These methods create the broker and manage its tenants.
impl<W, S: SubscriberId> Broker<W, S> {
    /// Makes a broker without tenants, whose cache holds up to `cache_bytes`.
    pub fn new(cache_bytes: usize) -> Self {
        Self {
            local: LocalState::new(cache_bytes),
            replica: Replica::default(),
            commands: CommandCounters::default(),
        }
    }

    /// Adds a tenant, or updates its limits and streams.
    pub fn set_tenant(&mut self, id: TenantId, limits: Limits, streams: Arc<Streams>) {
        let streams_changed =
            self.local.tenants.streams(id).is_some_and(|old| old.version != streams.version);
        if streams_changed {
            self.local.inbox.invalidate_feeds_later(id);
        }
        self.local.tenants.set(id, limits, streams);
    }

    /// Forgets a tenant. Its subscriptions stay until the owner ends them.
    pub fn remove_tenant(&mut self, id: TenantId) {
        self.local.tenants.remove(id);
        self.local.cache.remove_tenant(id);
        self.replica.remove_tenant(id);
    }

    /// Schedules a reload of the tenant's topics, because another process, such as an operator's command, has changed
    /// them.
    pub fn invalidate_tenant(&mut self, id: TenantId) {
        self.local.requests.push_job(StoreJob::InvalidateTenant(id));
    }

    /// Like [`Self::invalidate_tenant`], for only the topics that `changes` names.
    pub fn invalidate_topics(&mut self, tenant: TenantId, changes: Vec<ChangeEntry>) {
        let mut effects = vec![];
        for change in changes {
            let has_new_value = matches!(change, ChangeEntry::Published(_));
            if let ChangeEntry::Published(path) | ChangeEntry::Changed(path) = change {
                effects.push(Effect::TopicStale { key: TopicKey { tenant, path }, has_new_value });
            }
        }
        // The effects pass through the writer, so they arrive after the reports of the loads that ran before the
        // change. None of those loads can then leave old data in the cache.
        self.local.requests.push_job(StoreJob::ReportAfterCommits(tenant, StoreReport::Effects(effects)));
    }

    pub fn streams(&self, id: TenantId) -> Result<Arc<Streams>, BrokerError> {
        self.local.tenants.streams(id).cloned().ok_or(BrokerError::NoStream)
    }

    /// Returns the size of the largest payload that the tenant's devices may send.
    pub fn max_payload(&self, id: TenantId) -> Result<usize, BrokerError> {
        Ok(self.local.tenants.limits(id)?.payload())
    }

    /// Returns the budget that the tenant's unfinished block-wise transfers are charged to.
    pub fn transfer_budget(&self, id: TenantId) -> Result<&Budget, BrokerError> {
        Ok(&self.local.tenants.budgets(id)?.transfers)
    }

    /// Returns the budget that values and listings are charged to while they wait for the tenant's devices.
    pub fn outgoing_budget(&self, id: TenantId) -> Result<&Budget, BrokerError> {
        Ok(&self.local.tenants.budgets(id)?.outgoing)
    }
}

/// These methods submit requests to the store. If one returns an error, its request has not been queued, and no event
/// follows for its waiter.
impl<W, S: SubscriberId> Broker<W, S> {
    /// Queues a change to the permit's topic. The answer is an [`Event::Written`], which comes after the commit.
    pub fn write(
        &mut self,
        permit: Permit,
        mut change: Change,
        condition: Condition,
        waiter: W,
        now: Instant,
    ) -> Result<(), BrokerError> {
        if permit.action() != change.action() {
            return Err(BrokerError::Denied(change.action()));
        }
        let admission = self.local.tenants.admit_write(&permit, &change, now)?;
        // This may verify a signature. It comes after the rate limits, so that they bound that work too.
        change.check_sealing(&permit)?;

        let tenant = permit.tenant();
        let fetches_command = change.fetches_command();
        let write = Write { permit, change, condition, limits: admission.limits, streams: admission.streams };
        let job = self.local.requests.submit_write(write, waiter, admission.lease);
        if fetches_command {
            self.local.notifier.commands.start_fetch(tenant, job);
        }
        Ok(())
    }

    /// Queues a Kafka batch, and returns how long its producer is to be throttled. The answer is an [`Event::Written`].
    ///
    /// A batch may hold more publishes than a rate limit allows at once. So it passes if a single publish would, and
    /// its other publishes are charged afterwards.
    pub fn produce(&mut self, batch: ProduceBatch, waiter: W, now: Instant) -> Result<Duration, BrokerError> {
        let (first, others) = batch.writes().split_first().ok_or(BrokerError::NotFound)?;
        let permit = first.permit.clone();
        let other_publishes = others.len() as u32;
        let tenant = permit.tenant();
        let device = permit.device();
        self.write(permit, Change::Produce(Box::new(batch)), Condition::default(), waiter, now)?;
        self.local.tenants.overdraw_rates(tenant, device, other_publishes, now)
    }

    /// Returns the state of the permit's topic from the cache. On `None` the caller has to [`load`](Self::load) it.
    pub fn cached_topic(&mut self, permit: &Permit, now: Now) -> Option<TopicState> {
        let key = TopicKey::of(permit);
        if self.is_clustered() && !self.replica.allows_cached_read(&key) {
            return None;
        }
        let state = self.local.cache.get(&key)?;
        Some(state.filter(|topic| !topic.has_expired(now.wall)))
    }

    /// Asks the store for the permit's topic. The answer is an [`Event::Loaded`].
    pub fn load(&mut self, permit: &Permit, waiter: W) -> Result<(), BrokerError> {
        let lease = self.local.tenants.admit_read(permit.tenant())?;
        let key = TopicKey::of(permit);
        self.replica.recheck_interest(|| Interest::Topic(key.clone()));
        self.local.requests.submit_load(key, waiter, lease);
        Ok(())
    }

    /// Asks the store for a listing, a page of records or a cursor. The answer is an [`Event::QueryFinished`].
    pub fn query(&mut self, query: Query, waiter: W) -> Result<(), BrokerError> {
        if let Query::Search(search) = &query
            && search.permit.action() != Action::Discover
        {
            return Err(BrokerError::Denied(Action::Discover));
        }
        let lease = self.local.tenants.admit_read(query.tenant())?;
        self.local.requests.submit_query(query, waiter, lease);
        Ok(())
    }
}

/// These methods add and remove subscriptions to topics and feeds.
impl<W, S: SubscriberId> Broker<W, S> {
    /// Whether the `max_subscribers` setting of the permit's topic leaves room for one more subscriber.
    pub fn accepts_subscriber(&mut self, permit: &Permit, topic: &Topic) -> bool {
        match topic.settings().max_subscribers {
            Some(limit) => self.local.notifier.topics.count(&TopicKey::of(permit)) < limit,
            None => true,
        }
    }

    /// Subscribes to the permit's topic, whose changes then come as [`Event::Notify`].
    ///
    /// Returns the topic's path for the caller to keep. It is the cache's copy if there is one, so that all
    /// subscribers of a topic share one allocation.
    pub fn subscribe(&mut self, permit: &Permit, subscriber: S) -> TopicPath {
        let key = self.local.cache.shared_key(TopicKey::of(permit));
        if permit.action() == Action::Subscribe && self.local.notifier.topics.insert(&key, subscriber) {
            self.local.tenants.count_subscription(key.tenant);
            self.replica.recheck_interest(|| Interest::Topic(key.clone()));
        }
        key.path
    }

    /// Restores a subscription from before a restart. The topic is read again, so the subscriber gets what it missed.
    pub fn resubscribe(&mut self, permit: &Permit, subscriber: S) {
        self.subscribe(permit, subscriber);
        self.local.repairs.mark_stale(TopicKey::of(permit));
    }

    pub fn unsubscribe(&mut self, key: TopicKey, subscriber: S) {
        if self.local.notifier.topics.remove(&key, subscriber) {
            self.local.tenants.uncount_subscription(key.tenant);
            self.replica.recheck_interest(|| Interest::Topic(key));
        }
    }

    /// Subscribes to a feed: to the partition if one is given, and otherwise to the scope's filter.
    ///
    /// A partition needs a scope for `replay`, and a filter needs one for `subscribe`.
    pub fn subscribe_feed(&mut self, scope: &Scope, partition: Option<PartitionId>, subscriber: S) {
        let tenant = scope.tenant();
        if !self.local.tenants.contains(tenant) {
            return;
        }
        let feeds = &mut self.local.notifier.feeds;
        let is_new = match (scope.action(), partition) {
            (Action::Replay, Some(partition)) => feeds.insert_partition(tenant, partition, subscriber),
            (Action::Subscribe, None) => feeds.insert_filter(tenant, scope.filter(), subscriber),
            _ => false,
        };
        if is_new {
            self.local.tenants.count_subscription(tenant);
        }
        self.replica.recheck_interest(|| match partition {
            Some(partition) => Interest::Feed(tenant, Feed::Partition(partition)),
            None => Interest::Feed(tenant, Feed::Filter(scope.filter().clone())),
        });
    }

    pub fn unsubscribe_feed(&mut self, tenant: TenantId, feed: &Feed, subscriber: S) {
        self.replica.recheck_interest(|| Interest::Feed(tenant, feed.clone()));
        if self.local.notifier.feeds.remove(tenant, feed, subscriber) {
            self.local.tenants.uncount_subscription(tenant);
        }
    }
}

/// These methods hand work to the store, and turn the store's reports into events.
impl<W, S: SubscriberId> Broker<W, S> {
    /// Returns the jobs for the store's writer, in the order in which it has to get them.
    pub fn take_jobs(&mut self) -> Vec<StoreJob> {
        self.local.requests.take_jobs()
    }

    /// Returns the queries for the store. Each is to be answered by a [`StoreReport::QueryFinished`] with its id.
    pub fn take_queries(&mut self) -> Vec<(JobId, Query)> {
        self.local.requests.take_queries()
    }

    /// Queues reports, which take effect as [`Self::poll_event`] reaches them. The owner calls this only while
    /// [`Self::accepts_reports`] holds.
    pub fn queue_reports(&mut self, reports: Vec<StoreReport>) {
        local::queue_reports(reports, &self.local.requests, &mut self.local.inbox);
    }

    /// Whether there is room for more reports. One tenant cannot make this false, because the broker replaces a
    /// tenant's reports with smaller ones once too many bytes of them are waiting.
    pub fn accepts_reports(&self) -> bool {
        !self.local.inbox.is_full()
    }

    /// Returns a tenant that had no work for [`Self::poll_event`], and has some now. The owner has to poll it for as
    /// long as [`Self::has_events_of`] holds, since it is not returned again before that.
    pub fn next_woken_tenant(&mut self) -> Option<TenantId> {
        self.local.inbox.next_woken()
    }

    /// Whether [`Self::poll_event`] has work to do for any tenant.
    pub fn has_events(&self) -> bool {
        !self.local.inbox.is_empty()
    }

    /// Whether [`Self::poll_event`] has work to do for this tenant. That work may turn out to produce no event.
    pub fn has_events_of(&self, tenant: TenantId) -> bool {
        // Events are queued only while an inbox entry is applied, and the inbox keeps the tenant until `poll_event`
        // finds neither an event nor an entry. So the notifier's queues need no check of their own.
        self.local.inbox.contains(tenant)
    }

    /// Takes one short step of the tenant's work, and returns the next event if there is one. The caller has to act on
    /// the event before it calls this again.
    pub fn poll_event(&mut self, tenant: TenantId, now: Now) -> Option<Event<W, S>> {
        let mut event = self.local.notifier.poll(tenant);
        if event.is_none() {
            let entry = self.local.inbox.pop(tenant)?;
            self.apply_entry(tenant, entry, now);
            event = self.local.notifier.poll(tenant);
        }
        if event.is_some() {
            self.local.inbox.count_event(tenant);
        }
        event
    }

    /// Whether the tenant's oldest waiting report has been held up by a large number of the tenant's own events.
    pub fn is_lagging(&self, tenant: TenantId) -> bool {
        self.local.inbox.is_lagging(tenant)
    }

    /// Returns when [`Self::on_timeout`] is due.
    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        if self.local.cache.has_discarded() {
            return Some(now);
        }
        earliest(self.local.repairs.deadline(now), self.replica.deadline())
    }

    /// Schedules the out-of-order changes whose wait in the replica has timed out, and starts to reload stale topics.
    /// It also frees some of the cache entries that were discarded when all of a tenant's topics were dropped.
    pub fn on_timeout(&mut self, now: Instant) {
        self.local.cache.free_discarded();
        self.replica.on_timeout(&mut self.local, now);
        while let Some(key) = self.local.repairs.start_next(&self.local.notifier.topics, now) {
            self.local.requests.submit_load_without_waiter(key);
        }
    }

    fn apply_entry(&mut self, tenant: TenantId, entry: InboxEntry, now: Now) {
        let local = &mut self.local;
        match entry {
            InboxEntry::Written(job, result) => self.finish_write(tenant, job, result, now),
            InboxEntry::Loaded(key, loaded) => {
                local.finish_load(&key, loaded, now);
                self.replica.recheck_interest(|| Interest::Topic(key));
            }
            InboxEntry::QueryFinished(job, result) => {
                if let Some(waiter) = local.requests.finish(job) {
                    local.notifier.send(tenant, Event::QueryFinished(waiter, result));
                }
            }
            InboxEntry::Effects(mut effects) => {
                if let Some(effect) = effects.next() {
                    local.inbox.push_front(tenant, InboxEntry::Effects(effects));
                    self.apply_effect(effect, now);
                }
            }
            InboxEntry::InvalidateFeeds => local.notifier.invalidate_feeds(tenant, None),
            InboxEntry::RemoteChange { position, effect } => {
                self.replica.on_remote_change(local, position, *effect, now)
            }
            InboxEntry::LoadedVersioned(key, loaded) => self.replica.on_loaded(local, key, loaded, now),
            InboxEntry::Reconcile(reconciliation) => self.replica.reconcile(local, reconciliation),
            InboxEntry::Compare(comparison) => self.replica.compare_next(local, tenant, comparison),
            InboxEntry::ReleaseHeld { key, forced } => self.replica.release_held(local, key, forced, now),
            InboxEntry::PruneWatermarks => self.replica.prune_watermarks(tenant),
        }
    }

    /// Answers a write's waiter, and applies the write's effects.
    fn finish_write(&mut self, tenant: TenantId, job: JobId, result: WriteResult, now: Now) {
        let WriteResult { outcome, effects } = result;
        let takes_steps = match outcome {
            // A Kafka batch may publish to one topic many times, but the subscribers have to be notified of each
            // publish before the cache takes the next.
            Ok(WriteOutcome::Produced { .. }) => !effects.is_empty(),
            Ok(WriteOutcome::Removed) => effects.len() > SHORT_LIST,
            _ => false,
        };
        if takes_steps {
            // The answer comes after the last effect, so that the client cannot then read from the cache a value that
            // its own write has replaced or removed.
            let answer = InboxEntry::Written(job, WriteResult { outcome, effects: vec![] });
            self.local.inbox.push_front(tenant, answer);
            self.local.inbox.push_front(tenant, InboxEntry::Effects(effects.into_iter()));
            return;
        }
        self.local.notifier.commands.finish_fetch(job);
        if let Some(waiter) = self.local.requests.finish(job) {
            self.local.notifier.send(tenant, Event::Written(waiter, outcome));
        }
        for effect in effects {
            self.apply_effect(effect, now);
        }
    }

    /// Applies an effect that this node's store has reported.
    ///
    /// In a cluster, the effects that concern other nodes too come wrapped in [`Effect::Ordered`], and the replica
    /// applies them in commit order.
    fn apply_effect(&mut self, effect: Effect, now: Now) {
        let local = &mut self.local;
        match effect {
            Effect::Ordered { position, effect } => self.replica.on_own_change(local, position, *effect, now),
            Effect::Published(published) => {
                let key = &published.key;
                local.tenants.count_publish(key.tenant);
                local.cache.insert(key.clone(), Some(published.topic.clone()));
                let filter_subscribers = local.notifier.feeds.matching(key);
                local.notifier.send_record(key.tenant, filter_subscribers, || published.record());
                local.notify(key, || published.notification());
            }
            Effect::RecordsAppended(tenant, partition) => {
                local.notifier.invalidate_partition(tenant, partition)
            }
            Effect::Configured(key) => local.cache.remove(&key),
            Effect::Removed(key) => {
                local.cache.remove(&key);
                local.notify(&key, || Notification::Gone);
            }
            Effect::SubscriberLimitSet { key, max_subscribers } => {
                local.notifier.enforce_limit(key, max_subscribers)
            }
            Effect::CommandsQueued { tenant, sessions } => {
                for session in sessions {
                    local.notifier.commands.push(tenant, session);
                }
            }
            Effect::CommandsDropped { count } => self.commands.dropped += count,
            // The session learns of its registration from the answer to its own write.
            Effect::Registered(..) => {}
            Effect::Unregistered(tenant, session) => {
                local.notifier.send(tenant, Event::Unregistered(session))
            }
            Effect::CommitUnknown(key) => local.handle_unknown_commit(key),
            Effect::TopicStale { key, has_new_value } => local.handle_stale_topic(key, has_new_value),
            Effect::TenantStale(tenant) => {
                local.invalidate_all_topics(tenant);
                local.inbox.invalidate_feeds_later(tenant);
            }
        }
    }
}

/// These methods matter only on a node of a cluster.
impl<W, S: SubscriberId> Broker<W, S> {
    /// Makes the broker one node of a cluster. This has to come before the first request.
    pub fn join_cluster(&mut self) {
        self.replica.activate();
        self.local.cache.track_removals();
    }

    pub fn is_clustered(&self) -> bool {
        self.replica.is_active()
    }

    /// Notes that a feed subscriber is getting these last values from the store, so that it gets none of the older
    /// publishes that may still be on their way from other nodes.
    pub fn record_page_watermarks(
        &mut self,
        tenant: TenantId,
        subscriber: S,
        records: &[Record],
    ) -> Result<(), BrokerError> {
        self.replica.record_page(tenant, subscriber, records)
    }

    /// Whether [`Self::take_interest_changes`] has any [`Interest`] left to check.
    pub fn has_interest_changes(&self) -> bool {
        self.replica.has_unchecked_interests() || self.local.cache.has_removals()
    }

    /// Checks up to `limit` interests, and returns those that this node has gained or lost. An interest is a topic or a
    /// feed whose changes the node has to subscribe to in NATS.
    pub fn take_interest_changes(&mut self, limit: usize) -> Vec<InterestChange> {
        self.replica.take_interest_changes(&mut self.local, limit)
    }

    /// Makes [`Self::take_interest_changes`] return all interests again, because a new NATS connection starts without
    /// subscriptions.
    pub fn redeclare_interests(&mut self) {
        self.replica.redeclare_interests();
    }
}

/// These methods return figures for the metrics. The counters start at zero when the node starts.
impl<W, S: SubscriberId> Broker<W, S> {
    pub fn tenant_activity(&self) -> impl Iterator<Item = (TenantId, TenantActivity)> {
        self.local.tenants.activity()
    }

    /// Returns how many publishes this node has committed, including those of tenants that have been removed.
    pub fn publish_count(&self) -> u64 {
        self.local.tenants.total_publishes()
    }

    pub fn subscription_count(&self) -> usize {
        self.tenant_activity().map(|(_, activity)| activity.subscriptions as usize).sum()
    }

    pub fn cache_bytes(&self) -> usize {
        self.local.cache.bytes()
    }

    /// Returns how many requests are waiting for the store.
    pub fn waiting_count(&self) -> usize {
        self.local.requests.waiting_count()
    }

    pub fn replication_counters(&self) -> ReplicationCounters {
        self.replica.counters()
    }
}

/// The replica's model tests evict topics from the cache, and check that nothing is left behind.
#[cfg(test)]
impl<W, S> Broker<W, S> {
    pub(super) fn local_mut(&mut self) -> &mut LocalState<W, S> {
        &mut self.local
    }

    pub(super) fn replica(&self) -> &Replica<S> {
        &self.replica
    }
}
