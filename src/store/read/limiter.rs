//! Divides a number of slots, such as connections, among tenants and their devices by the time that each holds them.

use std::{
    collections::HashMap,
    future::poll_fn,
    pin::{Pin, pin},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    task::ready,
    time::{Duration, Instant},
};

use tokio::{sync::oneshot, time::timeout};

use crate::{
    broker::BrokerError,
    model::identity::{DeviceId, TenantId},
    policy::Access,
    util::fair_queue::{FairQueue, Popped},
};

/// How long work waits for a slot. Then it fails with [`BrokerError::Busy`].
const QUEUE_TIMEOUT: Duration = Duration::from_secs(2);
/// The time that a requester is charged as soon as it gets a slot, so that slots which become free together go to
/// different devices.
const GRANT_COST: Duration = Duration::from_micros(100);

/// The device for which work is done.
#[derive(Clone, Copy)]
pub struct Requester {
    pub tenant: TenantId,
    pub device: DeviceId,
}

impl Requester {
    pub fn of(access: &Access) -> Self {
        Self { tenant: access.principal().tenant, device: access.principal().device }
    }

    /// Returns the requester for an operator's command. It has the device id 0, which no device has.
    pub fn operator(tenant: TenantId) -> Self {
        Self { tenant, device: DeviceId(0) }
    }
}

/// Grants each free slot to the waiting tenant that has held slots for the least time, and within that tenant to the
/// device that has held them for the least time. Clones share the slots.
///
/// A tenant gets a further slot only while it holds fewer than are free. With eight slots, a single busy tenant
/// therefore holds four, and three busy tenants hold two each. The last free slot goes only to a tenant that has none.
///
/// The limiter does not bound how many wait. Its callers do, by their limits on requests and on connections.
#[derive(Clone)]
pub struct FairLimiter(Arc<Mutex<State>>);

struct State {
    free: usize,
    max_per_tenant: usize,
    /// How many slots each tenant holds, if it holds any.
    held: HashMap<TenantId, usize>,
    waiting: FairQueue<TenantId, DeviceId, oneshot::Sender<Slot>>,
    /// The tenants that are paused in `waiting`, because they may take no further slot until one is released.
    paused: Vec<TenantId>,
}

/// One slot of a [`FairLimiter`]. Dropping it releases the slot, and charges the time for which it was held.
pub struct Slot {
    limiter: FairLimiter,
    requester: Requester,
    granted: Instant,
}

impl FairLimiter {
    pub fn new(slots: usize, max_per_tenant: usize) -> Self {
        let state = State {
            free: slots,
            max_per_tenant,
            held: HashMap::new(),
            waiting: FairQueue::default(),
            paused: vec![],
        };
        Self(Arc::new(Mutex::new(state)))
    }

    /// Waits until it is the requester's turn and a slot is free.
    pub async fn acquire(&self, requester: Requester) -> Result<Slot, BrokerError> {
        match timeout(QUEUE_TIMEOUT, self.enqueue(requester)).await {
            Ok(Ok(slot)) => Ok(slot),
            _ => Err(BrokerError::Busy),
        }
    }

    /// Runs `work`, and holds a slot during each of its polls but not while it waits. The slots then limit how many
    /// threads of the runtime run such work at once. The wait for a slot has no timeout here.
    pub async fn run_in_turns<T>(&self, requester: Requester, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        let mut next_slot = None;
        poll_fn(|context| {
            let receiver = next_slot.get_or_insert_with(|| self.enqueue(requester));
            let _slot = ready!(Pin::new(receiver).poll(context));
            next_slot = None;
            work.as_mut().poll(context)
        })
        .await
    }

    fn enqueue(&self, requester: Requester) -> oneshot::Receiver<Slot> {
        let (sender, receiver) = oneshot::channel();
        self.lock().waiting.push(requester.tenant, requester.device, sender);
        self.grant_free_slots();
        receiver
    }

    fn grant_free_slots(&self) {
        loop {
            let Some(next) = self.lock().take_slot_for_next() else { return };
            let requester = Requester { tenant: next.group, device: next.member };
            // If the waiter has just left, the slot is dropped here, which takes the lock again.
            let _ = next.item.send(Slot { limiter: self.clone(), requester, granted: Instant::now() });
        }
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.limiter.lock().release(self.requester, self.granted.elapsed());
        self.limiter.grant_free_slots();
    }
}

impl State {
    /// Returns the next waiter that may have a slot, and counts that slot as held.
    fn take_slot_for_next(&mut self) -> Option<Popped<TenantId, DeviceId, oneshot::Sender<Slot>>> {
        while self.free > 0 {
            let tenant = self.waiting.next_group()?;
            if self.held.get(&tenant).is_some_and(|held| *held >= self.free.min(self.max_per_tenant)) {
                self.waiting.pause(tenant);
                self.paused.push(tenant);
                continue;
            }
            let next = self.waiting.pop()?;
            if !next.item.is_closed() {
                self.free -= 1;
                *self.held.entry(tenant).or_default() += 1;
                self.waiting.charge(tenant, next.member, GRANT_COST);
                return Some(next);
            }
        }
        None
    }

    fn release(&mut self, requester: Requester, held_for: Duration) {
        self.free += 1;
        match self.held.get_mut(&requester.tenant) {
            Some(held) if *held > 1 => *held -= 1,
            _ => drop(self.held.remove(&requester.tenant)),
        }
        for tenant in self.paused.drain(..) {
            self.waiting.resume(tenant);
        }
        self.waiting.charge(requester.tenant, requester.device, held_for);
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    fn requester(tenant: i64, device: i64) -> Requester {
        Requester { tenant: TenantId(tenant), device: DeviceId(device) }
    }

    fn take_granted(waiters: &mut [oneshot::Receiver<Slot>]) -> Vec<Slot> {
        waiters.iter_mut().filter_map(|waiter| waiter.try_recv().ok()).collect()
    }

    #[test]
    fn three_busy_tenants_never_fill_the_slots() {
        let limiter = FairLimiter::new(8, 4);
        let mut waiters: Vec<_> =
            (0..300).map(|number| limiter.enqueue(requester(number / 100, 1))).collect();
        let mut held = take_granted(&mut waiters);
        for _ in 0..200 {
            assert!(limiter.enqueue(requester(9, 9)).try_recv().is_ok());
            held.remove(0);
            held.extend(take_granted(&mut waiters));
        }
    }

    #[test]
    fn a_device_that_has_held_no_slot_goes_before_the_backlog_of_one_that_has() {
        let limiter = FairLimiter::new(2, 1);
        let mut backlog: Vec<_> = (0..100).map(|_| limiter.enqueue(requester(1, 1))).collect();
        let mut slot = take_granted(&mut backlog).pop().unwrap();
        let mut quiet = limiter.enqueue(requester(1, 2));
        assert!(quiet.try_recv().is_err());

        slot.granted -= Duration::from_millis(10);
        drop(slot);
        assert!(take_granted(&mut backlog).is_empty());
        assert!(quiet.try_recv().is_ok());
    }

    #[tokio::test]
    async fn work_that_runs_in_turns_needs_a_slot_to_be_polled_and_holds_none_while_it_waits() {
        let limiter = FairLimiter::new(1, 1);
        let (sender, receiver) = oneshot::channel();
        let mut work = pin!(limiter.run_in_turns(requester(1, 1), receiver));
        assert!((&mut work).now_or_never().is_none());

        let slot = limiter.enqueue(requester(2, 2)).try_recv().unwrap();
        sender.send(7).unwrap();
        assert!((&mut work).now_or_never().is_none());
        drop(slot);
        assert_eq!(work.await, Ok(7));
    }

    #[test]
    fn waiters_that_have_left_take_no_slot() {
        let limiter = FairLimiter::new(1, 1);
        let slot = limiter.enqueue(requester(1, 1)).try_recv().unwrap();
        for _ in 0..10_000 {
            drop(limiter.enqueue(requester(1, 1)));
        }
        let mut last = limiter.enqueue(requester(1, 1));
        drop(slot);
        assert!(last.try_recv().is_ok());
        assert!(limiter.lock().held.is_empty());
    }
}
