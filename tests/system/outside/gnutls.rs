//! The record layer against GnuTLS, in each suite.

use std::{fs, process::Command};

use crate::support::*;

#[test]
fn every_suite_carries_data_both_ways() {
    let tenant = Tenant::open();
    let certificate = tenant.enroll("a", "");
    let psk = tenant.enroll("b", "--psk");
    let [identity, key] =
        ["psk-identity", "psk.key"].map(|name| fs::read_to_string(psk.identity.join(name)).unwrap());
    let with_key =
        format!("--pskusername {identity} --pskkey {}", data_encoding::HEXLOWER.encode(key.as_bytes()));
    for (exchange, flags) in [
        ("ECDHE-ECDSA", "--x509certfile cert.pem --x509keyfile key.pem --x509cafile ca.pem"),
        ("PSK", &with_key),
    ] {
        for cipher in ["AES-128-CCM-8", "AES-128-GCM", "CHACHA20-POLY1305"] {
            let mut command = Command::new("gnutls-cli");
            command.args([
                "--udp",
                "--priority",
                &format!("NORMAL:-KX-ALL:+{exchange}:-CIPHER-ALL:+{cipher}"),
            ]);
            command.current_dir(&certificate.identity).args(flags.split(' ')).arg(certificate.to.to_string());
            let mut client = Process::start(&mut command);
            let value = format!("sent under {exchange} with {cipher}");
            client.write(&put("/ps/t", &value).id(1).token(b"[answer]").bytes());
            client.expect("[answer]");
            client.write(&get("/ps/t").id(2).bytes());
            client.expect(&value);
            client.expect(&format!("({cipher})"));
        }
    }
}
