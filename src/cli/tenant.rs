//! `coapost tenant`: the front end of `admin::tenants`.

mod trust;

use std::path::PathBuf;

use clap::{Args, Subcommand};

use super::{
    arguments::{parse_new_name, parse_size},
    context::Context,
    files::upload_certificates,
    terminal::labelled,
};
use crate::admin::{
    Committed,
    tenants::{self, Settings, TenantView},
};

#[derive(Subcommand)]
pub enum Command {
    /// Add a tenant. It has no rules yet, so everything is denied
    Add {
        #[arg(value_parser = parse_new_name)]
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
        settings: SettingsArgs,
    },
}

#[derive(Args)]
pub struct SettingsArgs {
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

impl Command {
    pub async fn run(self, context: &Context) -> anyhow::Result<()> {
        let terminal = &context.terminal;
        match self {
            Self::Add { name, ca } => {
                let ca_file = ca.as_deref().map(upload_certificates);
                let Committed { result, detail } =
                    tenants::add(&context.operator().await?, &name, ca_file).await?;
                let text = format!(
                    "added tenant {name} with {detail}\nit has no rules yet, so everything is denied until `coapost policy apply`"
                );
                terminal.show(&result, &text)
            }
            Self::List => {
                let tenants = tenants::list(&context.operator().await?).await?;
                terminal.table(&tenants, ["NAME", "STATE", "DEVICES", "TOPICS", "BYTES", "POLICY"], cells)
            }
            Self::Show { name } => {
                let tenant = tenants::show(&context.operator().await?, &name).await?;
                terminal.show(&tenant, &describe(&tenant)?)
            }
            Self::Suspend { name } => {
                let tenant = tenants::suspend(&context.operator().await?, &name).await?;
                terminal.show(&tenant, &format!("suspended tenant {name}"))
            }
            Self::Resume { name } => {
                let tenant = tenants::resume(&context.operator().await?, &name).await?;
                terminal.show(&tenant, &format!("resumed tenant {name}"))
            }
            Self::Remove { name } => {
                let operator = context.operator().await?;
                let plan = tenants::plan_removal(&operator, &name).await?;
                terminal.confirm(&plan.description)?;
                let Committed { result, detail } = tenants::remove(&operator, plan).await?;
                terminal.show(&result, &format!("removed {detail}"))
            }
            Self::Trust(command) => command.run(context).await,
            Self::Set { name, settings } => {
                let settings = Settings::from(settings).check()?;
                let Committed { result, detail } =
                    tenants::set(&context.operator().await?, &name, settings).await?;
                terminal.show(&result, &format!("tenant {name} now has {detail}"))
            }
        }
    }
}

impl From<SettingsArgs> for Settings {
    fn from(args: SettingsArgs) -> Self {
        Self {
            publish_rate: args.publish_rate,
            tenant_publish_rate: args.tenant_publish_rate,
            max_topics: args.max_topics,
            max_sessions: args.max_sessions,
            max_bytes: args.max_bytes,
            max_payload: args.max_payload,
            max_device_sessions: args.max_device_sessions,
            auto_enroll: args.auto_enroll,
        }
    }
}

/// One row of `tenant list`.
fn cells(tenant: &TenantView) -> [String; 6] {
    [
        tenant.name.clone(),
        tenant.state.into(),
        tenant.usage.devices.to_string(),
        tenant.usage.topics.to_string(),
        tenant.usage.bytes.to_string(),
        tenant.policy_version.to_string(),
    ]
}

/// The text of `tenant show`.
fn describe(tenant: &TenantView) -> anyhow::Result<String> {
    let TenantView { limits, usage, .. } = tenant;
    let limit =
        |limit: u64, unit: &str| if limit == 0 { "no limit".into() } else { format!("{limit}{unit}") };
    labelled([
        ("name", tenant.name.clone()),
        ("state", tenant.state.into()),
        ("created", tenant.created.clone()),
        ("policy version", tenant.policy_version.to_string()),
        ("auto-enroll", tenant.auto_enroll.clone().unwrap_or_else(|| "off".into())),
        ("devices", usage.devices.to_string()),
        ("topics", usage.topics.to_string()),
        ("stored bytes", usage.bytes.to_string()),
        ("publish-rate", limit(limits.publish_rate, " a second")),
        ("tenant-publish-rate", limit(limits.tenant_publish_rate, " a second")),
        ("max-topics", limit(limits.max_topics, "")),
        ("max-sessions", limit(limits.max_sessions, "")),
        ("max-bytes", limit(limits.max_bytes, "")),
        ("max-payload", limits.payload().to_string()),
        ("max-device-sessions", limit(limits.max_device_sessions, "")),
    ])
}
