//! Checks that the SQL of the fast path follows the same rules as the slow path, on a real PostgreSQL.
//!
//! - [`fixture`] has the tenants, devices, streams and bindings that every run starts with.
//! - [`generator`] makes batches of writes from a seed.
//! - [`harness`] commits each batch to two copies of the schema, one with the fast path and one without.
//! - [`comparison`] says what has to be equal afterwards.
//! - [`differences`] pins the cases in which the two paths disagree.

#![allow(clippy::disallowed_methods, reason = "these statements only set up and inspect test schemas")]

mod comparison;
mod differences;
mod fixture;
mod generator;
mod harness;

use self::{
    comparison::{assert_order_is_kept, assert_same},
    generator::Generator,
    harness::Pair,
};
use crate::store::{cluster::changes::WriterId, postgres::testing::with_postgres};

const BATCHES: usize = 500;

#[tokio::test]
async fn both_paths_agree_on_a_single_broker() {
    compare_generated_writes(1, None).await;
}

#[tokio::test]
async fn both_paths_agree_in_a_cluster() {
    compare_generated_writes(2, Some(WriterId(7))).await;
}

async fn compare_generated_writes(seed: u64, author: Option<WriterId>) {
    with_postgres(async |options| {
        let mut pair = Pair::create(options, "generated", author).await;
        let mut generator = Generator::new(seed);
        let (mut taken, mut declined) = (0, 0);
        for number in 0..BATCHES {
            let writes = generator.batch(&pair.stored_bytes().await);
            let run = pair.commit(writes, generator.now()).await;
            let context = format!("seed {seed}, batch {number}:\n{}", comparison::describe_writes(&run));
            assert_order_is_kept(&run, &context);
            assert_same(&run, &context);
            for (write, is_taken) in run.writes.iter().zip(&run.taken) {
                if *is_taken {
                    taken += 1;
                } else if write.change.publication().is_some() {
                    declined += 1;
                }
            }
        }
        // A fast path that declined everything would agree with the slow path too.
        let shares = format!("the fast path took {taken} publishes and declined {declined}");
        println!("{shares}");
        assert!(taken.min(declined) * 4 > taken + declined, "{shares}");
    })
    .await;
}
