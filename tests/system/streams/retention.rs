//! Retention by age and by size, and how records count toward the tenant's quota.

use super::*;

/// Returns the bytes that count toward the tenant's quota.
fn stored(tenant: &Tenant) -> i64 {
    let query = format!(
        "SELECT bytes::text FROM usage JOIN tenants ON id = tenant_id WHERE name = '{}'",
        tenant.name
    );
    tenant.site.sql("postgres", &query)[0].parse().unwrap()
}

/// The size that is charged for a record from device `a` on `s/t` with one byte of payload.
const SIZE: i64 = 64 + 3 + 1 + 1;

#[test]
fn old_records_go_their_offsets_are_not_used_again_and_a_reader_is_told_the_earliest() {
    let (tenant, mut device) = tenant_with_stream(&Site::shared(), "--keep 1s");
    device.publish(&numbered(0, 3));
    device.ask(put("/streams/log/cursors/g", "1")).has("2.01");
    eventually("they are gone", || device.records("/streams/log").is_empty());
    for request in [get("/streams/log?from=2"), observe("/streams/log?from=0")] {
        assert!(device.ask(request).has("4.00").text().ends_with("the earliest is 3"));
    }
    let group = &listed(&tenant)[0]["groups"][0];
    assert_eq!((&group["lag"], &group["missed"], stored(&tenant)), (&0.into(), &2.into(), 1));
    device.publish("s/t=3");
    assert_eq!(listed(&tenant)[0]["offsets"][0]["next"], 4);
}

#[test]
fn past_its_size_a_stream_loses_the_oldest_of_all_its_partitions() {
    let (tenant, mut device) =
        tenant_with_stream(&Site::shared(), &format!("--partitions 4 --keep 0 --keep-bytes {}", 3 * SIZE));
    for number in 0..10 {
        device.publish(&format!("s/{number}=1"));
        sleep_ms(2);
    }
    eventually("it has shrunk", || listed(&tenant)[0]["bytes"] == 3 * SIZE);
    assert_eq!(column(&tenant.run("stream tail TENANT log --json").json(), "topic"), ["s/7", "s/8", "s/9"]);
    assert_eq!(stored(&tenant), 10 + 3 * SIZE);
}

#[test]
fn records_count_toward_the_quota_until_their_stream_is_removed() {
    let (tenant, mut device) = tenant_with_stream(&Site::shared(), "");
    tenant.run(&format!("tenant set TENANT --max-bytes {}", 2 + 4 * SIZE)).ok();
    tenant.wait_for_changes();
    device.publish(&numbered(0, 4));
    assert!(device.ask(put("/ps/s/t", "4")).has("4.03").text().contains("stored bytes"));
    device.publish("elsewhere=1");
    assert_eq!((device.ask(get("/ps/s/t")).content(), device.records("/streams/log").len()), ("3".into(), 4));
    tenant.run("stream remove TENANT log --yes").ok();
    assert_eq!(stored(&tenant), 2);
    device.publish("s/t=4");
}

#[test]
fn a_long_backlog_goes_in_steps_and_a_removed_tenant_leaves_no_record() {
    let (tenant, _device) = tenant_with_stream(&Site::running(""), "--keep 1h --partitions 128");
    let sql = |statement: &str| tenant.site.sql("postgres", statement);
    sql("CREATE TABLE steps AS SELECT 0::int8 AS size LIMIT 0");
    sql("CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS
         $$BEGIN INSERT INTO steps VALUES (NEW.first - OLD.first); RETURN NEW; END$$");
    sql("CREATE TRIGGER note AFTER UPDATE OF first ON partitions FOR EACH ROW EXECUTE FUNCTION note()");
    sql("WITH added AS (
             INSERT INTO records SELECT id, n, CASE WHEN n < 12000 THEN 1 ELSE 1e15 END, 0, 10, 's/t', 'a', ''
             FROM partitions, generate_series(0, 17999) n WHERE id % 128 = 0),
         counted AS (UPDATE usage SET bytes = 180000)
         UPDATE partitions SET next = 18000, bytes = 180000, oldest = 1 WHERE id % 128 = 0");
    eventually("the old ones are gone", || stored(&tenant) == 60_000);
    assert_eq!(sql("SELECT size::text FROM steps"), ["5000", "5000", "2000"]);
    assert_eq!(tenant.run("get URL/streams/log?partition=0 --identity TENANT/a").ok().lines().count(), 6000);
    tenant.run("tenant remove TENANT --yes").ok();
    assert_eq!(sql("SELECT count(*)::text FROM records"), ["0"]);
}
