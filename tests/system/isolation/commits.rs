//! Tests that a commit takes a fixed number of round trips, and that work of unbounded size is split into steps,
//! between which other tenants commit.

use std::{sync::Arc, thread};

use crate::{
    directory::{VALVE, next, register, with_directory_rights},
    support::{kafka::*, *},
};

/// The start of the `application_name` of the connections on which a broker commits.
const COMMITS: &str = "coapost commit";

/// A broker whose database is reached through a proxy, with two tenants.
struct Neighbours {
    database: ProxiedDatabase,
    heavy: Tenant,
    /// A device of the other tenant, which has published to `t` once.
    quiet: Device,
}

impl Neighbours {
    fn new() -> Self {
        let database = ProxiedDatabase::new();
        let site = Arc::new(database.site());
        site.start("KAFKA");
        let mut quiet = Tenant::on(&site).device("quiet");
        quiet.publish("t=0");
        Self { database, heavy: with_directory_rights(Tenant::on(&site)), quiet }
    }

    /// Enrols `count` devices of the heavy tenant, and connects them.
    fn fleet(&self, count: usize) -> Vec<Device> {
        let names: Vec<_> = (0..count).map(|number| format!("d{number}")).collect();
        self.heavy.write("fleet.csv", format!("name\n{}\n", names.join("\n")));
        self.heavy.run("device import TENANT TENANT/fleet.csv --out TENANT --psk").ok();
        names.iter().map(|name| self.heavy.dial(name).connect()).collect()
    }

    /// Runs `work` with a round-trip time of 20 ms to the database, while the quiet device publishes. Every one of
    /// those publishes has to succeed. Returns the round trips of all commits other than those of the publishes.
    fn beside_quiet_tenant(&mut self, work: impl FnOnce(&ProxiedDatabase) + Send) -> usize {
        self.database.set_round_trip_time(20);
        let before = self.database.round_trips(COMMITS);
        let mut publishes = 0;
        thread::scope(|scope| {
            let working = scope.spawn(|| work(&self.database));
            while publishes == 0 || !working.is_finished() {
                self.quiet.ask(put("/ps/t", "1")).has("2.04");
                publishes += 1;
            }
        });
        self.database.set_round_trip_time(0);
        self.database.round_trips(COMMITS) - before - publishes
    }

    /// Returns the number of round trips that `request` takes. It is called three times, with the number of the
    /// attempt. The lowest count is returned, which leaves out the broker's checks of idle connections.
    fn round_trips_of(&self, mut request: impl FnMut(usize)) -> usize {
        let attempt = |number| {
            let before = self.database.round_trips(COMMITS);
            request(number);
            self.database.round_trips(COMMITS) - before
        };
        (0..3).map(attempt).min().unwrap()
    }

    /// Adds rows below the heavy tenant's topic `big`, each with a payload of `size` bytes.
    fn fill_below_big(&self, count: usize, size: usize) {
        self.database.sql(&format!(
            "WITH added AS (
                INSERT INTO topics (tenant_id, path, format, attributes, version, tag, payload)
                SELECT id, 'big/' || n, 0, '', 1, n, repeat('x', {size})::bytea
                FROM tenants, generate_series(1, {count}) n WHERE name = '{}' RETURNING tenant_id)
            UPDATE usage SET topics = topics + {count}, bytes = bytes + {count}::int8 * {size}
            WHERE tenant_id IN (TABLE added)",
            self.heavy.name
        ));
    }
}

/// Checks that each tenant's usage row counts exactly the rows that it has. No tenant may have a stream.
fn expect_usage_to_match(database: &ProxiedDatabase) {
    let wrong = database.sql(
        "SELECT u::text FROM usage u
         WHERE topics <> (SELECT count(*) FROM topics WHERE tenant_id = u.tenant_id)
            OR bytes <> (SELECT coalesce(sum(length(payload)), 0) FROM topics WHERE tenant_id = u.tenant_id)
                      + (SELECT coalesce(sum(length(payload)), 0) FROM commands WHERE tenant_id = u.tenant_id)",
    );
    assert_eq!(wrong, [""; 0]);
}

#[test]
fn a_publish_takes_at_most_three_round_trips_and_a_registration_two() {
    let neighbours = Neighbours::new();
    let tenant = &neighbours.heavy;
    tenant.add_stream("all 'logged/#' --partitions 1");
    let mut device = tenant.device("app");
    let mut valve = tenant.device("valve");
    device.publish("plain=0 logged/t=0 a/v=0");

    let mut location = String::new();
    assert_eq!(neighbours.round_trips_of(|_| location = register(&mut valve, "", VALVE)), 2);
    assert_eq!(neighbours.round_trips_of(|_| drop(valve.ask(post(&location, "")).has("2.04"))), 2);
    valve.close();
    assert_eq!(neighbours.round_trips_of(|_| device.publish("plain=1")), 1);
    assert_eq!(neighbours.round_trips_of(|_| device.publish("logged/t=1")), 1);
    assert_eq!(neighbours.round_trips_of(|number| device.publish(&format!("logged/new/{number}=1"))), 3);
    assert_eq!(neighbours.round_trips_of(|_| device.publish("a/v=command")), 3);
    assert_eq!(
        neighbours.round_trips_of(|number| drop(device.ask(delete(&format!("/ps/logged/new/{number}"))))),
        2
    );

    let mut producer = KafkaConnection::connect(tenant, "app");
    let produce = |_| assert_eq!(producer.produce("all", &batch("logged/a=1 logged/b=2").bytes()).code, 0);
    assert_eq!(neighbours.round_trips_of(produce), 2);
}

#[test]
fn the_overdue_topics_of_a_thousand_tenants_go_in_a_few_steps_and_fail_no_publish() {
    let mut neighbours = Neighbours::new();
    let round_trips = neighbours.beside_quiet_tenant(|database| {
        database.sql(
            "WITH added AS (
                INSERT INTO tenants (name, created, publish_rate, tenant_publish_rate, max_topics, max_sessions,
                                     max_bytes, max_payload, max_device_sessions, changed, trust_changed)
                SELECT 'idle' || n, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0 FROM generate_series(1, 1000) n RETURNING id),
            counted AS (INSERT INTO usage (tenant_id, topics) SELECT id, 1 FROM added)
            INSERT INTO topics (tenant_id, path, format, attributes, lifetime, expires, version, payload)
            SELECT id, 'overdue', 0, '', 1, id, 0, '' FROM added",
        );
        eventually("all are removed", || database.sql("SELECT path FROM topics WHERE path = 'overdue'").is_empty());
    });
    assert!(round_trips <= 30, "{round_trips}");
    expect_usage_to_match(&neighbours.database);
}

#[test]
fn one_devices_sixty_registrations_share_a_few_commits() {
    let mut neighbours = Neighbours::new();
    let mut valve = neighbours.heavy.device("valve");
    let round_trips = neighbours.beside_quiet_tenant(|_| {
        for number in 0..60 {
            valve.send(create("/rd", &VALVE.replace("a/v", &format!("a/{number}"))).token(&[number]).non());
        }
        for _ in 0..60 {
            next(&mut valve).has("2.01");
        }
    });
    assert!(round_trips <= 30, "{round_trips}");
    assert_eq!(neighbours.database.sql("SELECT topic FROM bindings"), ["a/59"]);
}

#[test]
fn a_hundred_devices_register_together_and_get_one_command_in_a_few_commits() {
    let mut neighbours = Neighbours::new();
    let mut fleet = neighbours.fleet(100);
    let mut app = neighbours.heavy.device("app");

    let round_trips = neighbours.beside_quiet_tenant(|_| {
        for device in &mut fleet {
            device.send(create("/rd", VALVE).non());
        }
        for device in &mut fleet {
            next(device).has("2.01");
        }
    });
    assert!(round_trips <= 40, "{round_trips}");

    let round_trips = neighbours.beside_quiet_tenant(|database| {
        app.publish("a/v=open");
        for device in &mut fleet {
            let command = next(device).expect_request("PUT /valve");
            assert_eq!(command.text(), "open");
            device.send_bytes(&response("2.04", &command).bytes());
        }
        eventually("all have answered", || database.sql("SELECT topic FROM commands").is_empty());
    });
    assert!(round_trips <= 60, "{round_trips}");
    expect_usage_to_match(&neighbours.database);
}

#[test]
fn a_large_removal_takes_effect_at_once_and_its_space_comes_back_in_steps() {
    let mut neighbours = Neighbours::new();
    let mut device = neighbours.heavy.device("app");
    let mut observer = neighbours.heavy.device("observer");
    device.publish("big/watched=1");
    observer.ask(observe("/ps/big/watched")).has("2.05");
    // The subtree gets more rows than a step that is shared with other tenants reads, and more bytes than one commit
    // deletes.
    neighbours.fill_below_big(6000, 8000);
    // Each commit that deletes topics leaves a row here, with the bytes that it has deleted.
    for statement in [
        "CREATE TABLE deletions (bytes int8)",
        "CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS
         'BEGIN INSERT INTO deletions SELECT sum(length(payload)) FROM gone HAVING count(*) > 0; RETURN NULL; END'",
        "CREATE TRIGGER note AFTER DELETE ON topics REFERENCING OLD TABLE AS gone EXECUTE FUNCTION note()",
    ] {
        neighbours.database.sql(statement);
    }

    neighbours.beside_quiet_tenant(|database| {
        device.ask(delete("/ps/big")).has("2.02");
        observer.notified().has("4.04");
        for path in ["/ps/big", "/ps/big/1", "/ps/big/999"] {
            device.ask(get(path)).has("4.04");
        }
        device.publish("big/999=new");
        assert_eq!(device.list("/ps/big").len(), 1);
        eventually("the rest is deleted", || {
            database.sql("SELECT '' FROM topics WHERE path LIKE 'big%'").len() == 2
        });
    });

    assert_eq!(device.ask(get("/ps/big/999")).content(), "new");
    let steps =
        neighbours.database.sql("SELECT (count(*) >= 6 AND max(bytes) < 9 << 20)::text FROM deletions");
    assert_eq!(steps, ["true"]);
    expect_usage_to_match(&neighbours.database);
}

#[test]
fn a_slow_commit_is_no_outage_and_holds_up_no_other_tenant() {
    let mut neighbours = Neighbours::new();
    let mut device = neighbours.heavy.device("app");
    device.publish("big/first=1");
    neighbours.fill_below_big(2000, 1);
    let database = &neighbours.database;
    database.sql("CREATE TABLE go ()");
    database.sql(
        "CREATE FUNCTION wait() RETURNS trigger LANGUAGE plpgsql AS
         'BEGIN WHILE NOT EXISTS (TABLE go) LOOP PERFORM pg_sleep(0.05); END LOOP; RETURN old; END'",
    );
    database.sql("CREATE TRIGGER wait BEFORE DELETE ON topics FOR EACH ROW WHEN (old.path = 'big') EXECUTE FUNCTION wait()");

    device.send(delete("/ps/big").token(b"removal").non());
    // This is longer than a heartbeat or a light step may take.
    let waiting = "SELECT '' FROM pg_stat_activity
                   WHERE datname = current_database() AND wait_event = 'PgSleep' AND now() - query_start > '3.5 s'";
    eventually("the removal is slow", || {
        neighbours.quiet.ask(put("/ps/t", "1")).has("2.04");
        !database.sql(waiting).is_empty()
    });
    neighbours.quiet.ask(put("/ps/new", "1")).has("2.01");
    assert_eq!(neighbours.heavy.site.http("GET", "/readyz").status, 200);

    database.sql("INSERT INTO go DEFAULT VALUES");
    device.receive().has("2.02");
}

#[test]
fn values_that_exceed_a_steps_bytes_are_all_loaded() {
    let neighbours = Neighbours::new();
    let mut device = neighbours.heavy.device("app");
    device.publish("big/first=1");
    neighbours.fill_below_big(20, 200_000);
    neighbours.database.set_round_trip_time(20);
    for number in 1..=20 {
        device.send(get(&format!("/ps/big/{number}")).token(&[number]).non());
    }
    for _ in 0..20 {
        next(&mut device).has("2.05");
    }
}

#[test]
fn a_broker_that_takes_over_ends_its_predecessors_connections_for_commits() {
    let neighbours = Neighbours::new();
    let database = &neighbours.database;
    let connections = |name: &str| {
        format!(
            "FROM pg_stat_activity WHERE datname = current_database() AND application_name LIKE 'coapost {name}%'"
        )
    };
    let before = database.sql(&format!("SELECT pid::text {}", connections("commit")));
    assert_eq!(before.len(), 5);

    // The stalled broker cannot notice that it has lost its lock.
    database.set(ProxyMode::Stall);
    database.sql(&format!("SELECT pg_terminate_backend(pid)::text {}", connections("writer")));
    let mut successor = Site::new();
    successor.database_url = Some(database.direct_url());
    let key = neighbours.heavy.site.path("data/master.key");
    successor.start(&format!("--master-key-file {}", key.display()));

    let after = database.sql(&format!("SELECT pid::text {}", connections("commit")));
    assert!(after.len() == 5 && after.iter().all(|pid| !before.contains(pid)), "{before:?} {after:?}");
    database.set(ProxyMode::Forward);
    eventually("it has stopped", || !neighbours.heavy.site.broker(|broker| broker.is_running()));
}

#[test]
fn large_values_that_small_ones_replace_are_deleted_in_steps() {
    let mut neighbours = Neighbours::new();
    let mut device = neighbours.heavy.device("app");
    device.publish("big/first=1");
    neighbours.fill_below_big(90, 500_000);
    neighbours.beside_quiet_tenant(|_| {
        for number in 1..=90 {
            device.send(put(&format!("/ps/big/{number}"), "1").token(&[number]).non());
        }
        for _ in 0..90 {
            next(&mut device).has("2.04");
        }
    });
    // 17 of the old values reach the 8 MiB that a commit may delete.
    let largest = "SELECT max(count)::text FROM (SELECT count(*) FROM topics GROUP BY xmin::text) commits";
    assert_eq!(neighbours.database.sql(largest), ["17"]);
    expect_usage_to_match(&neighbours.database);
}

#[test]
fn a_tenant_whose_connection_is_lost_goes_on_while_no_new_one_can_be_opened() {
    let mut neighbours = Neighbours::new();
    let database = &neighbours.database;
    database.sql(
        "CREATE FUNCTION quit() RETURNS trigger LANGUAGE plpgsql AS
         'BEGIN PERFORM pg_terminate_backend(pg_backend_pid()); PERFORM pg_sleep(1); RETURN new; END'",
    );
    database.sql("CREATE TRIGGER quit BEFORE INSERT ON topics FOR EACH ROW EXECUTE FUNCTION quit()");
    database.refuse_new_connections();
    neighbours.quiet.ask(put("/ps/new", "1")).has("5.03");
    eventually("the tenant commits again", || neighbours.quiet.ask(put("/ps/t", "1")).code() == "2.04");
}

#[test]
fn the_mixed_requests_of_twelve_tenants_share_their_round_trips() {
    let neighbours = Neighbours::new();
    let site = &neighbours.heavy.site;
    let mut devices = vec![];
    for _ in 0..12 {
        let mut device = with_directory_rights(Tenant::on(site)).device("valve");
        device.publish("plain=0 old/t=0");
        devices.push(device);
    }
    let before = neighbours.database.round_trips(COMMITS);
    // The requests pile up while no answer comes from the database.
    neighbours.database.set(ProxyMode::Stall);
    for device in &mut devices {
        let requests =
            [put("/ps/plain", "1"), put("/ps/new/t", "1"), delete("/ps/old"), create("/rd", VALVE)];
        for (token, request) in (0..).zip(requests) {
            device.send(request.token(&[token]).non());
        }
    }
    eventually("all requests wait", || site.metric("requests_waiting") == 48);
    neighbours.database.set(ProxyMode::Forward);
    for device in &mut devices {
        let codes = [(); 4].map(|()| next(device).code());
        assert_eq!(codes, ["2.04", "2.01", "2.02", "2.01"]);
    }
    // Up to five steps began before the rest had arrived, and one more step of two round trips takes the rest. A step
    // on the fast path may leave work to another one, and each connection may have been checked.
    let round_trips = neighbours.database.round_trips(COMMITS) - before;
    assert!(round_trips <= 5 * 2 + 5 * 2 + 2 + 5, "{round_trips}");
    expect_usage_to_match(&neighbours.database);
}
