use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use super::{Scheduler, StepEnd};
use crate::{
    broker::{
        BrokerError, Change, Condition, Publication, RemovalScope, StoreReport, Streams, Write, WriteResult,
    },
    model::{
        identity::{DeviceId, Principal, TenantId},
        limits::Limits,
        path::TopicPath,
    },
    policy::{Access, PolicyFile},
    store::write::{
        batch::QueuedWrite,
        slow_path::{Locking, RetryReason},
        step::{Step, StepClass, StepKind, Weight},
    },
    util::time::Timestamp,
};

const CONNECTIONS: usize = 5;

/// A scheduler on a clock that stands still, with the steps that it has started.
struct Harness {
    scheduler: Scheduler,
    running: Vec<StepClass>,
    now: Instant,
    last_id: u64,
}

impl Harness {
    fn new() -> Self {
        Self { scheduler: Scheduler::default(), running: vec![], now: Instant::now(), last_id: 0 }
    }

    /// Queues `count` writes of one device, and returns the id of the last.
    fn queue(&mut self, tenant: i64, device: i64, count: usize, change: fn() -> Change) -> u64 {
        let policy =
            PolicyFile::parse("[[rule]]\nwho = 'any'\nactions = 'all'\ntopics = '#'").unwrap().policy;
        let principal = Principal {
            tenant: TenantId(tenant),
            device: DeviceId(device),
            name: "device".into(),
            roles: [].into(),
            valid_until: Timestamp::NEVER,
            key: None,
        };
        let access = Access::new(principal, Arc::new(policy));
        for _ in 0..count {
            let change = change();
            let permit = access.permit(change.action(), &TopicPath::parse("t").unwrap()).unwrap();
            let write = Write {
                permit,
                change,
                condition: Condition::default(),
                limits: Limits::default(),
                streams: Streams::none(),
            };
            self.last_id += 1;
            self.scheduler.push_write(QueuedWrite::new(self.last_id, write, self.now));
        }
        self.last_id
    }

    fn start(&mut self) -> Option<Step> {
        let step = self.scheduler.next_step(&self.running, CONNECTIONS - self.running.len(), self.now)?;
        self.running.push(step.class);
        Some(step)
    }

    fn finish(&mut self, step: Step, end: StepEnd, elapsed: Duration) -> Vec<StoreReport> {
        let position = self.running.iter().position(|class| *class == step.class).unwrap();
        self.running.remove(position);
        self.scheduler.finish(step, end, elapsed, self.now)
    }

    /// Ends a step in which every write has got a result.
    fn complete(&mut self, mut step: Step, elapsed: Duration) -> Vec<StoreReport> {
        for entry in &mut step.writes.entries {
            entry.result = Some(WriteResult::from(BrokerError::NotFound));
        }
        self.finish(step, StepEnd::Completed, elapsed)
    }

    /// Ends a step in which nothing was committed.
    fn set_back(&mut self, mut step: Step, retry_reason: RetryReason) {
        for share in step.tally.tenants.values_mut() {
            share.retry_reason = Some(retry_reason);
        }
        assert!(self.finish(step, StepEnd::Completed, Duration::ZERO).is_empty());
    }
}

fn publish() -> Change {
    Change::Publish(Publication::plain("1".into()))
}

fn removal() -> Change {
    Change::Remove(RemovalScope::Tree)
}

fn tenants(step: &Step) -> Vec<i64> {
    step.tally.tenants.keys().map(|tenant| tenant.0).collect()
}

fn ids(step: &Step) -> Vec<u64> {
    step.writes.entries.iter().map(|entry| entry.queued.id).collect()
}

#[test]
fn light_tenants_share_a_step_and_heavy_ones_neither_join_it_nor_take_all_connections() {
    let mut harness = Harness::new();
    for tenant in 1..=4 {
        harness.queue(tenant, tenant, 2000, publish);
    }
    let heavy = [harness.start().unwrap(), harness.start().unwrap()];
    assert_eq!(heavy.each_ref().map(tenants), [[1], [2]]);
    assert!(harness.start().is_none());

    harness.queue(5, 5, 1, publish);
    harness.queue(6, 6, 1, publish);
    let light = harness.start().unwrap();
    assert_eq!((light.class.weight, tenants(&light)), (Weight::Light, vec![5, 6]));

    // The heavy tenants that have had no turn come before the one that has.
    let [first, _] = heavy;
    harness.complete(first, Duration::ZERO);
    assert_eq!(tenants(&harness.start().unwrap()), [3]);
}

#[test]
fn the_last_connection_is_kept_for_steps_of_one_round_trip() {
    let mut harness = Harness::new();
    for tenant in 1..=5 {
        harness.queue(tenant, tenant, 1, removal);
        assert_eq!(harness.start().is_some(), tenant < 5);
    }
    harness.queue(6, 6, 1, publish);
    assert_eq!(tenants(&harness.start().unwrap()), [6]);
}

#[test]
fn tenants_that_keep_every_connection_busy_with_publishes_do_not_hold_up_the_slow_path() {
    let mut harness = Harness::new();
    let mut steps = vec![];
    for tenant in 1..=5 {
        harness.queue(tenant, tenant, 1, publish);
        steps.push(harness.start().unwrap());
        harness.queue(tenant, tenant, 1, publish);
    }
    harness.queue(6, 6, 1, removal);
    harness.complete(steps.remove(0), Duration::ZERO);
    assert_eq!(tenants(&harness.start().unwrap()), [6]);
}

#[test]
fn a_tenant_is_in_one_step_at_a_time_and_what_the_fast_path_leaves_goes_first() {
    let mut harness = Harness::new();
    let first = harness.queue(1, 1, 1, publish);
    let fast = harness.start().unwrap();
    let second = harness.queue(1, 1, 1, publish);
    assert!(harness.start().is_none());

    let mut early = vec![];
    harness.scheduler.report_after_step(TenantId(1), StoreReport::Effects(vec![]), &mut early);
    assert!(early.is_empty());
    assert_eq!(harness.finish(fast, StepEnd::Completed, Duration::ZERO).len(), 1);

    let slow = harness.start().unwrap();
    assert_eq!((slow.class.kind, ids(&slow)), (StepKind::SlowPath, vec![first]));
    harness.complete(slow, Duration::ZERO);
    let fast = harness.start().unwrap();
    assert_eq!((fast.class.kind, ids(&fast)), (StepKind::FastPath, vec![second]));
}

#[test]
fn a_devices_write_does_not_wait_for_another_devices_backlog() {
    let mut harness = Harness::new();
    harness.queue(1, 1, 3000, publish);
    let of_other_device = harness.queue(1, 2, 1, publish);
    let expected: Vec<u64> = (1..1024).chain([of_other_device]).collect();
    assert_eq!(ids(&harness.start().unwrap()), expected);
}

#[test]
fn a_step_that_is_too_large_is_halved_until_one_write_runs_alone() {
    let mut harness = Harness::new();
    harness.queue(1, 1, 8, removal);
    let mut attempts = vec![];
    for _ in 0..4 {
        let step = harness.start().unwrap();
        attempts.push((ids(&step).len(), step.class.weight));
        harness.set_back(step, RetryReason::TooLarge);
    }
    assert_eq!(attempts, [(8, Weight::Light), (4, Weight::Heavy), (2, Weight::Heavy), (1, Weight::Heavy)]);

    let alone = harness.start().unwrap();
    assert_eq!((ids(&alone), alone.class.weight), (vec![1], Weight::Oversized));
    harness.complete(alone, Duration::ZERO);
    assert_eq!(ids(&harness.start().unwrap()), [2, 3]);
}

#[test]
fn a_write_that_was_too_large_does_not_shrink_the_steps_of_the_fast_path() {
    let mut harness = Harness::new();
    harness.queue(1, 1, 1, removal);
    let step = harness.start().unwrap();
    harness.set_back(step, RetryReason::TooLarge);
    harness.scheduler.refuse_all_writes(BrokerError::Busy, harness.now, &mut vec![]);

    harness.queue(1, 1, 100, publish);
    assert_eq!(ids(&harness.start().unwrap()).len(), 100);
}

#[test]
fn a_slow_step_is_halved_only_while_it_is_also_large() {
    let mut harness = Harness::new();
    harness.queue(1, 1, 3000, publish);
    let mut sizes = vec![];
    for _ in 0..4 {
        let step = harness.start().unwrap();
        sizes.push(ids(&step).len());
        harness.complete(step, Duration::from_secs(1));
    }
    assert_eq!(sizes, [1024, 512, 256, 512]);
}

#[test]
fn after_two_conflicts_a_tenant_locks_before_it_reads() {
    let mut harness = Harness::new();
    harness.queue(1, 1, 1, removal);
    let mut lockings = vec![];
    for _ in 0..3 {
        let step = harness.start().unwrap();
        lockings.push(step.class.locking);
        harness.set_back(step, RetryReason::Conflict);
    }
    assert_eq!(lockings, [Locking::WhileWriting, Locking::WhileWriting, Locking::BeforeReading]);
}

#[test]
fn a_tenant_that_the_fast_path_has_skipped_waits_for_its_lock_apart_from_the_others() {
    let mut harness = Harness::new();
    harness.queue(1, 1, 1, publish);
    let step = harness.start().unwrap();
    harness.set_back(step, RetryReason::Conflict);

    harness.queue(2, 2, 1, publish);
    let mut steps = [harness.start().unwrap(), harness.start().unwrap()];
    steps.sort_by_key(tenants);
    let classes = steps.map(|step| (step.class.kind, step.class.locking));
    assert_eq!(
        classes,
        [(StepKind::FastPath, Locking::BeforeReading), (StepKind::FastPath, Locking::WhileWriting)]
    );
}

#[test]
fn a_tenant_whose_commit_may_still_take_place_waits_and_no_other_does() {
    let mut harness = Harness::new();
    harness.queue(1, 1, 1, publish);
    let lost = harness.start().unwrap();
    let reports = harness.finish(lost, StepEnd::ConnectionLost, Duration::ZERO);
    assert!(matches!(&reports[..], [StoreReport::Written(1, result)] if result.outcome.is_err()));

    harness.queue(1, 1, 1, publish);
    harness.queue(2, 2, 1, publish);
    assert_eq!(tenants(&harness.start().unwrap()), [2]);
    harness.scheduler.recover(TenantId(1));
    assert_eq!(tenants(&harness.start().unwrap()), [1]);
}
