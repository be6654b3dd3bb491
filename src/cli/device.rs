//! `coapost device`.

mod import;
mod show;
mod spreadsheet;

use std::time::Duration;

use clap::{ArgGroup, Args, Subcommand};
use data_encoding::{HEXUPPER, HEXUPPER_PERMISSIVE};
use serde_json::json;

use super::{Context, config::parse_duration, new_name};
use crate::{
    admin::enrol::CredentialRequest,
    policy::Subject,
    store::control::{devices::Device, tenants::Tenant, transaction::ControlTransaction, verdict::no},
};

#[derive(Subcommand)]
pub enum Command {
    /// Enrol a device and give it a credential
    Add {
        tenant: String,
        #[arg(value_parser = new_name)]
        name: String,
        /// A role for the policy; may be repeated
        #[arg(long = "role", value_name = "ROLE", value_delimiter = ',', value_parser = new_name)]
        roles: Vec<String>,
        #[command(flatten)]
        wanted: CredentialRequest,
    },
    /// Enrol all devices of a CSV file with the columns "name" and, optionally, "roles"; or none of them
    Import(import::Import),
    /// List a tenant's devices
    List {
        tenant: String,
        /// Only those whose last credential on record ends within this time, or has ended
        #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
        expiring: Option<Duration>,
        /// Only those with this role
        #[arg(long)]
        role: Option<String>,
    },
    /// Show a device's credentials, when and where it was last seen, and its last refusal
    Show { tenant: String, name: String },
    /// Change a device's roles
    Set {
        tenant: String,
        name: String,
        #[command(flatten)]
        roles: Roles,
    },
    /// Give a device a new credential of the kind that it has, and end the old ones after an overlap
    Rotate {
        tenant: String,
        name: String,
        /// How long the old credentials go on working
        #[arg(long, value_name = "DURATION", default_value = "30d", value_parser = parse_duration)]
        overlap: Duration,
        #[command(flatten)]
        wanted: CredentialRequest,
    },
    /// Remove a device, and revoke its credentials for good. Its name can be enrolled again
    Remove { tenant: String, name: String },
    /// Bar a device, or one of its certificates. Its live sessions end at once
    Revoke {
        tenant: String,
        name: String,
        /// Only the certificate with this serial number
        #[arg(long, value_name = "HEX", value_parser = parse_serial)]
        serial: Option<Box<[u8]>>,
    },
}

#[derive(Args)]
#[command(group = ArgGroup::new("change").required(true).multiple(true))]
pub struct Roles {
    /// Replace all its roles with these; may be repeated
    #[arg(long, group = "change", value_delimiter = ',', value_parser = new_name)]
    role: Vec<String>,
    /// Add a role
    #[arg(long, group = "change", value_name = "ROLE", value_delimiter = ',', value_parser = new_name)]
    add_role: Vec<String>,
    /// Take a role away
    #[arg(long, group = "change", value_name = "ROLE", value_delimiter = ',')]
    remove_role: Vec<String>,
    /// Take all its roles away
    #[arg(long, group = "change", conflicts_with = "role")]
    no_roles: bool,
}

impl Command {
    pub async fn run(self, context: &Context) -> anyhow::Result<()> {
        match self {
            Self::Add { tenant, name, roles, wanted } => {
                add(context, &tenant, &name, distinct(roles), &wanted).await
            }
            Self::Import(import) => import.run(context).await,
            Self::List { tenant, expiring, role } => show::list(context, &tenant, expiring, role).await,
            Self::Show { tenant, name } => show::show(context, &tenant, &name).await,
            Self::Set { tenant, name, roles } => set(context, &tenant, &name, roles).await,
            Self::Rotate { tenant, name, overlap, wanted } => {
                rotate(context, &tenant, &name, overlap, wanted).await
            }
            Self::Remove { tenant, name } => remove(context, &tenant, &name).await,
            Self::Revoke { tenant, name, serial } => revoke(context, &tenant, &name, serial.as_deref()).await,
        }
    }
}

async fn add(
    context: &Context,
    tenant: &str,
    name: &str,
    roles: Vec<String>,
    wanted: &CredentialRequest,
) -> anyhow::Result<()> {
    let mut admin = context.store().await?.admin().await?;
    let tenant = admin.tenant(tenant).await?;
    let device = admin.add_devices(&tenant, &[Subject { name, roles: &roles }]).await?.remove(0);
    let (receipt, files) = wanted.grant(&mut admin, &tenant, (device, name)).await?;
    let what = format!("{name} with roles [{}]: {}", roles.join(", "), receipt.describe());
    admin.commit(&tenant.name, "device add", &what).await?;
    files.into_iter().for_each(|files| files.keep());
    let value = json!({ "tenant": tenant.name, "name": name, "roles": roles, "credential": receipt });
    context.terminal.show(&value, &format!("added device {what}"))
}

async fn set(context: &Context, tenant: &str, name: &str, change: Roles) -> anyhow::Result<()> {
    let mut admin = context.store().await?.admin().await?;
    let tenant = admin.tenant(tenant).await?;
    let device = admin.device(&tenant, name).await?;
    // A misspelt role would leave the device with a right that was meant to go.
    if let Some(role) = change.remove_role.iter().find(|role| !device.roles.contains(role)) {
        return Err(no(format!("device {name} has no role {role:?}; it has [{}]", device.roles.join(", "))));
    }
    let kept = if change.no_roles || !change.role.is_empty() { change.role } else { device.roles.clone() };
    let roles = distinct(
        kept.into_iter().chain(change.add_role).filter(|role| !change.remove_role.contains(role)).collect(),
    );
    admin.set_roles(&device, &roles).await?;
    let what =
        format!("{name} now has the roles [{}], in place of [{}]", roles.join(", "), device.roles.join(", "));
    admin.commit(&tenant.name, "device set", &what).await?;
    context
        .terminal
        .show(&json!({ "tenant": tenant.name, "name": name, "roles": roles }), &format!("device {what}"))
}

async fn rotate(
    context: &Context,
    tenant: &str,
    name: &str,
    overlap: Duration,
    mut wanted: CredentialRequest,
) -> anyhow::Result<()> {
    let mut admin = context.store().await?.admin().await?;
    let tenant = admin.tenant(tenant).await?;
    let device = admin.device(&tenant, name).await?;
    if device.revoked {
        return Err(no(format!("device {name} is revoked; remove it and add it again")));
    }
    wanted.psk |= device.has_psk && !wanted.asks_for_certificate();
    let end = admin.now.after(overlap);
    admin.end_credentials(&device, end).await?;
    let (receipt, files) = wanted.grant(&mut admin, &tenant, (device.id(), name)).await?;
    if receipt.kind.is_none() {
        return Err(no("this tenant brought its own CA; give the new certificate with --cert"));
    }
    if receipt.issuer.is_some() && admin.trusted(&tenant).await?.last().is_some_and(|newest| newest.brought) {
        super::terminal::remark(
            "this certificate is from coapost's CA; to move to the tenant's own, have that sign one and give it with --cert",
        );
    }
    let what = format!("{name}: {}; its older credentials end by {end}", receipt.describe());
    admin.commit(&tenant.name, "device rotate", &what).await?;
    files.into_iter().for_each(|files| files.keep());
    let value = json!({ "tenant": tenant.name, "name": name, "credential": receipt, "overlap_ends": end.to_string() });
    context.terminal.show(&value, &format!("rotated device {what}"))
}

/// It asks before it takes the lock that every other operator's change waits for.
async fn confirmed<'a>(
    context: &'a Context,
    tenant: &str,
    name: &str,
    what: &str,
) -> anyhow::Result<(ControlTransaction<'a>, Tenant, Device)> {
    let store = context.store().await?;
    store.device(&store.tenant(tenant).await?, name).await?;
    context.terminal.confirm(what)?;
    let mut admin = store.admin().await?;
    let tenant = admin.tenant(tenant).await?;
    let device = admin.device(&tenant, name).await?;
    Ok((admin, tenant, device))
}

async fn remove(context: &Context, tenant: &str, name: &str) -> anyhow::Result<()> {
    let what = format!("remove device {name} and revoke its credentials for good");
    let (mut admin, tenant, device) = confirmed(context, tenant, name, &what).await?;
    admin.remove_device(&device).await?;
    admin.commit(&tenant.name, "device remove", name).await?;
    context.terminal.show(&json!({ "tenant": tenant.name, "name": name }), &format!("removed device {name}"))
}

async fn revoke(context: &Context, tenant: &str, name: &str, serial: Option<&[u8]>) -> anyhow::Result<()> {
    let hex = serial.map(|serial| HEXUPPER.encode(serial));
    let what = hex
        .as_ref()
        .map_or_else(|| format!("device {name}"), |hex| format!("certificate {hex} of device {name}"));
    let (mut admin, tenant, device) =
        confirmed(context, tenant, name, &format!("revoke {what} for good")).await?;
    let known = match serial {
        None => admin.revoke_device(&device).await.map(|()| true)?,
        Some(serial) => admin.revoke_serial(&tenant, &device, serial).await?,
    };
    if let Some(serial) = serial.filter(|_| !known) {
        if let Some(holder) = admin.holder_of(&tenant, serial).await? {
            return Err(no(format!("there is no {what}; that one is device {holder}'s")));
        }
        // Only a CA that the tenant runs can have issued certificates that no broker has seen.
        if !admin.trusted(&tenant).await?.iter().any(|ca| ca.brought) {
            return Err(no(format!("there is no {what}; `coapost device show` lists its certificates")));
        }
    }
    admin.commit(&tenant.name, "device revoke", &what).await?;
    let text = match known {
        true => format!("revoked {what}"),
        false => format!(
            "{what} is not on record, and is barred if it shows up; those that `coapost device show` lists still work"
        ),
    };
    context
        .terminal
        .show(&json!({ "tenant": tenant.name, "name": name, "serial": hex, "known": known }), &text)
}

fn distinct(mut roles: Vec<String>) -> Vec<String> {
    roles.sort();
    roles.dedup();
    roles
}

/// As OpenSSL and browsers show it: in either case, with or without `0x`, colons and leading zeros.
fn parse_serial(text: &str) -> Result<Box<[u8]>, String> {
    let text = text.trim().to_lowercase();
    let digits = text.trim_start_matches("serial=").trim_start_matches("0x").replace([':', ' '], "");
    let significant = digits.trim_start_matches('0');
    let padded = format!("{}{significant}", "0".repeat(significant.len() % 2));
    let bytes = HEXUPPER_PERMISSIVE.decode(padded.as_bytes()).ok().filter(|_| !digits.is_empty());
    bytes.map(Into::into).ok_or_else(|| "write the serial number in hexadecimal".into())
}
