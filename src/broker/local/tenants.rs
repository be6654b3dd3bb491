//! The tenants, with the rate limits and memory budgets that keep one from starving the others.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use foldhash::{HashMap, HashMapExt};
use hashlink::LinkedHashMap;

use crate::{
    broker::{
        directory::DirectoryOp,
        error::BrokerError,
        stream::{MAX_APPENDED_BYTES, Streams},
        write::Change,
    },
    model::{
        identity::{DeviceId, TenantId},
        limits::Limits,
        path::TopicPath,
    },
    policy::Permit,
    util::{
        budget::{Budget, Lease},
        rate::RateLimiter,
    },
};

/// The size in bytes of the node's budget for requests, and of its budget for transfers. See [`Budgets`].
const NODE_BUDGET: usize = 256 << 20;
/// The most bytes that one tenant can use of the node's budget for requests, and of its budget for transfers.
const TENANT_BUDGET: usize = 64 << 20;
/// The outgoing budget is this many times [`NODE_BUDGET`] for the node, and [`TENANT_BUDGET`] for a tenant.
const OUTGOING_FACTOR: usize = 4;
/// The bytes that a waiting request is charged besides its payload. This limits a tenant to 8,192 waiting requests.
const REQUEST_COST: usize = 8 << 10;
/// How many devices' rate limiters each write checks, in order to drop those of idle devices. A write adds at most one
/// limiter, so the checks keep up.
const RATE_SWEEP_STEP: usize = 2;

/// The tenants that this node serves. Every request for the store has to be admitted here first.
pub struct Tenants {
    by_id: HashMap<TenantId, Tenant>,
    /// The node's budgets, of which each tenant has a share.
    budgets: Budgets,
    /// The rate limiters of the devices that have written recently. The one to look at next is at the front.
    device_rates: LinkedHashMap<DeviceId, RateLimiter>,
    total_publishes: u64,
}

struct Tenant {
    limits: Limits,
    streams: Arc<Streams>,
    /// `None` until the tenant's first write.
    rate: Option<RateLimiter>,
    budgets: Budgets,
    activity: TenantActivity,
}

/// The memory that the node, or one tenant, may use for each purpose.
pub struct Budgets {
    /// This budget covers the requests that wait for the store. One that does not fit gets [`BrokerError::Busy`].
    requests: Budget,
    /// This budget covers incoming data: unfinished block-wise uploads, devices' responses to the broker's GETs, and
    /// Kafka requests.
    pub transfers: Budget,
    /// This budget covers the values and listings that are being sent to devices.
    pub outgoing: Budget,
}

/// One tenant's numbers for the metrics.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TenantActivity {
    /// The current subscriptions to topics and to feeds.
    pub subscriptions: u64,
    /// The publishes that this node has committed since it started.
    pub publishes: u64,
}

/// What [`Tenants::admit_write`] returns: the write's memory charge, and the tenant's current limits and streams.
pub struct WriteAdmission {
    /// The write's charge to the budget for requests.
    pub lease: Lease,
    pub limits: Limits,
    pub streams: Arc<Streams>,
}

impl Tenants {
    pub fn new() -> Self {
        Self {
            by_id: HashMap::new(),
            budgets: Budgets::for_node(),
            device_rates: LinkedHashMap::new(),
            total_publishes: 0,
        }
    }

    /// Adds a tenant, or replaces its limits and streams. An existing tenant keeps its budgets and its rate limiter.
    pub fn set(&mut self, id: TenantId, limits: Limits, streams: Arc<Streams>) {
        if let Some(tenant) = self.by_id.get_mut(&id) {
            tenant.limits = limits;
            tenant.streams = streams;
        } else {
            let budgets = self.budgets.tenant_share();
            self.by_id.insert(
                id,
                Tenant { limits, streams, rate: None, budgets, activity: TenantActivity::default() },
            );
        }
    }

    pub fn remove(&mut self, id: TenantId) {
        self.by_id.remove(&id);
    }

    pub fn contains(&self, id: TenantId) -> bool {
        self.by_id.contains_key(&id)
    }

    pub fn streams(&self, id: TenantId) -> Option<&Arc<Streams>> {
        Some(&self.by_id.get(&id)?.streams)
    }

    pub fn limits(&self, id: TenantId) -> Result<&Limits, BrokerError> {
        Ok(&self.by_id.get(&id).ok_or(BrokerError::NotFound)?.limits)
    }

    pub fn budgets(&self, id: TenantId) -> Result<&Budgets, BrokerError> {
        Ok(&self.by_id.get(&id).ok_or(BrokerError::NotFound)?.budgets)
    }

    /// Charges a load or a query to the tenant's budget for requests. Reads have no rate limit.
    pub fn admit_read(&self, id: TenantId) -> Result<Lease, BrokerError> {
        self.budgets(id)?.requests.lease(REQUEST_COST).ok_or(BrokerError::Busy)
    }

    /// Charges a write to the rate limits and to the budget for requests. A write that is refused is charged to none.
    pub fn admit_write(
        &mut self,
        permit: &Permit,
        change: &Change,
        now: Instant,
    ) -> Result<WriteAdmission, BrokerError> {
        let tenant = self.by_id.get_mut(&permit.tenant()).ok_or(BrokerError::NotFound)?;
        check_stream_bytes(&tenant.streams, permit.topic(), change.payload_len())?;

        let cost = WriteCost::of(change);
        let mut device_rate = None;
        if cost.counts_for_device {
            let current = self.device_rates.get(&permit.device()).copied();
            device_rate = Some(spend_rate(current, tenant.limits.publish_rate, "device's", now)?);
        }
        let mut tenant_rate = tenant.rate;
        if cost.counts_for_tenant {
            tenant_rate = Some(spend_rate(tenant.rate, tenant.limits.tenant_publish_rate, "tenant's", now)?);
        }
        let lease = tenant.budgets.requests.lease(REQUEST_COST + cost.bytes).ok_or(BrokerError::Busy)?;

        // Nothing can refuse the write any more, so the new states of the rate limiters are kept.
        tenant.rate = tenant_rate;
        if let Some(device_rate) = device_rate {
            self.device_rates.insert(permit.device(), device_rate);
        }
        let admission = WriteAdmission { lease, limits: tenant.limits, streams: tenant.streams.clone() };
        self.sweep_rates(permit.device(), now);
        Ok(admission)
    }

    /// Checks a few devices' rate limiters, and drops those that have fully recovered. It keeps that of the device
    /// `writer`, because [`Self::overdraw_rates`] may still charge it for the same write.
    fn sweep_rates(&mut self, writer: DeviceId, now: Instant) {
        for _ in 0..RATE_SWEEP_STEP {
            let Some((&device, limiter)) = self.device_rates.front() else { return };
            if limiter.0 <= now && device != writer {
                self.device_rates.pop_front();
            } else {
                self.device_rates.to_back(&device);
            }
        }
    }

    /// Charges further publishes of an admitted write to both rate limits, even if that exceeds them.
    ///
    /// Returns how long the device has to wait until it is within both limits again.
    pub fn overdraw_rates(
        &mut self,
        id: TenantId,
        device: DeviceId,
        publishes: u32,
        now: Instant,
    ) -> Result<Duration, BrokerError> {
        let tenant = self.by_id.get_mut(&id).ok_or(BrokerError::NotFound)?;
        let mut wait = Duration::ZERO;
        if let Some(limiter) = self.device_rates.get_mut(&device) {
            wait = limiter.charge_unchecked(publishes, tenant.limits.publish_rate, now);
        }
        if let Some(limiter) = &mut tenant.rate {
            wait = wait.max(limiter.charge_unchecked(publishes, tenant.limits.tenant_publish_rate, now));
        }
        Ok(wait)
    }

    pub fn count_publish(&mut self, id: TenantId) {
        self.total_publishes += 1;
        if let Some(tenant) = self.by_id.get_mut(&id) {
            tenant.activity.publishes += 1;
        }
    }

    pub fn count_subscription(&mut self, id: TenantId) {
        if let Some(tenant) = self.by_id.get_mut(&id) {
            tenant.activity.subscriptions += 1;
        }
    }

    pub fn uncount_subscription(&mut self, id: TenantId) {
        if let Some(tenant) = self.by_id.get_mut(&id) {
            tenant.activity.subscriptions = tenant.activity.subscriptions.saturating_sub(1);
        }
    }

    pub fn activity(&self) -> impl Iterator<Item = (TenantId, TenantActivity)> {
        self.by_id.iter().map(|(id, tenant)| (*id, tenant.activity))
    }

    pub fn total_publishes(&self) -> u64 {
        self.total_publishes
    }
}

impl Budgets {
    fn for_node() -> Self {
        Self {
            requests: Budget::new(NODE_BUDGET),
            transfers: Budget::new(NODE_BUDGET),
            outgoing: Budget::new(OUTGOING_FACTOR * NODE_BUDGET),
        }
    }

    fn tenant_share(&self) -> Self {
        Self {
            requests: self.requests.fair_share(TENANT_BUDGET),
            transfers: self.transfers.fair_share(TENANT_BUDGET),
            outgoing: self.outgoing.fair_share(OUTGOING_FACTOR * TENANT_BUDGET),
        }
    }
}

/// What a write is charged.
struct WriteCost {
    /// The bytes that it holds while it waits, besides [`REQUEST_COST`].
    bytes: usize,
    /// Whether it counts against the rate limit of its device.
    counts_for_device: bool,
    /// Whether it counts against the rate limit of its tenant.
    counts_for_tenant: bool,
}

impl WriteCost {
    fn of(change: &Change) -> Self {
        let fully_limited = |bytes| Self { bytes, counts_for_device: true, counts_for_tenant: true };
        match change {
            Change::Directory(_, operation) => match &**operation {
                // The factor allows for the bindings that were parsed from the links.
                DirectoryOp::Register { links, .. } => fully_limited(4 * links.len()),
                DirectoryOp::Refresh { .. } | DirectoryOp::Unregister { .. } => fully_limited(0),
                // Delivering a command is the broker's own work, and the command's publish was charged already.
                DirectoryOp::NextCommand { .. } => {
                    Self { bytes: 0, counts_for_device: false, counts_for_tenant: false }
                }
            },
            Change::Produce(batch) => fully_limited(batch.size()),
            _ => match change.publication() {
                Some(publication) => fully_limited(publication.payload.len()),
                None => Self { bytes: 0, counts_for_device: false, counts_for_tenant: true },
            },
        }
    }
}

/// Returns the state that a rate limiter has after one more write, or the error that says how long to wait.
fn spend_rate(
    limiter: Option<RateLimiter>,
    rate: u64,
    whose: &'static str,
    now: Instant,
) -> Result<RateLimiter, BrokerError> {
    RateLimiter::next(limiter, rate, now).map_err(|wait| BrokerError::TooFast { whose, rate, wait })
}

/// Refuses a payload whose copies in the streams that match `topic` would exceed [`MAX_APPENDED_BYTES`].
fn check_stream_bytes(streams: &Streams, topic: &TopicPath, payload_len: usize) -> Result<(), BrokerError> {
    // The first test is cheap, and spares nearly every publish the matching of filters.
    if payload_len * streams.all.len() > MAX_APPENDED_BYTES
        && payload_len * streams.partitions_of(topic).count() > MAX_APPENDED_BYTES
    {
        return Err(BrokerError::OverQuota(
            MAX_APPENDED_BYTES as u64,
            "bytes that one publish adds to streams",
        ));
    }
    Ok(())
}
