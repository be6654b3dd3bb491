//! `coapost status` and `coapost audit`.

use std::{collections::HashMap, time::Duration};

use bytesize::ByteSize;
use clap::Args;
use serde::Serialize;
use serde_json::json;

use super::{
    Context,
    config::parse_duration,
    tenant,
    terminal::{cells, columns, counted, time},
};
use crate::{
    model::limits::Limits,
    store::{
        cluster::{
            membership::RunningBroker,
            report::{BrokerReport, Load},
        },
        control::{audit::AuditQuery, tenants::Holdings},
    },
    util::time::Timestamp,
};

#[derive(Serialize)]
struct TenantView {
    name: String,
    state: &'static str,
    #[serde(flatten)]
    load: Load,
    #[serde(flatten)]
    holdings: Holdings,
    #[serde(flatten)]
    limits: Limits,
}

pub async fn show(context: &Context, only: Option<&str>) -> anyhow::Result<()> {
    let store = context.store().await?;
    if let Some(name) = only {
        store.tenant(name).await?;
    }
    let brokers = store.running_brokers().await?;
    let mut loads = HashMap::<_, Load>::new();
    for (tenant, load) in brokers.iter().flat_map(|broker| &broker.report.tenants) {
        loads.entry(*tenant).or_default().add(load);
    }
    let tenants = store.tenants(only).await?.into_iter().map(|(tenant, holdings)| {
        let (load, state, limits) =
            (loads.get(&tenant.id()).copied().unwrap_or_default(), tenant::state(&tenant), tenant.limits());
        TenantView { name: tenant.name, state, load, holdings, limits }
    });
    let tenants: Vec<TenantView> = tenants.collect();
    let mut text: String = brokers.iter().map(describe).collect();
    text += if brokers.is_empty() { "no broker is running\n\n" } else { "\n" };
    let header =
        ["TENANT", "STATE", "DEVICES", "SESSIONS", "SUBSCRIPTIONS", "PUBLISHES/S", "TOPICS", "STORED"]
            .map(String::from);
    text +=
        &columns([header].into_iter().chain(tenants.iter().map(|tenant| tenant.cells(brokers.len() <= 1))))?;
    let broker = |RunningBroker { node, started, report }: &RunningBroker| {
        let BrokerReport {
            host,
            pid,
            version,
            listen,
            nats,
            load,
            requests_per_second,
            handshakes_per_second,
            ..
        } = report;
        json!({
            "node": node, "nats": node.map(|_| nats),
            "host": host, "pid": pid, "version": version, "listen": listen, "started": started.to_string(),
            "sessions": load.sessions, "subscriptions": load.subscriptions, "publishes_per_second": load.publishes_per_second,
            "requests_per_second": requests_per_second, "handshakes_per_second": handshakes_per_second,
        })
    };
    context.terminal.show(
        &json!({ "brokers": brokers.iter().map(broker).collect::<Vec<_>>(), "tenants": tenants }),
        &text,
    )
}

fn describe(RunningBroker { node, started, report }: &RunningBroker) -> String {
    let BrokerReport { host, pid, version, listen, load, requests_per_second, handshakes_per_second, .. } =
        report;
    let name = node
        .map(|node| format!("node {}{}: ", node.0, if report.nats { "" } else { ", WITHOUT NATS" }))
        .unwrap_or_default();
    format!(
        "{name}broker {version} on {host} (pid {pid}), listening on {} since {started}\n  {}, {}; \
         a second: {requests_per_second} requests, {} publishes, {handshakes_per_second} handshakes\n",
        listen.join(" and "),
        counted(load.sessions as usize, "session"),
        counted(load.subscriptions as usize, "subscription"),
        load.publishes_per_second
    )
}

impl TenantView {
    /// In a cluster, the limits on sessions and rates are each node's, so the sums are shown without them.
    fn cells(&self, is_alone: bool) -> [String; 8] {
        let Self { name, state, load, holdings, limits } = self;
        let of = |used: String, limit: u64, show: fn(u64) -> String| {
            if limit == 0 { used } else { format!("{used} of {}", show(limit)) }
        };
        let (plain, size) = (|number: u64| number.to_string(), |bytes| ByteSize(bytes).to_string());
        let each_nodes = |limit: u64| if is_alone { limit } else { 0 };
        [
            name.clone(),
            (*state).into(),
            holdings.devices.to_string(),
            of(load.sessions.to_string(), each_nodes(limits.max_sessions), plain),
            load.subscriptions.to_string(),
            of(load.publishes_per_second.to_string(), each_nodes(limits.tenant_publish_rate), plain),
            of(holdings.topics.to_string(), limits.max_topics, plain),
            of(size(holdings.bytes as u64), limits.max_bytes, size),
        ]
    }
}

#[derive(Args)]
pub struct Audit {
    /// Only this tenant, which may have been removed
    tenant: Option<String>,
    /// The same as TENANT
    #[arg(long = "tenant", value_name = "TENANT", conflicts_with = "tenant")]
    tenant_flag: Option<String>,
    /// Only administrative changes
    #[arg(long, conflicts_with = "denials")]
    changes: bool,
    /// Only refusals
    #[arg(long)]
    denials: bool,
    /// Only what happened within this time
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    since: Option<Duration>,
    /// How many of the newest entries to list; 0 means all
    #[arg(long, value_name = "N", default_value_t = 1000)]
    limit: u64,
}

impl Audit {
    pub async fn run(self, context: &Context) -> anyhow::Result<()> {
        let (store, tenant) =
            (context.store().await?, self.tenant.as_deref().or(self.tenant_flag.as_deref()));
        let since = Timestamp(self.since.map_or(0, |since| Timestamp::now().0 - since.as_millis() as i64));
        let query = AuditQuery {
            tenant,
            since,
            changes: !self.denials,
            denials: !self.changes,
            limit: crate::model::limits::effective_limit(self.limit),
        };
        let entries = store.audit(&query).await?;
        if let Some(name) = tenant.filter(|_| entries.is_empty()) {
            store.tenant(name).await?;
        }
        if entries.len() as u64 == query.limit {
            super::terminal::remark(&format!("these are the newest {}; --limit 0 lists all", self.limit));
        }
        let rows = entries.into_iter().map(|entry| {
            json!({
                "time": time(entry.time), "kind": if entry.is_denial { "denial" } else { "change" }, "tenant": entry.tenant,
                "actor": entry.actor, "action": entry.action, "detail": entry.detail, "count": entry.count, "first": time(entry.first),
            })
        });
        context.terminal.table(
            &rows.collect::<Vec<_>>(),
            ["TIME", "TENANT", "WHO", "WHAT", "DETAIL"],
            |row| {
                let [time, tenant, actor, kind, action, detail, count, first] =
                    cells(row, ["time", "tenant", "actor", "kind", "action", "detail", "count", "first"]);
                let what = if kind == "denial" { format!("denied {action}") } else { action };
                [
                    time,
                    tenant,
                    actor,
                    what,
                    if count == "1" { detail } else { format!("{detail} ({count} times since {first})") },
                ]
            },
        )
    }
}
