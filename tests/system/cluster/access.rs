//! TLS and credentials for NATS. Every password here begins with "hunter", so that the tests can look for
//! leaks.

use data_encoding::{BASE32_NOPAD, BASE64URL_NOPAD};
use openssl::{
    pkey::{PKey, Private},
    sign::Signer,
};
use serde_json::json;

use super::*;
use crate::support::pki;

/// Starts a NATS server. In `configuration`, `DIR` stands for the site's directory.
fn nats_with_configuration(site: &Site, configuration: &str) -> Nats {
    site.write("nats.conf", configuration.replace("DIR", site.path("").to_str().unwrap()));
    Nats::start(&format!("-p -1 -c {}", site.path("nats.conf").display()))
}

#[track_caller]
fn expect_connected(site: &Site, flags: &str) {
    site.start(flags);
    eventually("it is connected", || site.metric("nats_up") == 1);
    assert!(!site.log().contains("hunter") && !site.run("status --json").ok().contains("hunter"));
    site.stop();
}

#[track_caller]
fn expect_refused(site: &Site, flags: &str, message: &str) {
    let finished = site.run(&format!("serve --listen 127.0.0.1:0 {flags}"));
    assert!(!finished.stderr.contains("hunter"), "{finished:?}");
    finished.fails(2, message);
}

#[test]
fn a_password_or_a_token_lets_a_node_in_and_reaches_no_log() {
    let site = Site::new();
    let nats = nats_with_configuration(&site, r#"authorization { user: "a@b", password: "hunter,2" }"#);
    site.write("coapost.toml", format!("nats = ['nats://a%40b:hunter%2C2@{}']\nnode = 7", nats.address));
    expect_connected(&site, "--config coapost.toml");
    expect_refused(&site, &nats.flag(), "Authorization Violation");
    expect_refused(
        &site,
        &format!("--nats nats://a%40b:hunter3@{}", nats.address),
        "Authorization Violation",
    );
    expect_refused(&site, "--nats http://a:hunter2@localhost", "write --nats as");
    expect_refused(&site, &format!("--nats tls://a%40b:hunter%2C2@{}", nats.address), "it offers no TLS");
    let nats = nats_with_configuration(&site, "authorization { token: hunter2 }");
    expect_connected(&site, &format!("--nats hunter2@{}", nats.address));
}

#[test]
fn over_tls_both_sides_check_their_certificates_and_changes_flow() {
    let site = Site::new();
    let authority = pki::ca("NATS CA").root();
    let server =
        pki::Spec { alternative_names: vec!["DNS:localhost".into()], ..pki::leaf("nats") }.by(&authority);
    for (name, issued) in [
        ("ca", &authority),
        ("other", &pki::ca("other").root()),
        ("server", &server),
        ("client", &pki::leaf("node").by(&authority)),
    ] {
        site.write(&format!("{name}.pem"), issued.pem());
        site.write(&format!("{name}.key"), issued.key.private_key_to_pem_pkcs8().unwrap());
    }
    let nats = nats_with_configuration(
        &site,
        r#"tls { cert_file: "DIR/server.pem", key_file: "DIR/server.key", ca_file: "DIR/ca.pem", verify: true }"#,
    );
    let flags = |host: &str, files: &str| {
        format!(
            "--nats tls://{host}:{} {}",
            nats.address.port(),
            files.replace('@', site.path("").to_str().unwrap())
        )
    };
    let client_flags = "--nats-cert @/client.pem --nats-key @/client.key";
    expect_refused(
        &site,
        &flags("localhost", &format!("--nats-ca @/other.pem {client_flags}")),
        "its certificate is refused",
    );
    expect_refused(
        &site,
        &flags("127.0.0.1", &format!("--nats-ca @/ca.pem {client_flags}")),
        "IP address mismatch",
    );
    expect_refused(&site, &flags("localhost", "--nats-ca @/ca.pem"), "--nats-cert");
    expect_refused(&site, &nats.flag(), "its certificate is refused");

    let flags = flags("localhost", &format!("--nats-ca @/ca.pem {client_flags}"));
    let site = Arc::new(site);
    site.start(&flags);
    let tenant = Tenant::on(&site);
    let other = site.add_node(&flags);
    let mut here = tenant.device("here");
    let mut there = tenant.device_at(&other, "there");
    here.publish("t=0");
    there.ask(observe("/ps/t")).has("2.05");
    here.upload(put("/ps/t", ""), &seeded_bytes(100_000, 1), 1024).has("2.04");
    assert_eq!(there.notified().0.payload, seeded_bytes(1024, 1));
    eventually("it came over NATS", || other.metric("cluster_changes_received_total") == 1);
}

/// An Ed25519 key as NATS uses it.
struct Nkey {
    /// The first letter of the public key as a base32 digit: `O` for an operator, `A` for an account, `U` for
    /// a user.
    kind: u8,
    key: PKey<Private>,
}

impl Nkey {
    fn new(kind: u8) -> Self {
        Self { kind: kind - b'A', key: PKey::generate_ed25519().unwrap() }
    }

    /// Appends the checksum, and encodes the result in base32.
    fn text(bytes: Vec<u8>) -> String {
        let sum = crc::Crc::<u16>::new(&crc::CRC_16_XMODEM).checksum(&bytes);
        BASE32_NOPAD.encode(&[bytes, sum.to_le_bytes().into()].concat())
    }

    fn public(&self) -> String {
        Self::text([vec![self.kind << 3], self.key.raw_public_key().unwrap()].concat())
    }

    fn seed(&self) -> String {
        Self::text(
            [vec![18 << 3 | self.kind >> 2, self.kind << 6], self.key.raw_private_key().unwrap()].concat(),
        )
    }

    /// Returns a JWT without limits for the key `to`, signed with this key.
    fn issue(&self, to: &Self, kind: &str) -> String {
        let unlimited = json!({ "subs": -1, "data": -1, "payload": -1, "conn": -1, "wildcards": true });
        let nats =
            json!({ "type": kind, "version": 2, "limits": unlimited, "subs": -1, "data": -1, "payload": -1 });
        let claims = json!({ "jti": kind, "iat": 1, "iss": self.public(), "sub": to.public(), "name": kind, "nats": nats });
        let signed = [json!({ "typ": "JWT", "alg": "ed25519-nkey" }), claims]
            .map(|part| BASE64URL_NOPAD.encode(part.to_string().as_bytes()))
            .join(".");
        let signature =
            Signer::new_without_digest(&self.key).unwrap().sign_oneshot_to_vec(signed.as_bytes()).unwrap();
        format!("{signed}.{}", BASE64URL_NOPAD.encode(&signature))
    }
}

#[test]
fn a_seed_or_a_creds_file_lets_a_node_in_however_it_was_saved() {
    let site = Site::new();
    let [operator, account, user, stranger] = [b'O', b'A', b'U', b'U'].map(Nkey::new);
    let nats = nats_with_configuration(
        &site,
        &format!("authorization {{ users: [{{ nkey: {} }}] }}", user.public()),
    );
    site.write("user.nk", format!("\u{feff}{} \r\n", user.seed()));
    site.write("stranger.nk", stranger.seed());
    site.write("damaged.nk", &user.seed().as_bytes()[..50]);
    site.write("public.nk", user.public());
    expect_connected(&site, &format!("{} --nats-credentials user.nk", nats.flag()));
    for (file, message) in
        [("stranger", "Authorization Violation"), ("damaged", "is damaged"), ("public", "starts with SU")]
    {
        expect_refused(&site, &format!("{} --nats-credentials {file}.nk", nats.flag()), message);
    }

    let accounts = format!(
        "resolver: MEMORY\nresolver_preload: {{ {}: {} }}",
        account.public(),
        operator.issue(&account, "account")
    );
    let nats = nats_with_configuration(
        &site,
        &format!("operator: {}\n{accounts}", operator.issue(&operator, "operator")),
    );
    let text = format!(
        "-----BEGIN NATS USER JWT-----\r\n{}\r\n------END NATS USER JWT------\r\n\r\n\
         -----BEGIN USER NKEY SEED-----\r\n{}\r\n------END USER NKEY SEED------\r\n",
        account.issue(&user, "user"),
        user.seed()
    );
    site.write("user.creds", text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    expect_connected(&site, &format!("{} --nats-credentials user.creds", nats.flag()));
}
