//! A network that loses, reorders and repeats datagrams.

use std::{
    sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use crate::support::*;

const LAST: u32 = 150;

static BAD_WEATHER: AtomicBool = AtomicBool::new(false);
static LOST_BY_SUBSCRIBERS: AtomicU32 = AtomicU32::new(0);

/// Each way, it loses a fifth, repeats a tenth, and lets a tenth be overtaken.
fn nat(site: &Site, seed: u64) -> Nat {
    let mut ways = [0, 1].map(|way| (fastrand::Rng::with_seed(seed * 2 + way), None));
    Nat::meddling(site.address(), move |way, datagram| {
        let (random, held) = &mut ways[way as usize];
        let mut passed = match random.u8(..10) {
            _ if !BAD_WEATHER.load(Relaxed) => vec![datagram],
            0 | 1 => {
                LOST_BY_SUBSCRIBERS.fetch_add((seed < 8).into(), Relaxed);
                return vec![];
            }
            2 => vec![datagram.clone(), datagram],
            3 if held.is_none() => {
                *held = Some(datagram);
                return vec![];
            }
            _ => vec![datagram],
        };
        passed.extend(held.take());
        passed
    })
}

/// Sends it until it is answered, as a device in a hurry would.
fn insist(device: &mut Device, request: Message) -> Message {
    let sent = device.send(request);
    let deadline = Instant::now() + PATIENCE;
    loop {
        assert!(Instant::now() < deadline, "no answer came");
        match device.receive_within(Duration::from_millis(10)).map(|answer| device.acknowledge(answer)) {
            Some(answer) if answer.0.get_token() == sent.0.get_token() => return answer,
            Some(_) => {}
            None => device.send_bytes(&sent.bytes()),
        }
    }
}

#[test]
fn after_20_percent_loss_with_reordering_and_duplicates_every_subscriber_has_the_newest_value() {
    let tenant = Tenant::on(&Site::running(""));
    let nats: Vec<_> = (0..9).map(|seed| nat(&tenant.site, seed)).collect();
    let connect =
        |(number, nat): (usize, &Nat)| tenant.enroll(&format!("d{number}"), "").via(nat.address).connect();
    let mut devices: Vec<_> = nats.iter().enumerate().map(connect).collect();
    let mut publisher = devices.pop().unwrap();
    publisher.ask(put("/ps/t", "0")).has("2.01");
    for device in &mut devices {
        device.ask(observe("/ps/t")).has("2.05");
    }
    BAD_WEATHER.store(true, Relaxed);
    thread::scope(|scope| {
        for device in &mut devices {
            scope.spawn(|| {
                let mut heard = Vec::<(u32, u32)>::new();
                while heard.last().is_none_or(|(_, value)| *value != LAST) {
                    let notification = device.notified();
                    heard.push((
                        notification.number(OBSERVE).unwrap(),
                        notification.content().parse().unwrap(),
                    ));
                }
                heard.sort_unstable();
                assert!(heard.is_sorted_by_key(|(_, value)| value), "an older value looks newer: {heard:?}");
            });
        }
        for value in 1..=LAST {
            insist(&mut publisher, put("/ps/t", value.to_string()).token(&value.to_be_bytes())).has("2.04");
        }
        // Each loss costs seconds here. Loss that never ends is tested on the simulated network.
        BAD_WEATHER.store(false, Relaxed);
    });
    assert!(LOST_BY_SUBSCRIBERS.load(Relaxed) >= 8);
    // The first publish and each later one count once, however often they came.
    let stored =
        tenant.site.sql("postgres", "SELECT version || ' ' || convert_from(payload, 'UTF8') FROM topics");
    assert_eq!(stored, [format!("{} {LAST}", LAST + 1)]);
    assert_eq!(tenant.site.metric("subscriptions"), 8);
}
