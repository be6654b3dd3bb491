//! Every released metric still exists, with its type and its labels.

use std::{collections::BTreeSet, path::Path, sync::Arc};

use super::{Release, TODAY, site_of};
use crate::support::{cluster::Nats, *};

#[test]
fn every_released_metric_exists_with_its_type_and_labels() {
    let today = metrics_of(TODAY);
    for release in Release::all() {
        let released = metrics_of(release.binary());
        for line in [
            "alone: # TYPE coapost_sessions gauge",
            r#"alone: coapost_responses_total{code="2.01"}"#,
            "in a cluster: coapost_nats_up",
        ] {
            assert!(released.contains(line), "{line} is not in {released:#?}");
        }
        release.expect_kept(&released, &today);
    }
}

/// The types and the series, without their values, of a broker that has served a few requests.
fn metrics_of(binary: impl AsRef<Path>) -> BTreeSet<String> {
    let site = Arc::new(site_of(binary));
    let nats = Nats::new();
    let mut lines = BTreeSet::new();
    for (mode, flags) in [("alone", String::new()), ("in a cluster", nats.flag())] {
        site.start(&flags);
        let mut device = Tenant::on(&site).device("a").with_subscription();
        device.ask(get("/ps/missing")).has("4.04");
        let HttpResponse { status, body: text } = site.http("GET", "/metrics");
        assert_eq!(status, 200);
        for line in text.lines() {
            if line.starts_with("# TYPE ") {
                lines.insert(format!("{mode}: {line}"));
            } else if let Some((series, _value)) = line.rsplit_once(' ').filter(|_| !line.starts_with('#')) {
                lines.insert(format!("{mode}: {series}"));
            }
        }
        site.stop();
    }
    lines
}
