//! Topics, values, lifetimes, subscriptions and quotas, with no wire format and no I/O.
//!
//! Calls that need the store queue a [`StoreJob`]. The store's [`StoreReport`]s come back in commit order, and each
//! is turned into [`Event`]s only when those of the one before are used up. So the cache, the answers to
//! publishers and the notifications never disagree about the order of values.

mod cursor;
mod directory;
mod effect;
mod error;
mod event;
mod events;
mod job;
mod local;
mod notification;
mod position;
mod query;
mod reconciliation;
mod record;
mod replica;
mod stream;
mod topic;
mod write;

use std::{
    collections::{BTreeSet, VecDeque},
    hash::Hash,
    sync::Arc,
    time::{Duration, Instant},
};

use foldhash::{HashMap, HashMapExt};

pub use self::{
    cursor::{Cursor, MAX_CURSORS, cursor_filter, cursor_topic},
    directory::{
        Attributes, Binding, BindingKind, Command, CommandId, DIRECTORY, DirectoryOp, MAX_LINKS_TO_TOPIC,
        QUEUE_LENGTH, Registration, RegistrationParams, TRANSIENT_SECONDS,
    },
    effect::{Effect, Published},
    error::BrokerError,
    event::Event,
    job::{JobId, StoreJob, StoreReport, VersionedTopic},
    local::feeds::Feed,
    notification::{Notification, TopicNotification},
    position::Position,
    query::{
        CursorOp, Depth, Listing, Page, PageSize, Query, QueryResult, RegistrationSearch, RenderTopic,
        Search, SearchKind, Start,
    },
    reconciliation::{ChangeEntry, MissedChanges, Reconciliation},
    record::Record,
    replica::{Interest, ReplicationCounters},
    stream::{MAX_LOGGED_BYTES, MAX_LOGGED_RECORDS, MAX_STREAMS, PartitionId, Stream, Streams},
    topic::{Tag, Topic, TopicKey, TopicSettings, TopicState, Value},
    write::{
        Change, Condition, Configuration, ConfigureMode, NewCommand, NewRecord, ProduceBatch, Producer,
        ProducerSequence, Properties, Publication, RemovalScope, StoredBatch, Usage, Write, WriteError,
        WriteOutcome, WriteResult, WriteSet,
    },
};
use self::{
    events::Queued,
    local::{cache::Cache, feeds::FeedSubscribers, pending_commands::PendingCommands},
    replica::Replica,
};
use crate::{
    model::{
        identity::{DeviceId, TenantId},
        limits::Limits,
        path::TopicPath,
    },
    policy::{Action, Permit},
    util::{
        budget::{Budget, Lease},
        rate::RateLimiter,
        time::Now,
    },
};

/// The bytes that requests waiting for the store may hold, as many again for unfinished uploads, and four
/// times as many for what is on its way to devices.
const BUDGET: usize = 256 << 20;
/// One tenant's share of each.
const TENANT_BUDGET: usize = 64 << 20;
/// What a waiting request is charged besides its payload. It bounds a tenant to 8,192 of them.
const REQUEST_COST: usize = 8 << 10;
/// How often the rates of devices that have gone quiet are forgotten.
const RATE_SWEEP: Duration = Duration::from_secs(10);

/// `W` says who waits for the store, and `S` names a subscriber. The default `S` sorts before all others.
pub struct Broker<W, S> {
    tenants: HashMap<TenantId, Tenant<S>>,
    cache: Cache,
    subscriptions: BTreeSet<(TopicKey, S)>,
    /// How many subscribers those topics have whose number was asked for.
    audiences: HashMap<TopicKey, u64>,
    device_rates: HashMap<DeviceId, RateLimiter>,
    next_rate_sweep: Instant,
    queue: Budget,
    transfers: Budget,
    outgoing: Budget,
    jobs: Vec<StoreJob>,

    queries: Vec<(JobId, Query)>,
    /// For a write, a listing or a query.
    waiting: HashMap<JobId, (W, Lease)>,
    last_ticket: JobId,
    loading: HashMap<TopicKey, Vec<(W, Lease)>>,
    reports: VecDeque<StoreReport>,
    events: VecDeque<Queued<W, S>>,
    /// Topics whose subscribers may have missed a change, and those of them that are being read again.
    doubted: BTreeSet<TopicKey>,
    repairing: BTreeSet<TopicKey>,
    repair_after: Instant,
    /// Tenants whose followers may have missed something.
    stirred: BTreeSet<TenantId>,
    nudges: PendingCommands,
    replica: Replica<S>,
    publishes: u64,
    pub commands: CommandCounters,
}

/// What has become of commands since the start, counted for each link.
#[derive(Clone, Copy, Debug, Default)]
pub struct CommandCounters {
    pub answered: u64,
    pub dropped: u64,
}

struct Tenant<S> {
    limits: Limits,
    streams: Arc<Streams>,
    followers: FeedSubscribers<S>,
    rate: Option<RateLimiter>,
    queue: Budget,
    transfers: Budget,
    outgoing: Budget,
    activity: TenantActivity,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TenantActivity {
    pub subscriptions: u64,
    /// Committed since the start.
    pub publishes: u64,
}

impl<W, S: Copy + Default + Hash + Ord> Broker<W, S> {
    pub fn new(cache_bytes: usize, now: Instant) -> Self {
        Self {
            tenants: HashMap::new(),
            cache: Cache::new(cache_bytes),
            subscriptions: BTreeSet::new(),
            device_rates: HashMap::new(),
            next_rate_sweep: now,
            queue: Budget::new(BUDGET),
            transfers: Budget::new(BUDGET),
            outgoing: Budget::new(4 * BUDGET),
            jobs: vec![],

            queries: vec![],
            stirred: BTreeSet::new(),
            waiting: HashMap::new(),
            last_ticket: 0,
            loading: HashMap::new(),
            reports: VecDeque::new(),
            events: VecDeque::new(),
            doubted: BTreeSet::new(),
            repairing: BTreeSet::new(),
            repair_after: now,
            audiences: HashMap::new(),
            nudges: PendingCommands::default(),
            replica: Replica::default(),
            publishes: 0,
            commands: CommandCounters::default(),
        }
    }

    pub fn set_tenant(&mut self, id: TenantId, limits: Limits, streams: Arc<Streams>) {
        let outgoing = self.outgoing.share(4 * TENANT_BUDGET);
        let (queue, transfers) = (self.queue.share(TENANT_BUDGET), self.transfers.share(TENANT_BUDGET));
        let tenant = self.tenants.entry(id).or_insert_with(|| Tenant {
            limits,
            streams: streams.clone(),
            followers: FeedSubscribers::default(),
            rate: None,
            queue,
            transfers,
            outgoing,
            activity: TenantActivity::default(),
        });
        self.stirred.extend((tenant.streams.version != streams.version).then_some(id));
        (tenant.limits, tenant.streams) = (limits, streams);
    }

    pub fn streams(&self, id: TenantId) -> Result<Arc<Streams>, BrokerError> {
        self.tenants.get(&id).map(|tenant| tenant.streams.clone()).ok_or(BrokerError::NoStream)
    }

    pub fn remove_tenant(&mut self, id: TenantId) {
        self.tenants.remove(&id);
        self.cache.forget_tenant(id);
        self.replica.forget_tenant(id);
    }

    /// Someone else has changed the tenant's topics.
    pub fn invalidate_tenant(&mut self, id: TenantId) {
        self.jobs.push(StoreJob::InvalidateTenant(id));
    }

    /// The tenant's largest payload, and what its unfinished uploads are paid from.
    pub fn transfer_limits(&self, id: TenantId) -> Result<(usize, &Budget), BrokerError> {
        self.tenants
            .get(&id)
            .map(|tenant| (tenant.limits.payload(), &tenant.transfers))
            .ok_or(BrokerError::NotFound)
    }

    /// What values and listings are paid from while they wait for the tenant's devices.
    pub fn outgoing(&self, id: TenantId) -> Result<&Budget, BrokerError> {
        self.tenants.get(&id).map(|tenant| &tenant.outgoing).ok_or(BrokerError::NotFound)
    }

    /// Queues a change. Its [`Event::Written`] comes after the commit.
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
        let tenant = self.tenants.get_mut(&permit.tenant()).ok_or(BrokerError::NotFound)?;
        let (limits, streams) = (tenant.limits, tenant.streams.clone());
        let payload = change.publication().map_or(0, |publication| publication.payload.len());
        if payload * streams.all.len() > MAX_LOGGED_BYTES
            && payload * streams.partitions_of(permit.topic()).count() > MAX_LOGGED_BYTES
        {
            return Err(BrokerError::OverQuota(
                MAX_LOGGED_BYTES as u64,
                "bytes that one publish adds to streams",
            ));
        }
        let spend = |spent, rate, whose| {
            RateLimiter::next(spent, rate, now).map_err(|wait| BrokerError::TooFast { whose, rate, wait })
        };
        // Delivering a command is the broker's own work, which its publish has paid for.
        let fetches = matches!(change.directory_op(), Some(DirectoryOp::Next { .. }));
        let size = match (&change, change.directory_op()) {
            (_, Some(DirectoryOp::Register { links, .. })) => Some(4 * links.len()),
            (_, Some(_)) => Some(0).filter(|_| !fetches),
            (Change::Produce(batch), _) => Some(batch.size()),
            _ => change.publication().map(|publication| publication.payload.len()),
        };
        let spent = self.device_rates.get(&permit.device()).copied();
        let device_rate = size.map(|_| spend(spent, limits.publish_rate, "device's")).transpose()?;
        let tenant_rate = if fetches {
            tenant.rate
        } else {
            Some(spend(tenant.rate, limits.tenant_publish_rate, "tenant's")?)
        };
        let lease = tenant.queue.lease(REQUEST_COST + size.unwrap_or(0)).ok_or(BrokerError::Busy)?;
        tenant.rate = tenant_rate;
        self.device_rates.extend(device_rate.map(|spent| (permit.device(), spent)));
        if now >= self.next_rate_sweep {
            self.device_rates.retain(|_, spent| spent.0 > now);
            self.next_rate_sweep = now + RATE_SWEEP;
        }
        // After the rates are spent, since it may check a signature.
        change.screen(&permit)?;
        let ticket = self.ticket(waiter, lease);
        if fetches {
            self.nudges.fetches(permit.tenant(), ticket);
        }
        self.jobs.push(StoreJob::Write(ticket, Write { permit, change, condition, limits, streams }));
        Ok(())
    }

    fn ticket(&mut self, waiter: W, lease: Lease) -> JobId {
        self.last_ticket += 1;
        self.waiting.insert(self.last_ticket, (waiter, lease));
        self.last_ticket
    }

    /// The topic, if the cache knows about it.
    pub fn cached(&mut self, permit: &Permit, now: Now) -> Option<TopicState> {
        let key = key_of(permit);
        if self.is_clustered() && !self.replica.may_read(&key) {
            return None;
        }
        Some(self.cache.get(&key)?.filter(|topic| !topic.has_expired(now.wall)))
    }

    /// Asks the store for a topic. The answer is an [`Event::Loaded`].
    pub fn load(&mut self, permit: &Permit, waiter: W) -> Result<(), BrokerError> {
        let lease = self.reserve(permit.tenant())?;
        let key = key_of(permit);
        self.reconsider(|| Interest::Topic(key.clone()));
        self.waiters_of(key).push((waiter, lease));
        Ok(())
    }

    fn waiters_of(&mut self, key: TopicKey) -> &mut Vec<(W, Lease)> {
        self.loading.entry(key).or_insert_with_key(|key| {
            self.jobs.push(StoreJob::Load(key.clone()));
            vec![]
        })
    }

    /// Asks the store for a listing, records or a cursor. The answer is an [`Event::Answered`].
    pub fn ask(&mut self, query: Query, waiter: W) -> Result<(), BrokerError> {
        if let Query::Search(search) = &query
            && search.permit.action() != Action::Discover
        {
            return Err(BrokerError::Denied(Action::Discover));
        }
        let lease = self.reserve(query.tenant())?;
        let ticket = self.ticket(waiter, lease);
        self.queries.push((ticket, query));
        Ok(())
    }

    fn reserve(&self, tenant: TenantId) -> Result<Lease, BrokerError> {
        self.tenants
            .get(&tenant)
            .ok_or(BrokerError::NotFound)?
            .queue
            .lease(REQUEST_COST)
            .ok_or(BrokerError::Busy)
    }

    /// Returns the topic's path, in the one copy that its subscribers share.
    pub fn subscribe(&mut self, permit: &Permit, subscriber: S) -> TopicPath {
        let key = self.cache.key(&key_of(permit)).cloned().unwrap_or_else(|| key_of(permit));
        if permit.action() == Action::Subscribe && self.subscriptions.insert((key.clone(), subscriber)) {
            self.count(permit.tenant(), |activity| activity.subscriptions += 1);
            self.reconsider(|| Interest::Topic(key.clone()));
            self.audiences.get_mut(&key).into_iter().for_each(|count| *count += 1);
        }
        key.path
    }

    /// Whether the permit's topic takes one more subscriber.
    pub fn has_room(&mut self, permit: &Permit, topic: &Topic) -> bool {
        topic.settings().max_subscribers.is_none_or(|most| self.audience(&key_of(permit)) < most)
    }

    fn audience(&mut self, key: &TopicKey) -> u64 {
        let count = self.audiences.get(key).copied().unwrap_or_else(|| self.subscribers(key).count() as u64);
        self.audiences.extend((count > 0).then(|| (key.clone(), count)));
        count
    }

    /// Takes up a subscription from before a restart, which then gets what it has missed.
    pub fn resubscribe(&mut self, permit: &Permit, subscriber: S) {
        self.subscribe(permit, subscriber);
        self.doubted.insert(key_of(permit));
    }

    pub fn unsubscribe(&mut self, key: TopicKey, subscriber: S) {
        let tenant = key.tenant;
        if self.subscriptions.remove(&(key.clone(), subscriber)) {
            self.reconsider(|| Interest::Topic(key.clone()));
            let left = self.audiences.remove(&key).filter(|count| *count > 1);
            self.audiences.extend(left.map(|count| (key, count - 1)));
            self.count(tenant, |activity| activity.subscriptions = activity.subscriptions.saturating_sub(1));
        }
    }

    fn count(&mut self, tenant: TenantId, change: impl FnOnce(&mut TenantActivity)) {
        if let Some(tenant) = self.tenants.get_mut(&tenant) {
            change(&mut tenant.activity);
        }
    }

    pub fn activity(&self) -> impl Iterator<Item = (TenantId, TenantActivity)> {
        self.tenants.iter().map(|(id, tenant)| (*id, tenant.activity))
    }

    /// Committed since the start, by all tenants.
    pub fn publishes(&self) -> u64 {
        self.publishes
    }

    pub fn subscription_count(&self) -> usize {
        self.tenants.values().map(|tenant| tenant.activity.subscriptions as usize).sum()
    }

    pub fn cache_bytes(&self) -> usize {
        self.cache.bytes()
    }

    pub fn take_jobs(&mut self) -> Vec<StoreJob> {
        std::mem::take(&mut self.jobs)
    }

    /// Each is to be answered by a [`StoreReport::Answered`] with its number.
    pub fn take_queries(&mut self) -> Vec<(JobId, Query)> {
        std::mem::take(&mut self.queries)
    }

    /// How many requests are waiting for the store.
    pub fn waiting(&self) -> usize {
        self.waiting.len() + self.loading.values().map(Vec::len).sum::<usize>()
    }
}

impl<W, S: Copy + Default + std::hash::Hash + Ord> Broker<W, S> {
    /// Queues a batch. It may be larger than a second's worth of a rate, so it passes if one publish would, and
    /// is paid off afterwards. Returns how long that takes.
    pub fn produce(&mut self, batch: ProduceBatch, waiter: W, now: Instant) -> Result<Duration, BrokerError> {
        let permit = batch.writes().first().ok_or(BrokerError::NotFound)?.permit.clone();
        let (tenant, device, others) = (permit.tenant(), permit.device(), batch.writes().len() as u32 - 1);
        self.write(permit, Change::Produce(Box::new(batch)), Condition::default(), waiter, now)?;
        let tenant = self.tenants.get_mut(&tenant).ok_or(BrokerError::NotFound)?;
        let rates = [
            (self.device_rates.get_mut(&device), tenant.limits.publish_rate),
            (tenant.rate.as_mut(), tenant.limits.tenant_publish_rate),
        ];
        let debts = rates.into_iter().filter_map(|(spent, rate)| Some(spent?.overdraw(others, rate, now)));
        Ok(debts.max().unwrap_or_default())
    }
}

fn key_of(permit: &Permit) -> TopicKey {
    TopicKey { tenant: permit.tenant(), path: permit.topic().clone() }
}

#[cfg(test)]
mod released_format;
