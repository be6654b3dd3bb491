//! `serve --demo`: a tenant, a policy and two identities to try the broker with.

use std::{
    net::SocketAddr,
    path::{self, Path, PathBuf},
};

use crate::{admin::preset, model::path::TopicPath, policy::Subject, store::postgres::database::Store};

const TENANT: &str = "demo";
const POLICY: &str = include_str!("../../policies/demo.toml");
const IDENTITIES: &str = "certs/demo";
/// Each has the role of its own name.
const DEVICES: [&str; 2] = ["sensor", "dashboard"];
const TOPIC: &str = "sensors/sensor/temperature";
const SEALED_TOPIC: &str = "health/sensor/pulse";
const GROUP: &str = "ward";

pub async fn set_up(store: &Store) -> anyhow::Result<()> {
    // With a first value, the commands work in any order.
    if preset::tenant(store, TENANT, POLICY).await? {
        preset::topic(store, TENANT, &TopicPath::parse(TOPIC)?, 0, Some("20.0".into())).await?;
    }
    for name in DEVICES {
        preset::device(
            store,
            TENANT,
            Subject { name, roles: &[name.into()] },
            &Path::new(IDENTITIES).join(name),
        )
        .await?;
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
    let at =
        |path: &str| shlex::try_quote(&format!("coaps://{address}{path}")).map(std::borrow::Cow::into_owned);
    let (coapost, broker) = (quote(std::env::current_exe()?)?, at("")?);
    let (url, sealed_url) = (at(&format!("/ps/{TOPIC}"))?, at(&format!("/ps/{SEALED_TOPIC}"))?);
    let (sensor, dashboard) = (identity("sensor")?, identity("dashboard")?);
    let (as_sensor, as_dashboard) = (libcoap("sensor")?, libcoap("dashboard")?);
    let (member, owner) = (file("sensor", "cert.pem")?, file("dashboard", "cert.pem")?);
    let creation = match Path::new(IDENTITIES).join("dashboard/groups").join(GROUP).join("owner").exists() {
        true => String::new(),
        false => format!("{coapost} group create {broker} {GROUP} --identity {dashboard}\n"),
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
