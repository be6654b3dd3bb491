//! Starting from nothing: the private database, the master key, the schema and the demo.

use std::{
    fs,
    os::unix::{fs::PermissionsExt, process::CommandExt},
    sync::Arc,
};

use crate::support::*;

#[test]
fn admin_commands_work_without_a_broker_and_the_last_one_out_stops_the_database() {
    let site = Arc::new(Site::new());
    let racing = ["a", "b", "c"].map(|name| Process::start(&mut site.command(&format!("tenant add {name}"))));
    for command in racing {
        command.finish().ok();
    }
    let tenant = Tenant::on(&site);
    tenant.enroll("a", "");
    let is_running = || site.path("data/postgres/data/postmaster.pid").exists();
    assert!(!is_running());
    let mode = |name: &str| fs::metadata(site.path(name)).unwrap().permissions().mode() & 0o777;
    assert_eq!(
        ["data", "data/master.key", &format!("{}/a/key.pem", tenant.name)].map(mode),
        [0o700, 0o600, 0o600]
    );
    site.start("");
    site.run("tenant add a").fails(1, "already exists");
    tenant.dial("a").connect().ask(put("/ps/t", "1")).has("2.01");
    assert_eq!(site.sql("postgres", "SHOW listen_addresses"), [""]);
    site.stop();
    assert!(!is_running());
}

#[test]
fn the_private_database_starts_in_a_long_odd_path_and_for_an_ordinary_user() {
    let site = Site::new();
    let odd = format!("it's a \"dir\", $x/{}", "long".repeat(40));
    run(site.command("tenant add a --data-dir").arg(odd)).ok();

    fs::copy(&site.binary, site.path("coapost")).unwrap();
    fs::set_permissions(site.path(""), fs::Permissions::from_mode(0o777)).unwrap();
    let mut command = site.program("sh");
    // Another test's child may hold the fresh copy open for a moment, so the shell runs a copy of its own.
    command.args(["-c", "cp coapost own && ./own tenant add a"]);
    command.env_remove("COAPOST_DATA_DIR").env_remove("XDG_DATA_HOME").env("HOME", site.path("home"));
    if nix::unistd::geteuid().is_root() {
        command.uid(65_534).gid(65_534);
    }
    run(&mut command).ok();
    assert!(site.path("home/.local/share/coapost/master.key").exists());
}

#[test]
fn missing_database_programs_are_named_with_the_command_that_installs_them() {
    let site = Site::new();
    run(site.command("serve --listen 127.0.0.1:0").env("COAPOST_POSTGRES_BIN", "/nonexistent"))
        .fails(2, "apt-get install postgresql");
}

#[test]
fn a_wrong_or_missing_master_key_and_a_newer_schema_are_refused_by_name() {
    let database = ProxiedDatabase::new();
    let site = database.site();
    site.run("tenant add a").ok();
    site.write("other.key", "0123456789abcdef".repeat(4));
    for command in ["tenant add b", "serve --listen 127.0.0.1:0"] {
        site.run(&format!("{command} --master-key-file other.key")).fails(2, "wrong master key: other.key");
        site.run(&format!("{command} --master-key-file lost.key"))
            .fails(2, "the master key lost.key is missing");
    }
    assert!(!site.path("lost.key").exists() && !site.path("data/postgres").exists());
    database.sql("INSERT INTO _sqlx_migrations VALUES (9999, 'later', now(), true, '', 0)");
    site.run("serve --listen 127.0.0.1:0").fails(2, "schema (version 9999) is newer than this binary");
}

#[test]
fn a_database_that_cannot_be_reached_is_named_without_its_password() {
    let site = Site::new();
    for (url, message) in [
        ("postgres://u:hunter2@127.0.0.1:1/d", "cannot connect to the database at 127.0.0.1:1"),
        ("mysql://u:hunter2@localhost", "not of the form"),
    ] {
        let finished = site.run(&format!("tenant add a --database-url {url}"));
        assert!(!finished.stderr.contains("hunter2"));
        finished.fails(2, message);
    }
}

#[test]
fn a_second_broker_is_refused_on_the_same_port_and_on_the_same_database() {
    let site = Site::shared();
    site.run(&format!("serve --listen {}", site.address())).fails(2, "cannot listen on");
    site.run("serve --listen 127.0.0.1:0").fails(2, "another broker is running");
}

#[test]
fn keys_and_payloads_reach_no_log_and_keys_no_table_in_the_clear() {
    let site = Site::running("--log-level trace");
    let tenant = Tenant::on(&site);
    let mut device = tenant.enroll("a", "--psk").connect();
    device.ask(put("/ps/t", "confidential")).has("2.01");
    device.ask(put("/ps/$denied", "confidential")).has("4.01");
    site.expect_log(&["denied by policy", "device=\"a\"", "action=publish"]);
    let key = fs::read_to_string(tenant.dial("a").identity.join("psk.key")).unwrap();
    let logs = site.log() + &fs::read_to_string(site.path("data/postgres.log")).unwrap();
    assert!(!logs.contains("confidential") && !logs.contains(&key));
    assert!(!site.sql("postgres", "SELECT encode(sealed_psk, 'escape') FROM credentials")[0].contains(&key));
    // Every unencrypted P-256 key in DER contains the object identifier 2a8648ce3d0201.
    let keys = "SELECT encode(sealed_key, 'hex') FROM anchors UNION SELECT encode(sealed_key, 'hex') FROM broker_authority";
    assert_eq!(site.sql("postgres", keys).iter().filter(|key| !key.contains("2a8648ce3d0201")).count(), 2);
}

/// Runs the commands that the demo prints for `program`: to subscribe, to publish, to be refused and to seal.
pub fn try_the_demo(site: &Site, program: &str, published: &str) {
    site.broker(|broker| broker.expect("what the broker holds"));
    let printed = site.broker(|broker| broker.stdout());
    let lines: Vec<&str> =
        printed.lines().filter(|line| line.split(' ').next().unwrap().contains(program)).collect();
    let [subscribe, publish, refuse, ref sealed @ ..] = lines[..] else { panic!("{printed}") };
    let paste = |line: &str| {
        Process::start(site.program("sh").current_dir("/").args(["-c", &format!("exec {line}")]))
    };
    let subscriber = paste(subscribe);
    subscriber.expect("\n");
    paste(publish).finish().ok();
    subscriber.expect(published);
    assert!(paste(refuse).finish().stderr.contains("4.01"));
    let printed: Vec<String> = sealed.iter().map(|line| paste(line).finish().ok()).collect();
    match &printed[..] {
        [.., opened, held] => assert!(opened == "72 bpm" && !held.is_empty() && !held.contains("bpm")),
        _ => assert_ne!(program, "coapost"),
    }
}

#[test]
fn the_demo_prints_commands_that_work_and_a_second_run_keeps_the_data() {
    let site = Site::running("--demo");
    try_the_demo(&site, "coapost", "21.5");
    let key = || fs::read(site.path("certs/demo/sensor/key.pem")).unwrap();
    let read = || {
        site.run(&format!(
            "get coaps://{}/ps/sensors/sensor/temperature --identity certs/demo/sensor",
            site.address()
        ))
        .ok()
    };
    let first = key();
    site.stop();
    site.start("--demo");
    assert_eq!((read(), key()), ("21.5".into(), first.clone()));
    try_the_demo(&site, "coapost", "21.5");

    site.stop();
    fs::remove_dir_all(site.path("data")).unwrap();
    site.start("--demo");
    assert_eq!(
        (read(), fs::read(site.path("certs/demo/sensor.old1/key.pem")).unwrap()),
        ("20.0".into(), first)
    );
}
