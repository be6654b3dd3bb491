//! A network that loses, reorders and repeats datagrams.

use std::{
    sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use crate::support::*;

/// The last value that is published.
const LAST: u32 = 150;
/// On a slow machine the loss ends after this time. A notification's fourth transmission comes after 14 s or more, and
/// if that were lost too, the fifth would come later than a subscriber waits.
const MAX_LOSSY_TIME: Duration = Duration::from_secs(10);

/// Whether the NATs disturb their datagrams. They do not during the handshakes.
static IS_LOSSY: AtomicBool = AtomicBool::new(false);
static LOST_BY_SUBSCRIBERS: AtomicU32 = AtomicU32::new(0);

/// Returns a NAT that, in each direction, drops a fifth of the datagrams, repeats a tenth and reorders a
/// tenth.
fn lossy_nat(site: &Site, seed: u64) -> Nat {
    let mut directions = [0, 1].map(|direction| (fastrand::Rng::with_seed(seed * 2 + direction), None));
    Nat::with_filter(site.address(), move |direction, datagram| {
        let (random, held) = &mut directions[direction as usize];
        let mut passed = match random.u8(..10) {
            _ if !IS_LOSSY.load(Relaxed) => vec![datagram],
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

/// Sends `request` again whenever nothing has arrived for a moment, and returns its response.
fn ask_with_retransmissions(device: &mut Device, request: Message) -> Message {
    let sent = device.send(request);
    let deadline = Instant::now() + TIMEOUT;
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
    let nats: Vec<_> = (0..9).map(|seed| lossy_nat(&tenant.site, seed)).collect();
    let mut devices = vec![];
    for (number, nat) in nats.iter().enumerate() {
        devices.push(tenant.enroll(&format!("d{number}"), "").via(nat.address).connect());
    }
    let mut publisher = devices.pop().unwrap();
    publisher.ask(put("/ps/t", "0")).has("2.01");
    for device in &mut devices {
        device.ask(observe("/ps/t")).has("2.05");
    }
    IS_LOSSY.store(true, Relaxed);
    let began = Instant::now();
    thread::scope(|scope| {
        for device in &mut devices {
            scope.spawn(|| {
                let mut received = Vec::<(u32, u32)>::new();
                while received.last().is_none_or(|(_, value)| *value != LAST) {
                    let notification = device.notified();
                    received.push((
                        notification.number(OBSERVE).unwrap(),
                        notification.content().parse().unwrap(),
                    ));
                }
                received.sort_unstable();
                assert!(
                    received.is_sorted_by_key(|(_, value)| value),
                    "an older value looks newer: {received:?}"
                );
            });
        }
        for value in 1..=LAST {
            if began.elapsed() > MAX_LOSSY_TIME && LOST_BY_SUBSCRIBERS.load(Relaxed) >= 8 {
                IS_LOSSY.store(false, Relaxed);
            }
            ask_with_retransmissions(
                &mut publisher,
                put("/ps/t", value.to_string()).token(&value.to_be_bytes()),
            )
            .has("2.04");
        }
        // A lost notification costs seconds of real time, so the loss ends here. The simulator tests loss
        // that never ends.
        IS_LOSSY.store(false, Relaxed);
    });
    assert!(LOST_BY_SUBSCRIBERS.load(Relaxed) >= 8);
    // The first publish and each later one count once, however often they came.
    let stored =
        tenant.site.sql("postgres", "SELECT version || ' ' || convert_from(payload, 'UTF8') FROM topics");
    assert_eq!(stored, [format!("{} {LAST}", LAST + 1)]);
    assert_eq!(tenant.site.metric("subscriptions"), 8);
}
