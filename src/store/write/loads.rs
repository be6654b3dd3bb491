//! Reads the topics that the broker's cache lacks. A load is a step like a commit, so that the broker gets loaded
//! values in order with its tenant's commits.

use std::time::Instant;

use sqlx::PgConnection;

use super::tally::{Tally, effort};
use crate::{
    broker::{BrokerError, StoreReport, TopicKey, VersionedTopic},
    store::{
        postgres::failure::{Failure, describe},
        read::topics,
    },
};

pub struct QueuedLoad {
    pub key: TopicKey,
    /// When the broker handed the load over.
    pub since: Instant,
}

/// The loads of one step.
#[derive(Default)]
pub struct LoadBatch {
    /// The loads that have no report yet.
    pub pending: Vec<QueuedLoad>,
    /// The loads whose payloads did not fit into the step.
    pub postponed: Vec<QueuedLoad>,
}

impl LoadBatch {
    /// Loads the topics, with at most `max_bytes` of payloads for each tenant, and adds their reports to the tally.
    ///
    /// All topics are read in one statement. If a row is damaged, the list of topics is halved until only that topic's
    /// load fails.
    pub async fn load(
        &mut self,
        connection: &mut PgConnection,
        max_bytes: usize,
        is_clustered: bool,
        tally: &mut Tally,
    ) -> sqlx::Result<()> {
        let mut count = self.pending.len();
        while !self.pending.is_empty() {
            let keys: Vec<_> = self.pending.iter().take(count).map(|load| load.key.clone()).collect();
            match topics::load(connection, &keys, max_bytes).await {
                Ok(topics) => {
                    self.report(topics, is_clustered, tally);
                    count = count.saturating_mul(2);
                }
                Err(error) => match Failure::of(&error) {
                    // The whole table is locked. The step's timeout ends the retries.
                    Failure::Locked => {}
                    Failure::BadRow if keys.len() > 1 => count = keys.len() / 2,
                    Failure::BadRow => {
                        tally.rejection = Some(format!("the reading of a topic: {}", describe(&error)));
                        let key = self.pending.remove(0).key;
                        tally.reports.push(StoreReport::Loaded(key, Err(BrokerError::Rejected)));
                    }
                    Failure::ConnectionLost | Failure::Unwritable => return Err(error),
                },
            }
        }
        Ok(())
    }

    /// Reports `topics`, which answer the first pending loads. A load whose payload did not fit is postponed.
    fn report(&mut self, topics: Vec<Option<VersionedTopic>>, is_clustered: bool, tally: &mut Tally) {
        for (load, topic) in self.pending.drain(..topics.len()).zip(topics) {
            let share = tally.of_tenant(load.key.tenant);
            let Some(topic) = topic else {
                share.has_unread_payloads = true;
                self.postponed.push(load);
                continue;
            };
            let value = topic.state.as_ref().and_then(|topic| topic.value.as_ref());
            share.effort += effort(0, value.map_or(0, |value| value.payload.len()));
            // A node of a cluster also needs to know which commits the value shows.
            tally.reports.push(if is_clustered {
                StoreReport::LoadedVersioned(load.key, topic)
            } else {
                StoreReport::Loaded(load.key, Ok(topic.state))
            });
        }
    }
}
