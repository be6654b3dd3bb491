//! How the broker finds the tenant and the device from a certificate, and which certificates it refuses.

use openssl::{asn1::Asn1Type, hash::MessageDigest, nid::Nid};

use crate::support::{
    pki::{Issued, Spec, ca, ec_key, leaf, rsa_key},
    *,
};

/// Returns a tenant with an external CA, and that CA. Each device may publish only below its own name.
fn external_ca_tenant(site: &std::sync::Arc<Site>) -> (Tenant, Issued) {
    let root = ca("root").root();
    let tenant = Tenant::with_external_ca(site, &root);
    tenant.apply_policy(&allow("any", "all", "{device}/#"));
    (tenant, root)
}

/// Checks that the broker takes `dial` for the device `name`, by where it lets it publish.
#[track_caller]
fn expect_device(dial: &Dial, name: &str) {
    let mut device = dial.connect();
    assert!(device.ask(put(&format!("/ps/{name}/t"), "1")).code().starts_with('2'), "{name}");
    device.ask(put("/ps/someone-else/t", "1")).has("4.01");
}

#[test]
fn each_kind_of_certificate_gives_the_documented_identity() {
    let (tenant, root) = external_ca_tenant(&Site::shared());
    let without_common_name = |names: &[&str]| Spec {
        common_names: vec![],
        alternative_names: names.iter().map(|name| name.to_string()).collect(),
        ..leaf("")
    };
    let cases = [
        ("dns.example", without_common_name(&["DNS:dns.example", "DNS:second.example"])),
        ("urn:dev:7", without_common_name(&["URI:urn:dev:7", "DNS:second.example"])),
        ("common", Spec { alternative_names: vec!["DNS:ignored.example".into()], ..leaf("common") }),
        ("bmp", Spec { name_type: Asn1Type::BMPSTRING, ..leaf("bmp") }),
        ("kühl", leaf("kühl")),
        ("rsa", Spec { key: rsa_key(2048), ..leaf("rsa") }),
        ("p384", Spec { key: ec_key(Nid::SECP384R1), digest: MessageDigest::sha384(), ..leaf("p384") }),
        ("v1", Spec { version_1: true, ..leaf("v1") }),
    ];
    for (name, spec) in cases {
        tenant.run(&format!("device add TENANT {name}")).ok();
        expect_device(&tenant.write_identity(name, &[&spec.by(&root)]), name);
    }
}

#[test]
fn an_intermediate_ca_works_in_the_chain_and_as_the_anchor() {
    let (tenant, root) = external_ca_tenant(&Site::shared());
    let middle = ca("middle").by(&root);
    let device = leaf("a").by(&middle);
    tenant.run("device add TENANT a").ok();
    expect_device(&tenant.write_identity("a", &[&device, &middle]), "a");
    assert!(tenant.write_identity("bare", &[&device]).refused().contains("unknown ca"));

    let other_root = ca("root").root();
    let anchor = ca("middle").by(&other_root);
    let sibling = ca("sibling").by(&other_root);
    let other = Tenant::with_external_ca(&tenant.site, &anchor);
    other.run("device add TENANT a").ok();
    other.write_identity("a", &[&leaf("a").by(&anchor)]).connect().ask(get("/ps/a/t")).has("4.04");
    assert!(
        other
            .write_identity("b", &[&leaf("a").by(&sibling), &sibling, &other_root])
            .refused()
            .contains("unknown ca")
    );
}

#[test]
fn each_cause_of_a_refusal_has_its_own_log_line_and_counter() {
    let site = Site::running("");
    let (tenant, root) = external_ca_tenant(&site);
    tenant.run("device add TENANT a").ok();
    let presenting = |spec: Spec| tenant.write_identity(&fastrand::u64(..).to_string(), &[&spec.by(&root)]);
    let not_a_ca = leaf("a").by(&root);
    let stuck_in_1970 =
        Dial { configure: |ssl| ssl.param_mut().set_time(86_400), ..Tenant::on(&site).enroll("a", "") };
    let cases = [
        ("no_certificate", "sent no certificate", tenant.dial("nothing")),
        ("certificate_expired", "expired at", presenting(Spec { validity: -7200..-3600, ..leaf("a") })),
        (
            "certificate_not_yet_valid",
            "is not valid before",
            presenting(Spec { validity: 3600..7200, ..leaf("a") }),
        ),
        ("unknown_ca", "CN=root", tenant.write_identity("namesake", &[&leaf("a").by(&ca("root").root())])),
        ("unknown_ca", "CN=self", tenant.write_identity("self", &[&leaf("self").root()])),
        ("peer_rejected_certificate", "clock", stuck_in_1970),
        ("weak_certificate", "key too weak", presenting(Spec { key: rsa_key(1024), ..leaf("a") })),
        (
            "weak_certificate",
            "digest algorithm too weak",
            presenting(Spec { digest: MessageDigest::sha1(), ..leaf("a") }),
        ),
        ("bad_certificate", "purpose", presenting(Spec { server_only: true, ..leaf("a") })),
        (
            "bad_certificate",
            "has a CA",
            tenant.write_identity("forged", &[&leaf("b").by(&not_a_ca), &not_a_ca]),
        ),
        (
            "bad_name",
            "two common names",
            presenting(Spec { common_names: vec!["a".into(), "b".into()], ..leaf("") }),
        ),
        ("bad_name", "'#'", presenting(leaf("#"))),
        ("bad_name", "'+'", presenting(leaf("+"))),
        ("bad_name", "'/'", presenting(leaf("a/b"))),
        ("bad_name", "a\\nforged", presenting(leaf("a\nforged"))),
        ("bad_name", "a\\0b", presenting(leaf("a\0b"))),
        ("not_enrolled", "\"stranger\"", presenting(leaf("stranger"))),
    ];
    for (cause, message, dial) in cases {
        let counter = format!("handshake_failures_total{{cause=\"{cause}\"}}");
        let before = site.metric(&counter);
        dial.refused();
        site.expect_log(&["handshake failed", &format!("cause=\"{cause}\""), message]);
        assert_eq!(site.metric(&counter), before + 1);
    }
    assert_eq!(site.metric("sessions"), 0);
}

#[test]
fn a_certificate_with_an_unusable_name_works_once_it_is_enrolled_under_a_plain_one() {
    let (tenant, root) = external_ca_tenant(&Site::shared());
    let dial = tenant.write_identity("odd", &[&leaf("#").by(&root)]);
    tenant.run("device add TENANT plain --cert TENANT/odd/cert.pem").ok();
    expect_device(&dial, "plain");
    tenant.write_identity("twin", &[&leaf("#").by(&root)]).refused();
    tenant.run("device add TENANT second --cert TENANT/odd/cert.pem").fails(1, "already on record");
    tenant.write_identity("foreign", &[&leaf("x").by(&ca("other").root())]);
    tenant.run("device add TENANT x --cert TENANT/foreign/cert.pem").fails(1, "to a tenant's CA");
}

#[test]
fn the_tenant_follows_the_certificate_whatever_the_sni_says() {
    let site = Site::shared();
    site.run("tenant add decoy").ok();
    let tenant = Tenant::on(&site);
    tenant.device("a").ask(put("/ps/t", "ours")).has("2.01");
    let names: [fn(&mut openssl::ssl::SslRef); 3] =
        [|_| {}, |ssl| ssl.set_hostname("127.0.0.1").unwrap(), |ssl| ssl.set_hostname("decoy").unwrap()];
    for configure in names {
        assert_eq!(Dial { configure, ..tenant.dial("a") }.connect().ask(get("/ps/t")).content(), "ours");
    }
}

#[test]
fn one_ca_belongs_to_one_tenant_and_a_chain_to_two_is_refused() {
    let site = Site::shared();
    let (tenant, root) = external_ca_tenant(&site);
    let middle = ca("middle").by(&root);
    let low = ca("low").by(&middle);
    let same_key = Spec { key: root.key.clone(), ..ca("renamed") }.root();
    for (overlapping, message) in [
        (&root, "overlaps"),
        (&middle, "overlaps"),
        (&same_key, "overlaps"),
        (&leaf("a").by(&root), "is no CA"),
    ] {
        site.write(&format!("{}/ca.pem", tenant.name), overlapping.pem());
        tenant.run("tenant add thief --ca TENANT/ca.pem").fails(1, message);
    }
    // The command sees only `low` and not `middle`, so it cannot tell that `low` descends from another
    // tenant's CA.
    let below = Tenant::with_external_ca(&site, &low);
    for owner in [&tenant, &below] {
        owner.run("device add TENANT a").ok();
    }
    below.write_identity("a", &[&leaf("a").by(&low), &low, &middle]).refused();
    site.expect_log(&["ambiguous_tenant"]);
}

#[test]
fn an_external_rsa_certificate_is_presented() {
    let site = std::sync::Arc::new(Site::new());
    let root = ca("public").root();
    let broker_certificate = Spec { key: rsa_key(2048), ..leaf("localhost") }.by(&root);
    site.write("cert.pem", broker_certificate.pem());
    site.write("key.pem", broker_certificate.key.private_key_to_der().unwrap());
    site.start("--cert cert.pem --key key.pem");
    let dial = Tenant::on(&site).enroll("a", "");
    std::fs::write(dial.identity.join("ca.pem"), root.pem()).unwrap();
    for suites in ["ECDHE-RSA-AES128-GCM-SHA256", "ECDHE-RSA-CHACHA20-POLY1305"] {
        Dial { suites, ..dial.clone() }.connect().ask(get("/ps")).has("2.05");
    }
}
