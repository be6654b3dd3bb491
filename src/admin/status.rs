//! Reports the running brokers with their load, and each tenant's use of its limits.
//!
//! The figures are those that each broker has last written to the database, so no broker has to be reachable.

use std::collections::HashMap;

use serde::Serialize;

use super::{error::Result, lookup, operator::Operator, tenants::state_of};
use crate::{
    model::{
        identity::{NodeId, TenantId},
        limits::Limits,
    },
    store::{
        cluster::{Load, RunningBroker, running_brokers},
        control::{
            self,
            tenants::{TenantUsage, TenantWithUsage},
        },
    },
};

#[derive(Serialize)]
pub struct Status {
    pub brokers: Vec<BrokerStatus>,
    pub tenants: Vec<TenantStatus>,
}

#[derive(Serialize)]
pub struct BrokerStatus {
    /// The broker's number in its cluster, or `None` if it runs alone.
    pub node: Option<NodeId>,
    /// Whether a node of a cluster reaches NATS.
    pub nats: Option<bool>,
    pub host: String,
    pub pid: u32,
    pub version: String,
    pub listen: Vec<String>,
    pub started: String,
    #[serde(flatten)]
    pub load: Load,
    pub requests_per_second: f64,
    pub handshakes_per_second: f64,
}

impl From<RunningBroker> for BrokerStatus {
    fn from(RunningBroker { node, started, report }: RunningBroker) -> Self {
        Self {
            node,
            nats: node.map(|_| report.nats),
            host: report.host,
            pid: report.pid,
            version: report.version,
            listen: report.listen,
            started: started.to_string(),
            load: report.load,
            requests_per_second: report.requests_per_second,
            handshakes_per_second: report.handshakes_per_second,
        }
    }
}

#[derive(Serialize)]
pub struct TenantStatus {
    pub name: String,
    /// `active` or `suspended`.
    pub state: &'static str,
    /// The sum over all brokers.
    #[serde(flatten)]
    pub load: Load,
    #[serde(flatten)]
    pub usage: TenantUsage,
    #[serde(flatten)]
    pub limits: Limits,
}

/// Reports all brokers, and all tenants or only the one named `tenant`.
pub async fn show(operator: &Operator<'_>, tenant: Option<&str>) -> Result<Status> {
    if let Some(name) = tenant {
        lookup::tenant(&mut *operator.connect().await?, name).await?;
    }
    let brokers = running_brokers(operator.store).await?;
    let mut loads = HashMap::<TenantId, Load>::new();
    for (id, load) in brokers.iter().flat_map(|broker| &broker.report.tenants) {
        loads.entry(*id).or_default().add(load);
    }
    let rows = control::tenants::list(&mut *operator.connect().await?, tenant).await?;
    let tenants = rows.into_iter().map(|TenantWithUsage { tenant, usage }| TenantStatus {
        state: state_of(&tenant),
        load: loads.get(&tenant.id()).copied().unwrap_or_default(),
        usage,
        limits: tenant.limits(),
        name: tenant.name,
    });
    Ok(Status { brokers: brokers.into_iter().map(BrokerStatus::from).collect(), tenants: tenants.collect() })
}
