//! `coapost tenant trust`: the front end of `admin::trust` and `admin::crl`.

use std::path::{Path, PathBuf};

use clap::Subcommand;

use crate::{
    admin::{
        Committed,
        crl::{self, RevocationLists},
        trust::{self, CaSelector, CaView},
    },
    cli::{
        context::Context,
        files::{upload, upload_certificates},
    },
    pki,
};

#[derive(Subcommand)]
pub enum Command {
    /// Trust each CA in a file as well. Without a file, make a new CA, which signs from then on
    Add {
        tenant: String,
        file: Option<PathBuf>,
        /// The same as FILE
        #[arg(long, value_name = "FILE", conflicts_with = "file")]
        ca: Option<PathBuf>,
    },
    /// List the trusted CAs
    List { tenant: String },
    /// Stop trusting a CA. The sessions of its devices end at once
    Remove {
        tenant: String,
        /// Its id, the start of its fingerprint, or its certificate's file
        ca: String,
    },
    /// Revoke what a revocation list names. Lists add up: a later one takes nothing back
    Crl {
        tenant: String,
        file: PathBuf,
        /// The list's signer with its chain, if that is an intermediate below a trusted CA
        #[arg(long, value_name = "FILE")]
        issuer: Option<PathBuf>,
    },
}

impl Command {
    pub async fn run(self, context: &Context) -> anyhow::Result<()> {
        let terminal = &context.terminal;
        match self {
            Self::Add { tenant, file, ca } => {
                let ca_file = file.or(ca).as_deref().map(upload_certificates);
                let Committed { result, detail } =
                    trust::add(&context.operator().await?, &tenant, ca_file).await?;
                terminal.show(&result, &format!("tenant {tenant} now also trusts {detail}"))
            }
            Self::List { tenant } => {
                let cas = trust::list(&context.operator().await?, &tenant).await?;
                terminal.table(&cas, ["ID", "SUBJECT", "KEY", "EXPIRES", "FINGERPRINT"], cells)
            }
            Self::Remove { tenant, ca } => remove(context, &tenant, ca).await,
            Self::Crl { tenant, file, issuer } => {
                let issuer_file = issuer.as_deref().map(upload_certificates);
                let lists = RevocationLists::parse(upload(&file, pki::MAX_CRL_BYTES), issuer_file)?;
                let Committed { result, detail } =
                    crl::import(&context.operator().await?, &tenant, lists).await?;
                terminal.show(&result, &format!("revoked: {detail}"))
            }
        }
    }
}

async fn remove(context: &Context, tenant: &str, ca: String) -> anyhow::Result<()> {
    let operator = context.operator().await?;
    // The argument may be an id, a fingerprint or a path, so it is tried as each of them.
    let selector = CaSelector { file: Some(upload_certificates(Path::new(&ca))), text: ca };
    let plan = trust::plan_removal(&operator, tenant, selector).await?;
    context.terminal.confirm(&plan.description)?;
    let Committed { result, detail } = trust::remove(&operator, plan).await?;
    let devices = trust::describe_dependent_devices(result.dependent_devices);
    context
        .terminal
        .show(&result, &format!("tenant {tenant} no longer trusts {detail}, which shuts out {devices}"))
}

/// One row of `tenant trust list`.
fn cells(ca: &CaView) -> [String; 5] {
    let key_owner = if ca.is_external { "the tenant's" } else { "coapost's" };
    [ca.id.to_string(), ca.subject.clone(), key_owner.into(), ca.expires.clone(), ca.fingerprint.clone()]
}
