//! A running broker with something of every kind in its data directory.

use std::{path::Path, sync::Arc};

use super::site_of;
use crate::{
    cbor::{in_seconds, make, map},
    directory::{VALVE, register},
    support::{
        pki::{Issued, ca, leaf},
        *,
    },
};

const POLICY: &str = r##"
[[rule]]
name = "everything"
who = ["any"]
actions = ["all"]
topics = ["#", "$keys/#", "$rd/#", "$streams/#"]

[[rule]]
name = "no secrets for guests"
effect = "deny"
who = ["role:guest"]
actions = ["read"]
topics = ["secret/#"]

[[sealed]]
topics = ["health/#"]
verify = true

[[test]]
device = "someone"
roles = ["guest"]
action = "read"
topic = "secret/code"
expect = "deny"
"##;

/// The tenants are `acme`, which holds nearly everything, `fleet`, which has a CA of its own, and `paused`, which
/// is suspended. The identities of all of them are in the directory `acme`.
pub struct Installation {
    pub tenant: Tenant,
    /// The CA of the tenant `fleet`.
    pub fleet_ca: Issued,
    /// The location of the topic `configured` in the CBOR API.
    pub configured: String,
    /// The location of the registration of the device `valve`.
    pub registration: String,
}

impl Installation {
    /// Every command, and the broker, runs `binary`. No session is left open.
    pub fn filled_by(binary: impl AsRef<Path>) -> Self {
        let site = site_of(binary);
        site.start("");
        let tenant = Tenant { site: Arc::new(site), name: "acme".into() };
        tenant.run("tenant add acme").ok();
        tenant.run("tenant set acme --publish-rate 0 --max-topics 500 --max-payload 4KiB").ok();
        tenant.apply_policy(&allow("any", "read", "#"));
        tenant.apply_policy(POLICY);
        tenant.run("stream add acme log s/# --keep 30d --keep-bytes 1MiB").ok();
        tenant.run("stream add acme wide w/# --partitions 3").ok();
        add_devices(&tenant);
        let fleet_ca = add_other_tenants(&tenant);
        let configured = add_topics(&tenant);
        let registration = add_waiting_commands(&tenant);
        add_sealing_group(&tenant);
        add_denial(&tenant);
        Self { tenant, fleet_ca, configured, registration }
    }
}

fn add_devices(tenant: &Tenant) {
    tenant.enroll("app", "--role backend");
    tenant.enroll("guest", "--psk --role guest");
    tenant.enroll("rotated", "");
    tenant.run("device rotate acme rotated --overlap 7d --out acme/rotated-next").ok();
    tenant.enroll("revoked", "");
    tenant.run("device revoke acme revoked --yes").ok();
}

fn add_other_tenants(tenant: &Tenant) -> Issued {
    let authority = ca("fleet").root();
    let stolen = leaf("stolen").by(&authority);
    tenant.write_identity("stolen", &[&stolen]);
    tenant.write("fleet.pem", authority.pem());
    tenant.write("fleet.crl", authority.crl_revoking(&[&stolen]));
    for line in [
        "tenant add fleet --ca acme/fleet.pem",
        "tenant set fleet --auto-enroll truck",
        "tenant trust crl fleet acme/fleet.crl",
        "policy allow fleet --who role:truck --action all --topic trucks/{device}",
        "tenant add paused",
        "device add paused idle --out acme/idle",
        "tenant suspend paused --yes",
    ] {
        tenant.run(line).ok();
    }
    authority
}

/// Returns the location of the topic `configured`.
fn add_topics(tenant: &Tenant) -> String {
    tenant
        .run("topic add acme room/temp --format json --attribute rt=temperature --max-age 1d --value 21")
        .ok();
    let mut app = tenant.dial("app").connect();
    app.publish("secret/code=1234 s/a=1 s/b=2 s/a=3 w/a=1 w/b=2 w/c=3");
    app.ask(put("/streams/log/cursors/billing", "2")).has("2.01");
    app.upload(put("/ps/large", ""), &seeded_bytes(3000, 1), 512).has("2.01");
    let settings = map! {
        0 => "configured", 2 => "core.ps.data", 3 => 0, 4 => "level", 5 => in_seconds(86_400), 6 => 5, 7 => 600,
    };
    let location = app.ask(make(settings)).has("2.01").location();
    app.publish("configured=full");
    app.close();
    location
}

/// Returns the location of the registration.
fn add_waiting_commands(tenant: &Tenant) -> String {
    let mut valve = tenant.device("valve");
    let location = register(&mut valve, "lt=3600&et=valve", VALVE);
    valve.close();
    eventually("the valve has no session", || tenant.site.metric("sessions") == 0);
    let mut app = tenant.dial("app").connect();
    app.publish("a/v=open a/v=shut");
    app.close();
    location
}

fn add_sealing_group(tenant: &Tenant) {
    for name in ["owner", "nurse", "doctor"] {
        tenant.enroll(name, "");
    }
    for line in [
        "group create URL ward --identity acme/owner",
        "group add URL ward --identity acme/owner --member acme/nurse/cert.pem --publisher",
        "group add URL ward --identity acme/owner --member acme/doctor/cert.pem",
        "pub URL/ps/health/pulse 72 --identity acme/nurse --group ward --owner acme/owner/cert.pem",
        "get URL/ps/health/pulse --identity acme/doctor --group ward --owner acme/owner/cert.pem",
    ] {
        tenant.run(line).ok();
    }
}

/// The broker stores a denial, and when a device was last seen, a moment later. This waits for both.
fn add_denial(tenant: &Tenant) {
    let mut guest = tenant.dial("guest").connect();
    guest.ask(get("/ps/secret/code")).has("4.01");
    guest.close();
    eventually("the denial is stored", || {
        let shown = tenant.run("device show acme guest --json").json();
        shown["last_refusal"].is_object() && shown["last_seen"].is_string()
    });
}
