//! Which tenant and device a certificate makes its holder, and why some make nobody.

use openssl::{asn1::Asn1Type, hash::MessageDigest, nid::Nid};

use crate::support::{
    pki::{Issued, Spec, ca, ec_key, leaf, rsa_key},
    *,
};

/// A tenant with its own CA, in which each device may publish only below its own name.
fn bringing(site: &std::sync::Arc<Site>) -> (Tenant, Issued) {
    let root = ca("root").root();
    let tenant = Tenant::bringing(site, &root);
    tenant.apply(&allow("any", "all", "{device}/#"));
    (tenant, root)
}

#[track_caller]
fn is_device(dial: &Dial, name: &str) {
    let mut device = dial.connect();
    assert!(device.ask(put(&format!("/ps/{name}/t"), "1")).code().starts_with('2'), "{name}");
    device.ask(put("/ps/someone-else/t", "1")).has("4.01");
}

#[test]
fn each_kind_of_certificate_gives_the_documented_identity() {
    let (tenant, root) = bringing(&Site::shared());
    let only = |names: &[&str]| Spec {
        common_names: vec![],
        alternative_names: names.iter().map(|name| name.to_string()).collect(),
        ..leaf("")
    };
    let cases = [
        ("dns.example", only(&["DNS:dns.example", "DNS:second.example"])),
        ("urn:dev:7", only(&["URI:urn:dev:7", "DNS:second.example"])),
        ("common", Spec { alternative_names: vec!["DNS:ignored.example".into()], ..leaf("common") }),
        ("bmp", Spec { name_type: Asn1Type::BMPSTRING, ..leaf("bmp") }),
        ("kühl", leaf("kühl")),
        ("rsa", Spec { key: rsa_key(2048), ..leaf("rsa") }),
        ("p384", Spec { key: ec_key(Nid::SECP384R1), digest: MessageDigest::sha384(), ..leaf("p384") }),
        ("v1", Spec { version_1: true, ..leaf("v1") }),
    ];
    for (name, spec) in cases {
        tenant.run(&format!("device add TENANT {name}")).ok();
        is_device(&tenant.hold(name, &[&spec.by(&root)]), name);
    }
}

#[test]
fn an_intermediate_ca_works_in_the_chain_and_as_the_anchor() {
    let (tenant, root) = bringing(&Site::shared());
    let middle = ca("middle").by(&root);
    let device = leaf("a").by(&middle);
    tenant.run("device add TENANT a").ok();
    is_device(&tenant.hold("a", &[&device, &middle]), "a");
    assert!(tenant.hold("bare", &[&device]).refused().contains("unknown ca"));

    let other_root = ca("root").root();
    let anchor = ca("middle").by(&other_root);
    let sibling = ca("sibling").by(&other_root);
    let other = Tenant::bringing(&tenant.site, &anchor);
    other.run("device add TENANT a").ok();
    other.hold("a", &[&leaf("a").by(&anchor)]).connect().ask(get("/ps/a/t")).has("4.04");
    assert!(
        other.hold("b", &[&leaf("a").by(&sibling), &sibling, &other_root]).refused().contains("unknown ca")
    );
}

#[test]
fn each_cause_of_a_refusal_has_its_own_log_line_and_counter() {
    let site = Site::running("");
    let (tenant, root) = bringing(&site);
    tenant.run("device add TENANT a").ok();
    let holding = |spec: Spec| tenant.hold(&fastrand::u64(..).to_string(), &[&spec.by(&root)]);
    let not_a_ca = leaf("a").by(&root);
    let stuck_in_1970 =
        Dial { tune: |ssl| ssl.param_mut().set_time(86_400), ..Tenant::on(&site).enroll("a", "") };
    let cases = [
        ("no_certificate", "sent no certificate", tenant.dial("nothing")),
        ("certificate_expired", "expired at", holding(Spec { validity: -7200..-3600, ..leaf("a") })),
        (
            "certificate_not_yet_valid",
            "is not valid before",
            holding(Spec { validity: 3600..7200, ..leaf("a") }),
        ),
        ("unknown_ca", "CN=root", tenant.hold("namesake", &[&leaf("a").by(&ca("root").root())])),
        ("unknown_ca", "CN=self", tenant.hold("self", &[&leaf("self").root()])),
        ("peer_rejected_certificate", "clock", stuck_in_1970),
        ("weak_certificate", "key too weak", holding(Spec { key: rsa_key(1024), ..leaf("a") })),
        (
            "weak_certificate",
            "digest algorithm too weak",
            holding(Spec { digest: MessageDigest::sha1(), ..leaf("a") }),
        ),
        ("bad_certificate", "purpose", holding(Spec { server_only: true, ..leaf("a") })),
        ("bad_certificate", "has a CA", tenant.hold("forged", &[&leaf("b").by(&not_a_ca), &not_a_ca])),
        (
            "bad_name",
            "two common names",
            holding(Spec { common_names: vec!["a".into(), "b".into()], ..leaf("") }),
        ),
        ("bad_name", "'#'", holding(leaf("#"))),
        ("bad_name", "'+'", holding(leaf("+"))),
        ("bad_name", "'/'", holding(leaf("a/b"))),
        ("bad_name", "a\\nforged", holding(leaf("a\nforged"))),
        ("bad_name", "a\\0b", holding(leaf("a\0b"))),
        ("not_enrolled", "\"stranger\"", holding(leaf("stranger"))),
    ];
    for (cause, naming, dial) in cases {
        let counter = format!("handshake_failures_total{{cause=\"{cause}\"}}");
        let before = site.metric(&counter);
        dial.refused();
        site.expect_log(&["handshake failed", &format!("cause=\"{cause}\""), naming]);
        assert_eq!(site.metric(&counter), before + 1);
    }
    assert_eq!(site.metric("sessions"), 0);
}

#[test]
fn a_certificate_with_an_unusable_name_works_once_it_is_enrolled_under_a_plain_one() {
    let (tenant, root) = bringing(&Site::shared());
    let dial = tenant.hold("odd", &[&leaf("#").by(&root)]);
    tenant.run("device add TENANT plain --cert TENANT/odd/cert.pem").ok();
    is_device(&dial, "plain");
    tenant.hold("twin", &[&leaf("#").by(&root)]).refused();
    tenant.run("device add TENANT second --cert TENANT/odd/cert.pem").fails(1, "already on record");
    tenant.hold("foreign", &[&leaf("x").by(&ca("other").root())]);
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
    for tune in names {
        assert_eq!(Dial { tune, ..tenant.dial("a") }.connect().ask(get("/ps/t")).content(), "ours");
    }
}

#[test]
fn one_ca_belongs_to_one_tenant_and_a_chain_to_two_is_refused() {
    let site = Site::shared();
    let (tenant, root) = bringing(&site);
    let middle = ca("middle").by(&root);
    let low = ca("low").by(&middle);
    let same_key = Spec { key: root.key.clone(), ..ca("renamed") }.root();
    for (overlapping, naming) in [
        (&root, "overlaps"),
        (&middle, "overlaps"),
        (&same_key, "overlaps"),
        (&leaf("a").by(&root), "is no CA"),
    ] {
        site.write(&format!("{}/ca.pem", tenant.name), overlapping.pem());
        tenant.run("tenant add thief --ca TENANT/ca.pem").fails(1, naming);
    }
    // Without the certificate between the two, the overlap cannot be seen.
    let below = Tenant::bringing(&site, &low);
    for each in [&tenant, &below] {
        each.run("device add TENANT a").ok();
    }
    below.hold("a", &[&leaf("a").by(&low), &low, &middle]).refused();
    site.expect_log(&["ambiguous_tenant"]);
}

#[test]
fn a_brought_rsa_certificate_is_presented() {
    let site = std::sync::Arc::new(Site::new());
    let root = ca("public").root();
    let own = Spec { key: rsa_key(2048), ..leaf("localhost") }.by(&root);
    site.write("cert.pem", own.pem());
    site.write("key.pem", own.key.private_key_to_der().unwrap());
    site.start("--cert cert.pem --key key.pem");
    let dial = Tenant::on(&site).enroll("a", "");
    std::fs::write(dial.identity.join("ca.pem"), root.pem()).unwrap();
    for suites in ["ECDHE-RSA-AES128-GCM-SHA256", "ECDHE-RSA-CHACHA20-POLY1305"] {
        Dial { suites, ..dial.clone() }.connect().ask(get("/ps")).has("2.05");
    }
}
