//! Max-Age as the lifetime of topics and values.

use crate::support::*;

#[test]
fn a_read_and_a_subscription_must_carry_the_remaining_time() {
    let tenant = Tenant::open();
    let mut device = tenant.device("a");
    device.ask(put("/ps/t", "1").uint(MAX_AGE, 1000)).has("2.01");
    sleep_ms(1100);
    for request in [get("/ps/t"), observe("/ps/t")] {
        assert!((900..1000).contains(&device.ask(request).has("2.05").number(MAX_AGE).unwrap()));
    }
}

#[test]
fn notifications_must_carry_the_publish_max_age_or_else_the_last_one_set() {
    let tenant = Tenant::open();
    let mut publisher = tenant.device("a");
    let mut observer = tenant.device("b");
    publisher.ask(create("/ps", "<t>;ct=0").uint(MAX_AGE, 500)).has("2.01");
    observer.send(observe("/ps/t"));
    observer.receive().has("0.00");
    for (sent, expected) in
        [(None, 500), (Some(700), 700), (Some(700), 700), (None, 700), (Some(0), 0), (None, 700)]
    {
        let mut request = put("/ps/t", "x");
        if let Some(max_age) = sent {
            request = request.uint(MAX_AGE, max_age);
        }
        publisher.ask(request).has("2.04");
        assert_eq!(observer.notified().has("2.05").number(MAX_AGE), Some(expected));
    }
}

#[test]
fn a_publish_and_a_create_must_each_refresh_the_lifetime() {
    let tenant = Tenant::open();
    let mut device = tenant.device("a");
    for refresh in [put("/ps/t", "2"), put("/ps/t", "2").uint(MAX_AGE, 1000), create("/ps", "<t>;ct=0")] {
        device.ask(create("/ps", "<t>;ct=0").uint(MAX_AGE, 1000)).has("2.01");
        device.ask(put("/ps/t", "1")).has("2.04");
        sleep_ms(2000);
        let before = device.ask(get("/ps/t")).number(MAX_AGE).unwrap();
        device.ask(refresh);
        assert!(device.ask(get("/ps/t")).number(MAX_AGE).unwrap() > before);
    }
}

#[test]
fn an_expired_topic_must_be_4_04_and_its_subscribers_are_told() {
    let tenant = Tenant::open();
    let mut publisher = tenant.device("a");
    let mut observer = tenant.device("b");
    publisher.ask(put("/ps/p/t", "1")).has("2.01");
    observer.ask(observe("/ps/p/t")).has("2.05");
    publisher.ask(put("/ps/p/t", "2").uint(MAX_AGE, 1)).has("2.04");
    observer.notified().has("2.05");
    observer.notified().has("4.04");
    observer.ask(get("/ps/p/t")).has("4.04");
    observer.ask(observe("/ps/p/t")).has("4.04");
    // The publish created the parent implicitly, so the parent has no lifetime.
    assert_eq!(observer.list("/ps?ct=*"), ["/ps/p"]);
    publisher.ask(put("/ps/p/t", "3").uint(FORMAT, 50)).has("2.01");
}

#[test]
fn max_age_0_on_create_is_for_ever_and_on_publish_is_relayed_and_not_kept() {
    let tenant = Tenant::open();
    let mut publisher = tenant.device("a");
    let mut observer = tenant.device("b");
    publisher.ask(create("/ps", "<t>;ct=0").uint(MAX_AGE, 500)).has("2.01");
    publisher.ask(create("/ps", "<t>;ct=0").uint(MAX_AGE, 0)).has("2.01");
    publisher.ask(put("/ps/t", "kept")).has("2.04");
    assert_eq!(observer.ask(observe("/ps/t")).has("2.05").number(MAX_AGE), None);
    publisher.ask(put("/ps/t", "passing").uint(MAX_AGE, 0)).has("2.04");
    assert_eq!(observer.notified().content(), "passing");
    publisher.ask(get("/ps/t")).has("4.04");
    assert_eq!(publisher.list("/ps"), ["/ps/t"]);
}

#[test]
fn without_the_remove_right_a_short_max_age_ends_only_the_value() {
    let tenant = Tenant::open();
    tenant.apply_policy(&allow("any", "create publish read subscribe discover", "#"));
    let mut device = tenant.device("a");
    device.ask(put("/ps/t", "1").uint(FORMAT, 0)).has("2.01");
    device.ask(create("/ps", "<t>;ct=0").uint(MAX_AGE, 1)).has("4.01");
    for _ in 0..2 {
        device.ask(put("/ps/t", "2").uint(MAX_AGE, 1)).has("2.04");
    }
    sleep_ms(1600);
    device.ask(get("/ps/t")).has("4.04");
    device.ask(observe("/ps/t")).has("4.04");
    assert_eq!(device.list("/ps"), ["/ps/t"]);
    device.ask(put("/ps/t", "3")).has("2.04");
    // The short Max-Age applied to that one value, and the next value does not inherit it.
    assert_eq!(device.ask(get("/ps/t")).has("2.05").number(MAX_AGE), None);
}

#[test]
fn a_parent_outlives_its_time_for_as_long_as_it_has_children() {
    let tenant = Tenant::open();
    let mut device = tenant.device("a");
    device.ask(put("/ps/p/t", "1")).has("2.01");
    device.ask(create("/ps", "<p>;ct=40").uint(MAX_AGE, 1)).has("2.01");
    sleep_ms(1600);
    assert_eq!(device.list("/ps?ct=*"), ["/ps/p", "/ps/p/t"]);
    device.ask(delete("/ps/p/t")).has("2.02");
    eventually("the parent expires", || device.ask(get("/ps/p")).code() == "4.04");
}

#[test]
fn a_topic_that_publishes_keep_alive_outlives_its_first_end_and_ends_after_the_last() {
    let tenant = Tenant::on(&Site::running("--cache-size 1"));
    let mut device = tenant.device("a");
    device.ask(put("/ps/t", "1").uint(MAX_AGE, 3)).has("2.01");
    let stored = || tenant.site.sql("postgres", "SELECT expires::text FROM topics");
    let first = stored();
    eventually("its first end has passed", || {
        device.ask(put("/ps/t", "2")).has("2.04");
        stored() != first
    });
    assert_eq!(device.list("/ps"), ["/ps/t"]);
    assert_eq!(device.ask(observe("/ps/t")).content(), "2");
    device.notified().has("4.04");
    assert!(stored().is_empty());
}
