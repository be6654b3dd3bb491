//! One tenant's work that waits for a step.

use std::{
    collections::{HashMap, VecDeque},
    time::Instant,
};

use super::pace::Pace;
use crate::{
    broker::{BrokerError, StoreReport},
    model::identity::TenantId,
    store::write::{
        batch::QueuedWrite,
        expiry::{self, DueRow},
        fast_path::grouping::{is_plain_publish, may_change_topics},
        loads::QueuedLoad,
        step::{Step, StepClass, StepKind},
    },
};

/// The most loads of one tenant in a step.
const MAX_LOADS: usize = 256;

/// One tenant's waiting writes, loads and due rows. The backlog has no limit of its own. The broker bounds the jobs
/// that it has under way, and the scheduler refuses those that have waited too long.
#[derive(Default)]
pub struct Backlog {
    writes: VecDeque<QueuedWrite>,
    /// The sum of the efforts of `writes`.
    write_effort: usize,
    /// How many writes at the front of `writes` an earlier step has taken but not carried out. They go to the slow path
    /// before all other work.
    leftovers: usize,
    loads: VecDeque<QueuedLoad>,
    pub due: Vec<DueRow>,
    last_kind: Option<StepKind>,
    pub pace: Pace,
}

impl Backlog {
    pub fn push_write(&mut self, write: QueuedWrite) {
        self.write_effort += write.effort;
        self.writes.push_back(write);
    }

    pub fn push_load(&mut self, load: QueuedLoad) {
        self.loads.push_back(load);
    }

    /// Puts back a write that a step has not carried out, in front of all others.
    pub fn put_back_write(&mut self, write: QueuedWrite, is_leftover: bool) {
        self.write_effort += write.effort;
        self.leftovers += usize::from(is_leftover);
        self.writes.push_front(write);
    }

    pub fn put_back_load(&mut self, load: QueuedLoad) {
        self.loads.push_front(load);
    }

    pub fn is_empty(&self) -> bool {
        self.writes.is_empty() && self.loads.is_empty() && self.due.is_empty()
    }

    /// Returns the class of the tenant's next step, or `None` if it has no work. Writes, loads and expiry take turns.
    pub fn next_class(&self, now: Instant) -> Option<StepClass> {
        let writes = || {
            (!self.writes.is_empty()).then(|| self.pace.class(self.kind_of_writes(), self.write_effort, now))
        };
        let loads =
            || (!self.loads.is_empty()).then(|| self.pace.class(StepKind::Load, self.loads.len(), now));
        let expiry =
            || (!self.due.is_empty()).then(|| self.pace.class(StepKind::Expiry, self.due.len(), now));
        match self.last_kind {
            _ if self.leftovers > 0 => writes(),
            Some(StepKind::FastPath | StepKind::SlowPath) => loads().or_else(expiry).or_else(writes),
            Some(StepKind::Load) => expiry().or_else(writes).or_else(loads),
            Some(StepKind::Expiry) | None => writes().or_else(loads).or_else(expiry),
        }
    }

    /// Moves work of the step's kind into the step, and returns the effort of that work. Writes are taken up to about
    /// the effort `room`. Loads and due rows are limited only by their number.
    pub fn fill(&mut self, tenant: TenantId, step: &mut Step, room: usize) -> usize {
        self.last_kind = Some(step.class.kind);
        let share = step.tally.of_tenant(tenant);
        match step.class.kind {
            StepKind::FastPath | StepKind::SlowPath => {
                for write in self.take_writes(self.pace.max_items(step.class.kind), room) {
                    share.items += 1;
                    share.effort += write.effort;
                    step.writes.push(write);
                }
            }
            StepKind::Load => {
                share.items = self.loads.len().min(MAX_LOADS);
                share.effort = share.items;
                step.loads.pending.extend(self.loads.drain(..share.items));
            }
            StepKind::Expiry => {
                let mut due = std::mem::take(&mut self.due);
                due.truncate(self.pace.max_items(StepKind::Expiry));
                share.items = due.len();
                share.effort = share.items;
                step.due.push(expiry::keys_of(tenant, due));
            }
        }
        share.effort
    }

    /// Refuses the writes that were queued up to the time `queued_until`.
    pub fn refuse_writes(
        &mut self,
        queued_until: Instant,
        error: BrokerError,
        reports: &mut Vec<StoreReport>,
    ) {
        while let Some(write) = self.writes.pop_front_if(|write| write.since <= queued_until) {
            self.write_effort -= write.effort;
            self.leftovers = self.leftovers.saturating_sub(1);
            reports.push(StoreReport::Written(write.id, error.into()));
        }
    }

    pub fn refuse_loads(
        &mut self,
        queued_until: Instant,
        error: BrokerError,
        reports: &mut Vec<StoreReport>,
    ) {
        while let Some(load) = self.loads.pop_front_if(|load| load.since <= queued_until) {
            reports.push(StoreReport::Loaded(load.key, Err(error)));
        }
    }

    /// Chooses the path for the next writes. The fast path is tried if there are no leftovers, at least one write is a
    /// plain publish, and none may change topics in another way. The fast path checks each write again itself.
    fn kind_of_writes(&self) -> StepKind {
        let max_items = self.pace.max_items(StepKind::FastPath);
        let next = || self.writes.iter().take(max_items).map(|queued| &queued.write);
        let tries_fast_path =
            self.leftovers == 0 && !next().any(may_change_topics) && next().any(is_plain_publish);
        if tries_fast_path { StepKind::FastPath } else { StepKind::SlowPath }
    }

    /// Takes the leftovers if there are any, and else all writes, as far as they fit. Those taken keep their order.
    fn take_writes(&mut self, max_items: usize, room: usize) -> Vec<QueuedWrite> {
        let candidates = if self.leftovers > 0 { self.leftovers } else { self.writes.len() };
        let is_chosen = self.choose_writes(candidates, max_items, room);
        let mut taken = vec![];
        let mut passed_over = vec![];
        for (write, is_chosen) in self.writes.drain(..is_chosen.len()).zip(is_chosen) {
            if is_chosen {
                self.write_effort -= write.effort;
                taken.push(write);
            } else {
                passed_over.push(write);
            }
        }
        for write in passed_over.into_iter().rev() {
            self.writes.push_front(write);
        }
        self.leftovers = self.leftovers.saturating_sub(taken.len());
        taken
    }

    /// Tells for each of the first `count` writes whether it goes into the step. If they do not all fit, the devices
    /// share the step: each write is ranked by the effort of its own device's earlier writes, and the lowest ranks are
    /// chosen.
    fn choose_writes(&self, count: usize, max_items: usize, room: usize) -> Vec<bool> {
        if count <= max_items && self.write_effort <= room {
            return vec![true; count];
        }
        let mut effort_by_device = HashMap::new();
        let mut ranking = vec![];
        for (position, queued) in self.writes.iter().take(count).enumerate() {
            let in_front: &mut usize = effort_by_device.entry(queued.write.permit.device()).or_default();
            ranking.push((*in_front, position, queued.effort));
            *in_front += queued.effort;
        }
        ranking.sort_unstable();

        let mut is_chosen = vec![false; count];
        let mut total = 0;
        for (_, position, effort) in ranking.into_iter().take(max_items) {
            if let Some(is_chosen) = is_chosen.get_mut(position) {
                *is_chosen = true;
            }
            total += effort;
            if total >= room {
                break;
            }
        }
        is_chosen
    }
}
