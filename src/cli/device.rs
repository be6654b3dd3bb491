//! `coapost device`: the front end of `admin::devices`.

mod enrol;
mod import;
mod show;

use std::{str::FromStr, time::Duration};

use clap::{ArgGroup, Args, Subcommand};

use self::enrol::CredentialArgs;
use super::{
    arguments::{parse_duration, parse_new_name},
    context::Context,
};
use crate::admin::{
    Committed,
    devices::{self, DeviceFilter, RoleChange, SerialNumber},
};

#[derive(Subcommand)]
pub enum Command {
    /// Enrol a device and give it a credential
    Add {
        tenant: String,
        #[arg(value_parser = parse_new_name)]
        name: String,
        /// A role for the policy; may be repeated
        #[arg(long = "role", value_name = "ROLE", value_delimiter = ',', value_parser = parse_new_name)]
        roles: Vec<String>,
        #[command(flatten)]
        credential: CredentialArgs,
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
        roles: RoleArgs,
    },
    /// Give a device a new credential of the kind that it has, and end the old ones after an overlap
    Rotate {
        tenant: String,
        name: String,
        /// How long the old credentials go on working
        #[arg(long, value_name = "DURATION", default_value = "30d", value_parser = parse_duration)]
        overlap: Duration,
        #[command(flatten)]
        credential: CredentialArgs,
    },
    /// Remove a device, and revoke its credentials for good. Its name can be enrolled again
    Remove { tenant: String, name: String },
    /// Bar a device, or one of its certificates. Its live sessions end at once
    Revoke {
        tenant: String,
        name: String,
        /// Only the certificate with this serial number
        #[arg(long, value_name = "HEX", value_parser = SerialNumber::from_str)]
        serial: Option<SerialNumber>,
    },
}

#[derive(Args)]
#[command(group = ArgGroup::new("change").required(true).multiple(true))]
pub struct RoleArgs {
    /// Replace all its roles with these; may be repeated
    #[arg(long, group = "change", value_delimiter = ',', value_parser = parse_new_name)]
    role: Vec<String>,
    /// Add a role
    #[arg(long, group = "change", value_name = "ROLE", value_delimiter = ',', value_parser = parse_new_name)]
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
            Self::Add { tenant, name, roles, credential } => {
                enrol::add(context, &tenant, &name, roles, credential).await
            }
            Self::Import(import) => import.run(context).await,
            Self::List { tenant, expiring, role } => {
                show::list(context, &tenant, DeviceFilter { expiring, role }).await
            }
            Self::Show { tenant, name } => show::show(context, &tenant, &name).await,
            Self::Set { tenant, name, roles } => set_roles(context, &tenant, &name, roles).await,
            Self::Rotate { tenant, name, overlap, credential } => {
                enrol::rotate(context, &tenant, &name, overlap, credential).await
            }
            Self::Remove { tenant, name } => remove(context, &tenant, &name).await,
            Self::Revoke { tenant, name, serial } => revoke(context, &tenant, &name, serial).await,
        }
    }
}

async fn set_roles(context: &Context, tenant: &str, name: &str, args: RoleArgs) -> anyhow::Result<()> {
    let replaces_all = args.no_roles || !args.role.is_empty();
    let change = RoleChange {
        replace: replaces_all.then_some(args.role),
        add: args.add_role,
        remove: args.remove_role,
    };
    let Committed { result, detail } =
        devices::set_roles(&context.operator().await?, tenant, name, change).await?;
    context.terminal.show(&result, &format!("device {detail}"))
}

async fn remove(context: &Context, tenant: &str, name: &str) -> anyhow::Result<()> {
    let operator = context.operator().await?;
    let plan = devices::plan_removal(&operator, tenant, name).await?;
    context.terminal.confirm(&plan.description)?;
    let removed = devices::remove(&operator, plan).await?;
    context.terminal.show(&removed, &format!("removed device {name}"))
}

async fn revoke(
    context: &Context,
    tenant: &str,
    name: &str,
    serial: Option<SerialNumber>,
) -> anyhow::Result<()> {
    let operator = context.operator().await?;
    let plan = devices::plan_revocation(&operator, tenant, name, serial).await?;
    context.terminal.confirm(&plan.description)?;
    let Committed { result, detail } = devices::revoke(&operator, plan).await?;
    let text = if result.known {
        format!("revoked {detail}")
    } else {
        format!(
            "{detail} is not on record, and is barred if it shows up; those that `coapost device show` lists still work"
        )
    };
    context.terminal.show(&result, &text)
}
