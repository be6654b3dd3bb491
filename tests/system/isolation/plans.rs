//! Tests that the plans which a broker makes while its tables are almost empty stay cheap when the tables have grown.

use std::sync::Arc;

use crate::{
    directory::{VALVE, next, register, with_directory_rights},
    support::{kafka::*, *},
};

/// Gives the only tenant 20,000 rows in each table that a commit reads. None of them concerns the test's requests.
const FILL: &str = "
    WITH tenant AS (SELECT id FROM tenants),
    devices AS (
        INSERT INTO devices (tenant_id, name, roles, created)
        SELECT id, 'other' || n, '{}', 0 FROM tenant, generate_series(1, 20000) n RETURNING id, tenant_id, name),
    topics AS (
        INSERT INTO topics (tenant_id, path, format, attributes, version, payload, lifetime, expires)
        SELECT tenant_id, name, 0, '', 0, '', 1, 1e15 FROM devices),
    registrations AS (
        INSERT INTO registrations (device_id, tenant_id, id, name, session, lifetime, expires, source, attributes, links)
        SELECT id, tenant_id, id, name, 0, 1, 1e15, '', '', '' FROM devices),
    bindings AS (
        INSERT INTO bindings (device_id, tenant_id, topic, target, answered)
        SELECT id, tenant_id, name, '/v', 0 FROM devices),
    commands AS (
        INSERT INTO commands (tenant_id, topic, format, expires, fleeting, payload)
        SELECT tenant_id, name, 0, 1e15, false, '' FROM devices)
    INSERT INTO producers (device_id, producer, partition_id, epoch, batches, updated)
    SELECT id, id, 0, 0, '{}', 0 FROM devices";

const TABLES: [&str; 5] = ["topics", "registrations", "bindings", "commands", "producers"];

/// Makes each kind of write, and lets a topic expire.
fn write_in_every_way(tenant: &Tenant, valve: &mut Device, app: &mut Device, producer_id: i64) {
    let location = register(valve, "", VALVE);
    app.publish("a/v=open plain/t=0 plain/t=1");
    let command = next(valve).expect_request("PUT /valve");
    valve.send_bytes(&response("2.04", &command).bytes());
    valve.ask(post(&location, "")).has("2.04");
    valve.ask(delete(&location)).has("2.02");

    let mut producer = KafkaConnection::connect(tenant, "app");
    let idempotent =
        Batch { producer: Producer { id: producer_id, epoch: 0, first_sequence: 0 }, ..batch("plain/k=1") };
    assert_eq!(producer.produce("all", &idempotent.bytes()).code, 0);
    app.ask(delete("/ps/plain")).has("2.02");

    app.ask(put("/ps/brief/t", "1").uint(MAX_AGE, 1)).has("2.01");
    app.ask(observe("/ps/brief/t").token(b"brief")).has("2.05");
    app.notified().has("4.04");
}

#[test]
fn no_commit_reads_rows_that_it_does_not_need_whatever_the_statistics_say() {
    for analyzes in [false, true] {
        let database = ProxiedDatabase::new();
        let site = Arc::new(database.site());
        let tenant = with_directory_rights(Tenant::on(&site));
        tenant.run("stream add TENANT all 'plain/#' --partitions 1").ok();
        for table in TABLES {
            database.sql(&format!("ALTER TABLE {table} SET (autovacuum_enabled = false)"));
        }
        if analyzes {
            database.sql("ANALYZE");
        }
        site.start("KAFKA");
        let [mut valve, mut app] = ["valve", "app"].map(|name| tenant.device(name));
        write_in_every_way(&tenant, &mut valve, &mut app, 1);
        database.sql(FILL);
        // The checks of foreign keys have read one registration for each binding. A backend reports such counts at the
        // latest when it ends.
        let wait_for_backends = |name: &str| {
            let query = format!(
                "SELECT '' FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()
                     AND application_name {name} 'coapost%'"
            );
            eventually("the backends have ended", || database.sql(&query).is_empty());
        };
        wait_for_backends("NOT LIKE");
        database.sql("SELECT pg_stat_reset()::text");

        write_in_every_way(&tenant, &mut valve, &mut app, 2);
        site.stop();
        wait_for_backends("LIKE");
        for table in TABLES {
            let rows_read = database.sql(&format!(
                "SELECT (seq_tup_read + (SELECT sum(idx_tup_read) FROM pg_stat_user_indexes WHERE relid = t.relid))::text
                 FROM pg_stat_user_tables t WHERE relname = '{table}'"
            ));
            assert!(rows_read[0].parse::<u64>().unwrap() < 2000, "{table}, {analyzes}: {rows_read:?}");
        }
    }
}
