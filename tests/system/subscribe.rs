//! Subscribing and unsubscribing: each MUST of the draft, and slow or numerous observers.

use coap_lite::MessageType::{Acknowledgement, Confirmable, NonConfirmable, Reset};

use crate::support::*;

/// Returns a publisher that has set `/ps/t` to the text `0`, and a device that has not subscribed yet.
fn publisher_and_observer() -> (Tenant, Device, Device) {
    let tenant = Tenant::open();
    let mut publisher = tenant.device("a");
    let observer = tenant.device("b");
    publisher.ask(put("/ps/t", "0").uint(FORMAT, 0)).has("2.01");
    (tenant, publisher, observer)
}

#[test]
fn a_subscription_must_get_the_latest_value_and_every_subscriber_must_be_notified_of_each_publish() {
    let (tenant, mut publisher, observer) = publisher_and_observer();
    let mut observers =
        [observer, tenant.device("c")].map(|mut observer| (observer.ask(observe("/ps/t")), observer));
    for value in ["1", "1", "2"] {
        publisher.ask(put("/ps/t", value)).has("2.04");
        for (last, observer) in &mut observers {
            let next = observer.notified().has("2.05");
            assert!(next.is(Confirmable) && next.number(OBSERVE).unwrap() > last.number(OBSERVE).unwrap());
            assert_eq!(
                (next.0.get_token(), next.number(FORMAT), &*next.text()),
                (last.0.get_token(), Some(0), value)
            );
            assert_ne!(next.etag(), last.etag());
            *last = next;
        }
    }
}

#[test]
fn a_subscription_must_be_4_15_for_another_format_and_must_be_4_04_without_a_topic() {
    let (_tenant, mut publisher, mut observer) = publisher_and_observer();
    assert_eq!(observer.ask(observe("/ps/t").uint(ACCEPT, 50)).has("4.15").number(OBSERVE), None);
    assert_eq!(observer.ask(observe("/ps/missing")).has("4.04").number(OBSERVE), None);
    publisher.ask(put("/ps/t", "1")).has("2.04");
    publisher.ask(put("/ps/missing", "1")).has("2.01");
    observer.expect_quiet();
}

#[test]
fn a_subscription_to_an_unpublished_topic_is_acknowledged_and_answered_by_the_first_publish() {
    let (_tenant, mut publisher, mut observer) = publisher_and_observer();
    publisher.ask(create("/ps", "<new>;ct=0")).has("2.01");
    let sent = observer.send(observe("/ps/new"));
    assert!(observer.receive().has("0.00").is(Acknowledgement));
    observer.expect_quiet();
    publisher.ask(put("/ps/new", "first")).has("2.04");
    let answer = observer.notified();
    assert!(answer.0.get_token() == sent.0.get_token() && answer.number(OBSERVE).is_some());
    assert_eq!(answer.content(), "first");
}

#[test]
fn unsubscribing_must_work_by_observe_1_and_by_reset() {
    let (_tenant, mut publisher, mut observer) = publisher_and_observer();
    observer.ask(observe("/ps/t").token(b"x")).has("2.05");
    let cancelled = observer.ask(get("/ps/t").uint(OBSERVE, 1).token(b"x"));
    assert_eq!((cancelled.number(OBSERVE), &*cancelled.content()), (None, "0"));
    for kind in [Confirmable, NonConfirmable] {
        publisher.ask(put("/ps/t", "unheard")).has("2.04");
        observer.expect_quiet();
        observer.ask(observe("/ps/t")).has("2.05");
        publisher.ask(put("/ps/t", "rejected").kind(kind)).has("2.04");
        let id = observer.receive().0.header.message_id;
        observer.send_bytes(&empty(Reset, id).bytes());
        observer.expect_quiet();
    }
    publisher.ask(put("/ps/t", "unheard")).has("2.04");
    observer.expect_quiet();
}

#[test]
fn unsubscribing_where_there_is_no_value_is_2_07() {
    let (_tenant, mut publisher, mut observer) = publisher_and_observer();
    publisher.ask(create("/ps", "<new>;ct=0")).has("2.01");
    observer.send(observe("/ps/new").token(b"x"));
    observer.receive().has("0.00");
    observer.ask(get("/ps/new").uint(OBSERVE, 1).token(b"x")).has("2.07");
    publisher.ask(put("/ps/new", "1")).has("2.04");
    observer.expect_quiet();
}

#[test]
fn an_empty_token_registers_notifies_and_cancels() {
    let (_tenant, mut publisher, mut observer) = publisher_and_observer();
    assert!(observer.ask(observe("/ps/t").token(&[])).number(OBSERVE).is_some());
    publisher.ask(put("/ps/t", "1")).has("2.04");
    assert_eq!(observer.notified().content(), "1");
    observer.ask(get("/ps/t").uint(OBSERVE, 1).token(&[])).has("2.05");
    publisher.ask(put("/ps/t", "2")).has("2.04");
    observer.expect_quiet();
}

#[test]
fn registering_a_token_again_replaces_its_observation_and_the_numbers_go_on_rising() {
    let (_tenant, mut publisher, mut observer) = publisher_and_observer();
    publisher.ask(put("/ps/other", "0")).has("2.01");
    let numbers = ["other", "t", "t"]
        .map(|topic| observer.ask(observe(&format!("/ps/{topic}")).token(b"x")).number(OBSERVE));
    assert!(numbers[0] < numbers[1] && numbers[1] < numbers[2]);
    publisher.ask(put("/ps/other", "no")).has("2.04");
    publisher.ask(put("/ps/t", "once")).has("2.04");
    assert_eq!(observer.notified().content(), "once");
    observer.expect_quiet();
}

#[test]
fn a_non_publish_gives_non_notifications_with_a_periodic_con() {
    let (_tenant, mut publisher, mut observer) = publisher_and_observer();
    observer.ask(observe("/ps/t")).has("2.05");
    let confirmable = (1..=40).filter(|number| {
        assert!(publisher.ask(put("/ps/t", number.to_string()).non()).has("2.04").is(NonConfirmable));
        observer.notified().is(Confirmable)
    });
    assert_eq!(confirmable.collect::<Vec<_>>(), [16, 32]);
}

#[test]
fn a_subscriber_that_keeps_up_gets_every_value_in_order_and_one_that_does_not_ends_on_the_newest() {
    let (tenant, mut publisher, mut quick) = publisher_and_observer();
    let mut slow = tenant.device("c");
    quick.ask(observe("/ps/t")).has("2.05");
    slow.ask(observe("/ps/t")).has("2.05");
    let values: Vec<String> = (1..=1500).map(|number| format!("{number:01000}")).collect();
    for batch in values.chunks(30) {
        for value in batch {
            publisher.send(put("/ps/t", value));
        }
        for value in batch {
            assert_eq!(quick.notified().content(), *value);
        }
        while publisher.receive_within(std::time::Duration::ZERO).is_some() {}
    }
    let mut received = vec![];
    while received.last() != values.last() {
        received.push(slow.notified().content());
    }
    assert!(received.is_sorted() && received.len() < 1000, "{}", received.len());
}

#[test]
fn a_thousand_observers_acknowledge_at_once_and_none_needs_a_retransmission() {
    let limit = nix::sys::resource::Resource::RLIMIT_NOFILE;
    let (_, hard_limit) = nix::sys::resource::getrlimit(limit).unwrap();
    nix::sys::resource::setrlimit(limit, hard_limit.min(65_536), hard_limit).unwrap();
    let site = Site::running("");
    let tenant = Tenant::on(&site);
    tenant.run("tenant set TENANT --max-device-sessions 0").ok();
    let mut publisher = tenant.device("a");
    let dial = tenant.enroll("b", "--psk");
    publisher.ask(put("/ps/t", "0")).has("2.01");
    let mut observers: Vec<Device> = (0..1000).map(|_| dial.connect()).collect();
    for observer in &mut observers {
        observer.ask(observe("/ps/t")).has("2.05");
    }
    for round in ["1", "2", "3"] {
        let received = site.metric("datagrams_received_total");
        publisher.ask(put("/ps/t", round)).has("2.04");
        for observer in &mut observers {
            assert_eq!(observer.notified().content(), round);
        }
        eventually("every acknowledgement is read", || {
            site.metric("datagrams_received_total") == received + 1001
        });
    }
}
