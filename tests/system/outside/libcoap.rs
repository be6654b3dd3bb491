//! The whole main path with libcoap's client, on OpenSSL and on GnuTLS.

use std::{fs, process::Command, sync::Arc};

use ciborium::Value;

use crate::{
    cbor::{self, decode, encode, map},
    support::*,
};

const BUILDS: [&str; 2] = ["coap-client-openssl", "coap-client-gnutls"];

/// Returns a command that runs libcoap's client. The last word of `arguments` is the path of the resource.
fn client(program: &str, dial: &Dial, arguments: &str) -> Command {
    let mut command = Command::new(program);
    let mut arguments = shlex::split(arguments).unwrap();
    let url = format!("coaps://{}{}", dial.to, arguments.pop().unwrap());
    command.current_dir(&dial.identity).args(["-B", "20"]);
    match ["psk-identity", "psk.key"].map(|name| fs::read_to_string(dial.identity.join(name))) {
        [Ok(identity), Ok(key)] => command.args(["-u", &identity, "-k", &key]),
        _ => command.args(["-c", "cert.pem", "-j", "key.pem", "-C", "ca.pem"]),
    };
    command.args(arguments).arg(url);
    command
}

/// With each build: discovers, creates, subscribes, publishes and reads, also across a crash and from another
/// tenant.
fn whole_path(site: Site) {
    let site = Arc::new(site);
    site.start("");
    for program in BUILDS {
        let tenant = Tenant::on(&site);
        let other = Tenant::on(&site);
        tenant.apply_policy(
            &(allow("role:sensor", "all", "sensors/#")
                + &allow("role:reader", "discover subscribe read", "#")),
        );
        let sensor = tenant.enroll("s", "--role sensor");
        let reader = tenant.enroll("r", "--role reader");
        let stranger = other.enroll("s", "");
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

        let large = seeded_bytes(100_000, 1);
        fs::write(sensor.identity.join("large"), &large).unwrap();
        assert_eq!(ask(&sensor, "-m put -b 1024 -f large /ps/sensors/image"), "");
        assert!(ask(&reader, "-m put -e 99 /ps/sensors/temp").starts_with("4.01"));

        site.crash();
        site.start("");
        assert_eq!(ask(&reader, "/ps/sensors/temp"), "21.5");
        assert_eq!(ask(&reader, "-o fetched /ps/sensors/image"), "");
        assert!(fs::read(reader.identity.join("fetched")).unwrap() == large);

        assert_eq!(ask(&stranger, "/.well-known/core").matches('<').count(), ENTRY_POINTS.len());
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
    site.binary = built("installed/path/bin/coapost");
    whole_path(site);
}

#[test]
fn both_builds_take_a_pre_shared_key_as_it_stands_and_follow_large_notifications() {
    let tenant = Tenant::open();
    let dial = tenant.enroll("a", "--psk");
    let mut publisher = tenant.device("b");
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
fn both_builds_run_the_cbor_life_cycle() {
    for program in BUILDS {
        let tenant = Tenant::open();
        let dial = tenant.enroll("a", "");
        let ask = |arguments: &str| run(&mut client(program, &dial, arguments));
        let with = |arguments: &str, map: Value| {
            fs::write(dial.identity.join("in"), encode(&map)).unwrap();
            assert_eq!(ask(&format!("-f in -o out {arguments}")).stderr, "");
            fs::read(dial.identity.join("out")).unwrap()
        };
        let made = decode(&with("-m post -t 606 /topics", map! {0 => "room/temp", 3 => 0}));
        assert_eq!(
            made,
            map! {0 => "room/temp", 1 => "/ps/room/temp", 2 => "core.ps.data", 3 => 0, 7 => 86400}
        );
        let link = String::from_utf8(with("-m fetch -t 606 /topics", map! {3 => 0})).unwrap();
        let location = link.trim_matches(['<', '>']);
        assert!(ask("/ps/room/temp").stderr.starts_with("4.04"));
        assert_eq!(ask("-m put -t 0 -e 21 /ps/room/temp").stderr, "");

        let subscriber = Process::start(&mut client(program, &dial, "-s 20 -w /ps/room/temp"));
        subscriber.expect("21");
        with(&format!("-m ipatch -t 606 {location}"), map! {4 => "temperature"});
        let part = with(&format!("-m fetch -t 60 {location}"), Value::Array(vec![4.into()]));
        assert_eq!(decode(&part), map! {4 => "temperature"});
        assert_eq!(decode(&with(&format!("-m post -t 606 {location}"), map! {3 => 0})), made);
        assert_eq!(ask("-m delete /ps/room/temp").stderr, "");
        subscriber.expect("4.04");
        assert_eq!(ask("/topics").stdout.trim(), link);
        assert_eq!(ask(&format!("-m delete {location}")).stderr, "");
        assert!(ask(location).stderr.starts_with("4.04"));

        let mut device = dial.connect();
        for number in 0..100 {
            device.ask(cbor::make(map! {0 => format!("many/{number}"), 4 => "x"})).has("2.01");
        }
        assert_eq!(
            with("-m fetch -t 606 /topics", map! {4 => "x"}).iter().filter(|byte| **byte == b'<').count(),
            100
        );
    }
}

#[test]
fn both_builds_register_and_look_up() {
    for program in BUILDS {
        let tenant = crate::directory::tenant();
        let node = tenant.enroll("node", "");
        let app = tenant.enroll("app", "--psk");
        let ask = |dial: &Dial, arguments: &str| {
            let finished = run(&mut client(program, dial, arguments));
            (finished.stdout + &finished.stderr).trim().to_owned()
        };
        let links: Vec<String> =
            (0..60).map(|number| format!("</sensors/{number}>;rt=temperature-c")).collect();
        let register = format!(
            "-m post -t 40 -b 256 -e '{}' /rd?lt=60&base=coap://node.example&et=meter",
            links.join(",")
        );
        assert_eq!(ask(&node, &register), "");
        let endpoint = ask(&app, "/rd-lookup/ep?rt=temperature-c");
        assert!(
            endpoint.ends_with(r#">;base="coap://node.example";ep="node";et="meter";rt="core.rd-ep""#),
            "{endpoint}"
        );
        assert_eq!(
            ask(&app, "/rd-lookup/res?et=meter"),
            links.join(",").replace("</", "<coap://node.example/")
        );
        assert_eq!(
            ask(&app, "/rd-lookup/res?page=7&count=1"),
            "<coap://node.example/sensors/7>;rt=temperature-c"
        );
        let location = endpoint.split(['<', '>']).nth(1).unwrap();
        assert!(ask(&app, &format!("-m delete {location}")).starts_with("4.01"));
        assert_eq!(
            ask(&node, &format!("-m post {location}")) + &ask(&node, &format!("-m delete {location}")),
            ""
        );
        assert_eq!(ask(&app, "/rd-lookup/ep"), "");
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
    // libcoap's server listens for DTLS on the port after the one that it is given.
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

#[test]
fn libcoap_observes_a_wildcard_and_a_stream_in_batches_of_several_blocks() {
    let tenant = Tenant::open();
    tenant.add_stream("log s/#");
    let mut writer = tenant.device("writer");
    let reader = tenant.enroll("reader", "");
    let mut publish = |number: usize| writer.publish(&format!("s/{number:03}={}", ".".repeat(500)));
    for number in 0..20 {
        publish(number);
    }
    let observers = ["/streams/log?limit=7", "/ps/s/%23"]
        .map(|uri| Process::start(&mut client(BUILDS[0], &reader, &format!("-s 20 -w -A 50 {uri}"))));
    for observer in &observers {
        observer.expect("s/019");
    }
    for number in 20..60 {
        publish(number);
    }
    for observer in observers {
        eventually("it has all", || {
            observer.stdout().contains("s/059") && observer.stdout().trim_end().ends_with(']')
        });
        let printed = observer.stdout();
        let batches = serde_json::Deserializer::from_str(&printed).into_iter();
        let topics: Vec<String> = batches.flat_map(|batch| column(&batch.unwrap(), "topic")).collect();
        assert_eq!(topics, (0..60).map(|number| format!("s/{number:03}")).collect::<Vec<_>>());
    }
}
