//! Commits the same writes to two copies of the schema, one with the fast path and one without.

use std::{collections::HashMap, time::Instant};

use sqlx::{AssertSqlSafe, ConnectOptions, Connection, FromRow, PgConnection, postgres::PgConnectOptions};

use super::{comparison::Observation, fixture};
use crate::{
    broker::{Write, WriteResult},
    model::identity::TenantId,
    store::{
        cluster::changes::{self, WriterId},
        postgres::testing::{MIGRATOR, tune},
        write::{
            batch::{BatchEntry, BatchProgress, CommitBatch, WriteJob},
            fast_path,
            slow_path::apply,
        },
    },
    util::time::Timestamp,
};

/// Two schemas that start with the same rows and get the same writes.
pub struct Pair {
    /// This side takes the fast path and falls back to the slow path, through the writer's own code.
    production: PgConnection,
    /// This side takes only the slow path.
    reference: PgConnection,
    /// The mark on the commits, if the pair acts as a node of a cluster.
    author: Option<WriterId>,
}

/// What came of one batch.
pub struct Run {
    pub writes: Vec<Write>,
    /// For each write, whether the fast path took it.
    pub taken: Vec<bool>,
    pub production: Observation,
    pub reference: Observation,
}

impl Pair {
    /// `name` keeps the schemas apart from those of other pairs on the same server.
    pub async fn create(options: &PgConnectOptions, name: &str, author: Option<WriterId>) -> Self {
        Self {
            production: create_schema(options, &format!("{name}_production")).await,
            reference: create_schema(options, &format!("{name}_reference")).await,
            author,
        }
    }

    pub async fn stored_bytes(&mut self) -> HashMap<TenantId, i64> {
        #[derive(FromRow)]
        struct UsageRow {
            tenant_id: i64,
            bytes: i64,
        }
        let query = sqlx::query_as::<_, UsageRow>("SELECT tenant_id, bytes FROM usage");
        let rows = query.fetch_all(&mut self.reference).await.unwrap();
        rows.into_iter().map(|row| (TenantId(row.tenant_id), row.bytes)).collect()
    }

    pub async fn commit(&mut self, writes: Vec<Write>, now: Timestamp) -> Run {
        let taken = self.taken_by_fast_path(&writes, now).await;
        let reference = self.commit_to_reference(&writes, &taken, now).await;
        let (writes, production) = self.commit_to_production(writes, now).await;
        Run {
            writes,
            taken,
            production: Observation::take(&mut self.production, &production).await,
            reference: Observation::take(&mut self.reference, &reference).await,
        }
    }

    /// A batch does not tell which path a write took, so this tries the fast path and rolls it back.
    async fn taken_by_fast_path(&mut self, writes: &[Write], now: Timestamp) -> Vec<bool> {
        let mut transaction = self.production.begin().await.unwrap();
        let results =
            fast_path::commit(&mut transaction, &Vec::from_iter(writes), self.author, now).await.unwrap();
        transaction.rollback().await.unwrap();
        results.iter().map(Option::is_some).collect()
    }

    /// Returns the writes again, and their results.
    async fn commit_to_production(
        &mut self,
        writes: Vec<Write>,
        now: Timestamp,
    ) -> (Vec<Write>, Vec<WriteResult>) {
        let indexes = Vec::from_iter(0..writes.len());
        let mut batch = CommitBatch::default();
        for write in writes {
            batch.entries.push(BatchEntry {
                job: WriteJob { id: 0, write },
                since: Instant::now(),
                result: None,
            });
        }
        let progress = batch.commit_part(&mut self.production, &indexes, self.author, now).await.unwrap();
        assert_eq!(progress, BatchProgress::Complete);
        batch.entries.into_iter().map(|entry| (entry.job.write, entry.result.unwrap())).unzip()
    }

    /// Production makes two commits: first the writes that the fast path takes, and then the rest. The reference
    /// makes the same two, so that offsets and commit sequence numbers are comparable. The order itself is checked by
    /// [`super::comparison::assert_order_is_kept`].
    async fn commit_to_reference(
        &mut self,
        writes: &[Write],
        taken: &[bool],
        now: Timestamp,
    ) -> Vec<WriteResult> {
        let (first, second): (Vec<usize>, Vec<usize>) = (0..writes.len()).partition(|index| taken[*index]);
        let mut results = vec![];
        for indexes in [first, second] {
            let part: Vec<&Write> = indexes.iter().map(|index| &writes[*index]).collect();
            let mut transaction = self.reference.begin().await.unwrap();
            let mut written = apply(&mut transaction, &part, now).await.unwrap().results;
            if let Some(author) = self.author {
                let effects = written.iter_mut().map(|result| &mut result.effects).collect();
                changes::record_commit(&mut transaction, author, effects, now).await.unwrap();
            }
            transaction.commit().await.unwrap();
            assert_eq!(written.len(), indexes.len());
            results.extend(indexes.into_iter().zip(written));
        }
        results.sort_by_key(|(index, _)| *index);
        results.into_iter().map(|(_, written)| written).collect()
    }
}

/// Returns a connection to the new schema with the writer's settings, except that commits do not wait for the disk.
async fn create_schema(options: &PgConnectOptions, name: &str) -> PgConnection {
    let mut connection = options.connect().await.unwrap();
    tune(&mut connection).await.unwrap();
    let setup = format!("SET synchronous_commit = off; CREATE SCHEMA {name}; SET search_path = {name}");
    sqlx::raw_sql(AssertSqlSafe(setup)).execute(&mut connection).await.unwrap();
    MIGRATOR.run(&mut connection).await.unwrap();
    fixture::insert(&mut connection).await;
    connection
}
