//! Chooses the tenants for each step. Those whose earlier steps have cost least come first.

use std::{
    collections::{BTreeSet, HashMap},
    time::{Duration, Instant},
};

use super::{backlog::Backlog, capacity, pace::MAX_ITEMS};
use crate::{
    broker::{BrokerError, StoreReport},
    model::identity::TenantId,
    store::write::{
        batch::{BatchEntry, QueuedWrite},
        expiry::DueRows,
        loads::QueuedLoad,
        slow_path::RetryReason,
        step::{Step, StepClass, StepKind, Weight},
    },
    util::turns::Turns,
};

/// A step takes no further work once its estimated effort has reached this.
const MAX_EFFORT: usize = 5000;
/// The most tenants in a light and in a heavy step. Each may read as much as the step's limit allows.
const MAX_LIGHT_TENANTS: usize = 256;
const MAX_HEAVY_TENANTS: usize = 16;
/// About how long the database works for one unit of effort.
const TIME_PER_EFFORT: Duration = Duration::from_micros(10);
/// A job that has waited this long for its step is refused with [`BrokerError::Busy`].
const QUEUE_TIMEOUT: Duration = Duration::from_secs(10);
/// A job that has waited this long is refused with [`BrokerError::StoreDown`] if no connection is open, or if its
/// tenant waits for a lost connection to be opened again.
const RECONNECT_TIMEOUT: Duration = Duration::from_millis(1500);

/// The work of all tenants. The dispatcher adds jobs, runs what [`Self::next_step`] returns, and hands each step back
/// to [`Self::finish`].
#[derive(Default)]
pub struct Scheduler {
    tenants: HashMap<TenantId, Tenant>,
    /// The tenants that are [`State::Ready`] and have work.
    turns: Turns<TenantId>,
    /// The tenants that are [`State::Delayed`], each with the end of its delay.
    delayed: BTreeSet<(Instant, TenantId)>,
}

#[derive(Default)]
struct Tenant {
    backlog: Backlog,
    state: State,
    /// The reports that have to follow those of the step that is running.
    after_step: Vec<StoreReport>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum State {
    #[default]
    Ready,
    InStep(StepKind),
    Delayed,
    /// The tenant's last step has lost its connection, and may still commit until that connection's backend is gone.
    Recovering,
}

/// How a step has ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum StepEnd {
    /// The work that is still pending is queued again.
    Completed,
    /// The work that is still pending is refused, because the database takes no writes.
    Unwritable,
    /// The work that is still pending is refused, and the tenants wait for [`Scheduler::recover`].
    ConnectionLost,
}

impl Scheduler {
    pub fn push_write(&mut self, write: QueuedWrite) {
        self.change(write.write.permit.tenant(), |tenant| tenant.backlog.push_write(write));
    }

    pub fn push_load(&mut self, load: QueuedLoad) {
        self.change(load.key.tenant, |tenant| tenant.backlog.push_load(load));
    }

    /// Replaces the tenants' due rows, except where a step is removing them just now.
    pub fn set_due(&mut self, due: DueRows) {
        for (id, rows) in due {
            self.change(id, |tenant| {
                if tenant.state != State::InStep(StepKind::Expiry) {
                    tenant.backlog.due = rows;
                }
            });
        }
    }

    pub fn has_due_rows(&self) -> bool {
        self.tenants.values().any(|tenant| !tenant.backlog.due.is_empty())
    }

    /// Adds the report to `reports`, at once or after those of the tenant's step that is running.
    pub fn report_after_step(&mut self, id: TenantId, report: StoreReport, reports: &mut Vec<StoreReport>) {
        match self.tenants.get_mut(&id) {
            Some(tenant) if matches!(tenant.state, State::InStep(_)) => tenant.after_step.push(report),
            _ => reports.push(report),
        }
    }

    /// Makes a step for one of `idle` connections. It starts with the first tenant in turn whose work may run beside
    /// the `running` steps, and takes in the later ones whose work has the same class.
    pub fn next_step(&mut self, running: &[StepClass], idle: usize, now: Instant) -> Option<Step> {
        if idle == 0 {
            return None;
        }
        let mut waiting =
            self.turns.waiting().filter_map(|id| Some((id, self.tenants.get(&id)?.backlog.next_class(now)?)));
        let (first, class) = waiting.find(|(_, class)| capacity::admits(*class, running, idle))?;
        let max_tenants = match class.weight {
            Weight::Light => MAX_LIGHT_TENANTS,
            Weight::Heavy => MAX_HEAVY_TENANTS,
            Weight::Oversized => 1,
        };
        let alike = waiting.filter(|(_, other)| *other == class).map(|(id, _)| id);
        let members: Vec<TenantId> = [first].into_iter().chain(alike).take(max_tenants).collect();

        let mut step = Step::new(class);
        let mut effort = 0;
        for id in members {
            self.change(id, |tenant| {
                tenant.state = State::InStep(class.kind);
                effort += tenant.backlog.fill(id, &mut step, MAX_EFFORT - effort);
            });
            if effort >= MAX_EFFORT || step.writes.entries.len() + step.loads.pending.len() >= MAX_ITEMS {
                break;
            }
        }
        Some(step)
    }

    /// Takes back a step that has run for `elapsed`, and returns the reports for the broker.
    pub fn finish(
        &mut self,
        mut step: Step,
        end: StepEnd,
        elapsed: Duration,
        now: Instant,
    ) -> Vec<StoreReport> {
        let mut reports = std::mem::take(&mut step.tally.reports);
        self.finish_jobs(&mut step, end, &mut reports);
        for (&id, share) in &step.tally.tenants {
            let effort = u32::try_from(share.effort).unwrap_or(u32::MAX);
            self.turns.charge(id, TIME_PER_EFFORT * effort + share.delay);
            let state = if end == StepEnd::ConnectionLost {
                State::Recovering
            } else if share.delay.is_zero() {
                State::Ready
            } else {
                self.delayed.insert((now + share.delay, id));
                State::Delayed
            };
            self.change(id, |tenant| {
                tenant.state = state;
                tenant.backlog.pace.adapt(step.class, share, elapsed, now);
                reports.append(&mut tenant.after_step);
            });
        }
        reports
    }

    /// Lets a tenant go on whose step ended in [`StepEnd::ConnectionLost`], once that step can no longer commit.
    pub fn recover(&mut self, id: TenantId) {
        self.change(id, |tenant| tenant.state = State::Ready);
    }

    /// Returns when the next delay ends.
    pub fn deadline(&self) -> Option<Instant> {
        self.delayed.first().map(|(until, _)| *until)
    }

    /// Refuses the jobs that have waited too long, and forgets the tenants that are idle.
    pub fn refuse_overdue(&mut self, has_connection: bool, now: Instant, reports: &mut Vec<StoreReport>) {
        self.change_all(|tenant| {
            let is_cut_off = !has_connection || tenant.state == State::Recovering;
            let (timeout, error) = if is_cut_off {
                (RECONNECT_TIMEOUT, BrokerError::StoreDown)
            } else {
                (QUEUE_TIMEOUT, BrokerError::Busy)
            };
            if let Some(limit) = now.checked_sub(timeout) {
                tenant.backlog.refuse_writes(limit, error, reports);
                tenant.backlog.refuse_loads(limit, error, reports);
            }
        });
        self.tenants.retain(|_, tenant| {
            tenant.state != State::Ready || !tenant.backlog.is_empty() || !tenant.backlog.pace.is_neutral(now)
        });
    }

    pub fn refuse_all_writes(&mut self, error: BrokerError, now: Instant, reports: &mut Vec<StoreReport>) {
        self.change_all(|tenant| {
            tenant.backlog.refuse_writes(now, error, reports);
            tenant.backlog.due.clear();
        });
    }

    pub fn refuse_all_loads(&mut self, error: BrokerError, now: Instant, reports: &mut Vec<StoreReport>) {
        self.change_all(|tenant| tenant.backlog.refuse_loads(now, error, reports));
    }

    pub fn end_delays(&mut self, now: Instant) {
        while let Some(&(until, id)) = self.delayed.first()
            && until <= now
        {
            self.delayed.pop_first();
            self.change(id, |tenant| tenant.state = State::Ready);
        }
    }

    /// Reports the step's writes that have results, and refuses or queues again the jobs that have none.
    fn finish_jobs(&mut self, step: &mut Step, end: StepEnd, reports: &mut Vec<StoreReport>) {
        let refusal = match end {
            StepEnd::Completed => None,
            StepEnd::Unwritable => Some(BrokerError::Unwritable),
            StepEnd::ConnectionLost => Some(BrokerError::StoreDown),
        };
        let mut pending = vec![];
        for BatchEntry { queued, result } in step.writes.entries.drain(..) {
            match result.or_else(|| refusal.map(Into::into)) {
                Some(result) => reports.push(StoreReport::Written(queued.id, result)),
                None => pending.push(queued),
            }
        }
        for write in pending.into_iter().rev() {
            let id = write.write.permit.tenant();
            // Leftovers go before the tenant's other work. A delayed tenant's write may be waiting for a lock, so it
            // does not count as one.
            let share = step.tally.of_tenant(id);
            let was_skipped =
                step.class.kind == StepKind::FastPath && share.retry_reason == Some(RetryReason::Conflict);
            let is_leftover = share.delay.is_zero() && !was_skipped;
            self.change(id, |tenant| tenant.backlog.put_back_write(write, is_leftover));
        }
        for load in step.loads.pending.drain(..).chain(step.loads.postponed.drain(..)).rev() {
            match refusal {
                Some(_) => reports.push(StoreReport::Loaded(load.key, Err(BrokerError::StoreDown))),
                None => self.change(load.key.tenant, |tenant| tenant.backlog.put_back_load(load)),
            }
        }
    }

    /// Changes a tenant, and then adds it to `turns` or removes it, depending on whether it is ready and has work.
    fn change(&mut self, id: TenantId, change: impl FnOnce(&mut Tenant)) {
        let tenant = self.tenants.entry(id).or_default();
        let was_waiting = tenant.is_waiting();
        change(tenant);
        match (was_waiting, tenant.is_waiting()) {
            (false, true) => self.turns.join(id),
            (true, false) => self.turns.leave(id),
            _ => {}
        }
    }

    fn change_all(&mut self, mut change: impl FnMut(&mut Tenant)) {
        for id in Vec::from_iter(self.tenants.keys().copied()) {
            self.change(id, &mut change);
        }
    }
}

impl Tenant {
    fn is_waiting(&self) -> bool {
        self.state == State::Ready && !self.backlog.is_empty()
    }
}
