//! Large policies on a running broker and in a dry run. `src/policy/tests/cost.rs` counts what they cost.

use crate::support::*;

/// `template` with each number below `count` in place of `N`, separated by spaces as [`rule`] takes them.
fn numbered(count: usize, template: &str) -> String {
    (0..count).map(|number| template.replace('N', &number.to_string())).collect::<Vec<_>>().join(" ")
}

#[test]
fn wildcards_and_streams_are_decided_under_50_000_patterns() {
    let tenant = Tenant::open();
    for number in 0..10 {
        tenant.run(&format!("stream add TENANT log{number} site/#")).ok();
    }
    let sites = allow("any", "all", &numbered(50_000, "site/sN/temp"));
    tenant.apply_policy(&(sites + &rule("deny", "role:denied", "all", "#")));
    let mut reader = tenant.device("reader");
    let mut denied = tenant.device("denied");

    reader.ask(put("/ps/site/s49999/temp", "21")).has("2.01");
    for _ in 0..200 {
        reader.ask(get("/ps/site/+/no")).has("4.01");
    }
    assert_eq!(reader.list("/streams").len(), 10);
    assert_eq!(denied.list("/streams").len(), 0);
    denied.ask(get("/ps/site/+/temp")).has("4.01");
}

#[test]
fn a_listing_of_streams_that_the_policy_makes_too_costly_is_refused() {
    let tenant = Tenant::open();
    for number in 0..11 {
        tenant.run(&format!("stream add TENANT secret{number} site/+/secret")).ok();
    }
    tenant.run("stream add TENANT temp site/+/temp").ok();
    let secrets = rule("deny", "any", "replay", &numbered(3000, "site/sN/secret"));
    tenant.apply_policy(&(allow("any", "replay", &numbered(3000, "site/sN/#")) + &secrets));
    let mut device = tenant.device("a");
    device.ask(get("/streams")).has("4.03");
    device.ask(get("/streams/secret0")).has("4.01");
    device.ask(get("/streams/temp")).has("2.05");
}

#[test]
fn a_dry_run_counts_the_devices_of_each_of_many_rules() {
    let tenant = Tenant::open();
    tenant.apply_policy("");
    tenant.write("fleet.csv", format!("name\n{}\n", numbered(30, "dN").replace(' ', "\n")));
    tenant.run("device import TENANT TENANT/fleet.csv --out TENANT").ok();
    let policy =
        allow("any", "read", &numbered(1000, "site/dN/#")) + &rule("deny", "device:d0", "read", "site/d7/#");
    tenant.write("new.toml", policy);

    let text = tenant.run("policy apply TENANT TENANT/new.toml --dry-run").ok();
    let gains: Vec<&str> = text.lines().filter(|line| line.starts_with("gain read on site/")).collect();
    assert_eq!(gains.len(), 1000);
    for gain in gains {
        let is_denied_to_one = gain.starts_with("gain read on site/d7/#");
        assert_eq!(gain.contains(": d0, "), !is_denied_to_one, "{gain}");
        assert!(gain.ends_with(if is_denied_to_one { " and 19 more" } else { " and 20 more" }), "{gain}");
    }
}
