//! A released node and today's work together in one cluster, as they do during a rolling upgrade.

use std::sync::Arc;

use super::{Release, TODAY, site_of};
use crate::{
    directory::{VALVE, next, register},
    support::{cluster::Nats, *},
};

#[test]
fn a_released_node_and_todays_exchange_publishes_commands_and_records() {
    for release in Release::all() {
        let nats = Nats::new();
        let released = Arc::new(site_of(release.binary()));
        released.start(&nats.flag());
        let tenant = Tenant::on(&released);
        tenant.apply_policy(&allow("any", "all", "# $rd/#"));
        let mut today = released.sibling_site();
        today.binary = TODAY.into();
        today.start(&nats.flag());
        for site in [&*released, &today] {
            eventually("each lists both nodes", || {
                column(&site.run("status --json").json()["brokers"], "nats") == ["true", "true"]
            });
        }

        for pair in [
            NodePair { tenant: &tenant, name: "up", from: &released, to: &today },
            NodePair { tenant: &tenant, name: "down", from: &today, to: &released },
        ] {
            pair.expect_notifications_over_nats();
            pair.expect_a_command();
            pair.expect_forwarded_records();
            pair.expect_a_revocation();
        }
        for site in [&*released, &today] {
            assert_eq!(site.metric("cluster_messages_rejected_total"), 0);
        }
    }
}

/// Two nodes in one order. What a device does at the node `from` has to reach the node `to`.
struct NodePair<'a> {
    tenant: &'a Tenant,
    /// The prefix for the names of this pair's topics, devices and stream.
    name: &'static str,
    from: &'a Site,
    to: &'a Site,
}

impl NodePair<'_> {
    fn device(&self, node: &Site, role: &str) -> Device {
        self.tenant.device_at(node, &format!("{}-{role}", self.name))
    }

    /// A node that gets nothing from NATS still reads each change from the database, so the notifications alone prove
    /// too little. The node's counters say which way the changes came.
    fn expect_notifications_over_nats(&self) {
        const PUBLISHES: u64 = 20;
        let topic = format!("{}/values/t", self.name);
        let filter = format!("/ps/{}/values/+", self.name);
        let mut publisher = self.device(self.from, "publisher");
        publisher.publish(&format!("{topic}=0"));
        let mut observer = self.device(self.to, "observer");
        assert_eq!(observer.ask(observe(&format!("/ps/{topic}"))).content(), "0");
        let mut wildcard_observer = self.device(self.to, "wildcard");
        assert_eq!(summary(&wildcard_observer.observe_feed(&filter)), format!("{topic}=0"));

        let counters = || {
            ["received", "unused", "repaired"]
                .map(|kind| self.to.metric(&format!("cluster_changes_{kind}_total")))
        };
        let before = counters();
        for number in 1..=PUBLISHES {
            publisher.publish(&format!("{topic}={number}"));
            eventually("it is notified", || observer.notified().content() == number.to_string());
            let records = wildcard_observer.next_records(&filter, 1);
            assert_eq!(summary(&records), format!("{topic}={number}"));
            assert_eq!(records[0].device, Some(format!("{}-publisher", self.name)));
        }
        let after = counters();
        let [received, unused, repaired] = std::array::from_fn(|index| after[index] - before[index]);
        // On a busy machine a repair may overtake some of the messages.
        assert!(received > unused && repaired < PUBLISHES, "{}: {before:?} became {after:?}", self.name);

        publisher.ask(delete(&format!("/ps/{topic}"))).has("2.02");
        eventually("it hears of the removal", || observer.notified().code() == "4.04");
    }

    fn expect_a_command(&self) {
        let topic = format!("{}/valve", self.name);
        let mut valve = self.device(self.to, "valve");
        register(&mut valve, "", &VALVE.replace("a/v", &topic));
        self.device(self.from, "app").publish(&format!("{topic}=open"));
        assert_eq!(next(&mut valve).expect_request("PUT /valve").text(), "open");
    }

    /// `coapost sub` has a Connection ID, so a load balancer can move it to a node that lacks its session. A stream
    /// sends each batch only when the last is acknowledged, so those acknowledgements have to be forwarded.
    fn expect_forwarded_records(&self) {
        let name = self.name;
        self.tenant.add_stream(&format!("{name} {name}/log"));
        let mut writer = self.device(self.to, "writer");
        self.tenant.enroll(&format!("{name}-reader"), "");
        let balancer = Nat::new(self.to.address());
        let line = format!("sub coaps://{}/streams/{name} --identity TENANT/{name}-reader", balancer.address);
        let reader = Process::start(self.tenant.command(&line).args(["--keepalive", "1s"]));
        let mut send = |number: u32| {
            writer.publish(&format!("{name}/log={number}"));
            reader.expect(&format!("{name}/log {number}\n"));
        };
        send(0);

        let handshakes = || {
            ["full", "resumed"].map(|kind| self.from.metric(&format!("handshakes_total{{kind=\"{kind}\"}}")))
        };
        let before = handshakes();
        balancer.redirect(self.from.address());
        // The session's node learns the new route from the first record that takes it.
        eventually("a ping is forwarded", || self.from.metric("records_forwarded_total") > 0);
        for number in 1..=3 {
            send(number);
        }
        assert_eq!(handshakes(), before);
    }

    fn expect_a_revocation(&self) {
        let mut device = self.device(self.to, "revoked").with_subscription();
        self.from.run(&format!("device revoke {} {}-revoked --yes", self.tenant.name, self.name)).ok();
        device.expect_access_ended();
    }
}
