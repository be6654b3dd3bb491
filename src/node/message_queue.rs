//! The decrypted messages that wait for their turn while the node is busy.

use std::time::{Duration, Instant};

use foldhash::HashMap;

use crate::{
    model::identity::{DeviceId, SessionId, TenantId},
    util::{
        budget::{Budget, Lease},
        fair_queue::{FairQueue, Popped},
    },
};

/// The most bytes of queued messages for the whole node, for one tenant and for one device. A tenant also has to stay
/// within its fair share of the node's limit, and a device within its fair share of the tenant's. A further message is
/// dropped, as a full socket buffer would drop it.
const NODE_BYTES: usize = 128 << 20;
const TENANT_BYTES: usize = 32 << 20;
const DEVICE_BYTES: usize = 4 << 20;
/// What each message is charged on top of its length.
const MESSAGE_OVERHEAD: usize = 128;
/// A device is *past its share* if three things hold. Its messages have cost this much time since its queue was last
/// empty, its next message has waited this long, and at least [`SHARE_MESSAGES`] more wait behind that one. Waiting
/// alone is not enough, because a node that was stalled would then refuse a short burst.
const SHARE_TIME: Duration = Duration::from_millis(250);
/// How many further messages have to wait before a device is past its share. A client that awaits each response, as RFC
/// 7252 4.7 asks, never has this many under way, however slow the node is.
const SHARE_MESSAGES: usize = 64;

/// The queued messages of all tenants. Within a tenant, the device whose messages have cost the least time goes next,
/// and the messages of one device keep their order.
pub struct MessageQueue {
    queue: FairQueue<TenantId, DeviceId, Queued>,
    budget: Budget,
    /// Only a tenant or a device with a waiting message has an entry.
    tenants: HashMap<TenantId, DeviceBacklog>,
    devices: HashMap<DeviceId, DeviceBacklog>,
}

/// What a session's peer has sent.
pub enum Arrival {
    /// A CoAP message. With `peer_moved`, it came from a new address.
    Message { plaintext: Box<[u8]>, peer_moved: bool },
    /// The alert that ends the session.
    Close,
}

/// An arrival whose turn has come.
pub struct DueArrival {
    pub device: DeviceId,
    pub session: SessionId,
    pub arrival: Arrival,
    /// Whether the device sends messages faster than its share of the node's time can serve them. See [`SHARE_TIME`].
    pub is_past_share: bool,
}

struct Queued {
    session: SessionId,
    arrival: Arrival,
    since: Instant,
    _lease: Lease,
}

struct DeviceBacklog {
    budget: Budget,
    messages: usize,
    /// The time spent on a device's messages since its queue was last empty. For a tenant, this stays zero.
    cost: Duration,
}

impl MessageQueue {
    pub fn new() -> Self {
        Self {
            queue: FairQueue::default(),
            budget: Budget::new(NODE_BYTES),
            tenants: HashMap::default(),
            devices: HashMap::default(),
        }
    }

    pub fn contains(&self, tenant: TenantId) -> bool {
        self.tenants.contains_key(&tenant)
    }

    /// Queues what has arrived for a session. Returns `false` if there is no room for it.
    pub fn push(
        &mut self,
        tenant: TenantId,
        device: DeviceId,
        session: SessionId,
        arrival: Arrival,
        now: Instant,
    ) -> bool {
        let of_tenant =
            self.tenants.entry(tenant).or_insert_with(|| DeviceBacklog::of(&self.budget, TENANT_BYTES));
        let of_device =
            self.devices.entry(device).or_insert_with(|| DeviceBacklog::of(&of_tenant.budget, DEVICE_BYTES));
        of_tenant.messages += 1;
        of_device.messages += 1;
        let length = if let Arrival::Message { plaintext, .. } = &arrival { plaintext.len() } else { 0 };
        let Some(lease) = of_device.budget.lease(MESSAGE_OVERHEAD + length) else {
            self.uncount(tenant, device);
            return false;
        };
        self.queue.push(tenant, device, Queued { session, arrival, since: now, _lease: lease });
        true
    }

    /// Takes the next arrival of whichever of the tenant's devices has cost the least time. The caller serves it, and
    /// then calls [`Self::charge`].
    pub fn pop(&mut self, tenant: TenantId, now: Instant) -> Option<DueArrival> {
        if !self.contains(tenant) {
            return None;
        }
        let Popped { member: device, item, .. } = self.queue.pop_from(tenant)?;
        self.uncount(tenant, device);
        let is_past_share = now >= item.since + SHARE_TIME
            && self
                .devices
                .get(&device)
                .is_some_and(|share| share.cost >= SHARE_TIME && share.messages >= SHARE_MESSAGES);
        Some(DueArrival { device, session: item.session, arrival: item.arrival, is_past_share })
    }

    pub fn charge(&mut self, tenant: TenantId, device: DeviceId, cost: Duration) {
        self.queue.charge(tenant, device, cost);
        if let Some(share) = self.devices.get_mut(&device) {
            share.cost += cost;
        }
    }

    fn uncount(&mut self, tenant: TenantId, device: DeviceId) {
        if self.devices.get_mut(&device).is_some_and(DeviceBacklog::uncount) {
            self.devices.remove(&device);
        }
        if self.tenants.get_mut(&tenant).is_some_and(DeviceBacklog::uncount) {
            self.tenants.remove(&tenant);
        }
    }
}

impl DeviceBacklog {
    fn of(parent: &Budget, limit: usize) -> Self {
        Self { budget: parent.fair_share(limit), messages: 0, cost: Duration::ZERO }
    }

    /// Counts one message less, and returns whether that was the last.
    fn uncount(&mut self) -> bool {
        self.messages -= 1;
        self.messages == 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TENANT: TenantId = TenantId(1);

    #[test]
    fn a_device_that_fills_its_queue_leaves_room_for_another() {
        let now = Instant::now();
        let mut queue = MessageQueue::new();
        let mut push = |device| {
            let arrival =
                Arrival::Message { plaintext: vec![0; 1024 - MESSAGE_OVERHEAD].into(), peer_moved: false };
            queue.push(TENANT, DeviceId(device), SessionId(1), arrival, now)
        };
        assert_eq!((0..5000).filter(|_| push(1)).count(), DEVICE_BYTES / 1024);
        assert!(push(2));

        assert_eq!(std::iter::from_fn(|| queue.pop(TENANT, now)).count(), DEVICE_BYTES / 1024 + 1);
        assert!(queue.tenants.is_empty() && queue.devices.is_empty());
    }
}
