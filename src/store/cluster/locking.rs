//! Takes the advisory locks that show which brokers are running. A connection holds its locks until it ends.

use std::time::Duration;

use sqlx::PgConnection;

use crate::{
    model::identity::NodeId,
    store::postgres::{
        advisory_locks::{BROKER_LOCK, LOCK_CLASS, NODE_LOCKS},
        statement::{Scalar, statements},
    },
};

/// How long a starting broker waits for a lock, because the connection of a broker that was just killed may still
/// hold it. After that, the holder counts as running.
pub const TAKEOVER_TIMEOUT: Duration = Duration::from_secs(3);
/// The time between two attempts at a lock.
pub const RETRY_DELAY: Duration = Duration::from_millis(20);

statements! {
    /// Tries to take the lock with the key `$1`, `$2` without waiting: shared if `$3` is true, and else exclusively.
    const TRY_LOCK: Scalar<bool> =
        "SELECT CASE WHEN $3 THEN pg_try_advisory_lock_shared($1, $2) ELSE pg_try_advisory_lock($1, $2) END";
}

/// Tries to take the lock on the whole database: shared for a node of a cluster, and exclusively for a single broker.
pub async fn try_lock_database(connection: &mut PgConnection, is_clustered: bool) -> sqlx::Result<bool> {
    TRY_LOCK.query().bind(LOCK_CLASS).bind(BROKER_LOCK).bind(is_clustered).fetch_one(connection).await
}

/// Tries to take the exclusive lock on a node's number.
pub async fn try_lock_node(connection: &mut PgConnection, node: NodeId) -> sqlx::Result<bool> {
    let key = NODE_LOCKS + i32::from(node.0);
    TRY_LOCK.query().bind(LOCK_CLASS).bind(key).bind(false).fetch_one(connection).await
}
