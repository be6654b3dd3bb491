//! The advisory locks that let a broker write to its database, as the only broker or as one node of a cluster.
//!
//! Two brokers that do not know of each other would each miss the other's publishes. Advisory locks prevent that.
//! They are held on the connection that commits, so a broker that has lost its locks cannot commit either.

use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use sqlx::PgConnection;
use tokio::time::sleep;

use super::{
    locking::{RETRY_DELAY, TAKEOVER_TIMEOUT, try_lock_database, try_lock_node},
    node_number,
};
use crate::{
    model::{host_port::HostPort, identity::NodeId},
    store::postgres::{
        Store,
        statement::{Scalar, Script, Statement, statements},
    },
    util::{random, time::Timestamp},
};

/// How long the nodes of a cluster that have lost their connections get to come back, before a single broker takes
/// the database over.
const RECONNECT_GRACE: Duration = Duration::from_secs(2);

statements! {
    const HAS_HAD_CLUSTER: Scalar<bool> = "SELECT EXISTS (SELECT FROM brokers WHERE clustered)";

    const UNLOCK_ALL: Statement = "SELECT pg_advisory_unlock_all()";

    /// Adds the row of node `$2`, which started at `$1` with the instance name `$4` and the Kafka host `$5` and port
    /// `$6`. The new row replaces the node's earlier one. If `$3` is false, the broker is not in a cluster, and its row
    /// replaces all others.
    const INSERT_BROKER: Scalar<i64> = "
        WITH earlier AS (DELETE FROM brokers WHERE node = $2 OR NOT $3)
        INSERT INTO brokers (started, node, clustered, place, kafka_host, kafka_port) VALUES ($1, $2, $3, $4, $5, $6)
        RETURNING id";

    /// Returns the id of the broker that started last as node `$1`. If `$2` is false, the caller is not in a cluster,
    /// and the brokers of all node numbers count.
    const SELECT_LATEST_BROKER: Scalar<Option<i64>> = "SELECT max(id) FROM brokers WHERE node = $1 OR NOT $2";

    /// Ends all other connections with the application name `$1`.
    const END_EARLIER_CONNECTIONS: Statement =
        "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = $1 AND pid <> pg_backend_pid()";

    /// The lock timeout is short, because all tenants wait while one of the writer's statements waits for a lock.
    const SINGLE_BROKER_TIMEOUTS: Script = "SET lock_timeout = '20ms'";

    /// The lock timeout is longer in a cluster, because nodes contend for a tenant's usage row and some waiting is
    /// normal. The other settings make PostgreSQL end the transaction and the connection of a node that hangs or is cut
    /// off, which releases that node's broker lock.
    const CLUSTER_TIMEOUTS: Script = "SET lock_timeout = '100ms'; SET idle_in_transaction_session_timeout = '3s'; \
        SET tcp_keepalives_idle = 2; SET tcp_keepalives_interval = 1; SET tcp_keepalives_count = 3; SET tcp_user_timeout = 5000";

    /// Sets `idle_session_timeout` if `$1` is true. It goes through `pg_settings`, because PostgreSQL 13 lacks that
    /// setting and would refuse a plain `SET`.
    const SET_IDLE_TIMEOUT: Statement =
        "SELECT set_config(name, '5s', false) FROM pg_settings WHERE name = 'idle_session_timeout' AND $1";
}

/// The settings with which a broker joins a cluster.
pub struct NodeConfig {
    /// The node's number. Without one, it gets the number that it had last, or else an unused one.
    pub node: Option<NodeId>,
    /// The host and the port at which Kafka clients reach it.
    pub kafka: Option<HostPort>,
}

/// The broker's row in `brokers`, and the connection that holds its advisory locks.
///
/// The writer borrows the connection for each round with [`Self::take_connection`], and gives it back only if the
/// round has succeeded. Otherwise the next round gets a new connection, with the locks taken again.
pub struct BrokerLock {
    pub(super) store: Store,
    /// The id of this broker's row in `brokers`.
    pub(super) id: i64,
    node: NodeId,
    is_clustered: bool,
    /// A random name that tells this broker's connections from all others.
    application_name: String,
    connection: Option<PgConnection>,
}

/// Another broker started while this one had lost its connection, so this one has to stop.
#[derive(Debug, thiserror::Error)]
#[error("another broker has taken over this database, or this node's number")]
pub struct Displaced;

impl BrokerLock {
    /// Becomes the database's only broker, or with `config` a node of its cluster. `instance` is a name that is the
    /// same at each start of one node, and differs between nodes.
    pub(in crate::store) async fn acquire(
        store: &Store,
        instance: &str,
        config: Option<NodeConfig>,
    ) -> anyhow::Result<Self> {
        let application_name = format!("coapost writer {:016x}", u64::from_be_bytes(random::bytes()));
        let mut connection =
            store.connect(&application_name).await.context("cannot connect to the database")?;
        let is_clustered = config.is_some();
        lock_database(&mut connection, is_clustered).await?;
        if !is_clustered && HAS_HAD_CLUSTER.query().fetch_one(&mut connection).await? {
            UNLOCK_ALL.query().execute(&mut connection).await?;
            sleep(RECONNECT_GRACE).await;
            lock_database(&mut connection, is_clustered).await?;
        }
        let node = match &config {
            Some(config) => node_number::choose(&mut connection, instance, config.node).await?,
            None => NodeId::FIRST,
        };
        let kafka = config.and_then(|config| config.kafka);
        let id = INSERT_BROKER
            .query()
            .bind(Timestamp::now().0)
            .bind(i16::from(node.0))
            .bind(is_clustered)
            .bind(instance)
            .bind(kafka.as_ref().map(|address| address.host.as_str()))
            .bind(kafka.as_ref().map(|address| i32::from(address.port)))
            .fetch_one(&mut connection)
            .await?;
        set_timeouts(&mut connection, is_clustered).await?;
        Ok(Self {
            store: store.clone(),
            id,
            node,
            is_clustered,
            application_name,
            connection: Some(connection),
        })
    }

    pub fn node(&self) -> NodeId {
        self.node
    }

    pub fn is_clustered(&self) -> bool {
        self.is_clustered
    }

    /// Hands out the connection that holds the locks, after reconnecting if the last one was not given back. Fails
    /// with [`Displaced`] if another broker has taken over.
    pub(in crate::store) async fn take_connection(&mut self) -> anyhow::Result<PgConnection> {
        match self.connection.take() {
            Some(connection) => Ok(connection),
            None => self.reconnect().await,
        }
    }

    /// Takes the connection back. It must have no open transaction and no statement in progress.
    pub(in crate::store) fn return_connection(&mut self, connection: PgConnection) {
        self.connection = Some(connection);
    }

    /// In a cluster, makes PostgreSQL end the connection after five idle seconds. A running node sends a statement four
    /// times a second, so a node that sends none has hung and must lose its locks.
    pub(in crate::store) async fn enable_idle_timeout(&mut self) -> sqlx::Result<()> {
        if let Some(connection) = &mut self.connection {
            SET_IDLE_TIMEOUT.query().bind(self.is_clustered).execute(connection).await?;
        }
        Ok(())
    }

    /// Opens a new connection and takes the locks again. It waits for them indefinitely, so the caller sets a timeout.
    async fn reconnect(&self) -> anyhow::Result<PgConnection> {
        let mut connection = self.store.connect(&self.application_name).await?;
        // Once the earlier connection is gone, nothing that was sent on it can still commit.
        END_EARLIER_CONNECTIONS.query().bind(&self.application_name).execute(&mut connection).await?;
        loop {
            let is_locked = try_lock_database(&mut connection, self.is_clustered).await?
                && (!self.is_clustered || try_lock_node(&mut connection, self.node).await?);
            let query = SELECT_LATEST_BROKER.query().bind(i16::from(self.node.0)).bind(self.is_clustered);
            ensure!(query.fetch_one(&mut connection).await? == Some(self.id), Displaced);
            if is_locked {
                set_timeouts(&mut connection, self.is_clustered).await?;
                SET_IDLE_TIMEOUT.query().bind(self.is_clustered).execute(&mut connection).await?;
                return Ok(connection);
            }
            sleep(RETRY_DELAY).await;
        }
    }
}

async fn lock_database(connection: &mut PgConnection, is_clustered: bool) -> anyhow::Result<()> {
    let deadline = Instant::now() + TAKEOVER_TIMEOUT;
    while !try_lock_database(connection, is_clustered).await? {
        ensure!(
            Instant::now() < deadline,
            "another broker is running on this database; two would each miss the other's publishes, \
             unless all are started with --nats URL"
        );
        sleep(RETRY_DELAY).await;
    }
    Ok(())
}

async fn set_timeouts(connection: &mut PgConnection, is_clustered: bool) -> sqlx::Result<()> {
    let script = if is_clustered { CLUSTER_TIMEOUTS } else { SINGLE_BROKER_TIMEOUTS };
    script.run(connection).await
}
