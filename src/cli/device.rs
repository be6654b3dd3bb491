//! `coapost device`.

use clap::Subcommand;
use data_encoding::{HEXUPPER, HEXUPPER_PERMISSIVE};
use serde_json::json;

use super::{Context, credentials::Wanted, new_name};
use crate::verdict::no;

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
        wanted: Wanted,
    },
    /// Bar a device, or one of its certificates. Its live sessions end at once
    Revoke {
        tenant: String,
        name: String,
        /// Only the certificate with this serial number
        #[arg(long, value_name = "HEX", value_parser = parse_serial)]
        serial: Option<Box<[u8]>>,
    },
}

impl Command {
    pub async fn run(self, context: &Context) -> anyhow::Result<()> {
        match self {
            Self::Add { tenant, name, roles, wanted } => {
                add(context, &tenant, &name, distinct(roles), &wanted).await
            }
            Self::Revoke { tenant, name, serial } => revoke(context, &tenant, &name, serial.as_deref()).await,
        }
    }
}

async fn add(
    context: &Context,
    tenant: &str,
    name: &str,
    roles: Vec<String>,
    wanted: &Wanted,
) -> anyhow::Result<()> {
    let mut admin = context.store().await?.admin().await?;
    let tenant = admin.tenant(tenant).await?;
    let device = admin.add_devices(&tenant, &[(name.into(), roles.clone())]).await?.remove(0);
    let (receipt, files) = wanted.grant(&mut admin, &tenant, (device, name)).await?;
    let what = format!("{name} with roles [{}]: {}", roles.join(", "), receipt.describe());
    admin.commit(&tenant.name, "device add", &what).await?;
    files.into_iter().for_each(|files| files.keep());
    let value = json!({ "tenant": tenant.name, "name": name, "roles": roles, "credential": receipt });
    context.terminal.show(&value, &format!("added device {what}"))
}

async fn revoke(context: &Context, tenant: &str, name: &str, serial: Option<&[u8]>) -> anyhow::Result<()> {
    let hex = serial.map(|serial| HEXUPPER.encode(serial));
    let what = hex
        .as_ref()
        .map_or_else(|| format!("device {name}"), |hex| format!("certificate {hex} of device {name}"));
    let store = context.store().await?;
    store.device(&store.tenant(tenant).await?, name).await?;
    context.terminal.confirm(&format!("revoke {what} for good"))?;
    let mut admin = store.admin().await?;
    let tenant = admin.tenant(tenant).await?;
    let device = admin.device(&tenant, name).await?;
    match serial {
        None => admin.revoke_device(&device).await?,
        // A CA that the tenant runs may have issued certificates that no broker has seen.
        Some(serial)
            if admin.revoke_serial(&tenant, &device, serial).await?
                || admin.has_brought_anchor(&tenant).await? => {}
        Some(_) => {
            return Err(no(format!("there is no {what}; `coapost device show` lists its certificates")));
        }
    }
    admin.commit(&tenant.name, "device revoke", &what).await?;
    context
        .terminal
        .show(&json!({ "tenant": tenant.name, "name": name, "serial": hex }), &format!("revoked {what}"))
}

pub fn distinct(mut roles: Vec<String>) -> Vec<String> {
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
