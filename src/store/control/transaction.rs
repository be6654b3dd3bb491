//! The transaction in which an operator's change is made, and the connections on which operators read.

use sqlx::{PgConnection, Postgres, Transaction, pool::PoolConnection};

use crate::{
    pki::KeyPair,
    store::postgres::{
        Store,
        statement::{Scalar, Statement, statements},
    },
    util::time::Timestamp,
};

/// The PostgreSQL notification channel on which a committed change is announced to brokers.
pub const CHANNEL: &str = "coapost";

statements! {
    /// Takes the next version. The lock on this one row makes all other changes wait until the transaction ends.
    const NEXT_VERSION: Scalar<i64> = "UPDATE control SET version = version + 1 RETURNING version";

    const INSERT_AUDIT_ENTRY: Statement =
        "INSERT INTO audit (time, tenant, actor, action, detail) VALUES ($1, $2, $3, $4, $5)";

    const NOTIFY: Statement = "SELECT pg_notify($1, '')";
}

/// A connection to the database, in a transaction or not. The functions that only read take one.
pub type Connection = PgConnection;

/// One change by an operator. It is ordered with all others, recorded in the audit trail and announced to brokers.
///
/// Only one exists at a time for the whole database, so nothing slow, such as waiting for a user, may happen while
/// it is open. If it is dropped without [`Self::commit`], nothing changes.
pub struct ControlTransaction<'a> {
    pub(in crate::store) store: &'a Store,
    transaction: Transaction<'static, Postgres>,
    /// The change's version. It is written to the `changed` column of rows, so that brokers load only what is new.
    pub(in crate::store) version: i64,
    /// The operator's name, for the audit trail.
    pub actor: &'a str,
    /// The time at which the transaction got the lock that orders all changes. Everything in the change is dated with
    /// it.
    pub now: Timestamp,
}

impl<'a> ControlTransaction<'a> {
    /// Begins a change, and waits until no other is under way.
    pub async fn begin(store: &'a Store, actor: &'a str) -> anyhow::Result<Self> {
        let mut transaction = store.pool.begin_with("BEGIN ISOLATION LEVEL READ COMMITTED").await?;
        let version = NEXT_VERSION.query().fetch_one(&mut *transaction).await?;
        Ok(Self { store, transaction, version, actor, now: Timestamp::now() })
    }

    /// The transaction's connection, for reads that have to see its writes or hold until its commit.
    pub fn connection(&mut self) -> &mut Connection {
        &mut self.transaction
    }

    /// The CA that signs the broker's own certificate.
    pub fn broker_ca(&self) -> &KeyPair {
        self.store.authority()
    }

    /// Commits the change together with its entry in the audit trail.
    pub async fn commit(mut self, tenant: &str, action: &str, detail: &str) -> anyhow::Result<()> {
        let insert = INSERT_AUDIT_ENTRY.query().bind(self.now.0).bind(tenant).bind(self.actor);
        insert.bind(action).bind(detail).execute(self.connection()).await?;
        NOTIFY.query().bind(CHANNEL).execute(self.connection()).await?;
        Ok(self.transaction.commit().await?)
    }
}

/// A connection that is borrowed from the store's pool, and goes back when it is dropped.
pub type PooledConnection = PoolConnection<Postgres>;

/// Borrows a connection for reads outside a change.
pub async fn connect(store: &Store) -> anyhow::Result<PooledConnection> {
    Ok(store.pool.acquire().await?)
}
