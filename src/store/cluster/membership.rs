//! The brokers that are running. Each is, for as long as it holds its lock.

use std::time::{Duration, Instant};

use sqlx::{FromRow, PgConnection};

use super::report::BrokerReport;
use crate::{
    model::identity::{NodeId, Secret},
    store::postgres::database::{BROKER_LOCK, LOCK_CLASS, NODE_LOCKS, Store},
    util::{random, time::Timestamp},
};

/// A roster that is older than this is that of a node which the others may have given up.
const SHELF_LIFE: Duration = Duration::from_secs(3);

/// The nodes of a cluster, as one of them last saw them.
#[derive(Clone, Default)]
pub struct Membership {
    /// Each with where Kafka clients reach it.
    pub nodes: Vec<(NodeId, Option<(String, u16)>)>,
    pub read: Option<Instant>,
}

impl Membership {
    pub fn is_fresh(&self) -> bool {
        self.read.is_some_and(|read| read.elapsed() < SHELF_LIFE)
    }

    pub(in crate::store) async fn read(connection: &mut PgConnection) -> sqlx::Result<Self> {
        let kafka = |row: Running| row.kafka_host.zip(row.kafka_port.map(|port| port as u16));
        let nodes =
            running(connection, false).await?.into_iter().map(|row| (NodeId(row.node as u8), kafka(row)));
        Ok(Self { nodes: nodes.collect(), read: Some(Instant::now()) })
    }
}

pub struct RunningBroker {
    /// Only in a cluster.
    pub node: Option<NodeId>,
    pub started: Timestamp,
    pub report: BrokerReport,
}

#[derive(FromRow)]
struct Running {
    node: i16,
    clustered: bool,
    started: i64,
    kafka_host: Option<String>,
    kafka_port: Option<i32>,
    report: Option<String>,
}

async fn running(connection: &mut PgConnection, with_reports: bool) -> sqlx::Result<Vec<Running>> {
    let query = "
        SELECT node, clustered, started, kafka_host, kafka_port, CASE WHEN $4 THEN report END AS report FROM brokers
        WHERE CASE WHEN clustered THEN $3 + node ELSE $2 END = ANY (ARRAY(
            SELECT objid::int8 FROM pg_locks
            WHERE locktype = 'advisory' AND classid::int8 = $1 AND granted AND mode = 'ExclusiveLock'
                AND database = (SELECT oid FROM pg_database WHERE datname = current_database())))
        ORDER BY node";
    let query = sqlx::query_as(query).bind(LOCK_CLASS).bind(BROKER_LOCK).bind(NODE_LOCKS);
    query.bind(with_reports).fetch_all(connection).await
}

impl Store {
    pub async fn running_brokers(&self) -> anyhow::Result<Vec<RunningBroker>> {
        let broker = |Running { node, clustered, started, report, .. }| {
            let report = serde_json::from_str(report.as_deref().unwrap_or("{}"))?;
            Ok(RunningBroker {
                node: clustered.then_some(NodeId(node as u8)),
                started: Timestamp(started),
                report,
            })
        };
        running(&mut *self.pool.acquire().await?, true).await?.into_iter().map(broker).collect()
    }

    /// What the nodes on this database share, and nobody else has.
    pub async fn cluster_secret(&self) -> anyhow::Result<Secret> {
        let query = sqlx::query("INSERT INTO cluster (salt) VALUES ($1) ON CONFLICT DO NOTHING");
        query.bind(random::bytes::<16>()).execute(&self.pool).await?;
        let salt: Vec<u8> = sqlx::query_scalar("SELECT salt FROM cluster").fetch_one(&self.pool).await?;
        self.vault.derive(&[b"cluster", &salt])
    }
}
