//! Handshakes with OpenSSL's client: suites, pre-shared keys, resumption, and networks that misbehave.

use std::{
    fs,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use openssl::ssl::SslVersion;

use crate::support::{
    pki::{Spec, ca, leaf},
    *,
};

/// The index of the handshake message type in a datagram, just after the first record's header.
const MESSAGE_TYPE: usize = 13;

#[test]
fn every_suite_carries_data_both_ways() {
    let tenant = Tenant::open();
    let certificate = tenant.enroll("a", "");
    let psk = tenant.enroll("b", "--psk");
    let suites = [
        ("ECDHE-ECDSA-AES128-CCM8", &certificate),
        ("ECDHE-ECDSA-AES128-GCM-SHA256", &certificate),
        ("ECDHE-ECDSA-CHACHA20-POLY1305", &certificate),
        ("PSK-AES128-CCM8", &psk),
        ("PSK-AES128-GCM-SHA256", &psk),
        ("PSK-CHACHA20-POLY1305", &psk),
    ];
    for (suites, dial) in suites {
        let mut device = Dial { suites, ..dial.clone() }.connect();
        assert_eq!(
            (device.stream.ssl().current_cipher().unwrap().name(), device.stream.ssl().version_str()),
            (suites, "DTLSv1.2")
        );
        for length in [0, 1, 16, 1000] {
            device.ask(put("/ps/t", seeded_bytes(length, 1)));
            assert_eq!(device.download(get("/ps/t")), seeded_bytes(length, 1));
        }
    }
}

#[test]
fn a_modem_with_only_cbc_suites_or_only_dtls_1_0_gets_an_alert_and_the_log_says_what_it_offered() {
    let tenant = Tenant::open();
    let dial = tenant.enroll("a", "");
    assert!(
        Dial { suites: "ECDHE-ECDSA-AES128-SHA256:PSK-AES128-CBC-SHA256", ..dial.clone() }
            .refused()
            .contains("alert handshake failure")
    );
    tenant.site.expect_log(&["no_shared_cipher", "TLS_ECDHE_ECDSA_WITH_AES_128_CBC_SHA256"]);
    Dial { configure: |ssl| ssl.set_max_proto_version(Some(SslVersion::DTLS1)).unwrap(), ..dial }.refused();
    tenant.site.expect_log(&["protocol_version"]);
}

#[test]
fn a_psk_device_is_under_its_tenants_policy_and_an_unknown_identity_looks_like_a_wrong_key() {
    let tenant = Tenant::open();
    tenant.apply_policy(&allow("role:meter", "all", "{device}"));
    let dial = tenant.enroll("a", "--psk --role meter");
    let mut device = dial.connect();
    device.ask(put("/ps/a", "1")).has("2.01");
    device.ask(put("/ps/b", "1")).has("4.01");
    let [wrong_key, unknown] = ["psk.key", "psk-identity"].map(|file| {
        fs::write(dial.identity.join(file), "0123456789abcdef").unwrap();
        let nat = Nat::new(dial.to);
        let error = dial.via(nat.address).refused();
        (
            error,
            nat.seen(Direction::ToDevice).iter().map(Vec::len).collect::<Vec<_>>(),
            nat.seen(Direction::ToDevice).pop(),
        )
    });
    assert_eq!(wrong_key, unknown);
    tenant.site.expect_log(&["cause=\"wrong_psk\""]);
    tenant.site.expect_log(&["cause=\"unknown_psk_identity\""]);
}

#[test]
fn a_session_resumes_but_never_past_a_revocation() {
    let tenant = Tenant::open();
    tenant.apply_policy(&allow("any", "all", "{device}"));
    for (name, flags) in [("a", ""), ("b", "--psk")] {
        let dial = tenant.enroll(name, flags);
        let resuming = Dial { resume: Some(dial.connect().session()), ..dial };
        let mut device = resuming.connect();
        assert!(device.stream.ssl().session_reused());
        device.ask(put(&format!("/ps/{name}"), "1")).has("2.01");
        device.ask(observe(&format!("/ps/{name}"))).has("2.05");
        tenant.run(&format!("device revoke TENANT {name} --yes")).ok();
        device.receive().has("4.01");
        device.expect_closed();
        resuming.refused();
    }
}

#[test]
fn a_certificate_that_expires_ends_its_live_session_and_its_resumption() {
    let root = ca("root").root();
    let tenant = Tenant::with_external_ca(&Site::shared(), &root);
    tenant.run("device add TENANT a").ok();
    let dial = tenant.write_identity("a", &[&Spec { validity: -60..4, ..leaf("a") }.by(&root)]);
    let mut device = dial.connect();
    let resume = Some(device.session());
    device.ask(put("/ps/t", "1")).has("2.01");
    device.ask(observe("/ps/t")).has("2.05");
    device.receive().has("4.01");
    device.expect_closed();
    assert!(Dial { resume, ..dial }.refused().contains("certificate expired"));
}

#[test]
fn every_handshake_completes_with_each_flight_lost_once_in_turn() {
    let tenant = Tenant::open();
    tenant.run("tenant set TENANT --max-device-sessions 0").ok();
    let certificate = tenant.enroll("a", "");
    let psk = tenant.enroll("b", "--psk");
    let resuming = Dial { resume: Some(certificate.connect().session()), ..certificate.clone() };
    std::thread::scope(|scope| {
        for (dial, flights) in [(&certificate, 6), (&psk, 6), (&resuming, 5)] {
            for lost in 1..=flights {
                scope.spawn(move || {
                    // A flight is a run of datagrams in one direction with no gap. Its retransmission comes a
                    // second later.
                    let mut flight = 0;
                    let mut last = None::<(Direction, std::time::Instant)>;
                    let dropped = Arc::new(AtomicBool::new(false));
                    let noted = dropped.clone();
                    let nat = Nat::with_filter(dial.to, move |direction, datagram| {
                        flight += usize::from(last.is_none_or(|(before, at)| {
                            before != direction || at.elapsed().as_millis() > 500
                        }));
                        last = Some((direction, std::time::Instant::now()));
                        noted.fetch_or(flight == lost, Ordering::Relaxed);
                        if flight == lost { vec![] } else { vec![datagram] }
                    });
                    let mut device = dial.via(nat.address).connect();
                    eventually("a request is answered", || {
                        device.send(get("/ps"));
                        device.receive_within(std::time::Duration::from_millis(700)).is_some()
                    });
                    assert!(dropped.load(Ordering::Relaxed));
                });
            }
        }
    });
}

#[test]
fn a_client_hello_in_fragments_completes() {
    let tenant = Tenant::open();
    let dial = tenant.enroll("a", "");
    let nat = Nat::new(tenant.site.address());
    // The name makes the hello too long for one datagram, whichever suites this OpenSSL has.
    let configure = |ssl: &mut openssl::ssl::SslRef| ssl.set_hostname(&"a.".repeat(100)).unwrap();
    Dial { mtu: 256, configure, ..dial.via(nat.address) }.connect().ask(get("/ps")).has("2.05");
    let hellos = nat
        .seen(Direction::ToBroker)
        .into_iter()
        .filter(|datagram| datagram[0] == 22 && datagram[MESSAGE_TYPE] == 1);
    assert!(hellos.count() >= 4);
}

#[test]
fn four_kilobyte_chains_cross_a_path_that_drops_large_datagrams_reorders_and_duplicates() {
    let padded = |spec: Spec| Spec {
        alternative_names: (0..60).map(|n| format!("DNS:padding-{n:04}.example.org")).collect(),
        ..spec
    };
    let root = ca("root").root();
    let middle = padded(ca("middle")).by(&root);
    let site = Arc::new(Site::new());
    let broker_certificate = padded(leaf("localhost")).by(&middle);
    assert!(
        broker_certificate.certificate.to_der().unwrap().len() + middle.certificate.to_der().unwrap().len()
            > 3800
    );
    site.write("cert.pem", [broker_certificate.pem(), middle.pem()].concat());
    site.write("key.pem", broker_certificate.key.private_key_to_pem_pkcs8().unwrap());
    site.start("--cert cert.pem --key key.pem");
    let tenant = Tenant::with_external_ca(&site, &root);
    tenant.run("device add TENANT a").ok();
    let dial = tenant.write_identity("a", &[&padded(leaf("a")).by(&middle), &middle]);
    fs::write(dial.identity.join("ca.pem"), root.pem()).unwrap();
    // Each large datagram is overtaken by the next one of its direction, and everything arrives twice.
    let mut held: [Option<Vec<u8>>; 2] = [None, None];
    let nat = Nat::with_filter(site.address(), move |direction, datagram| {
        match (datagram.len(), held[direction as usize].take()) {
            (1281.., _) => vec![],
            (1100.., None) => {
                held[direction as usize] = Some(datagram);
                vec![]
            }
            (_, earlier) => {
                [datagram].into_iter().chain(earlier).flat_map(|each| [each.clone(), each]).collect()
            }
        }
    });
    dial.via(nat.address).connect().ask(put("/ps/t", "1")).has("2.01");
    assert!(nat.seen(Direction::ToDevice).iter().all(|datagram| datagram.len() <= 1232));
}

#[test]
fn max_fragment_length_bounds_every_record_and_the_block_size() {
    let tenant = Tenant::open();
    let dial = tenant.enroll("a", "");
    let nat = Nat::new(tenant.site.address());
    dial.connect().upload(put("/ps/t", ""), &seeded_bytes(3000, 1), 1024).has("2.01");
    #[expect(unsafe_code, reason = "OpenSSL's bindings do not wrap this call")]
    fn ask_for_512(ssl: &mut openssl::ssl::SslRef) {
        unsafe extern "C" {
            fn SSL_set_tlsext_max_fragment_length(ssl: *mut openssl_sys::SSL, mode: u8) -> i32;
        }
        // SAFETY: `ssl` is live and borrowed exclusively.
        let accepted =
            unsafe { SSL_set_tlsext_max_fragment_length(foreign_types::ForeignTypeRef::as_ptr(ssl), 1) };
        assert_eq!(accepted, 1);
    }
    let mut device = Dial { configure: ask_for_512, ..dial.via(nat.address) }.connect();
    let first = device.ask(observe("/ps/t").uint(BLOCK2, block(0, false, 1024)));
    assert_eq!(first.number(BLOCK2), Some(block(0, true, 256)));
    assert!(device.download_rest(first, &get("/ps/t")) == seeded_bytes(3000, 1));
    assert!(nat.seen(Direction::ToDevice).iter().all(|datagram| datagram.len() <= 512));
}
