//! The whole main path with libcoap's client, on OpenSSL and on GnuTLS.

use std::{fs, process::Command, sync::Arc};

use crate::support::*;

const BUILDS: [&str; 2] = ["coap-client-openssl", "coap-client-gnutls"];

/// `arguments` end in the path of the resource.
fn client(program: &str, dial: &Dial, arguments: &str) -> Command {
    let (mut command, mut arguments) = (Command::new(program), shlex::split(arguments).unwrap());
    let url = format!("coaps://{}{}", dial.to, arguments.pop().unwrap());
    command.current_dir(&dial.identity).args(["-B", "20"]);
    match ["psk-identity", "psk.key"].map(|name| fs::read_to_string(dial.identity.join(name))) {
        [Ok(identity), Ok(key)] => command.args(["-u", &identity, "-k", &key]),
        _ => command.args(["-c", "cert.pem", "-j", "key.pem", "-C", "ca.pem"]),
    };
    command.args(arguments).arg(url);
    command
}

fn whole_path(site: Site) {
    let site = Arc::new(site);
    site.start("");
    for program in BUILDS {
        let (tenant, other) = (Tenant::on(&site), Tenant::on(&site));
        tenant.apply(
            &(allow("role:sensor", "all", "sensors/#")
                + &allow("role:reader", "discover subscribe read", "#")),
        );
        let (sensor, reader, stranger) =
            (tenant.enroll("s", "--role sensor"), tenant.enroll("r", "--role reader"), other.enroll("s", ""));
        let ask = |dial: &Dial, arguments: &str| {
            let finished = run(&mut client(program, dial, arguments));
            (finished.stdout + &finished.stderr).trim().to_owned()
        };
        assert!(ask(&sensor, "/.well-known/core?rt=core.ps").starts_with("</ps>;"));
        assert_eq!(ask(&sensor, "-m post -t 40 -e '<sensors>;ct=40' /ps"), "");
        assert_eq!(ask(&sensor, "-m post -t 40 -e '<temp>;ct=0;rt=\"temperature\"' /ps/sensors"), "");
        assert_eq!(ask(&reader, "/ps?rt=temperature"), "</ps/sensors/temp>;rt=\"temperature\";ct=0");

        let before = site.metric("subscriptions");
        let subscriber = Process::start(&mut client(program, &reader, "-s 20 -w /ps/sensors/temp"));
        eventually("it has subscribed", || site.metric("subscriptions") > before);
        for value in ["20.5", "21.5"] {
            assert_eq!(ask(&sensor, &format!("-m put -t 0 -e {value} /ps/sensors/temp")), "");
            subscriber.expect(value);
        }
        assert_eq!(ask(&reader, "/ps/sensors/temp"), "21.5");

        let large = noise(100_000, 1);
        fs::write(sensor.identity.join("large"), &large).unwrap();
        assert_eq!(ask(&sensor, "-m put -b 1024 -f large /ps/sensors/image"), "");
        assert!(ask(&reader, "-m put -e 99 /ps/sensors/temp").starts_with("4.01"));

        site.crash();
        site.start("");
        assert_eq!(ask(&reader, "/ps/sensors/temp"), "21.5");
        assert_eq!(ask(&reader, "-o fetched /ps/sensors/image"), "");
        assert!(fs::read(reader.identity.join("fetched")).unwrap() == large);

        assert_eq!(ask(&stranger, "/.well-known/core"), "</ps>;rt=\"core.ps core.ps.discover\";ct=40");
        assert!(
            ask(&stranger, "/ps/sensors/temp").starts_with("4.04")
                && ask(&stranger, "/ps?ct=*").starts_with("4.04")
        );
    }
}

#[test]
fn both_builds_go_the_whole_path() {
    whole_path(Site::new());
}

#[test]
fn both_builds_go_the_whole_path_with_the_binary_from_cargo_install() {
    let mut site = Site::new();
    site.binary = super::built("installed/path/bin/coapost");
    whole_path(site);
}

#[test]
fn both_builds_take_a_pre_shared_key_as_it_stands_and_follow_large_notifications() {
    let tenant = Tenant::open();
    let (dial, mut publisher) = (tenant.enroll("a", "--psk"), tenant.device("b"));
    for program in BUILDS {
        let values = ["a", "b", "c"].map(|letter| letter.repeat(5000));
        publisher.upload(put("/ps/t", ""), values[0].as_bytes(), 1024);
        let subscriber = Process::start(&mut client(program, &dial, "-s 20 /ps/t"));
        for (value, next) in values.iter().zip(values.iter().cycle().skip(1)) {
            subscriber.expect(value);
            publisher.upload(put("/ps/t", ""), next.as_bytes(), 1024).has("2.04");
        }
    }
}

#[test]
fn the_demo_prints_commands_for_libcoap_that_work() {
    crate::setup::try_the_demo(&Site::running("--demo"), "coap-client", "22.0");
}

#[test]
fn bench_drives_libcoaps_server() {
    let site = Site::new();
    site.write("names.cnf", "subjectAltName = IP:127.0.0.1");
    for line in [
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=ca -keyout ca.key -out ca.pem",
        "req -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=both -keyout key.pem -out csr",
        "x509 -req -in csr -CA ca.pem -CAkey ca.key -extfile names.cnf -out cert.pem",
    ] {
        run(site.program("openssl").args(line.split(' '))).ok();
    }
    // It takes DTLS on the port after the one that it is given.
    let port = std::net::UdpSocket::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let flags = format!("-A 127.0.0.1 -p {} -d 10 -C ca.pem -c cert.pem -j key.pem", port - 1);
    let _server = Process::start(site.program("coap-server-openssl").args(flags.split(' ')));
    eventually("it listens", || {
        fs::read_to_string("/proc/net/udp").unwrap().contains(&format!(":{port:04X} "))
    });
    for workload in ["read", "publish", "notify", "handshake", "idle"] {
        let flags = "--identity . --sessions 3 --warm-up 0 --duration 500ms --json";
        let report = site.run(&format!("bench {workload} coaps://127.0.0.1:{port}/ps {flags}")).json();
        assert!(report["operations"].as_u64().unwrap() >= 3, "{report}");
    }
}
