//! Decides when a session begins its next operation.

use std::time::{Duration, Instant};

use tokio::time::{Interval, MissedTickBehavior, interval_at, timeout};

use super::{meter::Meter, plan::BenchPlan};

/// How often a session that waits for its turn checks whether the run is over, so that a slow rate does not
/// keep the run from ending.
const STOP_CHECK_INTERVAL: Duration = Duration::from_millis(200);

/// Spaces one session's operations so that all sessions together keep the plan's rate.
pub struct Pacer {
    /// The times at which operations are due. There are none if the plan has no rate.
    schedule: Option<Interval>,
}

impl Pacer {
    /// Makes the pacer for session number `session` out of `sessions`. The sessions take turns at equal intervals.
    pub fn new(plan: &BenchPlan, session: usize, sessions: usize) -> Self {
        let schedule = plan.rate.map(|rate| {
            let step = (Duration::from_secs(1) / rate).max(Duration::from_nanos(1));
            let first = Instant::now() + step * session as u32;
            let mut schedule = interval_at(first.into(), step * sessions as u32);
            schedule.set_missed_tick_behavior(MissedTickBehavior::Burst);
            schedule
        });
        Self { schedule }
    }

    /// Waits until the next operation is due, and returns the time from which its latency counts. Returns `None`
    /// once the run is over.
    ///
    /// An operation that had to wait for the one before it counts from when it was due. So a stall shows in the
    /// latency of every operation that it held up, which avoids coordinated omission.
    pub async fn next(&mut self, meter: &Meter) -> Option<Instant> {
        let ready_at = Instant::now();
        let mut due_at = None;
        match &mut self.schedule {
            Some(schedule) => {
                while due_at.is_none() && !meter.is_stopped() {
                    due_at = timeout(STOP_CHECK_INTERVAL, schedule.tick()).await.ok().map(Instant::from);
                }
            }
            // This lets the other tasks run even if every operation fails without waiting.
            None => tokio::task::consume_budget().await,
        }
        if meter.is_stopped() {
            return None;
        }
        match due_at {
            Some(due_at) if due_at < ready_at => Some(due_at),
            _ => Some(Instant::now()),
        }
    }
}
