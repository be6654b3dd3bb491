//! `[[sealed]]`: what the broker keeps off a sealed topic.

use super::{SealingGroup, corrupted};
use crate::support::*;

/// Applies a policy that marks `health/#` as sealed, with `options` as further lines of that table.
fn seal_health(group: &SealingGroup, options: &str) {
    let rules = allow("any", "all", "#") + &allow("any", "all", "$keys/#");
    group.tenant.apply_policy(&format!("{rules}[[sealed]]\ntopics = [\"health/#\"]\n{options}"));
    group.tenant.wait_for_changes();
}

#[test]
fn no_request_or_command_stores_plaintext_or_a_malformed_object() {
    let mut group = SealingGroup::new();
    group.overwrite("health/earlier", b"plain");
    seal_health(&group, "");
    let sealed = group.publish("p", "health/t", "1");
    let SealingGroup { tamperer: device, tenant } = &mut group;
    for (request, code) in [
        (put("/ps/health/new", "plain"), "4.15"),
        (put("/ps/health/new", &sealed).uint(FORMAT, 60), "4.15"),
        (put("/ps/health/new", "x").uint(FORMAT, 10_001), "4.15"),
        (put("/ps/health/earlier", "plain"), "4.15"),
        (post("/ps/health/earlier", &sealed), "4.15"),
        (put("/ps/health/t", "plain").uint(FORMAT, 0), "4.15"),
        (put("/ps/health/new", "plain").uint(FORMAT, 16), "4.00"),
        (put("/ps/health/t", "plain"), "4.00"),
        (put("/ps/health/t", ""), "4.00"),
        (post("/ps/health/t", "plain"), "4.00"),
        (put("/ps/health/t", [&sealed[..], b"plain"].concat()), "4.00"),
        (put("/ps/health/t", &sealed[1..]), "4.00"),
        (create("/ps/health", "<new>;ct=0"), "4.06"),
        (get("/ps/health/new"), "4.04"),
        (create("/ps/health", "<parent>;ct=40"), "2.01"),
        (create("/ps/health", "<new>;ct=16"), "2.01"),
        (post("/ps/health/new", &sealed), "2.04"),
        (put("/ps/healthy", "plain"), "2.01"),
    ] {
        device.ask(request).has(code);
    }
    device.upload(put("/ps/health/t", ""), &seeded_bytes(3000, 1), 512).has("4.00");
    tenant.run("topic add TENANT health/own --format text").fails(1, "sealed");
    tenant.run("topic add TENANT health/own --format 16 --value plain").fails(1, "sealed");
    assert_eq!([group.stored("health/t"), group.stored("health/new")], [sealed.clone(), sealed]);
}

#[test]
fn with_verify_only_the_signer_can_publish_an_object() {
    let mut group = SealingGroup::new();
    seal_health(&group, "verify = true");
    let sealed = group.publish("p", "health/t", "1");
    let mut signer = group.tenant.dial("p").connect();
    signer.ask(put("/ps/health/t", &sealed)).has("2.04");
    signer.ask(put("/ps/health/t", corrupted(&sealed))).has("4.00");
    group.tamperer.ask(put("/ps/health/t", &sealed)).has("4.00");
    group.tenant.enroll("psk", "--psk").connect().ask(put("/ps/health/t", &sealed)).has("4.00");
}

#[test]
fn verify_holds_for_a_session_that_was_restored_after_a_restart() {
    let site = Site::running("");
    let mut group = SealingGroup::on(Tenant::on(&site), "");
    seal_health(&group, "verify = true");
    let sealed = group.publish("p", "health/t", "1");
    let mut signer = group.tenant.dial("p").connect();
    site.stop();
    site.start("");
    signer.ask(put("/ps/health/t", &sealed)).has("2.04");
    group.tamperer.ask(put("/ps/health/t", &sealed)).has("4.00");
}

#[test]
fn oscore_is_relayed_only_where_the_policy_says_so() {
    let mut group = SealingGroup::new();
    seal_health(&group, "oscore = true");
    group.tamperer.ask(put("/ps/health/o", "opaque").uint(FORMAT, 10_001)).has("2.01");
    group.tamperer.ask(put("/ps/health/o", "again")).has("2.04");
    group.tamperer.ask(put("/ps/health/t", "plain").uint(FORMAT, 0)).has("4.15");
    assert_eq!(group.stored("health/o"), b"again");

    seal_health(&group, "oscore = true\n[[sealed]]\ntopics = [\"+/o\"]");
    group.tamperer.ask(put("/ps/health/o", "opaque")).has("4.15");
}

#[test]
fn a_sealed_table_that_would_not_do_what_it_says_is_refused() {
    let site = Site::new();
    for (table, reason) in [
        ("topics = [\"a/{device}\"]", "write + in its place"),
        ("topics = [\"a\"]\nverify = true\noscore = true", "keep one of the two"),
        ("topics = [\"a\"]\nverify = \"true\"", "without quotes"),
        ("topics = [\"a\"]\nverfy = true", "verify"),
        ("verify = true", "topics"),
    ] {
        site.write("policy.toml", format!("[[sealed]]\n{table}"));
        site.run("policy check policy.toml").fails(1, reason);
    }
}
