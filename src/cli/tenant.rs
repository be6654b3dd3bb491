//! `coapost tenant`.

use std::path::{Path, PathBuf};

use anyhow::{bail, ensure};
use clap::{Args, Subcommand};
use serde::Serialize;

use super::{Context, config::parse_size, new_name};
use crate::{
    broker::{Limits, PAYLOAD_CEILING},
    pki,
    store::{Admin, Tenant},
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
    /// The payloads of all last values together [at first: 10GiB]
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
struct View<'a> {
    name: &'a str,
    suspended: bool,
    auto_enroll: Option<&'a str>,
    #[serde(flatten)]
    limits: Limits,
}

impl<'a> View<'a> {
    fn of(tenant: &'a Tenant) -> Self {
        Self {
            name: &tenant.name,
            suspended: tenant.suspended,
            auto_enroll: tenant.auto_enroll.as_deref(),
            limits: tenant.limits(),
        }
    }
}

impl Command {
    pub async fn run(self, context: &Context) -> anyhow::Result<()> {
        match self {
            Self::Add { name, ca } => add(context, &name, ca.as_deref()).await,
            Self::Set { name, settings } => set(context, &name, settings).await,
        }
    }
}

async fn add(context: &Context, name: &str, ca: Option<&Path>) -> anyhow::Result<()> {
    let mut admin = context.store().await?.admin().await?;
    let tenant = admin.add_tenant(name).await?;
    let trusted = trust(&mut admin, &tenant, ca).await?;
    admin.commit(name, "tenant add", &trusted).await?;
    let text = format!(
        "added tenant {name} with {trusted}\nit has no rules yet, so everything is denied until `coapost policy apply`"
    );
    context.terminal.show(&View::of(&tenant), &text)
}

/// Trusts the CAs in `file` or, without one, a CA that is made now. Says which.
async fn trust(admin: &mut Admin<'_>, tenant: &Tenant, file: Option<&Path>) -> anyhow::Result<String> {
    let Some(file) = file else { return admin.add_own_authority(tenant).await.map(|()| "a new CA".into()) };
    let (certificates, mut names) = (pki::read_certificates(file)?, Vec::new());
    for certificate in &certificates {
        let known = if admin.add_anchor(tenant, certificate, &certificates).await? {
            ""
        } else {
            " (already trusted)"
        };
        names.push(format!("CA \"{}\"{known}", pki::subject(certificate)));
    }
    Ok(names.join(", "))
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
    let tenant = admin.update_tenant(&tenant, limits).await?;
    admin.commit(name, "tenant set", &changes.join(", ")).await?;
    context.terminal.show(&View::of(&tenant), &format!("tenant {name} now has {}", changes.join(", ")))
}
