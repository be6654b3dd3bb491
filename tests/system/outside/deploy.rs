//! What is in `deploy/`, checked by the tools that will read it, and each way of installing.

use std::{collections::BTreeSet, fs, process::Command};

use crate::{setup::try_the_demo, support::*};

#[test]
fn the_binaries_from_the_crate_from_git_and_from_the_deb_run_the_demo() {
    for binary in
        ["installed/crate/bin/coapost", "installed/git/bin/coapost", "installed/deb/usr/bin/coapost"]
    {
        let mut site = Site::new();
        site.binary = built(binary);
        site.start("--demo");
        try_the_demo(&site, "coapost", "21.5");
    }
}

#[test]
fn the_deb_has_its_man_pages_completions_unit_configuration_and_manual() {
    let root = built("installed/deb");
    for file in [
        "usr/share/bash-completion/completions/coapost",
        "usr/share/zsh/vendor-completions/_coapost",
        "usr/share/fish/vendor_completions.d/coapost.fish",
    ] {
        assert!(fs::read_to_string(root.join(file)).unwrap().contains("who-can"));
    }
    for (page, message) in [("coapost", ".TH coapost 1"), ("coapost-device-add", "psk")] {
        assert!(
            run(Command::new("zcat").arg(root.join(format!("usr/share/man/man1/{page}.1.gz"))))
                .ok()
                .contains(message)
        );
    }
    for (installed, original) in [
        ("etc/coapost/coapost.toml", "deploy/coapost.toml"),
        ("usr/lib/systemd/system/coapost.service", "deploy/coapost.service"),
        ("usr/share/doc/coapost/docs/tutorial.md", "docs/tutorial.md"),
        ("usr/share/doc/coapost/docs/guides/deployment.md", "docs/guides/deployment.md"),
    ] {
        assert_eq!(fs::read(root.join(installed)).unwrap(), fs::read(source(original)).unwrap());
    }
    let control = fs::read_to_string(root.join("DEBIAN/control")).unwrap();
    assert!(control.contains("libssl3") && control.contains(env!("CARGO_PKG_VERSION")), "{control}");
}

#[test]
fn systemd_accepts_the_unit_and_rates_it_as_hardened() {
    let site = Site::new();
    let unit = fs::read_to_string(source("deploy/coapost.service")).unwrap();
    site.write("coapost.service", unit.replace("/usr/bin/coapost", site.binary.to_str().unwrap()));
    let verified = run(site.program("systemd-analyze").args(["verify", "--man=no", "./coapost.service"]));
    assert!(verified.code == Some(0) && !verified.stderr.contains("coapost.service"), "{verified:?}");
    run(site.program("systemd-analyze").args([
        "security",
        "--offline=true",
        "--threshold=20",
        "./coapost.service",
    ]))
    .ok();
}

#[test]
fn promtool_accepts_the_metrics_and_the_alerts_and_every_query_names_a_real_metric() {
    let cluster = crate::cluster::Cluster::new(1, "");
    let tenant = cluster.tenant();
    let promtool = built("tools/promtool");
    tenant.device("a").with_subscription();
    let metrics = tenant.site.http("GET", "/metrics").body;
    let mut check = Process::start(Command::new(&promtool).args(["check", "metrics"]));
    check.write(metrics.as_bytes());
    check.finish().ok();
    run(Command::new(&promtool).args(["test", "rules"]).arg(source("deploy/alerts.test.yml"))).ok();

    let dashboard: serde_json::Value =
        serde_json::from_slice(&fs::read(source("deploy/dashboard.json")).unwrap()).unwrap();
    let queries =
        dashboard["panels"].as_array().unwrap().iter().flat_map(|panel| column(&panel["targets"], "expr"));
    let as_rules: Vec<_> = queries
        .map(
            |query| serde_json::json!({ "record": "panel", "expr": query.replace("$__rate_interval", "1m") }),
        )
        .collect();
    tenant.write(
        "panels.yml",
        serde_json::json!({ "groups": [{ "name": "panels", "rules": as_rules }] }).to_string(),
    );
    let files = [source("deploy/alerts.yml"), tenant.site.path(&tenant.name).join("panels.yml")];
    run(Command::new(&promtool).args(["check", "rules", "--lint=none"]).args(&files)).ok();

    let names = |text: &str| -> BTreeSet<String> {
        text.split(|c: char| !c.is_ascii_lowercase() && c != '_')
            .filter(|word| word.starts_with("coapost_"))
            .map(String::from)
            .collect()
    };
    for file in files {
        let used = names(&fs::read_to_string(file).unwrap());
        assert!(
            used.len() > 5 && used.is_subset(&names(&metrics)),
            "{:?}",
            used.difference(&names(&metrics))
        );
    }
    assert_eq!(names(&fs::read_to_string(source("docs/reference/metrics.md")).unwrap()), names(&metrics));
}
