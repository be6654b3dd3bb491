//! The advisory locks that let a broker write to its database, as the only broker or as one node of a cluster.
//!
//! Two brokers that do not know of each other would each miss the other's publishes. Advisory locks prevent that.
//! A broker that takes over also ends its predecessor's connections for commits, as `commit_lock` describes.

use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use sqlx::PgConnection;
use tokio::time::sleep;

use super::{
    commit_lock::{CommitConnector, end_predecessors},
    locking::{
        BrokerIdentity, RETRY_DELAY, TAKEOVER_TIMEOUT, end_earlier_connections, try_lock_database,
        try_lock_node,
    },
    node_number,
};
use crate::{
    model::{host_port::HostPort, identity::NodeId},
    store::postgres::{
        Store,
        statement::{Scalar, Statement, statements},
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
/// The writer borrows the connection for each heartbeat with [`Self::take_connection`], and gives it back only if the
/// heartbeat has succeeded. Otherwise the next heartbeat gets a new connection, with the locks taken again.
pub struct BrokerLock {
    pub(super) store: Store,
    pub(super) broker: BrokerIdentity,
    connection: Option<PgConnection>,
}

impl BrokerLock {
    /// Becomes the database's only broker, or with `config` a node of its cluster. `instance` is a name that is the
    /// same at each start of one node, and differs between nodes.
    pub(in crate::store) async fn acquire(
        store: &Store,
        instance: &str,
        config: Option<NodeConfig>,
    ) -> anyhow::Result<Self> {
        let run = u64::from_be_bytes(random::bytes());
        let mut connection =
            store.connect(&application_name(run)).await.context("cannot connect to the database")?;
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
        let broker = BrokerIdentity { id, node, is_clustered, run };
        end_predecessors(&mut connection, &broker).await?;
        broker.set_timeouts(&mut connection).await?;
        Ok(Self { store: store.clone(), broker, connection: Some(connection) })
    }

    pub fn node(&self) -> NodeId {
        self.broker.node
    }

    pub fn is_clustered(&self) -> bool {
        self.broker.is_clustered
    }

    /// Hands out the connection that holds the locks, after reconnecting if the last one was not given back. Fails
    /// with [`super::Displaced`] if another broker has taken over.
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

    /// Closes the connection, so that the next [`Self::take_connection`] opens a new one.
    pub(in crate::store) fn disconnect(&mut self) {
        self.connection = None;
    }

    pub(in crate::store) fn commit_connector(&self) -> CommitConnector {
        CommitConnector { store: self.store.clone(), broker: self.broker }
    }

    /// In a cluster, makes PostgreSQL end the connection after five idle seconds. A running node sends a statement four
    /// times a second, so a node that sends none has hung and must lose its locks.
    pub(in crate::store) async fn enable_idle_timeout(&mut self) -> sqlx::Result<()> {
        if let Some(connection) = &mut self.connection {
            SET_IDLE_TIMEOUT.query().bind(self.broker.is_clustered).execute(connection).await?;
        }
        Ok(())
    }

    /// Opens a new connection and takes the locks again. It waits for them indefinitely, so the caller sets a timeout.
    async fn reconnect(&self) -> anyhow::Result<PgConnection> {
        let application_name = application_name(self.broker.run);
        let mut connection = self.store.connect(&application_name).await?;
        end_earlier_connections(&mut connection, &application_name).await?;
        loop {
            let is_locked = try_lock_database(&mut connection, self.broker.is_clustered).await?
                && (!self.broker.is_clustered || try_lock_node(&mut connection, self.broker.node).await?);
            self.broker.ensure_not_displaced(&mut connection).await?;
            if is_locked {
                self.broker.set_timeouts(&mut connection).await?;
                SET_IDLE_TIMEOUT.query().bind(self.broker.is_clustered).execute(&mut connection).await?;
                return Ok(connection);
            }
            sleep(RETRY_DELAY).await;
        }
    }
}

fn application_name(run: u64) -> String {
    format!("coapost writer {run:016x}")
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
