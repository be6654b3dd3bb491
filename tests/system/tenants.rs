//! Tenants and their CAs, and how changes to them reach live sessions.

use std::sync::Arc;

use crate::support::{
    pki::{ca, leaf},
    *,
};

#[test]
fn a_suspended_tenant_loses_its_sessions_and_keeps_its_data() {
    let tenant = Tenant::open();
    let other = Tenant::open();
    let mut device = tenant.device("a").with_subscription();
    let mut bystander = other.device("a").with_subscription();
    device.ask(put("/ps/t", "kept")).has("2.01");
    tenant.run("tenant suspend TENANT").ok();
    device.expect_access_ended();
    assert!(tenant.dial("a").refused().contains("access denied"));
    assert_eq!(tenant.run("tenant show TENANT --json").json()["state"], "suspended");
    tenant.run("tenant resume TENANT").ok();
    assert_eq!(tenant.dial("a").connect().ask(get("/ps/t")).content(), "kept");
    bystander.expect_quiet();
}

#[test]
fn a_removed_tenant_is_gone_and_a_new_one_of_its_name_inherits_nothing() {
    let tenant = Tenant::open();
    let mut device = tenant.device("a").with_subscription();
    let psk = tenant.enroll("b", "--psk");
    for number in 0..150 {
        device.ask(put(&format!("/ps/{number}{}", "/deep".repeat(15)), "1")).has("2.01");
    }
    tenant.run("tenant remove TENANT").fails(2, "2 devices and 2401 topics for good; add --yes");
    tenant.run("tenant remove TENANT --yes").ok();
    device.expect_access_ended();
    tenant.run("tenant show TENANT").fails(1, "does not exist");
    assert!(!column(&tenant.run("tenant list --json").json(), "name").contains(&tenant.name));
    assert_eq!(column(&tenant.run("audit TENANT --json").json(), "action").last().unwrap(), "tenant remove");
    tenant.run("tenant add TENANT").ok();
    tenant.run("device add TENANT a --out TENANT/new").ok();
    tenant.dial("a").refused();
    psk.refused();
    assert_eq!(tenant.run("topic list TENANT --json").ok(), "[]\n");
}

#[test]
fn two_cas_are_trusted_at_once_and_removing_one_shuts_out_only_its_devices() {
    let old = ca("fleet").root();
    let new = ca("fleet").root();
    let tenant = Tenant::with_external_ca(&Site::shared(), &old);
    tenant.write("new.der", new.certificate.to_der().unwrap());
    tenant.run("tenant trust add TENANT TENANT/new.der").ok();
    tenant.run("tenant trust add TENANT").ok();
    let mut own = tenant.device("a").with_subscription();
    let [mut first, mut second] = [("old", &old), ("new", &new)]
        .map(|(name, ca)| tenant.write_identity(name, &[&leaf("a").by(ca)]).connect().with_subscription());
    let trusted = tenant.run("tenant trust list TENANT --json").json();
    assert_eq!(column(&trusted, "brought"), ["true", "true", "false"]);
    tenant.run("tenant trust remove TENANT 0 --yes").fails(1, "names 0 trusted CAs");
    tenant
        .run(&format!(
            "tenant trust remove TENANT {} --yes",
            &column(&trusted, "fingerprint")[0].to_uppercase()
        ))
        .ok();
    first.expect_access_ended();
    assert!(tenant.dial("old").refused().contains("unknown ca"));
    second.expect_quiet();
    tenant.run("tenant trust remove TENANT TENANT/new.der --yes").ok();
    second.expect_access_ended();
    own.expect_quiet();
}

#[test]
fn a_revocation_list_shuts_out_what_it_names_whether_seen_or_not() {
    let root = ca("root").root();
    let stranger = ca("root").root();
    let tenant = Tenant::with_external_ca(&Site::shared(), &root);
    let middle = ca("middle").by(&root);
    tenant.run("tenant set TENANT --auto-enroll sensor").ok();
    let [live, unseen, spared, below] =
        [("a", &root), ("b", &root), ("c", &root), ("d", &middle)].map(|(name, ca)| leaf(name).by(ca));
    let connect =
        |name: &str, issued| tenant.write_identity(name, &[issued, &middle]).connect().with_subscription();
    let mut live_device = connect("a", &live);
    let mut spared_device = connect("c", &spared);
    let mut below_device = connect("d", &below);

    tenant.write("forged.crl", stranger.crl_revoking(&[&spared]));
    tenant
        .run("tenant trust crl TENANT TENANT/forged.crl")
        .fails(1, "is not signed by a CA that this tenant trusts");
    tenant.write(
        "root.crl",
        openssl::x509::X509Crl::from_der(&root.crl_revoking(&[&live, &unseen])).unwrap().to_pem().unwrap(),
    );
    assert_eq!(tenant.run("tenant trust crl TENANT TENANT/root.crl --json").json()["new"], 2);
    live_device.expect_access_ended();
    assert!(tenant.write_identity("b", &[&unseen]).refused().contains("certificate revoked"));
    assert_eq!(tenant.run("device show TENANT a --json").json()["credentials"][0]["state"], "revoked");

    // A serial number counts only under its own issuer.
    tenant.write("middle.pem", middle.pem());
    tenant.write("middle.crl", middle.crl_revoking(&[&below, &spared]));
    tenant.run("tenant trust crl TENANT TENANT/middle.crl").fails(1, "--issuer");
    tenant.run("tenant trust crl TENANT TENANT/middle.crl --issuer TENANT/middle.pem").ok();
    below_device.expect_access_ended();
    tenant.dial("c").connect();
    spared_device.expect_quiet();
}

/// A tenant that trusts all three CAs of a chain, and a device from the lowest that sends its whole chain.
fn trusting_a_chain() -> (Tenant, [pki::Issued; 3], Dial) {
    let root = ca("root").root();
    let tenant = Tenant::with_external_ca(&Site::shared(), &root);
    let middle = ca("middle").by(&root);
    let low = ca("low").by(&middle);
    tenant.write("chain.pem", [middle.pem(), low.pem()].concat());
    tenant.write("low.pem", low.pem());
    tenant.run("tenant trust add TENANT --ca TENANT/chain.pem").ok();
    tenant.run("device add TENANT a").ok();
    let dial = tenant.write_identity("a", &[&leaf("a").by(&low), &low, &middle]);
    (tenant, [root, middle, low], dial)
}

#[test]
fn a_revoked_intermediate_takes_all_below_it_along_even_what_was_trusted_itself_and_cannot_come_back() {
    let (tenant, [root, middle, low], dial) = trusting_a_chain();
    let mut device = dial.connect().with_subscription();
    tenant.write("root.crl", root.crl_revoking(&[&middle]));
    assert_eq!(
        tenant.run("tenant trust crl TENANT TENANT/root.crl --json").json()["untrusted"]
            .as_array()
            .unwrap()
            .len(),
        2
    );
    device.expect_access_ended();
    for file in ["chain.pem", "low.pem"] {
        tenant.run(&format!("tenant trust add TENANT TENANT/{file}")).fails(1, "is on a revocation list");
    }
    assert!(dial.refused().contains("certificate revoked"));
    tenant.write_identity("bare", &[&leaf("a").by(&low)]).refused();
}

#[test]
fn a_removed_intermediate_shuts_its_devices_out_although_its_root_is_trusted_until_it_is_added_again() {
    let (tenant, _, dial) = trusting_a_chain();
    let mut device = dial.connect().with_subscription();
    tenant
        .run("tenant trust remove TENANT TENANT/low.pem")
        .fails(2, "and so 1 device with no other credential");
    tenant.run("tenant trust remove TENANT TENANT/low.pem --yes").ok();
    device.expect_access_ended();
    dial.refused();
    assert_eq!(column(&tenant.run("device list TENANT --expiring 1d --json").json(), "state"), ["lapsed"]);
    tenant.run("tenant trust add TENANT TENANT/low.pem").ok();
    tenant.wait_for_changes();
    dial.connect();
    assert_eq!(column(&tenant.run("device list TENANT --json").json(), "state"), ["active"; 2]);
}

#[test]
fn a_change_that_is_made_while_the_brokers_connections_are_cut_still_arrives() {
    let database = ProxiedDatabase::new();
    let site = Arc::new(database.site());
    site.start("");
    let tenant = Tenant::on(&site);
    let mut writer = tenant.device("writer");
    for (name, cut) in [("a", ProxyMode::Reset), ("b", ProxyMode::Stall)] {
        let mut device = tenant.device(name).with_subscription();
        database.set(cut);
        run(tenant
            .command(&format!("device revoke TENANT {name} --yes --database-url"))
            .arg(database.direct_url()))
        .ok();
        database.sql("SELECT pg_terminate_backend(pid)::text FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()");
        database.set(ProxyMode::Forward);
        device.expect_access_ended();
        // After a short cut, only a write shows that the connection for commits has gone.
        eventually("it takes writes", || writer.ask(put("/ps/t", "1")).code().starts_with('2'));
    }
}
