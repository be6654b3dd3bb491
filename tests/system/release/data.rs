//! Today's binary takes over a data directory, and a backup, that a release has written.

use std::{collections::BTreeSet, fs, sync::Arc};

use serde_json::Value;

use super::{Release, TODAY, installation::Installation};
use crate::{
    directory::{VALVE, next, register, wake},
    support::{pki::leaf, *},
};

/// Commands that print what is stored and change nothing.
const REPORTS: [&str; 19] = [
    "tenant list",
    "tenant show acme",
    "tenant show fleet",
    "tenant trust list acme",
    "tenant trust list fleet",
    "device list acme",
    "device show acme guest",
    "device show acme rotated",
    "device show acme valve",
    "policy show acme",
    "policy show acme --version 1",
    "policy history acme",
    "topic list acme",
    "topic show acme configured",
    "topic show acme health/pulse",
    "stream list acme",
    "stream tail acme log",
    "stream tail acme wide",
    "audit acme",
];

#[test]
fn todays_binary_goes_on_with_the_data_and_the_live_sessions_of_a_release() {
    for release in Release::all() {
        let mut installation = Installation::filled_by(release.binary());
        let mut sessions = LiveSessions::open(&installation.tenant);
        let before = stored_values(&installation.tenant.site);

        let site = Arc::get_mut(&mut installation.tenant.site).unwrap();
        site.stop();
        site.binary = TODAY.into();
        site.start("");

        release.expect_kept(&before, &stored_values(site));
        sessions.expect_to_go_on(site);
        expect_to_work(&installation);
    }
}

#[test]
fn todays_binary_restores_the_backup_of_a_release() {
    for release in Release::all() {
        let mut installation = Installation::filled_by(release.binary());
        let before = stored_values(&installation.tenant.site);
        installation.tenant.run("backup dump").ok();

        // Only the backup, the master key and the devices' identities are left of the release.
        let site = Arc::get_mut(&mut installation.tenant.site).unwrap();
        site.stop();
        fs::rename(site.path("data"), site.path("lost")).unwrap();
        site.write("data/master.key", fs::read(site.path("lost/master.key")).unwrap());
        site.binary = TODAY.into();
        assert_eq!(site.run("restore dump --json").json()["tenants"], 3);
        site.start("");

        release.expect_kept(&before, &stored_values(site));
        expect_to_work(&installation);
    }
}

/// Each value that the commands in `REPORTS` print, as a line such as `tenant list: .0.name = "acme"`.
fn stored_values(site: &Site) -> BTreeSet<String> {
    let mut lines = BTreeSet::new();
    for command in REPORTS {
        collect_values(&format!("{command}: "), &site.run(&format!("{command} --json")).json(), &mut lines);
    }
    lines
}

fn collect_values(path: &str, value: &Value, lines: &mut BTreeSet<String>) {
    match value {
        Value::Object(fields) => {
            // The broker stores these two in the background, so they may change between two commands.
            let is_stable = |name: &str| !["last_seen", "last_address"].contains(&name);
            for (name, field) in fields.iter().filter(|(name, _)| is_stable(name)) {
                collect_values(&format!("{path}.{name}"), field, lines);
            }
        }
        Value::Array(items) => {
            lines.insert(format!("{path} has {} items", items.len()));
            for (index, item) in items.iter().enumerate() {
                collect_values(&format!("{path}.{index}"), item, lines);
            }
        }
        _ => {
            lines.insert(format!("{path} = {value}"));
        }
    }
}

/// Sessions that stay open while the broker is replaced, with one subscription of each kind.
struct LiveSessions {
    publisher: Device,
    /// The publisher's last request before the stop.
    last_request: Message,
    /// The only device with a pre-shared key. All others have certificates.
    observer: Device,
    /// The observer's last notification before the stop.
    last_notification: Message,
    wildcard_observer: Device,
    stream_reader: Device,
    /// A registered device that is awake for commands.
    actuator: Device,
}

impl LiveSessions {
    fn open(tenant: &Tenant) -> Self {
        tenant.add_stream("live live/#");
        let mut publisher = tenant.device("publisher");
        let last_request = publisher.send(put("/ps/live/t", "before"));
        publisher.receive().has("2.01");
        let mut observer = tenant.enroll("observer", "--psk").connect();
        let last_notification = observer.ask(observe("/ps/live/t")).has("2.05");
        let mut wildcard_observer = tenant.device("wildcard");
        assert_eq!(summary(&wildcard_observer.observe_feed("/ps/live/+")), "live/t=before");
        let mut stream_reader = tenant.device("reader");
        assert_eq!(summary(&stream_reader.observe_feed("/streams/live")), "live/t=before");
        let mut actuator = tenant.device("actuator");
        register(&mut actuator, "", &VALVE.replace("a/v", "b/v"));
        Self {
            publisher,
            last_request,
            observer,
            last_notification,
            wildcard_observer,
            stream_reader,
            actuator,
        }
    }

    fn expect_to_go_on(&mut self, site: &Site) {
        // A retransmission gets the stored response. Carried out again, it would get 2.04.
        self.publisher.send_bytes(&self.last_request.bytes());
        self.publisher.receive().has("2.01");
        self.publisher.publish("live/t=after b/v=open");

        let notification = self.observer.notified();
        assert_eq!(notification.0.get_token(), self.last_notification.0.get_token());
        assert!(notification.number(OBSERVE) > self.last_notification.number(OBSERVE));
        assert_eq!(notification.content(), "after");
        assert_eq!(summary(&self.wildcard_observer.next_records("/ps/live/+", 1)), "live/t=after");
        let records = self.stream_reader.next_records("/streams/live", 1);
        assert_eq!((summary(&records), offsets(&records)), ("live/t=after".into(), vec![1]));
        assert_eq!(next(&mut self.actuator).expect_request("PUT /valve").text(), "open");

        assert_eq!(site.metric("sessions_restored_total"), 5);
        assert_eq!(site.metric(r#"handshakes_total{kind="full"}"#), 0);
        assert_eq!(site.metric(r#"handshakes_total{kind="resumed"}"#), 0);
    }
}

/// Uses everything that `Installation::filled_by` has stored.
fn expect_to_work(installation: &Installation) {
    let tenant = &installation.tenant;
    expect_credentials_and_policies(installation);
    expect_topics_and_streams(installation);
    let mut valve = tenant.dial("valve").connect();
    assert_eq!(valve.list("/rd-lookup/ep?et=valve"), [installation.registration.as_str()]);
    assert_eq!(wake(&mut valve, &installation.registration), ["open", "shut"]);
    expect_sealing_group(tenant);
}

fn expect_credentials_and_policies(installation: &Installation) {
    let tenant = &installation.tenant;
    // The release's CA signs the certificate of this device.
    tenant.enroll("newcomer", "");
    for name in ["app", "rotated", "rotated-next", "newcomer"] {
        assert_eq!(tenant.dial(name).connect().ask(get("/ps/secret/code")).content(), "1234", "{name}");
    }
    let mut guest = tenant.dial("guest").connect();
    assert_eq!(guest.ask(get("/ps/room/temp")).content(), "21");
    guest.ask(get("/ps/secret/code")).has("4.01");
    for name in ["revoked", "stolen"] {
        let refusal = tenant.dial(name).refused();
        assert!(refusal.contains("certificate revoked"), "{name}: {refusal}");
    }
    tenant.dial("idle").refused();
    tenant.run("tenant resume paused").ok();
    tenant.dial("idle").connect();

    let mut truck = tenant.write_identity("truck", &[&leaf("t1").by(&installation.fleet_ca)]).connect();
    truck.ask(put("/ps/trucks/t1", "here")).has("2.01");
    truck.ask(put("/ps/trucks/t2", "there")).has("4.01");
}

fn expect_topics_and_streams(installation: &Installation) {
    let mut app = installation.tenant.dial("app").connect();
    assert_eq!(app.list("/ps?rt=temperature"), ["/ps/room/temp"]);
    let temperature = app.ask(get("/ps/room/temp"));
    assert_eq!(temperature.number(FORMAT), Some(50));
    assert!((80_000..=86_400).contains(&temperature.number(MAX_AGE).unwrap()));
    assert_eq!(app.download(get("/ps/large")), seeded_bytes(3000, 1));
    app.upload(put("/ps/large", ""), &seeded_bytes(5000, 1), 512).has("4.13");
    assert_eq!(app.list("/topics").iter().filter(|link| **link == installation.configured).count(), 1);
    assert_eq!(app.ask(get("/ps/configured")).content(), "full");

    app.publish("s/b=4");
    let records = app.records("/streams/log");
    assert_eq!((summary(&records), offsets(&records)), ("s/a=1 s/b=2 s/a=3 s/b=4".into(), vec![0, 1, 2, 3]));
    assert_eq!(app.ask(get("/streams/log/cursors/billing")).content(), "2");
}

/// The members' keys, counters and pinned owner are in their identity directories, as the release has left them.
fn expect_sealing_group(tenant: &Tenant) {
    let read =
        |name: &str| tenant.run(&format!("get URL/ps/health/pulse --identity acme/{name} --group ward"));
    let publish = |value: &str| {
        tenant.run(&format!("pub URL/ps/health/pulse {value} --identity acme/nurse --group ward"))
    };
    assert_eq!([read("doctor").ok(), read("owner").ok()], ["72", "72"]);
    tenant.dial("app").connect().ask(put("/ps/health/pulse", "plain")).has("4.00");
    publish("80").ok();
    assert_eq!(read("doctor").ok(), "80");

    let group = tenant.run("group rekey URL ward --identity acme/owner --json --yes").json();
    assert_eq!((&group["version"], &group["readers"]), (&4.into(), &vec!["doctor"].into()));
    publish("90").ok();
    assert_eq!(read("doctor").ok(), "90");
}
