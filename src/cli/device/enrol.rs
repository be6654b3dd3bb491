//! `coapost device add` and `coapost device rotate`, which write a device's identity files.
//!
//! The files are on disk before the credential is committed, and are removed again if the commit fails. So a
//! credential is never on record without its key, and a failed command leaves no files behind.

use std::{path::PathBuf, time::Duration};

use clap::Args;

use crate::{
    admin::{
        Committed,
        credentials::{CredentialRequest, Identity, VALID_DAYS},
        devices::{self, NewDevice, Rotation},
    },
    cli::{arguments::number_in, context::Context, files::upload_certificates, terminal},
    pki::{IdentityDir, WrittenFiles},
};

#[derive(Args)]
pub struct CredentialArgs {
    /// The directory to write the identity to [default: ./NAME, if there is a key or a certificate to hand over]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Certify the key in this certificate request, so that the private key never leaves the device
    #[arg(long, value_name = "FILE", group = "kind")]
    csr: Option<PathBuf>,
    /// Enrol this certificate, which one of the tenant's CAs has signed
    #[arg(long, value_name = "FILE", group = "kind")]
    cert: Option<PathBuf>,
    /// Make a pre-shared key instead of a certificate
    #[arg(long, group = "kind")]
    psk: bool,
    /// How many days the new certificate is valid [default: 3650]
    #[arg(long, value_name = "N", conflicts_with_all = ["cert", "psk"], value_parser = number_in(VALID_DAYS))]
    days: Option<u32>,
}

impl CredentialArgs {
    fn to_request(&self) -> CredentialRequest {
        if let Some(path) = &self.csr {
            CredentialRequest::SigningRequest { request: upload_certificates(path), days: self.days }
        } else if let Some(path) = &self.cert {
            CredentialRequest::Certificate(upload_certificates(path))
        } else if self.psk {
            CredentialRequest::Psk
        } else if let Some(days) = self.days {
            CredentialRequest::KeyPair { days }
        } else {
            CredentialRequest::Default
        }
    }
}

pub async fn add(
    context: &Context,
    tenant: &str,
    name: &str,
    roles: Vec<String>,
    args: CredentialArgs,
) -> anyhow::Result<()> {
    let operator = context.operator().await?;
    let device = NewDevice { name: name.into(), roles, credential: args.to_request() };
    let prepared = devices::prepare_add(&operator, tenant, device).await?;
    let saved = SavedIdentity::write(prepared.identity(), args.out, name)?;
    let Committed { result, detail } = prepared.commit(saved.directory.clone()).await?;
    saved.keep();
    context.terminal.show(&result, &format!("added device {detail}"))
}

pub async fn rotate(
    context: &Context,
    tenant: &str,
    name: &str,
    overlap: Duration,
    args: CredentialArgs,
) -> anyhow::Result<()> {
    let operator = context.operator().await?;
    let rotation = Rotation { overlap, credential: args.to_request() };
    let prepared = devices::prepare_rotation(&operator, tenant, name, rotation).await?;
    let saved = SavedIdentity::write(prepared.identity(), args.out, name)?;
    if prepared.bypasses_external_ca {
        terminal::remark(
            "this certificate is from coapost's CA; to move to the tenant's own, have that sign one and give it with --cert",
        );
    }
    let Committed { result, detail } = prepared.commit(saved.directory.clone()).await?;
    saved.keep();
    context.terminal.show(&result, &format!("rotated device {detail}"))
}

/// The identity files of one device, if any were written. They are removed on drop unless they are kept.
#[derive(Default)]
struct SavedIdentity {
    directory: Option<String>,
    files: Option<WrittenFiles>,
}

impl SavedIdentity {
    /// Writes the files to `out` and syncs them. Without `out`, they go to `./NAME` if the device needs them.
    fn write(identity: &Identity, out: Option<PathBuf>, name: &str) -> anyhow::Result<Self> {
        let directory = match out {
            Some(directory) => directory,
            None if identity.is_required => PathBuf::from(name),
            None => return Ok(Self::default()),
        };
        let label = directory.display().to_string();
        let files = IdentityDir(directory).write(&identity.files)?;
        files.sync()?;
        Ok(Self { directory: Some(label), files: Some(files) })
    }

    fn keep(self) {
        if let Some(files) = self.files {
            files.keep();
        }
    }
}
