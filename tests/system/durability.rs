//! Nothing acknowledged is lost: not to a crash, and not to a database that goes away.

use std::sync::Arc;

use coap_lite::MessageType;
use nix::sys::signal::{Signal, kill};

use crate::support::*;

#[test]
fn after_kill_9_of_broker_and_database_every_acknowledged_link_and_value_is_there() {
    let site = Site::running("");
    let tenant = Tenant::on(&site);
    let mut device = tenant.device("a");
    device.ask(create("/ps", "<link>;ct=50;rt=x")).has("2.01");
    device.ask(put("/ps/short", "1").uint(MAX_AGE, 1)).has("2.01");
    device.ask(put("/ps/long", "1").uint(MAX_AGE, 1000)).has("2.01");
    device.ask(put("/ps/gone", "1")).has("2.01");
    device.ask(delete("/ps/gone")).has("2.02");
    let publish = |number: u16| {
        put(&format!("/ps/t/{}", number % 50), number.to_string()).token(&number.to_be_bytes()).non()
    };
    let mut acknowledged = [0; 50];
    for number in 0..1030 {
        device.send(publish(number));
        if number >= 30 {
            let response = device.receive();
            assert!(response.code().starts_with('2'));
            let answered = u16::from_be_bytes(response.0.get_token().try_into().unwrap());
            acknowledged[usize::from(answered % 50)] = answered;
        }
    }
    let database = postmaster(&site);
    site.crash();
    kill(database, Signal::SIGKILL).unwrap();
    sleep_ms(1000);
    site.start("");
    let mut device = tenant.dial("a").connect();
    for (topic, least) in acknowledged.into_iter().enumerate() {
        assert!(device.ask(get(&format!("/ps/t/{topic}"))).content().parse::<u16>().unwrap() >= least);
    }
    assert_eq!(device.ask(get("/ps")).content(), "</ps/link>;rt=x;ct=50,</ps/long>;ct=42,</ps/t>;ct=40");
    assert!(device.ask(get("/ps/long")).number(MAX_AGE).unwrap() < 1000);
    eventually("usage is what is stored", || {
        site.sql("postgres", "SELECT (topics, bytes)::text FROM usage")
            == site.sql("postgres", "SELECT (count(*), sum(length(payload)))::text FROM topics")
    });
}

#[test]
fn a_private_database_that_dies_is_started_again() {
    let site = Site::running("");
    let mut device = Tenant::on(&site).device("a");
    device.ask(put("/ps/t", "1")).has("2.01");
    kill(postmaster(&site), Signal::SIGKILL).unwrap();
    site.expect_log(&["the database is back"]);
    device.ask(put("/ps/t", "2")).has("2.04");
}

/// Starts a broker on a proxied database, with a device that has published `before` on `t`.
fn broker_behind_proxy() -> (ProxiedDatabase, Tenant, Device) {
    let database = ProxiedDatabase::new();
    let site = Arc::new(database.site());
    site.start("");
    let tenant = Tenant::on(&site);
    let mut device = tenant.device("a");
    device.ask(put("/ps/t", "before")).has("2.01");
    (database, tenant, device)
}

#[test]
fn with_the_database_away_a_publish_gets_5_03_and_cached_reads_and_policy_need_no_sql() {
    for outage in [ProxyMode::Reset, ProxyMode::Stall] {
        let (database, tenant, mut device) = broker_behind_proxy();
        database.set(outage);
        for request in [put("/ps/u", "refused"), get("/ps/uncached"), get("/ps")] {
            assert!(device.ask(request).has("5.03").number(MAX_AGE).is_some());
        }
        assert_eq!(device.ask(observe("/ps/t")).content(), "before");
        device.ask(get("/ps/$forbidden")).has("4.01");
        assert!(tenant.dial("a").refused().contains("internal error"));
        assert_eq!(
            (tenant.site.http("GET", "/healthz").status, tenant.site.http("GET", "/readyz").status),
            (200, 503)
        );
        database.set(ProxyMode::Forward);
        eventually("the broker recovers", || device.ask(put("/ps/t", "after")).code() == "2.04");
        assert_eq!(device.notified().content(), "after");
        assert_eq!(tenant.site.http("GET", "/readyz").status, 200);
    }
}

#[test]
fn no_2_04_comes_before_the_commit_and_a_slow_one_is_a_separate_response() {
    let (database, _tenant, mut device) = broker_behind_proxy();
    database.set(ProxyMode::Stall);
    device.send(put("/ps/t", "slow"));
    assert!(device.receive().has("0.00").is(MessageType::Acknowledgement));
    assert_eq!(database.sql("SELECT convert_from(payload, 'UTF8') FROM topics"), ["before"]);
    assert_eq!(device.ask(get("/ps/t")).content(), "before");
    database.set(ProxyMode::Forward);
    assert!(device.notified().has("2.04").is(MessageType::Confirmable));
}

#[test]
fn a_commit_whose_answer_was_lost_still_reaches_readers_and_subscribers() {
    let (database, tenant, mut device) = broker_behind_proxy();
    let mut observer = tenant.device("b");
    observer.ask(observe("/ps/t")).has("2.05");
    // The trigger delays the commit, so that the proxy can pass the request on and then hold back the
    // response.
    database.sql("CREATE FUNCTION linger() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(0.5); RETURN new; END'");
    database.sql("CREATE TRIGGER linger BEFORE UPDATE ON topics FOR EACH ROW EXECUTE FUNCTION linger()");
    device.send(put("/ps/t", "in doubt").non());
    let lingering =
        "SELECT 'yes' FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'PgSleep'";
    eventually("the publish is under way", || !database.sql(lingering).is_empty());
    database.set(ProxyMode::StallResponses);
    device.receive().has("5.03");
    database.set(ProxyMode::Forward);
    assert_eq!(observer.notified().content(), "in doubt");
    assert_eq!(device.ask(get("/ps/t")).content(), "in doubt");
}

#[test]
fn a_cache_too_small_for_anything_changes_no_answer() {
    let tenant = Tenant::on(&Site::running("--cache-size 1"));
    let mut device = tenant.device("a");
    device.ask(put("/ps/t", "1")).has("2.01");
    assert_eq!(device.ask(observe("/ps/t")).content(), "1");
    device.ask(put("/ps/t", "2")).has("2.04");
    assert_eq!(device.notified().content(), "2");
    assert_eq!(device.ask(get("/ps/t")).content(), "2");
    assert_eq!(tenant.site.metric("cache_bytes"), 0);
}
