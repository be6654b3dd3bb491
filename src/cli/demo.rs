//! `serve --demo`: a tenant, a policy and two identities to try the broker with.

use std::{
    fs,
    net::SocketAddr,
    path::{self, Path, PathBuf},
};

use anyhow::Context;

use super::credentials::Wanted;
use crate::{
    broker::{Change, Condition, Publication},
    path::TopicPath,
    pki::IdentityDir,
    policy::Subject,
    store::{Admin, Store, Tenant},
    verdict::No,
};

const TENANT: &str = "demo";
const POLICY: &str = include_str!("../../policies/demo.toml");
const IDENTITIES: &str = "certs/demo";
/// Each has the role of its own name.
const DEVICES: [&str; 2] = ["sensor", "dashboard"];
const TOPIC: &str = "sensors/sensor/temperature";

/// Adds what is missing, and leaves what an earlier run or its user has made.
pub async fn set_up(store: &Store) -> anyhow::Result<()> {
    let mut admin = store.admin().await?;
    let (tenant, mut changed) = match found(admin.tenant(TENANT).await)? {
        Some(tenant) => (tenant, false),
        None => (add_tenant(&mut admin).await?, true),
    };
    let mut files = Vec::new();
    for name in DEVICES {
        let directory = Path::new(IDENTITIES).join(name);
        let device = match found(admin.device(&tenant, name).await)? {
            Some(_) if is_current(&mut admin, &tenant, &directory).await? => continue,
            Some(device) => device.id(),
            None => admin.add_devices(&tenant, &[Subject { name, roles: &[name.into()] }]).await?.remove(0),
        };
        set_aside(&directory)?;
        files.extend(Wanted::key_pair_in(directory).grant(&mut admin, &tenant, (device, name)).await?.1);
        changed = true;
    }
    if changed {
        admin.commit(TENANT, "serve --demo", "set up the demo").await?;
        files.into_iter().for_each(|written| written.keep());
    }
    Ok(())
}

fn found<T>(outcome: anyhow::Result<T>) -> anyhow::Result<Option<T>> {
    outcome.map(Some).or_else(|error| if error.is::<No>() { Ok(None) } else { Err(error) })
}

/// With a first value, so that the commands work in any order.
async fn add_tenant(admin: &mut Admin<'_>) -> anyhow::Result<Tenant> {
    let tenant = admin.add_tenant(TENANT).await?;
    admin.add_own_authority(&tenant).await?;
    admin.apply_policy(&tenant, POLICY, "the demo's policy").await?;
    let first = Publication { format: Some(0), creates: true, ..Publication::plain("20.0".into()) };
    admin
        .change_topic(&tenant, &TopicPath::parse(TOPIC)?, Change::Publish(first), Condition::default())
        .await??;
    Ok(tenant)
}

/// Whether the identity there belongs to this database.
async fn is_current(admin: &mut Admin<'_>, tenant: &Tenant, directory: &Path) -> anyhow::Result<bool> {
    let Ok((pair, _)) = IdentityDir(directory.into()).read_certificate() else { return Ok(false) };
    let verified = admin.anchors().await?.verify(&pair.certificate, &pair.chain, admin.now);
    Ok(verified.is_ok_and(|verified| verified.tenant == tenant.id()))
}

/// No key is overwritten, not even a demo's.
fn set_aside(directory: &Path) -> anyhow::Result<()> {
    if directory.exists() {
        let free =
            (1..).map(|number| directory.with_extension(format!("old{number}"))).find(|name| !name.exists());
        let free = free.unwrap_or_default();
        fs::rename(directory, &free).with_context(|| format!("cannot move {} aside", directory.display()))?;
        tracing::warn!(
            "{} does not belong to this database, and is now {}",
            directory.display(),
            free.display()
        );
    }
    Ok(())
}

/// Commands that work as they stand, from any directory.
pub fn instructions(mut address: SocketAddr) -> anyhow::Result<String> {
    if address.ip().is_unspecified() {
        address.set_ip([127, 0, 0, 1].into());
    }
    let quote = |path: PathBuf| -> anyhow::Result<String> {
        Ok(shlex::try_quote(&path::absolute(path)?.to_string_lossy())?.into())
    };
    let file = |device: &str, name: &str| quote(Path::new(IDENTITIES).join(device).join(name));
    let identity = |device: &str| quote(Path::new(IDENTITIES).join(device));
    let libcoap = |device: &str| -> anyhow::Result<String> {
        let [certificate, key, ca] = ["cert.pem", "key.pem", "ca.pem"].map(|name| file(device, name));
        Ok(format!("coap-client-openssl -c {} -j {} -C {}", certificate?, key?, ca?))
    };
    let (coapost, url) = (
        quote(std::env::current_exe()?)?,
        shlex::try_quote(&format!("coaps://{address}/ps/{TOPIC}"))?.into_owned(),
    );
    let (sensor, dashboard) = (identity("sensor")?, identity("dashboard")?);
    let (as_sensor, as_dashboard) = (libcoap("sensor")?, libcoap("dashboard")?);
    Ok(format!(
        "
# Subscribe, in another terminal:
{coapost} sub {url} --identity {dashboard}
# Publish, in a third:
{coapost} pub {url} 21.5 --identity {sensor}
# See a refusal, since the dashboard may only watch:
{coapost} pub {url} 99 --identity {dashboard}

# The same with libcoap's client:
{as_dashboard} -s 600 -w {url}
{as_sensor} -m put -e 22.0 {url}
{as_dashboard} -m put -e 99 {url}
"
    ))
}
