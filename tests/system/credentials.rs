//! A device's life: enrolment, roles, rotation, revocation and removal.

use std::fs;

use openssl::{hash::MessageDigest, nid::Nid, x509::X509Req};
use serde_json::json;

use crate::support::{
    pki::{Spec, ca, ec_key, leaf, rsa_key},
    *,
};

#[test]
fn a_request_is_certified_under_the_enrolled_name_and_its_key_never_leaves_the_device() {
    let tenant = Tenant::open();
    tenant.apply_policy(&allow("any", "all", "{device}"));
    let request_for = |key: &openssl::pkey::PKey<_>, signer: &openssl::pkey::PKey<_>| {
        let mut request = X509Req::builder().unwrap();
        request.set_subject_name(leaf("admin").root().certificate.subject_name()).unwrap();
        request.set_pubkey(key).and(request.sign(signer, MessageDigest::sha256())).unwrap();
        tenant.write("request.pem", request.build().to_pem().unwrap());
    };
    let key = ec_key(Nid::X9_62_PRIME256V1);
    let weak = rsa_key(1024);
    request_for(&weak, &weak);
    tenant.run("device add TENANT a --csr TENANT/request.pem").fails(1, "too weak");
    request_for(&key, &ec_key(Nid::X9_62_PRIME256V1));
    tenant.run("device add TENANT a --csr TENANT/request.pem").fails(2, "does not verify");
    request_for(&key, &key);
    let dial = tenant.enroll("a", "--csr TENANT/request.pem");
    assert!(!dial.identity.join("key.pem").exists());
    tenant.write("a/key.pem", key.private_key_to_pem_pkcs8().unwrap());
    dial.connect().ask(put("/ps/a", "1")).has("2.01");
}

#[test]
fn keys_and_certificates_load_however_they_were_saved() {
    let tenant = Tenant::open();
    let directory = tenant.enroll("a", "").identity;
    let [key_pem, certificate_pem] =
        ["key.pem", "cert.pem"].map(|name| fs::read_to_string(directory.join(name)).unwrap());
    let key = openssl::pkey::PKey::private_key_from_pem(key_pem.as_bytes()).unwrap();
    let certificate = openssl::x509::X509::from_pem(certificate_pem.as_bytes()).unwrap();
    let sec1 = [
        b"-----BEGIN EC PARAMETERS-----\nBggqhkjOPQMBBw==\n-----END EC PARAMETERS-----\n".into(),
        key.ec_key().unwrap().private_key_to_pem().unwrap(),
    ];
    let mailed = |pem: &str| {
        format!("\u{feff}Hello,\n\n{}\nregards", pem.replace('\n', " \n  ")).replace('\n', "\r\n")
    };
    let utf16 = |text: String| -> Vec<u8> { text.encode_utf16().flat_map(u16::to_le_bytes).collect() };
    let both = format!("{key_pem}{certificate_pem}").into_bytes();
    for (key, certificate) in [
        (key.private_key_to_pkcs8().unwrap(), certificate.to_der().unwrap()),
        (
            key.ec_key().unwrap().private_key_to_der().unwrap(),
            [certificate.to_text().unwrap(), certificate_pem.clone().into()].concat(),
        ),
        (sec1.concat(), mailed(&certificate_pem).into()),
        (mailed(&key_pem).into(), utf16(mailed(&certificate_pem))),
        (both.clone(), both),
    ] {
        tenant.write("a/key.pem", key);
        tenant.write("a/cert.pem", certificate);
        tenant.run("ls URL --identity TENANT/a").ok();
    }
    tenant.write(
        "a/key.pem",
        key.private_key_to_pem_pkcs8_passphrase(openssl::symm::Cipher::aes_128_cbc(), b"word").unwrap(),
    );
    tenant.run("ls URL --identity TENANT/a").fails(2, "encrypted key");
    tenant.write("a/key.pem", ec_key(Nid::SECP384R1).private_key_to_pem_pkcs8().unwrap());
    tenant.run("ls URL --identity TENANT/a").fails(2, "is not the key of");
}

#[test]
fn a_changed_role_reaches_a_live_session() {
    let tenant = Tenant::open();
    tenant.apply_policy(&(allow("role:a", "all", "#") + &allow("role:writer", "create publish", "#")));
    let mut device = tenant.device("a").with_subscription();
    tenant.run("device set TENANT a --remove-role b").fails(1, "has no role \"b\"");
    tenant.run("device set TENANT a --add-role writer --remove-role a").ok();
    device.notified().has("4.01");
    device.ask(put("/ps/t", "1")).has("2.01");
    assert_eq!(tenant.run("device set TENANT a --role x,a --json").json()["roles"], json!(["a", "x"]));
    eventually("it may read", || device.ask(get("/ps/t")).code() == "2.05");
    tenant.run("device set TENANT a --no-roles").ok();
    eventually("it may not", || device.ask(get("/ps/t")).code() == "4.01");
}

#[test]
fn a_rotation_leaves_both_credentials_working_until_its_overlap_ends() {
    let tenant = Tenant::open();
    for (name, flags, kind) in [("a", "", "certificate"), ("b", "--psk", "psk")] {
        let old = tenant.enroll(name, flags);
        let mut before = old.connect().with_subscription();
        tenant
            .run(&format!("device rotate TENANT {name} --out TENANT/{name}"))
            .fails(2, "is not overwritten");
        tenant.run(&format!("device rotate TENANT {name} --out TENANT/{name}2")).ok();
        let mut between = tenant.dial(&format!("{name}2")).connect().with_subscription();
        old.connect();
        let credentials = &tenant.run(&format!("device show TENANT {name} --json")).json()["credentials"];
        assert_eq!(
            [column(credentials, "kind"), column(credentials, "state")],
            [[kind; 2], ["overlapping", "active"]]
        );
        before.expect_quiet();
        tenant.run(&format!("device rotate TENANT {name} --overlap 1s --out TENANT/{name}3")).ok();
        before.expect_access_ended();
        between.expect_access_ended();
        old.refused();
        tenant.dial(&format!("{name}3")).connect();
    }
}

#[test]
fn revoking_by_serial_ends_only_that_certificate() {
    let tenant = Tenant::open();
    let added = tenant.run("device add TENANT a --out TENANT/a --json").json();
    tenant.run("device rotate TENANT a --out TENANT/new").ok();
    let [mut old, mut new] = ["a", "new"].map(|name| tenant.dial(name).connect().with_subscription());
    tenant.run("device revoke TENANT a --serial 01 --yes").fails(1, "there is no certificate 01");
    tenant
        .run(&format!(
            "device revoke TENANT a --serial 0x00{} --yes",
            added["credential"]["serial"].as_str().unwrap().to_lowercase()
        ))
        .ok();
    old.expect_access_ended();
    tenant.dial("a").refused();
    new.expect_quiet();

    let root = ca("root").root();
    let external = Tenant::with_external_ca(&tenant.site, &root);
    let unseen = leaf("a").by(&root);
    external.run("device add TENANT a").ok();
    assert_eq!(
        external.run(&format!("device revoke TENANT a --serial {} --yes --json", unseen.serial())).json()["known"],
        false
    );
    let brief = Spec { validity: -60..86_400, ..ca("brief") }.by(&root);
    let others = leaf("b").by(&brief);
    external.write_identity("b", &[&others, &brief]);
    external.run("device add TENANT b --cert TENANT/b/cert.pem").ok();
    external
        .run(&format!("device revoke TENANT a --serial {} --yes", others.serial()))
        .fails(1, "that one is device b's");
    // A credential expires as soon as any certificate of its chain does.
    assert_eq!(column(&external.run("device list TENANT --expiring 2d --json").json(), "name"), ["b"]);
    external.write_identity("unseen", &[&unseen]).refused();
    external.write_identity("other", &[&leaf("a").by(&root)]).connect();
}

#[test]
fn a_removed_devices_credentials_stay_revoked_when_its_name_is_used_again() {
    let root = ca("root").root();
    let own = Tenant::open();
    let external = Tenant::with_external_ca(&Site::shared(), &root);
    external.run("device add TENANT a").ok();
    for (tenant, dial) in
        [(&own, own.enroll("a", "")), (&external, external.write_identity("a", &[&leaf("a").by(&root)]))]
    {
        let mut device = dial.connect().with_subscription();
        tenant.run("device remove TENANT a").fails(2, "--yes");
        tenant.run("device remove TENANT a --yes").ok();
        device.expect_access_ended();
        assert_eq!(tenant.run("device list TENANT --json").ok(), "[]\n");
        tenant.run("device add TENANT a --out TENANT/again").ok();
        assert!(dial.refused().contains("certificate revoked"));
    }
    own.dial("again").connect();
    external.write_identity("again", &[&leaf("a").by(&root)]).connect();
}

#[test]
fn auto_enrolment_gives_its_role_and_never_lets_a_revoked_device_back() {
    let root = ca("root").root();
    let tenant = Tenant::with_external_ca(&Site::shared(), &root);
    tenant.apply_policy(&allow("role:sensor", "all", "#"));
    let fresh = |name: &str| tenant.write_identity(&fastrand::u64(..).to_string(), &[&leaf(name).by(&root)]);
    fresh("a").refused();
    tenant.run("tenant set TENANT --auto-enroll sensor").ok();
    fresh("a").connect().ask(put("/ps/t", "1")).has("2.01");
    fresh("#").refused();
    assert_eq!(column(&tenant.run("device list TENANT --role sensor --json").json(), "name"), ["a"]);
    assert!(tenant.run("audit TENANT").ok().contains("device auto-enroll"));
    for command in ["revoke", "remove"] {
        tenant.run(&format!("device {command} TENANT a --yes")).ok();
        assert!(fresh("a").refused().contains("certificate revoked"));
    }
    tenant.run("tenant set TENANT --auto-enroll off").ok();
    fresh("b").refused();
}

#[test]
fn expiring_lists_the_devices_whose_last_credential_ends_soon() {
    let tenant = Tenant::open();
    for (name, flags) in [
        ("soon", "--days 10"),
        ("later", "--days 60"),
        ("never", "--psk"),
        ("renewed", "--days 10"),
        ("revoked", "--days 10"),
    ] {
        tenant.enroll(name, flags);
    }
    tenant.run("device rotate TENANT renewed --out TENANT/new").ok();
    tenant.run("device revoke TENANT revoked --yes").ok();
    assert_eq!(column(&tenant.run("device list TENANT --expiring 30d --json").json(), "name"), ["soon"]);
    assert_eq!(tenant.run("device list TENANT").ok().lines().count(), 6);
}

#[test]
fn show_tells_when_and_where_a_device_was_last_seen_and_why_it_was_last_refused() {
    let root = ca("root").root();
    let tenant = Tenant::with_external_ca(&Site::shared(), &root);
    tenant.run("device add TENANT a").ok();
    let shown = || tenant.run("device show TENANT a --json").json();
    assert_eq!([&shown()["last_seen"], &shown()["last_refusal"]], [&json!(null); 2]);
    let mut device = tenant.write_identity("a", &[&leaf("a").by(&root)]).connect();
    eventually("it is seen", || {
        shown()["last_address"] == device.local().to_string() && shown()["last_seen"].is_string()
    });
    device.ask(put("/ps/$x", "1")).has("4.01");
    eventually("the denial shows", || {
        shown()["last_refusal"]["detail"] == "the policy does not allow publish on $x"
    });
    tenant.write_identity("expired", &[&Spec { validity: -7200..-3600, ..leaf("a") }.by(&root)]).refused();
    // Anyone can make a certificate with this device's name, so a forged one must not count as its last
    // refusal.
    tenant
        .write_identity("forged", &[&Spec { validity: 3600..7200, ..leaf("a") }.by(&ca("root").root())])
        .refused();
    tenant.enroll("b", "--psk");
    tenant.write("b/psk.key", "wrong");
    tenant.dial("b").refused();
    eventually("the wrong key shows", || tenant.run("device show TENANT b").ok().contains("wrong_psk"));
    assert_eq!(shown()["last_refusal"]["cause"], "certificate_expired");
}

#[test]
fn an_external_certificate_is_trusted_by_new_identities_and_read_again_on_sighup() {
    let site = std::sync::Arc::new(Site::new());
    let root = ca("public").root();
    let middle = ca("middle").by(&root);
    let install = || {
        let own = Spec { alternative_names: vec!["DNS:localhost".into()], ..leaf("localhost") }.by(&middle);
        site.write("cert.pem", [root.pem(), own.pem(), middle.pem()].concat());
        site.write("key.pem", own.key.private_key_to_pem_pkcs8().unwrap());
        own.certificate
    };
    let first = install();
    site.start("--cert cert.pem --key key.pem KAFKA");
    let tenant = Tenant::on(&site);
    let dial = tenant.enroll("a", "");
    let presented = || {
        let own = dial.connect().stream.ssl().peer_certificate().unwrap();
        assert!(
            kafka::KafkaConnection::connect(&tenant, "a").stream.ssl().peer_certificate().unwrap() == own
        );
        own
    };
    let hang_up = |line: &str| {
        site.broker(|broker| broker.signal(nix::sys::signal::Signal::SIGHUP));
        site.expect_log(&[line]);
    };
    let mut device = dial.connect();
    tenant.run(&format!("ls coaps://localhost:{} --identity TENANT/a", site.address().port())).ok();
    site.write("key.pem", "half written");
    hang_up("keeping the old certificate");
    assert!(presented() == first);
    let second = install();
    hang_up("presenting a new certificate");
    assert!(presented() == second);
    device.expect_quiet();
}
