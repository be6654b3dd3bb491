//! Adapts a tenant's next steps to what its last ones have cost.

use std::time::{Duration, Instant};

use crate::store::write::{
    slow_path::{Locking, RetryReason},
    step::{StepClass, StepKind, Weight},
    tally::TenantTally,
};

/// The most writes or due rows of one tenant in a step.
pub const MAX_ITEMS: usize = 1024;
/// A tenant's work goes into heavy steps while more than this effort of one kind is waiting. It also does so for
/// [`HEAVY_TIME`] after a step in which the tenant took more effort, reached a read limit, timed out or was delayed.
const MAX_LIGHT_EFFORT: usize = 500;
const HEAVY_TIME: Duration = Duration::from_secs(5);
/// If a step takes longer than this, each tenant that took more than [`MAX_LIGHT_EFFORT`] in it gets half as many items
/// in its next step.
const SLOW_STEP: Duration = Duration::from_millis(400);
/// After this many conflicts in a row, a tenant's commits lock before they read, for [`LOCKING_TIME`].
const MAX_CONFLICTS: u32 = 2;
const LOCKING_TIME: Duration = Duration::from_secs(2);

/// What one tenant's last steps mean for its next ones.
#[derive(Default)]
pub struct Pace {
    fast_path: StepSize,
    slow_path: StepSize,
    expiry: StepSize,
    heavy_until: Option<Instant>,
    conflicts: u32,
    locking_until: Option<Instant>,
    /// The fast path has skipped the tenant because its usage row was locked. Until this time, the tenant's publishes
    /// wait for that row, in steps that only such tenants share.
    fast_path_waits_until: Option<Instant>,
}

/// How much of a tenant's work of one kind goes into a step.
#[derive(Clone, Copy)]
struct StepSize {
    max_items: usize,
    /// Whether a single item has been too large for a step that other tenants may share.
    needs_own_step: bool,
}

impl Default for StepSize {
    fn default() -> Self {
        Self { max_items: MAX_ITEMS, needs_own_step: false }
    }
}

impl Pace {
    pub fn max_items(&self, kind: StepKind) -> usize {
        self.size(kind).max_items
    }

    /// Returns the class of a step of this kind, for work whose estimate is `effort`.
    pub fn class(&self, kind: StepKind, effort: usize, now: Instant) -> StepClass {
        let weight = if self.size(kind).needs_own_step {
            Weight::Oversized
        } else if effort > MAX_LIGHT_EFFORT || self.heavy_until > Some(now) {
            Weight::Heavy
        } else {
            Weight::Light
        };
        let locks_first = match kind {
            StepKind::Load => false,
            StepKind::FastPath => self.fast_path_waits_until > Some(now),
            StepKind::SlowPath | StepKind::Expiry => self.locking_until > Some(now),
        };
        StepClass {
            kind,
            weight,
            locking: if locks_first { Locking::BeforeReading } else { Locking::WhileWriting },
        }
    }

    /// Tells whether the tenant has no recent conflict, and neither counts as heavy nor locks before it reads. The
    /// scheduler then forgets the tenant once it is idle, which also resets its limit on items.
    pub fn is_neutral(&self, now: Instant) -> bool {
        self.conflicts == 0
            && self.heavy_until.max(self.locking_until).max(self.fast_path_waits_until) <= Some(now)
    }

    /// Adapts the tenant's next steps to its part in a step that has taken `elapsed`.
    pub fn adapt(&mut self, class: StepClass, share: &TenantTally, elapsed: Duration, now: Instant) {
        let is_too_large = share.retry_reason == Some(RetryReason::TooLarge);
        let is_costly = share.effort > MAX_LIGHT_EFFORT;
        // A step that was given up has not reported its effort, so any of its tenants may be the cause.
        let has_timed_out = elapsed >= class.weight.timeout();
        if is_too_large || is_costly || has_timed_out || share.has_unread_payloads || !share.delay.is_zero() {
            self.heavy_until = Some(now + HEAVY_TIME);
        }
        let size = match class.kind {
            StepKind::Load => return,
            StepKind::FastPath => &mut self.fast_path,
            StepKind::SlowPath => &mut self.slow_path,
            StepKind::Expiry => &mut self.expiry,
        };
        // A slow step alone is no reason to halve `max_items`, because the time may all be network latency.
        if is_too_large || has_timed_out || (is_costly && elapsed > SLOW_STEP) {
            size.max_items = (share.items / 2).max(1);
        } else if share.items >= size.max_items && share.retry_reason.is_none() {
            size.max_items = MAX_ITEMS.min(2 * size.max_items);
        }

        let has_conflict = share.retry_reason == Some(RetryReason::Conflict);
        if class.kind == StepKind::FastPath {
            if has_conflict {
                self.fast_path_waits_until = Some(now + LOCKING_TIME);
            }
        } else if has_conflict {
            self.conflicts += 1;
            if self.conflicts >= MAX_CONFLICTS {
                self.locking_until = Some(now + LOCKING_TIME);
            }
        } else {
            self.conflicts = 0;
            size.needs_own_step = is_too_large && share.items == 1;
        }
    }

    fn size(&self, kind: StepKind) -> StepSize {
        match kind {
            StepKind::Load => StepSize::default(),
            StepKind::FastPath => self.fast_path,
            StepKind::SlowPath => self.slow_path,
            StepKind::Expiry => self.expiry,
        }
    }
}
