//! Subscribe and unsubscribe, with each MUST of the draft and what observers meet in the field.

use coap_lite::MessageType::{Acknowledgement, Confirmable, NonConfirmable, Reset};

use crate::support::*;

/// A publisher, and a device that is to watch `/ps/t`, which holds `0` as text.
fn pair() -> (Tenant, Device, Device) {
    let tenant = Tenant::open();
    let mut publisher = tenant.device("a");
    let watcher = tenant.device("b");
    publisher.ask(put("/ps/t", "0").uint(FORMAT, 0)).has("2.01");
    (tenant, publisher, watcher)
}

#[test]
fn a_subscription_must_get_the_latest_value_and_every_subscriber_must_be_notified_of_each_publish() {
    let (tenant, mut publisher, watcher) = pair();
    let mut watchers =
        [watcher, tenant.device("c")].map(|mut watcher| (watcher.ask(observe("/ps/t")), watcher));
    for value in ["1", "1", "2"] {
        publisher.ask(put("/ps/t", value)).has("2.04");
        for (last, watcher) in &mut watchers {
            let next = watcher.notified().has("2.05");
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
    let (_tenant, mut publisher, mut watcher) = pair();
    assert_eq!(watcher.ask(observe("/ps/t").uint(ACCEPT, 50)).has("4.15").number(OBSERVE), None);
    assert_eq!(watcher.ask(observe("/ps/missing")).has("4.04").number(OBSERVE), None);
    publisher.ask(put("/ps/t", "1")).has("2.04");
    publisher.ask(put("/ps/missing", "1")).has("2.01");
    watcher.quiet();
}

#[test]
fn a_subscription_to_an_unpublished_topic_is_acknowledged_and_answered_by_the_first_publish() {
    let (_tenant, mut publisher, mut watcher) = pair();
    publisher.ask(create("/ps", "<new>;ct=0")).has("2.01");
    let sent = watcher.send(observe("/ps/new"));
    assert!(watcher.receive().has("0.00").is(Acknowledgement));
    watcher.quiet();
    publisher.ask(put("/ps/new", "first")).has("2.04");
    let answer = watcher.notified();
    assert!(answer.0.get_token() == sent.0.get_token() && answer.number(OBSERVE).is_some());
    assert_eq!(answer.content(), "first");
}

#[test]
fn unsubscribing_must_work_by_observe_1_and_by_reset() {
    let (_tenant, mut publisher, mut watcher) = pair();
    watcher.ask(observe("/ps/t").token(b"x")).has("2.05");
    let cancelled = watcher.ask(get("/ps/t").uint(OBSERVE, 1).token(b"x"));
    assert_eq!((cancelled.number(OBSERVE), &*cancelled.content()), (None, "0"));
    for kind in [Confirmable, NonConfirmable] {
        publisher.ask(put("/ps/t", "unheard")).has("2.04");
        watcher.quiet();
        watcher.ask(observe("/ps/t")).has("2.05");
        publisher.ask(put("/ps/t", "rejected").kind(kind)).has("2.04");
        let id = watcher.receive().0.header.message_id;
        watcher.send_bytes(&empty(Reset, id).bytes());
        watcher.quiet();
    }
    publisher.ask(put("/ps/t", "unheard")).has("2.04");
    watcher.quiet();
}

#[test]
fn unsubscribing_where_there_is_no_value_is_2_07() {
    let (_tenant, mut publisher, mut watcher) = pair();
    publisher.ask(create("/ps", "<new>;ct=0")).has("2.01");
    watcher.send(observe("/ps/new").token(b"x"));
    watcher.receive().has("0.00");
    watcher.ask(get("/ps/new").uint(OBSERVE, 1).token(b"x")).has("2.07");
    publisher.ask(put("/ps/new", "1")).has("2.04");
    watcher.quiet();
}

#[test]
fn an_empty_token_registers_notifies_and_cancels() {
    let (_tenant, mut publisher, mut watcher) = pair();
    assert!(watcher.ask(observe("/ps/t").token(&[])).number(OBSERVE).is_some());
    publisher.ask(put("/ps/t", "1")).has("2.04");
    assert_eq!(watcher.notified().content(), "1");
    watcher.ask(get("/ps/t").uint(OBSERVE, 1).token(&[])).has("2.05");
    publisher.ask(put("/ps/t", "2")).has("2.04");
    watcher.quiet();
}

#[test]
fn registering_a_token_again_replaces_its_observation_and_the_numbers_go_on_rising() {
    let (_tenant, mut publisher, mut watcher) = pair();
    publisher.ask(put("/ps/other", "0")).has("2.01");
    let numbers = ["other", "t", "t"]
        .map(|topic| watcher.ask(observe(&format!("/ps/{topic}")).token(b"x")).number(OBSERVE));
    assert!(numbers[0] < numbers[1] && numbers[1] < numbers[2]);
    publisher.ask(put("/ps/other", "no")).has("2.04");
    publisher.ask(put("/ps/t", "once")).has("2.04");
    assert_eq!(watcher.notified().content(), "once");
    watcher.quiet();
}

#[test]
fn a_non_publish_gives_non_notifications_with_a_periodic_con() {
    let (_tenant, mut publisher, mut watcher) = pair();
    watcher.ask(observe("/ps/t")).has("2.05");
    let confirmable = (1..=40).filter(|number| {
        assert!(publisher.ask(put("/ps/t", number.to_string()).non()).has("2.04").is(NonConfirmable));
        watcher.notified().is(Confirmable)
    });
    assert_eq!(confirmable.collect::<Vec<_>>(), [16, 32]);
}

#[test]
fn a_subscriber_that_keeps_up_gets_every_value_in_order_and_one_that_does_not_ends_on_the_newest() {
    let (tenant, mut publisher, mut quick) = pair();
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
    let mut heard = vec![];
    while heard.last() != values.last() {
        heard.push(slow.notified().content());
    }
    assert!(heard.is_sorted() && heard.len() < 1000, "{}", heard.len());
}

#[test]
fn a_thousand_observers_acknowledge_at_once_and_none_needs_a_retransmission() {
    let limit = nix::sys::resource::Resource::RLIMIT_NOFILE;
    let (_, most) = nix::sys::resource::getrlimit(limit).unwrap();
    nix::sys::resource::setrlimit(limit, most.min(65_536), most).unwrap();
    let site = Site::running("");
    let tenant = Tenant::on(&site);
    tenant.run("tenant set TENANT --max-device-sessions 0").ok();
    let mut publisher = tenant.device("a");
    let dial = tenant.enroll("b", "--psk");
    publisher.ask(put("/ps/t", "0")).has("2.01");
    let mut watchers: Vec<Device> = (0..1000).map(|_| dial.connect()).collect();
    for watcher in &mut watchers {
        watcher.ask(observe("/ps/t")).has("2.05");
    }
    for round in ["1", "2", "3"] {
        let received = site.metric("datagrams_received_total");
        publisher.ask(put("/ps/t", round)).has("2.04");
        for watcher in &mut watchers {
            assert_eq!(watcher.notified().content(), round);
        }
        eventually("every acknowledgement is read", || {
            site.metric("datagrams_received_total") == received + 1001
        });
    }
}
