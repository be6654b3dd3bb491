//! Takes the advisory locks that show which brokers are running, and sets up the connections that hold them. A
//! connection holds its locks until it ends.

use std::time::Duration;

use anyhow::ensure;
use sqlx::PgConnection;

use crate::{
    model::identity::NodeId,
    store::postgres::{
        advisory_locks::{BROKER_LOCK, LOCK_CLASS, NODE_LOCKS},
        statement::{Scalar, Script, Statement, statements},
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

    /// Returns the id of the broker that started last as node `$1`. If `$2` is false, the caller is not in a cluster,
    /// and the brokers of all node numbers count.
    const SELECT_LATEST_BROKER: Scalar<Option<i64>> = "SELECT max(id) FROM brokers WHERE node = $1 OR NOT $2";

    /// Ends all other connections with the application name `$1`.
    const END_EARLIER_CONNECTIONS: Statement =
        "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = $1 AND pid <> pg_backend_pid()";

    /// The lock timeout is short, because all tenants of a step wait while its statement waits for a lock.
    const SINGLE_BROKER_TIMEOUTS: Script = "SET lock_timeout = '20ms'";

    /// The lock timeout is longer in a cluster, because nodes contend for a tenant's usage row and some waiting is
    /// normal. The other settings make PostgreSQL end the transaction and the connection of a node that hangs or is cut
    /// off, which releases that node's broker lock.
    const CLUSTER_TIMEOUTS: Script = "SET lock_timeout = '100ms'; SET idle_in_transaction_session_timeout = '3s'; \
        SET tcp_keepalives_idle = 2; SET tcp_keepalives_interval = 1; SET tcp_keepalives_count = 3; SET tcp_user_timeout = 5000";
}

/// Identifies one run of a broker, from its start to its exit.
#[derive(Clone, Copy)]
pub struct BrokerIdentity {
    /// The id of the broker's row in `brokers`.
    pub id: i64,
    pub node: NodeId,
    pub is_clustered: bool,
    /// A random number in the `application_name` of the broker's connections.
    pub run: u64,
}

/// Another broker started while this one had lost its connection, so this one has to stop.
#[derive(Debug, thiserror::Error)]
#[error("another broker has taken over this database, or this node's number")]
pub struct Displaced;

impl BrokerIdentity {
    pub async fn ensure_not_displaced(&self, connection: &mut PgConnection) -> anyhow::Result<()> {
        let query = SELECT_LATEST_BROKER.query().bind(i16::from(self.node.0)).bind(self.is_clustered);
        ensure!(query.fetch_one(connection).await? == Some(self.id), Displaced);
        Ok(())
    }

    pub async fn set_timeouts(&self, connection: &mut PgConnection) -> sqlx::Result<()> {
        let script = if self.is_clustered { CLUSTER_TIMEOUTS } else { SINGLE_BROKER_TIMEOUTS };
        script.run(connection).await
    }
}

/// Terminates the backends of all other connections with this `application_name`. It does not wait for them: the caller
/// knows that they have ended once it can take their advisory locks.
pub async fn end_earlier_connections(
    connection: &mut PgConnection,
    application_name: &str,
) -> sqlx::Result<()> {
    END_EARLIER_CONNECTIONS.query().bind(application_name).execute(connection).await?;
    Ok(())
}

/// Tries to take the lock on the whole database: shared for a node of a cluster, and exclusively for a single broker.
pub async fn try_lock_database(connection: &mut PgConnection, is_clustered: bool) -> sqlx::Result<bool> {
    TRY_LOCK.query().bind(LOCK_CLASS).bind(BROKER_LOCK).bind(is_clustered).fetch_one(connection).await
}

/// Tries to take the exclusive lock on a node's number.
pub async fn try_lock_node(connection: &mut PgConnection, node: NodeId) -> sqlx::Result<bool> {
    try_lock_exclusively(connection, NODE_LOCKS + i32::from(node.0)).await
}

pub async fn try_lock_exclusively(connection: &mut PgConnection, key: i32) -> sqlx::Result<bool> {
    TRY_LOCK.query().bind(LOCK_CLASS).bind(key).bind(false).fetch_one(connection).await
}
