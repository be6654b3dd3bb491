//! The cases in which the fast path and the slow path disagree.
//!
//! The generated runs do not meet them: their clock never goes back, a tenant has one quota for a whole batch, and
//! the reference commits in production's order.

use super::{
    comparison::Observation,
    fixture::{BOUND_TOPIC, Device, START, TENANTS},
    harness::Pair,
};
use crate::{
    broker::{Change, Publication, Write},
    store::postgres::testing::with_postgres,
};

/// The slow path counts the lifetime from the publish. The fast path cannot move an expiry to before `expires`.
#[tokio::test]
async fn only_the_slow_path_moves_an_expiry_back_with_the_clock() {
    with_postgres(async |options| {
        let mut pair = Pair::create(options, "clock", None).await;
        pair.commit(vec![publish("b", 1, Some(60))], START.after_seconds(10)).await;

        let run = pair.commit(vec![publish("b", 1, Some(60))], START).await;

        let expires_after = |side: &Observation, seconds: u32| {
            let column = format!("\"expires\": {}", START.after_seconds(seconds).0);
            side.rows.iter().any(|row| row.starts_with("topics") && row.contains(&column))
        };
        assert_eq!(run.taken, [true]);
        assert!(expires_after(&run.production, 70));
        assert!(expires_after(&run.reference, 60));
    })
    .await;
}

/// The slow path checks each write against the quota that it carries. The fast path checks the whole batch against
/// that of the tenant's first publish.
#[tokio::test]
async fn only_the_slow_path_sees_a_quota_lowered_within_a_batch() {
    with_postgres(async |options| {
        let mut pair = Pair::create(options, "quota", None).await;
        pair.commit(vec![publish("b", 1, None), publish("c", 1, None)], START).await;
        let mut under_lower_quota = publish("c", 50, None);
        under_lower_quota.limits.max_bytes = 10;

        let run = pair.commit(vec![publish("b", 1, None), under_lower_quota], START).await;

        assert_eq!(run.taken, [true, true]);
        assert!(run.production.results[1].starts_with("Ok(Changed)"));
        assert!(run.reference.results[1].starts_with("Err(OverQuota(10,"));
    })
    .await;
}

/// The fast path's estimate of a batch's size leaves out the copies that go to queues. So a write that it takes can
/// use up the room of an earlier one to a bound topic. The quota holds either way, but another write is refused.
#[tokio::test]
async fn a_later_publish_can_take_the_room_of_a_queued_one() {
    with_postgres(async |options| {
        let writes = || {
            let mut writes = vec![publish(BOUND_TOPIC, 50, None), publish("b", 50, None)];
            for write in &mut writes {
                write.limits.max_bytes = 100;
            }
            writes
        };
        let mut together = Pair::create(options, "together", None).await;
        let mut in_order = Pair::create(options, "in_order", None).await;
        for pair in [&mut together, &mut in_order] {
            pair.commit(vec![publish("b", 0, None)], START).await;
        }

        let run = together.commit(writes(), START).await;
        let mut reference = vec![];
        for write in writes() {
            reference.extend(in_order.commit(vec![write], START).await.reference.results);
        }

        assert_eq!(run.taken, [false, true]);
        assert!(run.production.results[0].starts_with("Err(OverQuota"));
        assert!(run.production.results[1].starts_with("Ok("));
        assert!(reference[0].starts_with("Ok("));
        assert!(reference[1].starts_with("Err(OverQuota"));
    })
    .await;
}

fn publish(path: &str, size: usize, max_age: Option<u32>) -> Write {
    let publication =
        Publication { max_age, creates_topic: true, ..Publication::plain(vec![0; size].into()) };
    Device::Owner.write(TENANTS[1], path, Change::Publish(publication)).unwrap()
}
