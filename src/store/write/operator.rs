//! Commits an operator's write to a topic, as a broker would.

use sqlx::PgConnection;

use super::{
    rows::snapshot::ReadLimit,
    slow_path::{self, CommitOptions, Locking},
};
use crate::{
    broker::{BrokerError, Write, WriteResult},
    store::cluster::changes::WriterId,
    util::time::Timestamp,
};

/// Applies the write inside the caller's transaction, and adds it to the list of changes so that the nodes of a cluster
/// learn of it.
pub async fn commit_for_operator(
    connection: &mut PgConnection,
    write: &Write,
    now: Timestamp,
) -> sqlx::Result<WriteResult> {
    let author = Some(WriterId::random());
    let options = CommitOptions { author, locking: Locking::BeforeReading, limit: ReadLimit::OVERSIZED, now };
    let of_tenant = slow_path::commit(connection, &[write], options).await?.into_values().next();
    // Under the lock there is no conflict, so only a write that exceeds the limit has no result.
    let result = of_tenant.and_then(|mut of_tenant| of_tenant.results.pop());
    Ok(result.map_or_else(
        || BrokerError::TooManyQueueRows(ReadLimit::OVERSIZED.rows).into(),
        |(_, result)| result,
    ))
}
