//! `coapost tenant trust`: a tenant's CAs and their revocation lists.

use std::path::{Path, PathBuf};

use clap::Subcommand;
use data_encoding::HEXLOWER;
use openssl::{
    error::ErrorStack,
    hash::MessageDigest,
    x509::{CrlReason, ReasonCode, X509, X509Crl, X509RevokedRef},
};
use serde::Serialize;
use serde_json::json;

use crate::{
    cli::{Context, terminal},
    pki,
    store::control::{tenants::Tenant, transaction::ControlTransaction, trust::TrustedCa, verdict::no},
};

/// The fewest digits of a fingerprint that name a CA.
const MIN_FINGERPRINT: usize = 8;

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

#[derive(Serialize)]
struct View {
    id: i64,
    subject: String,
    /// SHA-256, as `openssl x509 -fingerprint -sha256` has it.
    fingerprint: String,
    expires: String,
    brought: bool,
}

impl View {
    fn of(ca: &TrustedCa) -> anyhow::Result<Self> {
        let TrustedCa { id, certificate, brought } = ca;
        let (fingerprint, expires) =
            (HEXLOWER.encode(&certificate.digest(MessageDigest::sha256())?), pki::not_after(certificate)?);
        Ok(Self {
            id: *id,
            subject: pki::subject(certificate),
            fingerprint,
            expires: expires.to_string(),
            brought: *brought,
        })
    }
}

impl Command {
    pub async fn run(self, context: &Context) -> anyhow::Result<()> {
        match self {
            Self::Add { tenant, file, ca } => {
                let mut admin = context.store().await?.admin().await?;
                let tenant = admin.tenant(&tenant).await?;
                let added = add(&mut admin, &tenant, file.or(ca).as_deref()).await?;
                let views: Vec<View> =
                    admin.trusted(&tenant).await?.iter().map(View::of).collect::<Result<_, _>>()?;
                admin.commit(&tenant.name, "tenant trust add", &added).await?;
                context.terminal.show(&views, &format!("tenant {} now also trusts {added}", tenant.name))
            }
            Self::List { tenant } => {
                let store = context.store().await?;
                let views: Vec<View> = store
                    .trusted(&store.tenant(&tenant).await?)
                    .await?
                    .iter()
                    .map(View::of)
                    .collect::<Result<_, _>>()?;
                context.terminal.table(&views, ["ID", "SUBJECT", "KEY", "EXPIRES", "FINGERPRINT"], |view| {
                    let key = if view.brought { "the tenant's" } else { "coapost's" };
                    [
                        view.id.to_string(),
                        view.subject.clone(),
                        key.into(),
                        view.expires.clone(),
                        view.fingerprint.clone(),
                    ]
                })
            }
            Self::Remove { tenant, ca } => remove(context, &tenant, &ca).await,
            Self::Crl { tenant, file, issuer } => {
                import_lists(context, &tenant, &file, issuer.as_deref()).await
            }
        }
    }
}

/// Trusts the CAs in `file` or, without one, a CA that is made now. Says which.
pub async fn add(
    admin: &mut ControlTransaction<'_>,
    tenant: &Tenant,
    file: Option<&Path>,
) -> anyhow::Result<String> {
    let Some(file) = file else {
        return admin
            .add_own_authority(tenant)
            .await
            .and_then(|made| Ok(format!("the new {}", name_of(&made)?)));
    };
    let (certificates, mut names) = (pki::read_certificates(file)?, Vec::new());
    for certificate in &certificates {
        let known = if admin.add_anchor(tenant, certificate, &certificates).await? {
            ""
        } else {
            " (already trusted)"
        };
        names.push(format!("{}{known}", name_of(certificate)?));
    }
    Ok(names.join(", "))
}

/// With the start of its fingerprint, since two CAs may share a subject.
fn name_of(authority: &X509) -> anyhow::Result<String> {
    let digest = authority.digest(MessageDigest::sha256())?;
    Ok(format!(
        "CA \"{}\" (fingerprint {})",
        pki::subject(authority),
        HEXLOWER.encode(digest.get(..8).unwrap_or_default())
    ))
}

async fn remove(context: &Context, tenant: &str, which: &str) -> anyhow::Result<()> {
    let store = context.store().await?;
    let tenant = store.tenant(tenant).await?;
    let (from_file, digits) =
        (pki::read_certificates(Path::new(which)).unwrap_or_default(), which.replace(':', "").to_lowercase());
    let mut matching = Vec::new();
    for ca in store.trusted(&tenant).await? {
        let view = View::of(&ca)?;
        let by_fingerprint = digits.len() >= MIN_FINGERPRINT && view.fingerprint.starts_with(&digits);
        if view.id.to_string() == which || by_fingerprint || from_file.contains(&ca.certificate) {
            matching.push((ca, view));
        }
    }
    let [(ca, view)] = &matching[..] else {
        let count = terminal::counted(matching.len(), "trusted CA");
        return Err(no(format!("{which:?} names {count}; `coapost tenant trust list` shows their ids")));
    };
    let (what, dependants) = (name_of(&ca.certificate)?, store.dependants(&tenant, &ca.certificate).await?);
    let dependants =
        format!("{} with no other credential on record", terminal::counted(dependants as usize, "device"));
    context.terminal.confirm(&format!("shut out every certificate from {what}, and so {dependants}"))?;
    let mut admin = store.admin().await?;
    admin.remove_anchor(&tenant, ca, false).await?;
    admin.commit(&tenant.name, "tenant trust remove", &what).await?;
    context
        .terminal
        .show(view, &format!("tenant {} no longer trusts {what}, which shuts out {dependants}", tenant.name))
}

async fn import_lists(
    context: &Context,
    tenant: &str,
    file: &Path,
    issuer: Option<&Path>,
) -> anyhow::Result<()> {
    let (lists, given) = (
        pki::read_revocation_lists(file)?,
        issuer.map(pki::read_certificates).transpose()?.unwrap_or_default(),
    );
    let mut admin = context.store().await?.admin().await?;
    let tenant = admin.tenant(tenant).await?;
    let trusted = admin.trusted(&tenant).await?;
    let below_trusted =
        given.iter().filter(|ca| trusted.iter().any(|top| pki::leads_to(ca, &top.certificate, &given)));
    let signers: Vec<&X509> = trusted.iter().map(|ca| &ca.certificate).chain(below_trusted).collect();
    let (mut listed, mut new, mut dropped) = (0, 0, Vec::new());
    for list in &lists {
        let signer =
            signers.iter().find(|ca| ca.public_key().is_ok_and(|key| list.verify(&key).unwrap_or(false)));
        drop(ErrorStack::get());
        let unsigned = "is not signed by a CA that this tenant trusts; if an intermediate signed it, give that with --issuer";
        let signer = signer.ok_or_else(|| no(format!("{} {unsigned}", file.display())))?;
        let serials = revoked_by(list)?;
        listed += serials.len();
        new += admin.revoke_listed(&tenant, pki::issuer_id(signer)?, &serials).await?;
    }
    // A chain ends at a trusted CA without asking whether that one is revoked.
    let known: Vec<X509> = signers.into_iter().cloned().collect();
    for ca in &trusted {
        if admin.is_revoked(&tenant, &ca.certificate, &known).await? {
            admin.remove_anchor(&tenant, ca, true).await?;
            dropped.push(pki::subject(&ca.certificate));
        }
    }
    let untrusted: String = dropped
        .iter()
        .map(|subject| format!("; CA \"{subject}\" is among them or below one, and no longer trusted"))
        .collect();
    let what = format!("{} listed, {new} of them new{untrusted}", terminal::counted(listed, "certificate"));
    admin.commit(&tenant.name, "tenant trust crl", &format!("{}: {what}", file.display())).await?;
    context.terminal.show(
        &json!({ "tenant": tenant.name, "listed": listed, "new": new, "untrusted": dropped }),
        &format!("revoked: {what}"),
    )
}

fn revoked_by(list: &X509Crl) -> Result<Vec<Vec<u8>>, ErrorStack> {
    // A delta list can say that a certificate is off hold.
    let is_released = |entry: &X509RevokedRef| {
        let reason = entry.extension::<ReasonCode>().ok().flatten().and_then(|(_, code)| code.get_i64().ok());
        reason == Some(CrlReason::REMOVE_FROM_CRL.as_raw().into())
    };
    let entries = list.get_revoked().into_iter().flatten().filter(|entry| !is_released(entry));
    entries.map(|entry| Ok(entry.serial_number().to_bn()?.to_vec())).collect()
}
