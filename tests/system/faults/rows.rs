//! One row that PostgreSQL refuses or cannot lock fails no other.

use std::{collections::BTreeMap, thread};

use crate::support::*;

/// Sends all requests while the database is frozen, so that they meet in one group commit. Returns their
/// response codes, in the order of the requests.
fn send_in_one_batch(site: &Site, requests: &mut [(&mut Device, Vec<Message>)]) -> Vec<String> {
    let frozen = FrozenDatabase::new(site);
    for (device, requests) in &mut *requests {
        // This publish occupies the commit that hangs, so the requests queue up behind it.
        device.send(put("/ps/first", "").token(b"first").non());
        device.expect_quiet();
        for (index, request) in (0u8..).zip(&*requests) {
            device.send(request.clone().token(&[index]).non());
        }
        device.expect_quiet();
    }
    drop(frozen);
    let codes = requests.iter_mut().flat_map(|(device, requests)| {
        let answers = (0..=requests.len()).map(|_| device.receive());
        let codes: BTreeMap<_, _> =
            answers.map(|answer| (answer.0.get_token().to_vec(), answer.code())).collect();
        codes.into_values().take(requests.len())
    });
    codes.collect()
}

fn values(site: &Site) -> Vec<String> {
    let query = "SELECT path || '=' || convert_from(payload, 'UTF8') FROM topics WHERE path <> 'first' ORDER BY tenant_id, path";
    site.sql("postgres", query)
}

#[test]
fn a_row_that_is_refused_fails_no_other_in_its_batch_and_stays_out_of_the_log() {
    let site = Site::running("");
    let [mut one, mut other] = [Tenant::on(&site), Tenant::on(&site)].map(|tenant| tenant.device("a"));
    site.sql("postgres", "ALTER TABLE topics ADD CONSTRAINT taste CHECK (payload <> 'poison')");
    let batch = |values: [&str; 4]| {
        ["/ps/a", "/ps/b", "/ps/c", "/ps/d"]
            .iter()
            .zip(values)
            .map(|(path, value)| put(path, value))
            .collect()
    };

    let codes = send_in_one_batch(
        &site,
        &mut [(&mut one, batch(["1", "poison", "1", "1"])), (&mut other, batch(["1"; 4]))],
    );
    assert_eq!(codes.join(" "), "2.01 5.03 2.01 2.01 2.01 2.01 2.01 2.01");
    assert_eq!(values(&site).join(" "), "a=1 c=1 d=1 a=1 b=1 c=1 d=1");

    let codes = send_in_one_batch(
        &site,
        &mut [(&mut one, batch(["2"; 4])), (&mut other, batch(["2", "2", "poison", "2"]))],
    );
    assert_eq!(codes.join(" "), "2.04 2.01 2.04 2.04 2.04 2.04 5.03 2.04");
    assert_eq!(values(&site).join(" "), "a=2 b=2 c=2 d=2 a=2 b=2 c=1 d=2");
    assert_eq!(other.ask(get("/ps/c")).content(), "1");

    site.expect_log(&["has refused a write to \"b\"", "taste"]);
    assert!(!site.log().contains("poison") && !site.log().contains("706f69736f6e"));
    assert_eq!(site.http("GET", "/readyz").status, 200);
}

#[test]
fn a_row_that_someone_else_has_locked_holds_up_no_other() {
    let site = Site::running("");
    let mut device = Tenant::on(&site).device("a");
    for path in ["/ps/first", "/ps/held", "/ps/free"] {
        device.ask(put(path, "1")).has("2.01");
    }
    let hold = "DO $$BEGIN PERFORM FROM topics WHERE path = 'held' FOR UPDATE; PERFORM pg_sleep(60);
                EXCEPTION WHEN query_canceled THEN END$$";
    let holder = "FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
    thread::scope(|scope| {
        scope.spawn(|| site.sql("postgres", hold));
        eventually("the lock is held", || !site.sql("postgres", &format!("SELECT '' {holder}")).is_empty());
        let codes =
            send_in_one_batch(&site, &mut [(&mut device, vec![put("/ps/held", "2"), put("/ps/free", "2")])]);
        site.sql("postgres", &format!("SELECT pg_cancel_backend(pid)::text {holder}"));
        assert_eq!(codes, ["5.03", "2.04"]);
    });
    assert_eq!(values(&site), ["free=2", "held=1"]);
    device.ask(put("/ps/held", "3")).has("2.04");
}

#[test]
fn an_expired_topic_that_cannot_be_removed_keeps_no_other_tenants_topics_alive() {
    let site = Site::running("");
    let [mut one, mut other] = [Tenant::on(&site), Tenant::on(&site)].map(|tenant| tenant.device("a"));
    site.sql(
        "postgres",
        "CREATE FUNCTION fail() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE data_corrupted; END'",
    );
    let trigger = "BEFORE DELETE ON topics FOR EACH ROW WHEN (old.path = 'stuck') EXECUTE FUNCTION fail()";
    site.sql("postgres", &format!("CREATE TRIGGER fail {trigger}"));
    one.ask(create("/ps", "<stuck>;ct=0").uint(MAX_AGE, 1)).has("2.01");
    other.ask(create("/ps", "<short>;ct=0").uint(MAX_AGE, 1)).has("2.01");
    eventually("only the one is left", || values(&site) == ["stuck="]);
    one.ask(put("/ps/more", "1")).has("2.01");
}

/// Updates that touch no index keep the table and its indexes from growing under a steady load.
#[test]
fn a_publish_adds_no_index_entry_with_or_without_a_lifetime() {
    let site = Site::running("");
    let mut device = Tenant::on(&site).device("a");
    let requests = [put("/ps/plain", [0; 64]), put("/ps/timed", [0; 64]).uint(MAX_AGE, 1000)];
    let size = || site.sql("postgres", "SELECT pg_indexes_size('topics')::text");
    for request in &requests {
        device.ask(request.clone()).has("2.01");
    }
    let before = size();
    for request in requests.iter().cycle().take(2000) {
        device.ask(request.clone()).has("2.04");
    }
    assert_eq!(size(), before);
}

#[test]
fn a_row_that_cannot_be_read_back_makes_no_other_publish_count_twice() {
    let site = Site::running("");
    let mut device = Tenant::on(&site).device("a");
    let batch = |value| ["/ps/a", "/ps/b", "/ps/c"].map(|path| put(path, value)).to_vec();
    send_in_one_batch(&site, &mut [(&mut device, batch("1"))]);
    site.sql(
        "postgres",
        r#"UPDATE topics SET settings = '{"staged": false, "max_subscribers": "x"}' WHERE path = 'b'"#,
    );
    assert_eq!(send_in_one_batch(&site, &mut [(&mut device, batch("2"))]), ["2.04"; 3]);
    assert_eq!(site.sql("postgres", "SELECT version::text FROM topics WHERE payload = '2'"), ["2"; 3]);
    device.ask(get("/ps/b")).has("5.03");
}
