//! `coapost status`: prints what `admin::status` reports.

use bytesize::ByteSize;

use super::{context::Context, terminal::columns_with_header};
use crate::{
    admin::status::{self, BrokerStatus, Status, TenantStatus},
    util::text::counted,
};

pub async fn show(context: &Context, tenant: Option<&str>) -> anyhow::Result<()> {
    let status = status::show(&context.operator().await?, tenant).await?;
    // This command prints its JSON keys sorted, which is the order that a `Value` keeps them in.
    context.terminal.show(&serde_json::to_value(&status)?, &describe(&status)?)
}

fn describe(Status { brokers, tenants }: &Status) -> anyhow::Result<String> {
    let mut text: String = brokers.iter().map(describe_broker).collect();
    text += if brokers.is_empty() { "no broker is running\n\n" } else { "\n" };
    let header =
        ["TENANT", "STATE", "DEVICES", "SESSIONS", "SUBSCRIPTIONS", "PUBLISHES/S", "TOPICS", "STORED"];
    text += &columns_with_header(header, tenants.iter().map(|tenant| cells(tenant, brokers.len())))?;
    Ok(text)
}

fn describe_broker(broker: &BrokerStatus) -> String {
    let BrokerStatus {
        host,
        pid,
        version,
        listen,
        started,
        load,
        requests_per_second,
        handshakes_per_second,
        ..
    } = broker;
    let node = match broker.node {
        Some(node) if broker.nats == Some(false) => format!("node {}, WITHOUT NATS: ", node.0),
        Some(node) => format!("node {}: ", node.0),
        None => String::new(),
    };
    format!(
        "{node}broker {version} on {host} (pid {pid}), listening on {} since {started}\n  {}, {}; \
         a second: {requests_per_second} requests, {} publishes, {handshakes_per_second} handshakes\n",
        listen.join(" and "),
        counted(load.sessions as usize, "session"),
        counted(load.subscriptions as usize, "subscription"),
        load.publishes_per_second
    )
}

/// One row of the table of tenants. A figure is followed by its limit, unless that is 0 for no limit.
fn cells(tenant: &TenantStatus, broker_count: usize) -> [String; 8] {
    let TenantStatus { name, state, load, usage, limits } = tenant;
    let with_limit = |used: String, limit: u64| if limit == 0 { used } else { format!("{used} of {limit}") };
    // The limits on sessions and rates apply to each node, so a sum over several nodes is shown without them.
    let with_node_limit =
        |used: String, limit: u64| if broker_count > 1 { used } else { with_limit(used, limit) };
    let stored = ByteSize(usage.bytes as u64);
    [
        name.clone(),
        (*state).into(),
        usage.devices.to_string(),
        with_node_limit(load.sessions.to_string(), limits.max_sessions),
        load.subscriptions.to_string(),
        with_node_limit(load.publishes_per_second.to_string(), limits.tenant_publish_rate),
        with_limit(usage.topics.to_string(), limits.max_topics),
        match limits.max_bytes {
            0 => stored.to_string(),
            limit => format!("{stored} of {}", ByteSize(limit)),
        },
    ]
}
