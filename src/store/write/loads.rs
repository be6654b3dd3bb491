//! Reads the topics that the broker's cache lacks. The writer does this on its own connection, so that the broker
//! gets loaded values in order with the commits.

use sqlx::PgConnection;

use super::health::Health;
use crate::{
    broker::{BrokerError, StoreReport, TopicKey},
    store::{
        postgres::failure::{Failure, describe},
        read::topics,
    },
};

/// Loads the topics `keys`, and adds a report for each to `reports`. Each key is removed from `keys` once it has its
/// report, so after an error `keys` holds those that were not loaded.
///
/// All topics are read in one statement. If one row is damaged, each is read alone, so that only that one fails.
pub async fn load(
    connection: &mut PgConnection,
    keys: &mut Vec<TopicKey>,
    is_clustered: bool,
    health: &mut Health,
    reports: &mut Vec<StoreReport>,
) -> sqlx::Result<()> {
    let mut chunk_size = usize::MAX;
    while let Some(chunk) = keys.chunks(chunk_size).next() {
        match topics::load_with_payloads(connection, chunk).await {
            Ok(stored) => {
                for (key, stored) in keys.drain(..stored.len()).zip(stored) {
                    // A node of a cluster also needs to know which commits the value shows.
                    reports.push(if is_clustered {
                        StoreReport::LoadedVersioned(key, stored.versioned)
                    } else {
                        StoreReport::Loaded(key, Ok(stored.versioned.state))
                    });
                }
            }
            Err(error) => match Failure::of(&error) {
                // The whole table is locked. The round's timeout ends the retries.
                Failure::Locked => {}
                Failure::BadRow if chunk.len() > 1 => chunk_size = 1,
                Failure::BadRow => {
                    health.on_rejection(&format!("the reading of a topic: {}", describe(&error)));
                    reports.push(StoreReport::Loaded(keys.remove(0), Err(BrokerError::Rejected)));
                }
                Failure::ConnectionLost | Failure::Unwritable => return Err(error),
            },
        }
    }
    Ok(())
}
