//! A broker's claim on its database: alone, or as one node of a cluster. It lasts as long as a connection's locks.

use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use sqlx::PgConnection;
use tokio::time::sleep;

use crate::{
    model::identity::NodeId,
    store::postgres::database::{BROKER_LOCK, LOCK_CLASS, NODE_LOCKS, Store},
    util::{random, time::Timestamp},
};

/// How long the connection of a broker that was just killed gets to release its locks.
const TAKEOVER: Duration = Duration::from_secs(3);
/// How long nodes that have lost their connections get to come back, before a broker without NATS takes their place.
const RETURN: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_millis(20);
/// All tenants wait while a statement does, so it soon gives way.
const ALONE: &str = "SET lock_timeout = '20ms'";
/// Nodes take turns at a tenant, so waiting is normal. One that hangs or is cut off loses its turn, and then its seat.
const IN_CLUSTER: &str = "SET lock_timeout = '100ms'; SET idle_in_transaction_session_timeout = '3s'; \
    SET tcp_keepalives_idle = 2; SET tcp_keepalives_interval = 1; SET tcp_keepalives_count = 3; SET tcp_user_timeout = 5000";

/// What a node of a cluster says about itself.
pub struct NodeConfig {
    /// Without one, it gets the number that its place had last, or else an unused one.
    pub node: Option<NodeId>,
    pub kafka: Option<(String, u16)>,
}

pub struct BrokerLock {
    pub store: Store,
    /// Of this broker's row in `brokers`.
    pub id: i64,
    pub node: NodeId,
    pub is_clustered: bool,
    /// Tells this broker's connections from all others.
    name: String,
}

/// Two brokers that do not know of each other would give wrong answers, so the earlier one stops.
#[derive(Debug, thiserror::Error)]
#[error("another broker has taken over this database, or this node's number")]
pub struct Displaced;

impl BrokerLock {
    /// `place` is the same at each start of one node, and differs between nodes.
    pub async fn take(
        store: &Store,
        place: &str,
        candidate: Option<NodeConfig>,
    ) -> anyhow::Result<(Self, PgConnection)> {
        let name = format!("coapost writer {:016x}", u64::from_be_bytes(random::bytes()));
        let mut connection = store.connect(&name).await.context("cannot connect to the database")?;
        let is_clustered = candidate.is_some();
        lock_database(&mut connection, is_clustered).await?;
        let query = sqlx::query_scalar("SELECT EXISTS (SELECT FROM brokers WHERE clustered)");
        if !is_clustered && query.fetch_one(&mut connection).await? {
            sqlx::query("SELECT pg_advisory_unlock_all()").execute(&mut connection).await?;
            sleep(RETURN).await;
            lock_database(&mut connection, false).await?;
        }
        let (node, kafka) = match candidate {
            Some(NodeConfig { node, kafka }) => (choose_number(&mut connection, place, node).await?, kafka),
            None => (NodeId::FIRST, None),
        };
        let query = "
            WITH earlier AS (DELETE FROM brokers WHERE node = $2 OR NOT $3)
            INSERT INTO brokers (started, node, clustered, place, kafka_host, kafka_port) VALUES ($1, $2, $3, $4, $5, $6)
            RETURNING id";
        let (host, port) = kafka.map(|(host, port)| (host, i32::from(port))).unzip();
        let query =
            sqlx::query_scalar(query).bind(Timestamp::now().0).bind(i16::from(node.0)).bind(is_clustered);
        let id = query.bind(place).bind(host).bind(port).fetch_one(&mut connection).await?;
        let seat = Self { store: store.clone(), id, node, is_clustered, name };
        seat.settle(&mut connection).await?;
        Ok((seat, connection))
    }

    pub async fn reconnect(&self) -> anyhow::Result<PgConnection> {
        let mut connection = self.store.connect(&self.name).await?;
        // Once the earlier connection is gone, nothing that was sent on it can still commit.
        let query = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = $1 AND pid <> pg_backend_pid()";
        sqlx::query(query).bind(&self.name).execute(&mut connection).await?;
        loop {
            let is_locked = lock(&mut connection, BROKER_LOCK, self.is_clustered).await?
                && (!self.is_clustered || lock_number(&mut connection, self.node).await?);
            let query = sqlx::query_scalar("SELECT max(id) FROM brokers WHERE node = $1 OR NOT $2");
            let query = query.bind(i16::from(self.node.0)).bind(self.is_clustered);
            let latest: Option<i64> = query.fetch_one(&mut connection).await?;
            ensure!(latest == Some(self.id), Displaced);
            if is_locked {
                self.settle(&mut connection).await?;
                self.forfeit_when_idle(&mut connection).await?;
                return Ok(connection);
            }
            sleep(RETRY).await;
        }
    }

    /// A node asks something four times a second, so one that does not has hung. PostgreSQL 13 has no such setting.
    pub async fn forfeit_when_idle(&self, connection: &mut PgConnection) -> sqlx::Result<()> {
        let query = "SELECT set_config(name, '5s', false) FROM pg_settings WHERE name = 'idle_session_timeout' AND $1";
        sqlx::query(query).bind(self.is_clustered).execute(connection).await.map(drop)
    }

    async fn settle(&self, connection: &mut PgConnection) -> sqlx::Result<()> {
        sqlx::Executor::execute(connection, if self.is_clustered { IN_CLUSTER } else { ALONE })
            .await
            .map(drop)
    }
}

async fn lock_database(connection: &mut PgConnection, is_shared: bool) -> anyhow::Result<()> {
    let end = Instant::now() + TAKEOVER;
    while !lock(connection, BROKER_LOCK, is_shared).await? {
        ensure!(
            Instant::now() < end,
            "another broker is running on this database; two would each miss the other's publishes, \
             unless all are started with --nats URL"
        );
        sleep(RETRY).await;
    }
    Ok(())
}

/// Returns a number, with its lock held.
async fn choose_number(
    connection: &mut PgConnection,
    place: &str,
    named: Option<NodeId>,
) -> anyhow::Result<NodeId> {
    // A number that is used again last is the least likely to have a node that is only cut off for a moment.
    let query = "
        SELECT n::int2, b.id IS NOT NULL AND coalesce(place = $1, true) FROM generate_series(1, 255) n
        LEFT JOIN brokers b ON node = n ORDER BY started NULLS FIRST, n";
    let numbers: Vec<(i16, bool)> = sqlx::query_as(query).bind(place).fetch_all(&mut *connection).await?;
    let with = |wanted: bool| {
        numbers.iter().filter(move |(_, is_own)| *is_own == wanted).map(|(n, _)| NodeId(*n as u8))
    };
    let (own, end) =
        (named.map_or_else(|| with(true).collect(), |node| vec![node]), Instant::now() + TAKEOVER);
    while !own.is_empty() && Instant::now() < end {
        if let Some(node) = first_free(connection, own.iter().copied()).await? {
            return Ok(node);
        }
        sleep(RETRY).await;
    }
    if let Some(NodeId(number)) = named {
        bail!("node {number} is running already; give each node its own --node, or none");
    }
    let query = sqlx::query_scalar("SELECT DISTINCT node FROM saved_sessions ORDER BY 1");
    let stopped: Vec<i16> = query.fetch_all(&mut *connection).await?;
    for node in stopped {
        tracing::warn!(
            "this is a new node; if it is node {node}, whose saved sessions wait, start it with --node {node}"
        );
    }
    first_free(connection, with(false)).await?.context("the cluster has 255 nodes, and takes no more")
}

async fn first_free(
    connection: &mut PgConnection,
    numbers: impl Iterator<Item = NodeId>,
) -> sqlx::Result<Option<NodeId>> {
    for node in numbers {
        if lock_number(connection, node).await? {
            return Ok(Some(node));
        }
    }
    Ok(None)
}

async fn lock_number(connection: &mut PgConnection, node: NodeId) -> sqlx::Result<bool> {
    lock(connection, NODE_LOCKS + i32::from(node.0), false).await
}

async fn lock(connection: &mut PgConnection, which: i32, is_shared: bool) -> sqlx::Result<bool> {
    let query =
        "SELECT CASE WHEN $3 THEN pg_try_advisory_lock_shared($1, $2) ELSE pg_try_advisory_lock($1, $2) END";
    sqlx::query_scalar(query).bind(LOCK_CLASS).bind(which).bind(is_shared).fetch_one(connection).await
}
