//! The broker and its database die, hang and run out of room.

use std::{
    fs,
    os::unix::{fs::MetadataExt, process::CommandExt},
    process::Command,
};

use nix::unistd::Pid;

use super::load::Load;
use crate::support::*;

fn tenant() -> Tenant {
    let tenant = Tenant::on(&Site::running(""));
    tenant.run("tenant set TENANT --tenant-publish-rate 0 --max-topics 0").ok();
    tenant
}

#[test]
fn repeated_kill_9_of_the_broker_the_database_or_both_loses_nothing_acknowledged() {
    let tenant = tenant();
    let site = &tenant.site;
    let load = Load::new(&tenant);
    for round in 0..9 {
        load.run_during(|| match round % 3 {
            0 => site.crash(),
            1 => {
                FrozenDatabase::new(site).kill();
                load.expect_refusals();
                load.expect_acknowledgements();
            }
            _ => {
                let database = FrozenDatabase::new(site);
                site.crash();
                database.kill();
            }
        });
        if round % 3 != 1 {
            site.start("");
        }
        load.verify();
    }
}

/// Checks the broker under load, during and after an outage of its database. `fault` begins the outage, and
/// `repair` ends it with what `fault` has returned.
fn expect_recovery<T>(fault: impl FnOnce(&Site) -> T, repair: impl FnOnce(&Site, T)) -> Tenant {
    let tenant = tenant();
    let site = &tenant.site;
    let load = Load::new(&tenant);
    let mut observer = tenant.device("watcher");
    observer.ask(put("/ps/t", "before")).has("2.01");
    observer.ask(put("/ps/kept", "before")).has("2.01");
    observer.ask(observe("/ps/t")).has("2.05");
    load.run_during(|| {
        let outage = fault(site);
        load.expect_refusals();
        assert_eq!(observer.ask(get("/ps/t").token(b"read")).content(), "before");
        observer.ask(put("/ps/refused", "1").token(b"put")).has("5.03");
        observer.ask(put("/ps/kept", "changed").token(b"change")).has("5.03");
        assert_eq!((site.http("GET", "/healthz").status, site.http("GET", "/readyz").status), (200, 503));
        repair(site, outage);
        load.expect_acknowledgements();
    });
    load.verify();
    tenant.dial("x").connect().ask(put("/ps/t", "after")).has("2.04");
    assert_eq!(observer.notified().content(), "after");
    eventually("it is ready", || site.http("GET", "/readyz").status == 200);
    tenant
}

#[test]
fn the_broker_recovers_from_a_hung_database() {
    expect_recovery(FrozenDatabase::new, |_, frozen| drop(frozen));
}

/// With no room for a table, PostgreSQL fails the statement and stays up.
#[test]
fn the_broker_recovers_from_a_database_without_room_for_its_tables() {
    let fault = |site: &Site| {
        let body = "BEGIN RAISE disk_full USING MESSAGE = 'No space left on device'; END";
        site.sql(
            "postgres",
            &format!("CREATE FUNCTION fail() RETURNS trigger LANGUAGE plpgsql AS $${body}$$"),
        );
        site.sql(
            "postgres",
            "CREATE TRIGGER fail BEFORE INSERT OR UPDATE ON topics FOR EACH ROW EXECUTE FUNCTION fail()",
        );
    };
    let tenant = expect_recovery(fault, |site, ()| _ = site.sql("postgres", "DROP TRIGGER fail ON topics"));
    tenant.site.expect_log(&["takes no writes", "No space left on device"]);
}

/// With no room for its write-ahead log, PostgreSQL stops, and cannot start until there is room. The test
/// imitates that with a file size limit of 0.
#[test]
fn the_broker_recovers_from_a_database_without_room_for_its_log() {
    let limit = |pid: Pid, size: &str| {
        let Ok(owner) = fs::metadata(format!("/proc/{pid}")) else { return false };
        let mut command = Command::new("prlimit");
        command.uid(owner.uid()).gid(owner.gid()).args([format!("--pid={pid}"), format!("--fsize={size}:")]);
        run(&mut command).code == Some(0)
    };
    let fault = |site: &Site| {
        // The servers that the broker starts inherit its limit.
        assert!(limit(site.broker(|broker| broker.id()), "0"));
        assert!(FrozenDatabase::new(site).pids.iter().filter(|pid| limit(**pid, "0")).count() > 3);
    };
    expect_recovery(fault, |site, ()| assert!(limit(site.broker(|broker| broker.id()), "unlimited")));
}

#[test]
fn the_broker_recovers_from_a_database_that_turns_read_only() {
    let set = |site: &Site, value: &str| {
        site.sql("postgres", &format!("ALTER SYSTEM SET default_transaction_read_only = {value}"));
        site.sql("postgres", "SELECT pg_reload_conf()::text");
    };
    expect_recovery(|site| set(site, "on"), |site, ()| set(site, "off"));
}

#[test]
fn commits_that_are_cut_off_at_any_point_leave_cache_and_database_agreed() {
    let tenant = tenant();
    let load = Load::new(&tenant);
    for name in ["commit", "writer"].repeat(4) {
        let cut = format!(
            "SELECT pg_terminate_backend(pid)::text FROM pg_stat_activity WHERE application_name LIKE 'coapost {name}%'"
        );
        load.run_during(|| {
            assert!(tenant.site.sql("postgres", &cut).contains(&"true".into()));
            load.expect_acknowledgements();
        });
        load.verify();
    }
    assert!(load.refusals() > 0, "no cut has met a commit");
}
