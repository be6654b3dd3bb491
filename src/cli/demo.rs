//! `serve --demo`: sets up a tenant, a policy and two identities, and prints commands to try the broker with.

use std::{
    net::SocketAddr,
    path::{self, Path, PathBuf},
};

use crate::{
    admin::{Operator, preset},
    library::local::{ensure_device, operator_name},
    model::path::TopicPath,
    policy::Subject,
    store::postgres::Store,
};

const TENANT: &str = "demo";
const POLICY: &str = include_str!("../../policies/demo.toml");
/// Where the identities are written, relative to the current directory.
const IDENTITIES: &str = "certs/demo";
/// Each device has one role, which is named like the device.
const DEVICES: [&str; 2] = ["sensor", "dashboard"];
const TOPIC: &str = "sensors/sensor/temperature";
const SEALED_TOPIC: &str = "health/sensor/pulse";
const GROUP: &str = "ward";

/// Adds whatever the demo needs and an earlier run has not left.
pub async fn set_up(store: &Store) -> anyhow::Result<()> {
    let operator = Operator::new(store, operator_name());
    let is_new = preset::ensure_tenant(&operator, TENANT, POLICY).await?;
    if is_new {
        // The topic gets a first value, so that the printed commands work in any order.
        preset::ensure_topic(&operator, TENANT, &TopicPath::parse(TOPIC)?, 0, Some("20.0".into())).await?;
    }
    for name in DEVICES {
        ensure_device(&operator, TENANT, Subject { name, roles: &[name.into()] }, &identity_dir(name))
            .await?;
    }
    Ok(())
}

/// Returns shell commands for the broker at `address` that work as they stand, from any directory.
pub fn instructions(mut address: SocketAddr) -> anyhow::Result<String> {
    if address.ip().is_unspecified() {
        address.set_ip([127, 0, 0, 1].into());
    }
    let coapost = quote_path(&std::env::current_exe()?)?;
    let broker = quote(&format!("coaps://{address}"))?;
    let url = quote(&format!("coaps://{address}/ps/{TOPIC}"))?;
    let sealed_url = quote(&format!("coaps://{address}/ps/{SEALED_TOPIC}"))?;
    let sensor = quote_path(&identity_dir("sensor"))?;
    let dashboard = quote_path(&identity_dir("dashboard"))?;
    let as_sensor = libcoap_client("sensor")?;
    let as_dashboard = libcoap_client("dashboard")?;
    let member = quote_path(&identity_dir("sensor").join("cert.pem"))?;
    let owner = quote_path(&identity_dir("dashboard").join("cert.pem"))?;
    // A group can be created only once, so the command for that is left out after an earlier run has done it.
    let creation = if identity_dir("dashboard").join("groups").join(GROUP).join("owner").exists() {
        String::new()
    } else {
        format!("{coapost} group create {broker} {GROUP} --identity {dashboard}\n")
    };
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

# A sealed exchange. The dashboard owns a group and adds the sensor, which publishes:
{creation}{coapost} group add {broker} {GROUP} --identity {dashboard} --member {member} --publisher
{coapost} pub {sealed_url} '72 bpm' --identity {sensor} --group {GROUP} --owner {owner}
# The dashboard opens the value, and then looks at what the broker holds:
{coapost} get {sealed_url} --identity {dashboard} --group {GROUP}
{coapost} get {sealed_url} --identity {dashboard}
"
    ))
}

/// The start of a command that runs libcoap's client with the identity of `device`.
fn libcoap_client(device: &str) -> anyhow::Result<String> {
    let file = |name: &str| quote_path(&identity_dir(device).join(name));
    Ok(format!("coap-client-openssl -c {} -j {} -C {}", file("cert.pem")?, file("key.pem")?, file("ca.pem")?))
}

fn identity_dir(device: &str) -> PathBuf {
    Path::new(IDENTITIES).join(device)
}

/// Makes a path absolute, and quotes it for a shell.
fn quote_path(path: &Path) -> anyhow::Result<String> {
    quote(&path::absolute(path)?.to_string_lossy())
}

fn quote(text: &str) -> anyhow::Result<String> {
    Ok(shlex::try_quote(text)?.into())
}
