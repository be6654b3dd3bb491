//! `coapost tenant`.

mod trust;

use std::path::{Path, PathBuf};

use anyhow::{bail, ensure};
use clap::{Args, Subcommand};
use serde::Serialize;

use super::{
    Context,
    config::parse_size,
    new_name,
    terminal::{columns, counted, time},
};
use crate::{
    model::limits::{Limits, PAYLOAD_CEILING},
    store::control::{
        tenants::{Holdings, Tenant},
        verdict::no,
    },
};

#[derive(Subcommand)]
pub enum Command {
    /// Add a tenant. It has no rules yet, so everything is denied
    Add {
        #[arg(value_parser = new_name)]
        name: String,
        /// The certificate of a CA that the tenant runs itself, instead of one that coapost makes
        #[arg(long, value_name = "FILE")]
        ca: Option<PathBuf>,
    },
    /// List the tenants
    List,
    /// Show a tenant's limits and what it has
    Show { name: String },
    /// End a tenant's sessions and refuse new ones. Its data stays
    Suspend { name: String },
    /// Admit a suspended tenant's devices again
    Resume { name: String },
    /// Remove a tenant with its devices, CAs, policy and topics
    Remove { name: String },
    /// Manage the CAs that a tenant's devices come from
    #[command(subcommand)]
    Trust(trust::Command),
    /// Change a tenant's limits; 0 means no limit
    Set {
        name: String,
        #[command(flatten)]
        settings: Settings,
    },
}

#[derive(Args, Serialize)]
pub struct Settings {
    /// Publishes a second by one device [at first: 100]
    #[arg(long, value_name = "N")]
    publish_rate: Option<u64>,
    /// Publishes, creates and removals a second by all devices together [at first: 100000]
    #[arg(long, value_name = "N")]
    tenant_publish_rate: Option<u64>,
    /// Topics, parents included [at first: 10000000]
    #[arg(long, value_name = "N")]
    max_topics: Option<u64>,
    /// Sessions; one more ends the longest idle [at first: 1000000]
    #[arg(long, value_name = "N")]
    max_sessions: Option<u64>,
    /// The payloads of all last values and waiting commands, and the streams [at first: 10GiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    max_bytes: Option<u64>,
    /// One payload; never more than 16MiB [at first: 256KiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    max_payload: Option<u64>,
    /// Sessions of one device; one more ends its longest idle [at first: 8]
    #[arg(long, value_name = "N")]
    max_device_sessions: Option<u64>,
    /// Enrol, with this role, any device that shows a certificate from the tenant's CA; "off" ends that
    #[arg(long, value_name = "ROLE")]
    auto_enroll: Option<String>,
}

#[derive(Serialize)]
struct View {
    name: String,
    state: &'static str,
    created: String,
    policy_version: i64,
    auto_enroll: Option<String>,
    #[serde(flatten)]
    limits: Limits,
    #[serde(flatten)]
    holdings: Holdings,
}

impl View {
    fn of((tenant, holdings): (Tenant, Holdings)) -> Self {
        let (state, limits) = (state(&tenant), tenant.limits());
        let Tenant { name, created, policy_version, auto_enroll, .. } = tenant;
        Self { name, state, created: time(created), policy_version, auto_enroll, limits, holdings }
    }

    async fn read(context: &Context, name: &str) -> anyhow::Result<Self> {
        let store = context.store().await?;
        store.tenant(name).await?;
        store
            .tenants(Some(name))
            .await?
            .pop()
            .map(Self::of)
            .ok_or_else(|| no(format!("tenant {name:?} was just removed")))
    }

    fn describe(&self) -> anyhow::Result<String> {
        let Self { limits, holdings, .. } = self;
        let limit =
            |limit: u64, unit: &str| if limit == 0 { "no limit".into() } else { format!("{limit}{unit}") };
        let lines = [
            ("name", self.name.clone()),
            ("state", self.state.into()),
            ("created", self.created.clone()),
            ("policy version", self.policy_version.to_string()),
            ("auto-enroll", self.auto_enroll.clone().unwrap_or_else(|| "off".into())),
            ("devices", holdings.devices.to_string()),
            ("topics", holdings.topics.to_string()),
            ("stored bytes", holdings.bytes.to_string()),
            ("publish-rate", limit(limits.publish_rate, " a second")),
            ("tenant-publish-rate", limit(limits.tenant_publish_rate, " a second")),
            ("max-topics", limit(limits.max_topics, "")),
            ("max-sessions", limit(limits.max_sessions, "")),
            ("max-bytes", limit(limits.max_bytes, "")),
            ("max-payload", limits.payload().to_string()),
            ("max-device-sessions", limit(limits.max_device_sessions, "")),
        ];
        columns(lines.map(|(label, value)| [label.into(), value]))
    }
}

pub fn state(tenant: &Tenant) -> &'static str {
    if tenant.suspended { "suspended" } else { "active" }
}

impl Command {
    pub async fn run(self, context: &Context) -> anyhow::Result<()> {
        match self {
            Self::Add { name, ca } => add(context, &name, ca.as_deref()).await,
            Self::List => {
                let views: Vec<View> =
                    context.store().await?.tenants(None).await?.into_iter().map(View::of).collect();
                context.terminal.table(
                    &views,
                    ["NAME", "STATE", "DEVICES", "TOPICS", "BYTES", "POLICY"],
                    |view| {
                        let Holdings { devices, topics, bytes } = view.holdings;
                        let [devices, topics, bytes, policy] =
                            [devices, topics, bytes, view.policy_version].map(|n| n.to_string());
                        [view.name.clone(), view.state.into(), devices, topics, bytes, policy]
                    },
                )
            }
            Self::Show { name } => View::read(context, &name)
                .await
                .and_then(|view| context.terminal.show(&view, &view.describe()?)),
            Self::Suspend { name } => {
                suspend(context, &name, true, "").await?;
                context.terminal.show(&View::read(context, &name).await?, &format!("suspended tenant {name}"))
            }
            Self::Resume { name } => {
                suspend(context, &name, false, "").await?;
                context.terminal.show(&View::read(context, &name).await?, &format!("resumed tenant {name}"))
            }
            Self::Remove { name } => remove(context, &name).await,
            Self::Trust(command) => command.run(context).await,
            Self::Set { name, settings } => set(context, &name, settings).await,
        }
    }
}

async fn add(context: &Context, name: &str, ca: Option<&Path>) -> anyhow::Result<()> {
    let mut admin = context.store().await?.admin().await?;
    let tenant = admin.add_tenant(name).await?;
    let trusted = trust::add(&mut admin, &tenant, ca).await?;
    admin.commit(name, "tenant add", &trusted).await?;
    let text = format!(
        "added tenant {name} with {trusted}\nit has no rules yet, so everything is denied until `coapost policy apply`"
    );
    context.terminal.show(&View::read(context, name).await?, &text)
}

async fn suspend(context: &Context, name: &str, suspended: bool, why: &str) -> anyhow::Result<Tenant> {
    let mut admin = context.store().await?.admin().await?;
    let mut tenant = admin.tenant(name).await?;
    tenant.suspended = suspended;
    admin.update_tenant(&tenant, tenant.limits()).await?;
    admin.commit(name, if suspended { "tenant suspend" } else { "tenant resume" }, why).await.map(|()| tenant)
}

/// Broken off, it leaves the tenant suspended, and can be run again.
async fn remove(context: &Context, name: &str) -> anyhow::Result<()> {
    let view = View::read(context, name).await?;
    let (devices, topics) =
        (counted(view.holdings.devices as usize, "device"), counted(view.holdings.topics as usize, "topic"));
    let what = format!("tenant {name} with {devices} and {topics}");
    context.terminal.confirm(&format!("remove {what} for good"))?;
    let (store, tenant) = (context.store().await?, suspend(context, name, true, "for its removal").await?);
    store.clear_topics(&tenant).await?;
    if !store.streams(&tenant).await?.is_empty() {
        let mut admin = store.admin().await?;
        admin.remove_streams(&tenant, None).await?;
        admin.commit(name, "stream remove", "all, for the tenant's removal").await?;
    }
    store.drain_streams(tenant.id()).await?;
    let mut admin = store.admin().await?;
    admin.remove_tenant(&tenant).await?;
    admin.commit(name, "tenant remove", &what).await?;
    context.terminal.show(&view, &format!("removed {what}"))
}

async fn set(context: &Context, name: &str, settings: Settings) -> anyhow::Result<()> {
    let given = serde_json::to_value(&settings)?;
    let given = given.as_object().into_iter().flatten().filter(|(_, value)| !value.is_null());
    let changes: Vec<String> =
        given.map(|(key, value)| format!("{} {value}", key.replace('_', "-"))).collect();
    ensure!(!changes.is_empty(), "name at least one setting; `coapost tenant set --help` lists them");
    ensure!(
        settings.max_payload.is_none_or(|size| size <= PAYLOAD_CEILING),
        "--max-payload can be at most 16MiB"
    );
    let mut admin = context.store().await?.admin().await?;
    let mut tenant = admin.tenant(name).await?;
    let old = tenant.limits();
    let limits = Limits {
        publish_rate: settings.publish_rate.unwrap_or(old.publish_rate),
        tenant_publish_rate: settings.tenant_publish_rate.unwrap_or(old.tenant_publish_rate),
        max_topics: settings.max_topics.unwrap_or(old.max_topics),
        max_sessions: settings.max_sessions.unwrap_or(old.max_sessions),
        max_bytes: settings.max_bytes.unwrap_or(old.max_bytes),
        max_payload: settings.max_payload.unwrap_or(old.max_payload),
        max_device_sessions: settings.max_device_sessions.unwrap_or(old.max_device_sessions),
    };
    match settings.auto_enroll.as_deref().map(|role| (role.to_lowercase(), new_name(role))) {
        Some((word, _)) if matches!(&*word, "" | "off" | "none" | "0" | "false" | "no") => {
            tenant.auto_enroll = None
        }
        Some((_, Ok(role))) => tenant.auto_enroll = Some(role),
        Some((_, Err(why))) => bail!("--auto-enroll: {why}"),
        None => {}
    }
    admin.update_tenant(&tenant, limits).await?;
    admin.commit(name, "tenant set", &changes.join(", ")).await?;
    context
        .terminal
        .show(&View::read(context, name).await?, &format!("tenant {name} now has {}", changes.join(", ")))
}
