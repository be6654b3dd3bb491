//! Commits the same writes to two copies of the schema, one with the fast path and one without.

use std::collections::HashMap;

use sqlx::{AssertSqlSafe, ConnectOptions, FromRow, PgConnection, postgres::PgConnectOptions};

use super::{comparison::Observation, fixture};
use crate::{
    broker::{Write, WriteResult},
    model::identity::TenantId,
    store::{
        cluster::changes::WriterId,
        postgres::testing::{MIGRATOR, tune},
        write::{
            fast_path,
            rows::snapshot::ReadLimit,
            slow_path::{self, CommitOptions, Locking},
        },
    },
    util::time::Timestamp,
};

/// Two schemas that start with the same rows and get the same writes.
pub struct Pair {
    /// This side takes the fast path and falls back to the slow path.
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
        let options = CommitOptions {
            author: self.author,
            locking: Locking::WhileWriting,
            limit: ReadLimit::LIGHT,
            now,
        };
        let mut production =
            fast_path::commit(&mut self.production, &Vec::from_iter(&writes), options).await.unwrap().results;
        let taken: Vec<bool> = production.iter().map(Option::is_some).collect();
        let mut reference: Vec<_> = writes.iter().map(|_| None).collect();

        // Production makes two commits: first the writes that the fast path takes, and then the rest. The reference
        // makes the same two, so that offsets and commit sequence numbers are comparable. The order itself is checked
        // by `assert_order_is_kept`.
        let (first, rest): (Vec<usize>, Vec<usize>) = (0..writes.len()).partition(|index| taken[*index]);
        commit_slowly(&mut self.production, &writes, &rest, options, &mut production).await;
        commit_slowly(&mut self.reference, &writes, &first, options, &mut reference).await;
        commit_slowly(&mut self.reference, &writes, &rest, options, &mut reference).await;

        let complete =
            |results: Vec<Option<WriteResult>>| Vec::from_iter(results.into_iter().map(Option::unwrap));
        Run {
            writes,
            taken,
            production: Observation::take(&mut self.production, &complete(production)).await,
            reference: Observation::take(&mut self.reference, &complete(reference)).await,
        }
    }
}

/// Commits the writes with these indexes on the slow path, and stores their results at the same indexes.
async fn commit_slowly(
    connection: &mut PgConnection,
    writes: &[Write],
    indexes: &[usize],
    options: CommitOptions,
    results: &mut [Option<WriteResult>],
) {
    let part: Vec<&Write> = indexes.iter().map(|index| &writes[*index]).collect();
    for of_tenant in slow_path::commit(connection, &part, options).await.unwrap().into_values() {
        for (position, result) in of_tenant.results {
            results[indexes[position]] = Some(result);
        }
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
