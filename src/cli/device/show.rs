//! `coapost device list` and `coapost device show`.

use std::time::Duration;

use data_encoding::{HEXLOWER, HEXUPPER};
use serde::Serialize;

use crate::{
    api, broker,
    cli::{
        Context,
        terminal::{columns, time},
    },
    coap::link,
    store::{
        control::{credentials::CredentialRecord, devices::Device},
        write::commands::Queue,
    },
    util::time::Timestamp,
};

#[derive(Serialize)]
struct Summary {
    name: String,
    roles: Vec<String>,
    state: &'static str,
    created: String,
    expires: Option<String>,
    last_seen: Option<String>,
    last_address: Option<String>,
}

#[derive(Serialize)]
struct Details {
    tenant: String,
    #[serde(flatten)]
    summary: Summary,
    last_refusal: Option<LastRefusalView>,
    credentials: Vec<Credential>,
    registration: Option<Registration>,
}

#[derive(Serialize)]
struct Registration {
    location: String,
    lifetime: u32,
    expires: String,
    base: String,
    attributes: broker::Attributes,
    links: Vec<String>,
    /// The commands in all its queues.
    waiting: i64,
    queues: Vec<Queue>,
}

impl Registration {
    fn of(registration: broker::Registration, queues: Vec<Queue>) -> Self {
        Self {
            location: format!("/{}", api::location_of(registration.id).join("/")),
            lifetime: registration.lifetime,
            expires: time(registration.expires.0),
            base: registration.base().into(),
            links: link::parse(registration.links.as_bytes())
                .iter()
                .flatten()
                .map(ToString::to_string)
                .collect(),
            attributes: registration.attributes,
            waiting: queues.iter().map(|queue| queue.waiting).sum(),
            queues,
        }
    }

    fn lines(&self) -> Vec<(&'static str, String)> {
        let Self { location, lifetime, expires, base, links, queues, .. } = self;
        let queues = queues.iter().map(|Queue { target, topic, waiting, bytes, dropped }| {
            ("queue", format!("{topic} to {target}: {waiting} waiting ({bytes} bytes), {dropped} dropped"))
        });
        let head =
            ("registration", format!("{location} for {base}, until {expires} (lifetime {lifetime} s)"));
        [head].into_iter().chain(links.iter().map(|link| ("link", link.clone()))).chain(queues).collect()
    }
}

#[derive(Serialize)]
struct LastRefusalView {
    time: String,
    cause: String,
    detail: String,
}

#[derive(Serialize)]
struct Credential {
    kind: &'static str,
    state: &'static str,
    serial: Option<String>,
    /// SHA-256 of the certificate's signed part.
    fingerprint: Option<String>,
    psk_identity: Option<String>,
    created: String,
    expires: Option<String>,
}

impl Summary {
    fn of(device: Device) -> Self {
        let Device { name, roles, created, revoked, seen, address, expires, .. } = device;
        let has_lapsed = expires.is_some_and(|end| end <= Timestamp::now().0);
        let state = if revoked {
            "revoked"
        } else if has_lapsed {
            "lapsed"
        } else {
            "active"
        };
        Self {
            name,
            roles,
            state,
            created: time(created),
            expires: expires.filter(|end| *end > 0).map(time),
            last_seen: seen.map(time),
            last_address: address,
        }
    }
}

impl Credential {
    fn of(
        CredentialRecord { key, serial, created, not_after, ends }: CredentialRecord,
        now: Timestamp,
    ) -> Self {
        let state = match (ends, not_after) {
            (Some(0), _) => "revoked",
            (Some(end), _) if end <= now.0 => "replaced",
            (_, Some(end)) if end <= now.0 => "expired",
            (Some(_), _) => "overlapping",
            (None, _) => "active",
        };
        Self {
            kind: if serial.is_some() { "certificate" } else { "psk" },
            state,
            fingerprint: serial.is_some().then(|| HEXLOWER.encode(&key)),
            psk_identity: serial.is_none().then(|| String::from_utf8_lossy(&key).into()),
            serial: serial.map(|serial| HEXUPPER.encode(&serial)),
            created: time(created),
            expires: not_after.into_iter().chain(ends.filter(|end| *end > 0)).min().map(time),
        }
    }
}

pub async fn list(
    context: &Context,
    tenant: &str,
    expiring: Option<Duration>,
    role: Option<String>,
) -> anyhow::Result<()> {
    let store = context.store().await?;
    let mut devices = store.devices(&store.tenant(tenant).await?).await?;
    let horizon = expiring.map(|within| Timestamp::now().after(within).0);
    devices.retain(|device| {
        horizon.is_none_or(|horizon| !device.revoked && device.expires.is_some_and(|end| end <= horizon))
    });
    devices.retain(|device| role.as_ref().is_none_or(|role| device.roles.contains(role)));
    let summaries: Vec<Summary> = devices.into_iter().map(Summary::of).collect();
    context.terminal.table(&summaries, ["NAME", "ROLES", "STATE", "EXPIRES", "LAST SEEN"], |device| {
        let [expires, seen] =
            [&device.expires, &device.last_seen].map(|time| time.clone().unwrap_or_default());
        [device.name.clone(), device.roles.join(","), device.state.into(), expires, seen]
    })
}

pub async fn show(context: &Context, tenant: &str, name: &str) -> anyhow::Result<()> {
    let (store, now) = (context.store().await?, Timestamp::now());
    let tenant = store.tenant(tenant).await?;
    let device = store.device(&tenant, name).await?;
    let credentials =
        store.credentials(&device).await?.into_iter().map(|record| Credential::of(record, now)).collect();
    let last_refusal = store.last_refusal(&tenant, name).await?.map(|refusal| match &*refusal.action {
        "connect" => {
            LastRefusalView { time: time(refusal.last), cause: refusal.target, detail: refusal.detail }
        }
        "sensor" => LastRefusalView {
            time: time(refusal.last),
            cause: "sensor".into(),
            detail: format!("a value for {} was not published: {}", refusal.target, refusal.detail),
        },
        action => LastRefusalView {
            time: time(refusal.last),
            cause: "denied".into(),
            detail: format!("the policy does not allow {action} on {}", refusal.target),
        },
    });
    let (registration, queues) = (store.registration(&device).await?, store.queues(&device).await?);
    let registration = registration.map(|registration| Registration::of(registration, queues));
    let details = Details {
        tenant: tenant.name,
        summary: Summary::of(device),
        last_refusal,
        credentials,
        registration,
    };
    context.terminal.show(&details, &details.describe()?)
}

impl Details {
    fn describe(&self) -> anyhow::Result<String> {
        let Summary { name, roles, state, created, last_seen, last_address, .. } = &self.summary;
        let refusal = self
            .last_refusal
            .as_ref()
            .map(|LastRefusalView { time, cause, detail }| format!("{cause} at {time}, {detail}"));
        let lines = [
            ("name", name.clone()),
            ("tenant", self.tenant.clone()),
            ("state", (*state).into()),
            ("roles", roles.join(", ")),
            ("enrolled", created.clone()),
            ("last seen", last_seen.clone().unwrap_or_else(|| "never".into())),
            ("last address", last_address.clone().unwrap_or_default()),
            ("last refusal", refusal.unwrap_or_default()),
        ];
        let credentials = self.credentials.iter().map(
            |Credential { kind, state, serial, psk_identity, expires, .. }| {
                let until = expires.as_ref().map(|time| format!(", until {time}")).unwrap_or_default();
                (
                    *kind,
                    format!(
                        "{} ({state}{until})",
                        serial.as_deref().or(psk_identity.as_deref()).unwrap_or_default()
                    ),
                )
            },
        );
        let registration = self.registration.iter().flat_map(Registration::lines);
        columns(
            lines
                .into_iter()
                .chain(credentials)
                .chain(registration)
                .map(|(label, value)| [label.into(), value]),
        )
    }
}
