//! `coapost device list` and `coapost device show`.

use crate::{
    admin::devices::{self, DeviceDetails, DeviceFilter, RegistrationView},
    cli::{
        context::Context,
        terminal::{labelled, optional_cell},
    },
};

pub async fn list(context: &Context, tenant: &str, filter: DeviceFilter) -> anyhow::Result<()> {
    let devices = devices::list(&context.operator().await?, tenant, filter).await?;
    context.terminal.table(&devices, ["NAME", "ROLES", "STATE", "EXPIRES", "LAST SEEN"], |device| {
        [
            device.name.clone(),
            device.roles.join(","),
            device.state.into(),
            optional_cell(device.expires.as_ref()),
            optional_cell(device.last_seen.as_ref()),
        ]
    })
}

pub async fn show(context: &Context, tenant: &str, name: &str) -> anyhow::Result<()> {
    let details = devices::show(&context.operator().await?, tenant, name).await?;
    context.terminal.show(&details, &describe(&details)?)
}

fn describe(details: &DeviceDetails) -> anyhow::Result<String> {
    let device = &details.summary;
    let refusal = details
        .last_refusal
        .as_ref()
        .map(|refusal| format!("{} at {}, {}", refusal.cause, refusal.time, refusal.detail));
    let mut lines = vec![
        ("name", device.name.clone()),
        ("tenant", details.tenant.clone()),
        ("state", device.state.into()),
        ("roles", device.roles.join(", ")),
        ("enrolled", device.created.clone()),
        ("last seen", device.last_seen.clone().unwrap_or_else(|| "never".into())),
        ("last address", optional_cell(device.last_address.as_ref())),
        ("last refusal", optional_cell(refusal)),
    ];
    for credential in &details.credentials {
        let id = credential.serial.as_deref().or(credential.psk_identity.as_deref()).unwrap_or_default();
        let until = credential.expires.as_ref().map(|time| format!(", until {time}")).unwrap_or_default();
        lines.push((credential.kind, format!("{id} ({}{until})", credential.state)));
    }
    if let Some(registration) = &details.registration {
        lines.extend(registration_lines(registration));
    }
    labelled(lines)
}

fn registration_lines(registration: &RegistrationView) -> Vec<(&'static str, String)> {
    let RegistrationView { location, lifetime, expires, base, links, queues, .. } = registration;
    let mut lines =
        vec![("registration", format!("{location} for {base}, until {expires} (lifetime {lifetime} s)"))];
    for link in links {
        lines.push(("link", link.clone()));
    }
    for queue in queues {
        let state = format!("{} waiting ({} bytes), {} dropped", queue.waiting, queue.bytes, queue.dropped);
        lines.push(("queue", format!("{} to {}: {state}", queue.topic, queue.target)));
    }
    lines
}
