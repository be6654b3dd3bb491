//! Lists devices, and shows one with its credentials, its last refusal and its registration.

use std::time::Duration;

use data_encoding::{HEXLOWER, HEXUPPER};
use serde::Serialize;

use crate::{
    admin::{error::Result, lookup, operator::Operator, wording::rfc3339},
    api,
    broker::{Attributes, Registration},
    coap::link,
    store::{
        control::{self, audit::DenialRow, credentials::CredentialRecord, devices::Device},
        read::Queue,
    },
    util::time::Timestamp,
};

/// Which devices [`list`] returns. A device has to meet both conditions.
pub struct DeviceFilter {
    /// Only devices that are not revoked, and whose last credential on record ends within this time or has ended.
    pub expiring: Option<Duration>,
    pub role: Option<String>,
}

/// Lists a tenant's devices in the order of their names.
pub async fn list(operator: &Operator<'_>, tenant: &str, filter: DeviceFilter) -> Result<Vec<DeviceSummary>> {
    let mut connection = operator.connect().await?;
    let tenant = lookup::tenant(&mut connection, tenant).await?;
    let mut devices = control::devices::list(&mut connection, &tenant).await?;
    if let Some(within) = filter.expiring {
        let deadline = Timestamp::now().after(within).0;
        devices.retain(|device| !device.revoked && device.expires.is_some_and(|end| end <= deadline));
    }
    if let Some(role) = &filter.role {
        devices.retain(|device| device.roles.contains(role));
    }
    Ok(devices.into_iter().map(DeviceSummary::from).collect())
}

pub async fn show(operator: &Operator<'_>, tenant: &str, name: &str) -> Result<DeviceDetails> {
    let now = Timestamp::now();
    let mut connection = operator.connect().await?;
    let tenant = lookup::tenant(&mut connection, tenant).await?;
    let device = lookup::device(&mut connection, &tenant, name).await?;
    let credentials = control::credentials::list(&mut connection, &device).await?;
    let last_denial = control::audit::last_denial(&mut connection, &tenant, name).await?;
    let registration = control::devices::registration(&mut connection, &device).await?;
    let queues = control::devices::queues(&mut connection, &device).await?;
    Ok(DeviceDetails {
        tenant: tenant.name,
        summary: device.into(),
        last_refusal: last_denial.map(RefusalView::from),
        credentials: credentials.into_iter().map(|record| CredentialView::new(record, now)).collect(),
        registration: registration.map(|registration| RegistrationView::new(registration, queues)),
    })
}

#[derive(Serialize)]
pub struct DeviceSummary {
    pub name: String,
    pub roles: Vec<String>,
    /// `active`, `revoked`, or `lapsed` once all its credentials on record have ended.
    pub state: &'static str,
    pub created: String,
    /// When its last credential on record ends.
    pub expires: Option<String>,
    pub last_seen: Option<String>,
    pub last_address: Option<String>,
}

impl From<Device> for DeviceSummary {
    fn from(device: Device) -> Self {
        let state = match device.expires {
            _ if device.revoked => "revoked",
            Some(end) if end <= Timestamp::now().0 => "lapsed",
            _ => "active",
        };
        Self {
            name: device.name,
            roles: device.roles,
            state,
            created: rfc3339(device.created),
            // The store returns 0 for a device whose credentials are all revoked. That is a marker, and is not shown as
            // a time.
            expires: device.expires.filter(|end| *end > 0).map(rfc3339),
            last_seen: device.last_seen.map(rfc3339),
            last_address: device.last_address,
        }
    }
}

#[derive(Serialize)]
pub struct DeviceDetails {
    pub tenant: String,
    #[serde(flatten)]
    pub summary: DeviceSummary,
    pub last_refusal: Option<RefusalView>,
    /// Oldest first.
    pub credentials: Vec<CredentialView>,
    pub registration: Option<RegistrationView>,
}

/// A handshake, a request or a fetched value of the device that a broker has refused.
#[derive(Serialize)]
pub struct RefusalView {
    pub time: String,
    /// The cause of a failed handshake, or `denied` if the policy refused a request, or `sensor` if a value that the
    /// broker fetched from the device was not published.
    pub cause: String,
    pub detail: String,
}

impl From<DenialRow> for RefusalView {
    fn from(DenialRow { last, action, target, detail }: DenialRow) -> Self {
        let time = rfc3339(last);
        match &*action {
            "connect" => Self { time, cause: target, detail },
            "sensor" => Self {
                time,
                cause: action,
                detail: format!("a value for {target} was not published: {detail}"),
            },
            _ => Self {
                time,
                cause: "denied".into(),
                detail: format!("the policy does not allow {action} on {target}"),
            },
        }
    }
}

#[derive(Serialize)]
pub struct CredentialView {
    /// `certificate` or `psk`.
    pub kind: &'static str,
    /// `active`, `expired` or `revoked`. After a rotation it is `overlapping`, and then `replaced`.
    pub state: &'static str,
    pub serial: Option<String>,
    /// The SHA-256 of the certificate's signed part.
    pub fingerprint: Option<String>,
    pub psk_identity: Option<String>,
    pub created: String,
    /// The certificate's expiry or the end of the overlap, whichever comes first.
    pub expires: Option<String>,
}

impl CredentialView {
    fn new(record: CredentialRecord, now: Timestamp) -> Self {
        let CredentialRecord { key, serial, created, not_after, ends } = record;
        let state = match (ends, not_after) {
            (Some(0), _) => "revoked",
            (Some(end), _) if end <= now.0 => "replaced",
            (_, Some(end)) if end <= now.0 => "expired",
            (Some(_), _) => "overlapping",
            (None, _) => "active",
        };
        let is_certificate = serial.is_some();
        let overlap_ends = ends.filter(|end| *end > 0);
        Self {
            kind: if is_certificate { "certificate" } else { "psk" },
            state,
            serial: serial.map(|serial| HEXUPPER.encode(&serial)),
            fingerprint: is_certificate.then(|| HEXLOWER.encode(&key)),
            psk_identity: (!is_certificate).then(|| String::from_utf8_lossy(&key).into()),
            created: rfc3339(created),
            expires: [not_after, overlap_ends].into_iter().flatten().min().map(rfc3339),
        }
    }
}

/// The device's registration in the resource directory (RFC 9176), with its command queues.
#[derive(Serialize)]
pub struct RegistrationView {
    pub location: String,
    /// In seconds.
    pub lifetime: u32,
    pub expires: String,
    pub base: String,
    pub attributes: Attributes,
    pub links: Vec<String>,
    /// How many commands wait in all its queues together.
    pub waiting: i64,
    pub queues: Vec<Queue>,
}

impl RegistrationView {
    fn new(registration: Registration, queues: Vec<Queue>) -> Self {
        let links = link::parse(registration.links.as_bytes()).unwrap_or_default();
        Self {
            location: format!("/{}", api::registration_location(registration.id).join("/")),
            lifetime: registration.lifetime,
            expires: registration.expires.to_string(),
            base: registration.base().into(),
            attributes: registration.attributes,
            links: links.iter().map(ToString::to_string).collect(),
            waiting: queues.iter().map(|queue| queue.waiting).sum(),
            queues,
        }
    }
}
