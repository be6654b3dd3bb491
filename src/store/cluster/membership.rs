//! Finds the brokers that are running. A broker counts as running for as long as it holds its advisory lock.

use std::time::{Duration, Instant};

use sqlx::{FromRow, PgConnection};

use super::broker_report::BrokerReport;
use crate::{
    model::{host_port::HostPort, identity::NodeId},
    store::postgres::{
        Store,
        advisory_locks::{BROKER_LOCK, LOCK_CLASS, NODE_LOCKS},
        statement::{Rows, statements},
    },
    util::time::Timestamp,
};

/// A node whose membership is older than this has lost the database, and the others may count it as gone.
const MAX_AGE: Duration = Duration::from_secs(3);

statements! {
    /// Reads the brokers whose advisory lock of class `$1` is held exclusively in this database. A node of a cluster
    /// holds the key `$3` plus its node number, and a single broker holds the key `$2`. The statement reads their
    /// reports only if `$4` is true.
    const SELECT_RUNNING: Rows<BrokerRow> = "
        SELECT node, clustered, started, kafka_host, kafka_port, CASE WHEN $4 THEN report END AS report FROM brokers
        WHERE CASE WHEN clustered THEN $3 + node ELSE $2 END = ANY (ARRAY(
            SELECT objid::int8 FROM pg_locks
            WHERE locktype = 'advisory' AND classid::int8 = $1 AND granted AND mode = 'ExclusiveLock'
                AND database = (SELECT oid FROM pg_database WHERE datname = current_database())))
        ORDER BY node";
}

#[derive(FromRow)]
struct BrokerRow {
    node: i16,
    clustered: bool,
    started: i64,
    kafka_host: Option<String>,
    kafka_port: Option<i32>,
    report: Option<String>,
}

/// The running nodes of a cluster, as this node last saw them. The Kafka listener reports them to its clients, and the
/// reconciler reads them again several times a second while anything watches them.
#[derive(Clone)]
pub struct Membership {
    pub nodes: Vec<ClusterNode>,
    read_at: Instant,
}

#[derive(Clone)]
pub struct ClusterNode {
    pub node: NodeId,
    /// The host and the port at which Kafka clients reach the node, if it has a Kafka listener.
    pub kafka: Option<HostPort>,
}

impl Membership {
    pub fn is_fresh(&self) -> bool {
        self.read_at.elapsed() < MAX_AGE
    }

    pub(super) async fn read(connection: &mut PgConnection) -> sqlx::Result<Self> {
        let mut nodes = vec![];
        for row in select_running(connection, false).await? {
            let kafka =
                row.kafka_host.zip(row.kafka_port).map(|(host, port)| HostPort { host, port: port as u16 });
            nodes.push(ClusterNode { node: NodeId(row.node as u8), kafka });
        }
        Ok(Self { nodes, read_at: Instant::now() })
    }
}

/// A running broker, as `coapost status` shows it.
pub struct RunningBroker {
    /// The broker's number, if it is a node of a cluster.
    pub node: Option<NodeId>,
    pub started: Timestamp,
    pub report: BrokerReport,
}

/// Lists the running brokers by their numbers. A broker that has not reported yet has an empty report.
pub async fn running_brokers(store: &Store) -> anyhow::Result<Vec<RunningBroker>> {
    let mut brokers = vec![];
    for row in select_running(&mut *store.pool.acquire().await?, true).await? {
        brokers.push(RunningBroker {
            node: row.clustered.then_some(NodeId(row.node as u8)),
            started: Timestamp(row.started),
            report: serde_json::from_str(row.report.as_deref().unwrap_or("{}"))?,
        });
    }
    Ok(brokers)
}

async fn select_running(connection: &mut PgConnection, with_reports: bool) -> sqlx::Result<Vec<BrokerRow>> {
    let query = SELECT_RUNNING.query().bind(LOCK_CLASS).bind(BROKER_LOCK).bind(NODE_LOCKS);
    query.bind(with_reports).fetch_all(connection).await
}
