//! What the admin use cases need from the local machine: the operator's name, and identity directories.
//!
//! `admin` reads neither the environment nor files, so the embedded [`Broker`](crate::Broker) and the command line
//! share this module.

use std::{fs, path::Path};

use anyhow::Context;
use nix::unistd::{User, getuid};

use crate::{
    admin::{Operator, preset},
    pki::IdentityDir,
    policy::Subject,
};

/// The name under which this process's changes appear in the audit trail: its user, and who ran `sudo` if anyone did.
pub fn operator_name() -> String {
    let user = match User::from_uid(getuid()) {
        Ok(Some(user)) => user.name,
        _ => format!("uid {}", getuid()),
    };
    match std::env::var("SUDO_USER") {
        Ok(original) if original != user => format!("{original} as {user}"),
        _ => user,
    }
}

/// Makes sure that the device exists and that `directory` holds an identity of it.
pub async fn ensure_device(
    operator: &Operator<'_>,
    tenant: &str,
    device: Subject<'_>,
    directory: &Path,
) -> anyhow::Result<()> {
    let identity_dir = IdentityDir(directory.into());
    let read_identity = || identity_dir.read_certificate().ok().map(|(pair, _)| pair);
    let Some(prepared) = preset::ensure_device(operator, tenant, device, read_identity).await? else {
        return Ok(());
    };
    move_old_identity(directory)?;
    let written = identity_dir.write(&prepared.identity().files)?;
    written.sync()?;
    prepared.commit(directory.display().to_string()).await?;
    written.keep();
    Ok(())
}

/// Renames a directory that holds an identity to `NAME.oldN`, because no key is ever overwritten, not even a demo's.
fn move_old_identity(directory: &Path) -> anyhow::Result<()> {
    if !["key.pem", "cert.pem", "ca.pem"].iter().any(|file| directory.join(file).exists()) {
        return Ok(());
    }
    let new_name = (1..)
        .map(|number| directory.with_added_extension(format!("old{number}")))
        .find(|name| !name.exists())
        .unwrap_or_default();
    fs::rename(directory, &new_name).with_context(|| format!("cannot move {} aside", directory.display()))?;
    tracing::warn!(
        "{} is not that device's in this database, and is now {}",
        directory.display(),
        new_name.display()
    );
    Ok(())
}
