//! Tenants, devices and topics that are to exist, for the demo and for a broker inside another program.
//!
//! Each call adds what is missing, and leaves what an earlier run or an operator has made.

use std::{fs, path::Path};

use anyhow::Context;
use bytes::Bytes;

use super::enrol::CredentialRequest;
use crate::{
    model::{identity::check_name, path::TopicPath},
    pki::IdentityDir,
    policy::{PolicyFile, Subject},
    store::{
        control::{
            tenants::Tenant,
            topics::NewTopic,
            transaction::ControlTransaction,
            verdict::{No, no},
        },
        postgres::database::Store,
    },
};

/// Tells whether the tenant is new. Only then is `policy` applied.
pub async fn tenant(store: &Store, name: &str, policy: &str) -> anyhow::Result<bool> {
    check_name(name).map_err(no)?;
    let parsed = PolicyFile::parse(policy).map_err(|error| no(error.render("policy", policy)))?;
    if let Some((_, failure)) = parsed.failed_tests().first() {
        return Err(no(failure.render("policy", policy)));
    }
    let mut admin = store.admin().await?;
    if found(admin.tenant(name).await)?.is_some() {
        return Ok(false);
    }
    let tenant = admin.add_tenant(name).await?;
    admin.add_own_authority(&tenant).await?;
    admin.apply_policy(&tenant, &format!("{}\n", policy.trim()), "preset").await?;
    admin.commit(name, "tenant add", "preset, with its policy").await.map(|()| true)
}

/// Makes sure that `directory` holds an identity of the device.
pub async fn device(
    store: &Store,
    tenant: &str,
    subject: Subject<'_>,
    directory: &Path,
) -> anyhow::Result<()> {
    subject.roles.iter().map(String::as_str).chain([subject.name]).try_for_each(check_name).map_err(no)?;
    let mut admin = store.admin().await?;
    let tenant = admin.tenant(tenant).await?;
    let device = match found(admin.device(&tenant, subject.name).await)? {
        Some(_) if is_current(&mut admin, &tenant, subject.name, directory).await? => return Ok(()),
        Some(device) => device.id(),
        None => admin.add_devices(&tenant, &[subject]).await?.remove(0),
    };
    set_aside(directory)?;
    let (receipt, files) = CredentialRequest::key_pair_in(directory.into())
        .grant(&mut admin, &tenant, (device, subject.name))
        .await?;
    admin
        .commit(&tenant.name, "device add", &format!("{}, preset: {}", subject.name, receipt.describe()))
        .await?;
    files.into_iter().for_each(|files| files.keep());
    Ok(())
}

pub async fn topic(
    store: &Store,
    tenant: &str,
    path: &TopicPath,
    format: u16,
    value: Option<Bytes>,
) -> anyhow::Result<()> {
    let mut admin = store.admin().await?;
    let tenant = admin.tenant(tenant).await?;
    if store.topic(&tenant, path).await?.is_none() {
        admin
            .add_topic(&tenant, path, NewTopic { format, attributes: Box::default(), max_age: None, value })
            .await?;
        admin.commit(&tenant.name, "topic add", &format!("{path}, preset")).await?;
    }
    Ok(())
}

fn found<T>(outcome: anyhow::Result<T>) -> anyhow::Result<Option<T>> {
    outcome.map(Some).or_else(|error| if error.is::<No>() { Ok(None) } else { Err(error) })
}

/// Whether the identity there is that device's, in this database.
async fn is_current(
    admin: &mut ControlTransaction<'_>,
    tenant: &Tenant,
    name: &str,
    directory: &Path,
) -> anyhow::Result<bool> {
    let Ok((pair, _)) = IdentityDir(directory.into()).read_certificate() else { return Ok(false) };
    let verified = admin.anchors().await?.verify(&pair.certificate, &pair.chain, admin.now);
    Ok(verified.is_ok_and(|verified| verified.tenant == tenant.id() && verified.name.as_deref() == Ok(name)))
}

/// No key is overwritten, not even a demo's.
fn set_aside(directory: &Path) -> anyhow::Result<()> {
    if ["key.pem", "cert.pem", "ca.pem"].iter().any(|file| directory.join(file).exists()) {
        let free = (1..)
            .map(|number| directory.with_added_extension(format!("old{number}")))
            .find(|name| !name.exists())
            .unwrap_or_default();
        fs::rename(directory, &free).with_context(|| format!("cannot move {} aside", directory.display()))?;
        tracing::warn!(
            "{} is not that device's in this database, and is now {}",
            directory.display(),
            free.display()
        );
    }
    Ok(())
}
