//! The advisory locks of the connections that commit.
//!
//! A broker that has lost its [`BrokerLock`](super::BrokerLock) notices only a moment later. So each connection that
//! commits holds a lock of its own, by which a broker that takes over finds and ends it. The same lock tells a broker
//! when one of its own lost connections can no longer commit.

use std::time::Instant;

use anyhow::ensure;
use sqlx::PgConnection;
use tokio::time::sleep;

use super::locking::{
    BrokerIdentity, RETRY_DELAY, TAKEOVER_TIMEOUT, end_earlier_connections, try_lock_exclusively,
};
use crate::store::postgres::{
    Store,
    advisory_locks::{COMMIT_LOCKS, COMMIT_LOCKS_PER_NODE, LOCK_CLASS},
    statement::{Scalar, statements},
};

/// How many connections a broker has for its commits, cache loads and expiry.
pub const COMMIT_CONNECTIONS: u8 = 5;

statements! {
    /// Ends the connections to this database that hold an advisory lock of class `$1` with a key of `$2` or higher, and
    /// counts them. The keys form groups of `$3`, as [`group_of`] describes. If `$4` is 0, the holders in all groups
    /// are ended, and otherwise only those in group `$4` and in group 0.
    const END_HOLDERS: Scalar<i64> = "
        SELECT count(pg_terminate_backend(pid)) FROM pg_locks
        WHERE locktype = 'advisory' AND classid::int8 = $1 AND objid::int8 >= $2 AND granted
            AND ($4 = 0 OR (objid::int8 - $2) / $3 IN (0, $4))
            AND database = (SELECT oid FROM pg_database WHERE datname = current_database())";

    /// Tells whether nobody holds the advisory lock with the class `$1` and the key `$2`.
    const IS_FREE: Scalar<bool> = "SELECT pg_try_advisory_xact_lock($1, $2)";
}

/// Opens a broker's connections for commits.
#[derive(Clone)]
pub struct CommitConnector {
    pub(super) store: Store,
    pub(super) broker: BrokerIdentity,
}

impl CommitConnector {
    /// Opens the connection with this number, and returns once nothing that was sent on an earlier connection with the
    /// same number can still commit. It waits for that indefinitely, so the caller sets a timeout. It fails with
    /// [`Displaced`](super::Displaced) if another broker has taken over.
    pub async fn connect(&self, number: u8) -> anyhow::Result<PgConnection> {
        let application_name = self.application_name(number);
        let mut connection = self.store.connect(&application_name).await?;
        end_earlier_connections(&mut connection, &application_name).await?;
        let key = self.key(number);
        loop {
            // The check for a newer broker comes after the lock is taken. So a broker that takes over either finds the
            // lock and ends this connection, or is found by the check.
            let is_locked = try_lock_exclusively(&mut connection, key).await?;
            self.broker.ensure_not_displaced(&mut connection).await?;
            if is_locked {
                self.broker.set_timeouts(&mut connection).await?;
                return Ok(connection);
            }
            sleep(RETRY_DELAY).await;
        }
    }

    /// Ends the lost connection with this number by means of `other`, and tells whether it is gone already. This serves
    /// while no new connection can be opened, as when PostgreSQL has reached its `max_connections`.
    pub async fn end_lost(&self, other: &mut PgConnection, number: u8) -> sqlx::Result<bool> {
        end_earlier_connections(other, &self.application_name(number)).await?;
        IS_FREE.query().bind(LOCK_CLASS).bind(self.key(number)).fetch_one(other).await
    }

    fn application_name(&self, number: u8) -> String {
        format!("coapost commit {:016x} {number}", self.broker.run)
    }

    fn key(&self, number: u8) -> i32 {
        COMMIT_LOCKS + COMMIT_LOCKS_PER_NODE * group_of(&self.broker) + i32::from(number)
    }
}

/// Ends the committing connections of the brokers that `broker` replaces, and waits until they are gone. The row of
/// `broker` has to be in `brokers` already, so that the replaced brokers cannot connect again.
pub async fn end_predecessors(connection: &mut PgConnection, broker: &BrokerIdentity) -> anyhow::Result<()> {
    let deadline = Instant::now() + TAKEOVER_TIMEOUT;
    loop {
        let query = END_HOLDERS.query().bind(LOCK_CLASS).bind(COMMIT_LOCKS).bind(COMMIT_LOCKS_PER_NODE);
        if query.bind(group_of(broker)).fetch_one(&mut *connection).await? == 0 {
            return Ok(());
        }
        ensure!(
            Instant::now() < deadline,
            "a connection of the broker that ran before does not end; try again"
        );
        sleep(RETRY_DELAY).await;
    }
}

/// Returns the group of lock keys that the broker's connections use: 0 for a single broker, and the node's number in a
/// cluster.
fn group_of(broker: &BrokerIdentity) -> i32 {
    if broker.is_clustered { i32::from(broker.node.0) } else { 0 }
}
