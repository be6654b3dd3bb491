//! Limits the rate of each device's costly reads, such as listings and wildcard reads. A device's allowance is called
//! its *share*.
//!
//! The cost of a read is counted in rows, and not in time. So a device meets its limit at the same point on any
//! machine, and however far away the database is. A read that has begun is finished even if it overdraws the share,
//! and the device's next reads then wait until that is paid off.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

use crate::{broker::BrokerError, model::identity::DeviceId};

/// This many rows of each read are not counted, so that no number of small reads uses up a share.
pub const FREE_ROWS: usize = 500;
/// This many bytes count as one more row.
pub const BYTES_PER_ROW: usize = 256;
/// How much time one row adds to a device's debt. A device can therefore read 100,000 rows a second.
const TIME_PER_ROW: Duration = Duration::from_micros(10);
/// The debt up to which a device may go on reading. It stands for 1,000,000 rows.
const BURST: Duration = Duration::from_secs(10);
/// The longest that a device has to wait, however much it has read.
const MAX_WAIT: Duration = Duration::from_secs(60);

/// What the devices of all tenants have read lately. Clones share that state.
#[derive(Clone)]
pub struct ReadShares(Arc<Mutex<Debts>>);

struct Debts {
    /// When each device will have paid off what it has read. A device without a debt needs no entry.
    paid_off: HashMap<DeviceId, Instant>,
    next_sweep: Instant,
}

/// Charges one read to its device's share.
pub struct Meter {
    shares: ReadShares,
    device: DeviceId,
    free_rows: usize,
}

impl ReadShares {
    pub fn new() -> Self {
        Self(Arc::new(Mutex::new(Debts { paid_off: HashMap::new(), next_sweep: Instant::now() })))
    }

    pub fn meter(&self, device: DeviceId) -> Meter {
        Meter { shares: self.clone(), device, free_rows: FREE_ROWS }
    }

    /// Returns how long it takes until the device is within its share again.
    pub fn time_to_wait(&self, device: DeviceId) -> Duration {
        self.lock().time_to_wait(device, Instant::now())
    }

    /// Fails if the device is past its share.
    pub fn check(&self, device: DeviceId) -> Result<(), BrokerError> {
        match self.time_to_wait(device) {
            Duration::ZERO => Ok(()),
            wait => Err(BrokerError::TooCostly { wait: wait.as_secs_f64().ceil() as u32 }),
        }
    }

    fn lock(&self) -> MutexGuard<'_, Debts> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Meter {
    pub fn charge(&mut self, rows: usize) {
        let free = rows.min(self.free_rows);
        self.free_rows -= free;
        if rows > free {
            self.shares.lock().add(self.device, rows - free, Instant::now());
        }
    }
}

impl Debts {
    fn add(&mut self, device: DeviceId, rows: usize, now: Instant) {
        if now >= self.next_sweep {
            self.paid_off.retain(|_, paid_off| *paid_off > now);
            self.next_sweep = now + BURST;
        }
        let cost = TIME_PER_ROW * u32::try_from(rows).unwrap_or(u32::MAX);
        let paid_off = self.paid_off.entry(device).or_insert(now);
        *paid_off = (now.max(*paid_off) + cost).min(now + BURST + MAX_WAIT);
    }

    fn time_to_wait(&self, device: DeviceId, now: Instant) -> Duration {
        let paid_off = self.paid_off.get(&device).copied().unwrap_or(now);
        paid_off.saturating_duration_since(now + BURST)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_million_rows_pass_at_once_and_each_further_hundred_thousand_cost_a_second() {
        let now = Instant::now();
        let mut debts = Debts { paid_off: HashMap::new(), next_sweep: now };
        debts.add(DeviceId(1), 1_000_000, now);
        assert_eq!(debts.time_to_wait(DeviceId(1), now), Duration::ZERO);
        debts.add(DeviceId(1), 300_000, now);
        assert_eq!(debts.time_to_wait(DeviceId(1), now), Duration::from_secs(3));
        assert_eq!(debts.time_to_wait(DeviceId(2), now), Duration::ZERO);
        debts.add(DeviceId(1), usize::MAX, now);
        assert_eq!(debts.time_to_wait(DeviceId(1), now), MAX_WAIT);

        debts.add(DeviceId(2), 1, now + BURST + MAX_WAIT);
        assert_eq!(debts.paid_off.len(), 1);
    }

    #[test]
    fn small_reads_are_not_counted() {
        let shares = ReadShares::new();
        for _ in 0..10_000 {
            shares.meter(DeviceId(1)).charge(FREE_ROWS);
        }
        assert!(shares.lock().paid_off.is_empty());
    }
}
