//! Operators' commands, the files that they read, and the deletions that go on in the background.

use std::sync::Arc;

use nix::sys::signal::Signal;

use crate::support::{pki::*, *};

fn sql(site: &Site, statement: &str) -> Vec<String> {
    site.sql("postgres", statement)
}

/// Returns how many rows `SELECT ... FROM rows` finds.
fn count(site: &Site, rows: &str) -> u64 {
    sql(site, &format!("SELECT count(*)::text FROM {rows}"))[0].parse().unwrap()
}

/// A trigger that makes statements wait, so that a test can act while a command is halfway done.
struct Pause<'a>(&'a Site);

impl<'a> Pause<'a> {
    /// `event` is the part of `CREATE TRIGGER` between the name and `EXECUTE`.
    fn at(site: &'a Site, event: &str) -> Self {
        sql(site, "CREATE TABLE paused AS SELECT 1");
        sql(
            site,
            "CREATE FUNCTION pause() RETURNS trigger LANGUAGE plpgsql AS
             $$BEGIN WHILE EXISTS (SELECT FROM paused) LOOP PERFORM pg_sleep(0.05); END LOOP; RETURN NULL; END$$",
        );
        sql(site, &format!("CREATE TRIGGER pause {event} EXECUTE FUNCTION pause()"));
        Self(site)
    }

    fn wait_until_reached(&self) {
        eventually("a statement is paused", || {
            count(self.0, "pg_stat_activity WHERE wait_event = 'PgSleep'") > 0
        });
    }

    fn end(self) {
        sql(self.0, "DELETE FROM paused");
    }
}

#[test]
fn a_file_of_commas_is_refused_within_a_small_address_space() {
    let site = Site::new();
    site.write("commas.csv", vec![b','; 60_000_000]);
    let mut command = site.program("prlimit");
    command.arg(format!("--as={}", 2_u64 << 30)).arg(&site.binary).args([
        "device",
        "import",
        "t",
        "commas.csv",
    ]);
    run(&mut command).fails(1, "line 1: the row is longer than 65536 bytes");
}

#[test]
fn a_file_may_have_a_hundred_cas_and_no_more() {
    let tenant = Tenant::open();
    let mut chain = vec![ca("0").root()];
    for depth in 1..=100 {
        chain.push(ca(&depth.to_string()).by(chain.last().unwrap()));
    }
    let write = |cas: &[Issued]| tenant.write("cas.pem", Vec::from_iter(cas.iter().flat_map(Issued::pem)));
    write(&chain);
    tenant.run("tenant trust add TENANT TENANT/cas.pem").fails(2, "more than the limit of 100 certificates");
    write(&chain[..100]);
    let trusted = tenant.run("tenant trust add TENANT TENANT/cas.pem --json").json();
    assert_eq!(trusted.as_array().unwrap().len(), 101);

    tenant.write("list.crl", chain[0].crl_revoking(&[&chain[1]]));
    let imported = tenant.run("tenant trust crl TENANT TENANT/list.crl --json").json();
    assert_eq!(imported["untrusted"].as_array().unwrap().len(), 99);
}

#[test]
fn an_import_holds_up_no_revocation_and_no_other_tenants_enrolment_and_leaves_nothing_if_it_is_killed() {
    let site = Site::running("");
    let [importing_ca, other_ca] = ["importing", "other"].map(|name| ca(name).root());
    let [importing, other] = [&importing_ca, &other_ca].map(|ca| Tenant::with_external_ca(&site, ca));
    for tenant in [&importing, &other] {
        tenant.run("tenant set TENANT --auto-enroll new").ok();
    }
    let early = importing.write_identity("d1", &[&leaf("d1").by(&importing_ca)]);
    let newcomer = other.write_identity("newcomer", &[&leaf("newcomer").by(&other_ca)]);
    let mut revoked =
        [&importing, &other].map(|tenant| tenant.enroll("old", "--psk").connect().with_subscription());

    importing
        .write("fleet.csv", format!("name\n{}", String::from_iter((0..10_001).map(|n| format!("d{n}\n")))));
    let pause = Pause::at(&site, "AFTER INSERT ON devices FOR EACH ROW WHEN (NEW.name = 'd10000')");
    let import = Process::start(&mut importing.command("device import TENANT TENANT/fleet.csv"));
    pause.wait_until_reached();
    for (tenant, device) in [&importing, &other].into_iter().zip(&mut revoked) {
        tenant.run("device revoke TENANT old --yes").ok();
        device.expect_access_ended();
    }
    // The import has inserted this device's row and not committed it. The broker refuses the device instead of waiting
    // for the import.
    early.refused();
    newcomer.connect();

    import.signal(Signal::SIGKILL);
    pause.end();
    eventually("the import is rolled back", || early.attempt().is_ok());
    assert_eq!(count(&site, "devices WHERE name ~ '^d[0-9]'"), 1);
}

#[test]
fn a_crl_holds_up_no_other_tenants_revocation_and_leaves_nothing_if_it_is_killed() {
    let site = Site::running("");
    let authority = ca("fleet").root();
    let importing = Tenant::with_external_ca(&site, &authority);
    let other = Tenant::on(&site);
    let mut device = other.device("a").with_subscription();
    importing.write("list.crl", authority.crl_revoking(&[&leaf("lost").by(&authority)]));

    let pause = Pause::at(&site, "AFTER INSERT ON revoked_serials FOR EACH ROW");
    let import = Process::start(&mut importing.command("tenant trust crl TENANT TENANT/list.crl"));
    pause.wait_until_reached();
    other.run("device revoke TENANT a --yes").ok();
    device.expect_access_ended();

    import.signal(Signal::SIGKILL);
    pause.end();
    assert_eq!(importing.run("tenant trust crl TENANT TENANT/list.crl --json").json()["new"], 1);
}

#[test]
fn a_tenants_removal_takes_effect_at_once_goes_in_bounded_steps_and_is_finished_by_the_broker() {
    let site = Site::running("");
    let authority = ca("fleet").root();
    let tenant = Tenant::with_external_ca(&site, &authority);
    let mut device = tenant.enroll("a", "--psk").connect().with_subscription();
    for rows in [
        "topics (tenant_id, path, format, attributes, version, payload)
         SELECT id, 't' || n, 42, '', 1, repeat('x', 1 << 20)::bytea FROM tenants, generate_series(1, 20) n",
        "commands (tenant_id, topic, format, fleeting, payload)
         SELECT id, 't', 42, false, '' FROM tenants, generate_series(1, 6000)",
        "devices (tenant_id, name, roles, created) SELECT id, 'd' || n, '{}', 0 FROM tenants, generate_series(1, 1500) n",
        "revoked_serials SELECT id, int4send(n), 1, 0 FROM tenants, generate_series(1, 6000) n",
    ] {
        sql(&site, &format!("INSERT INTO {rows}"));
    }
    sql(&site, "CREATE TABLE steps (name text, size int8)");
    sql(
        &site,
        "CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS
         $$BEGIN INSERT INTO steps SELECT TG_TABLE_NAME, count(*) FROM gone; RETURN NULL; END$$",
    );
    let most_rows = [("topics", 17), ("commands", 5000), ("devices", 1024), ("revoked_serials", 5000)];
    for (table, _) in most_rows {
        let event = format!("AFTER DELETE ON {table} REFERENCING OLD TABLE AS gone");
        sql(&site, &format!("CREATE TRIGGER note {event} EXECUTE FUNCTION note()"));
    }

    let pause = Pause::at(&site, "AFTER DELETE ON commands");
    let removal = Process::start(&mut tenant.command("tenant remove TENANT --yes"));
    pause.wait_until_reached();
    removal.signal(Signal::SIGKILL);
    device.expect_access_ended();
    assert_eq!(tenant.run("tenant list --json").ok(), "[]\n");
    tenant.run("tenant resume TENANT").fails(1, "does not exist");
    tenant.run(&format!("tenant add TENANT --ca ca-{}.pem", authority.serial())).ok();
    tenant.dial("a").refused();

    pause.end();
    eventually("the removed tenant's row is gone", || count(&site, "tenants") == 1);
    for (table, most) in most_rows {
        assert_eq!(count(&site, table), 0);
        assert_eq!(count(&site, &format!("steps WHERE name = '{table}' AND size > {most}")), 0, "{table}");
        assert!(count(&site, &format!("steps WHERE name = '{table}' AND size > 0")) > 1, "{table}");
    }
}

/// Returns the statement that fills each partition of the streams named like `pattern` with old records.
fn old_records(pattern: &str, per_partition: u32) -> String {
    format!(
        "WITH filled AS (
             UPDATE partitions p SET next = {per_partition}, bytes = {per_partition}, oldest = 1 FROM streams s
             WHERE s.id = stream_id AND name LIKE '{pattern}' RETURNING p.id)
         INSERT INTO records SELECT id, n - 1, 1, 0, 1, 't', 'a', '' FROM filled, generate_series(1, {per_partition}) n"
    )
}

#[test]
fn retention_reaches_a_small_stream_before_it_is_done_with_many_others_and_passes_one_that_fails() {
    let site = Site::running("");
    let [failing, large, small] = [(); 3].map(|()| Tenant::on(&site));
    failing.run("stream add TENANT failing t").ok();
    for number in 0..6 {
        large.run(&format!("stream add TENANT large-{number} t")).ok();
    }
    small.run("stream add TENANT small t").ok();
    sql(&site, "CREATE TABLE steps (number serial, name text)");
    sql(
        &site,
        "CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$
         DECLARE stream text := (SELECT name FROM streams WHERE id = NEW.stream_id);
         BEGIN
             IF stream = 'failing' THEN RAISE 'refused'; END IF;
             INSERT INTO steps (name) VALUES (stream);
             RETURN NULL;
         END$$",
    );
    sql(
        &site,
        "CREATE TRIGGER note AFTER UPDATE OF first ON partitions FOR EACH ROW EXECUTE FUNCTION note()",
    );
    sql(&site, &old_records("%", 100));

    eventually("only the failing stream has records", || count(&site, "records") == 100);
    // Each tenant gets a step before any gets a second one.
    assert_eq!(count(&site, "steps WHERE name = 'small' AND number <= 2"), 1);
    site.expect_log(&["cannot delete the streams' old records"]);
    sql(&site, "DROP TRIGGER note ON partitions");
    eventually("the failed stream is tried again", || count(&site, "records") == 0);
}

#[test]
fn the_round_trips_of_listings_and_of_a_streams_removal_do_not_grow_with_the_rows() {
    let database = ProxiedDatabase::new();
    let tenant = Tenant::on(&Arc::new(database.site()));
    let round_trips = |line: &str| {
        let before = database.round_trips("");
        tenant.run(line).ok();
        database.round_trips("") - before
    };
    let listings = [
        "tenant list",
        "device list TENANT",
        "topic list TENANT",
        "stream list TENANT",
        "audit TENANT --limit 0",
    ];
    tenant.run("stream add TENANT narrow t").ok();
    let with_few = listings.map(round_trips);

    for name in ["wide", "second", "third"] {
        tenant.run(&format!("stream add TENANT {name} t --partitions 128")).ok();
    }
    for rows in [
        "devices (tenant_id, name, roles, created) SELECT id, n, '{}', 0",
        "topics (tenant_id, path, format, attributes, version, payload) SELECT id, n, 0, '', 0, ''",
        "audit (time, tenant, actor, action, detail) SELECT n, name, '', '', ''",
    ] {
        database.sql(&format!("INSERT INTO {rows} FROM tenants, generate_series(1, 500) n"));
    }
    // The pool checks a connection when it gets it back, unless the command has ended by then.
    for (line, few) in listings.into_iter().zip(with_few) {
        assert!(round_trips(line) <= few + 2, "{line}");
    }

    database.sql(&old_records("%", 10));
    let [narrow, wide] = ["narrow", "wide"].map(|name| {
        let before = database.round_trips("coapost purge");
        tenant.run(&format!("stream remove TENANT {name} --yes")).ok();
        database.round_trips("coapost purge") - before
    });
    assert_eq!(narrow, wide);
    assert_eq!(database.sql("SELECT count(*)::text FROM records"), ["2560"]);
}
