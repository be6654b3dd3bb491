//! Subscribers on a path that never stops losing, repeating and reordering.

use super::*;
use crate::coap::is_newer;

/// Loses a fifth of `sent`, duplicates a tenth, and shuffles what is left.
pub fn lose_and_reorder<T: Clone>(random: &mut fastrand::Rng, sent: Vec<T>) -> Vec<T> {
    let copies = |each| vec![each; [0, 0, 2].get(random.usize(..10)).copied().unwrap_or(1)];
    let mut arrived: Vec<T> = sent.into_iter().flat_map(copies).collect();
    random.shuffle(&mut arrived);
    arrived
}

#[test]
fn under_lasting_loss_every_subscriber_that_pings_now_and_then_ends_on_the_newest_value() {
    let (mut world, mut random) = (World::new(), fastrand::Rng::with_seed(1));
    let mut publisher = world.connect(route(1, 1));
    publisher.ask(&mut world, request(Code::PUT, "t", &[0]));
    let subscribe = |port| {
        let mut peer = world.connect(route(2, port));
        let first = peer.ask(&mut world, observe("t")).remove(0);
        (peer, first)
    };
    let mut subscribers: Vec<_> = (1..8).map(subscribe).collect();
    for second in 1..1800_u32 {
        if let Ok(value) = u8::try_from(second) {
            publisher.ask(&mut world, request(Code::PUT, "t", &[value]));
        }
        for (peer, newest) in &mut subscribers {
            let mut answers =
                Vec::from_iter((second % 60 == 0).then(|| Message::empty(Kind::Confirmable, 0)));
            for message in lose_and_reorder(&mut random, peer.heard(&mut world)) {
                let Some(number) = message.options.observe else { continue };
                answers.push(Message::empty(Kind::Acknowledgement, message.id));
                if is_newer(number, newest.options.observe.unwrap()) {
                    assert!(message.payload >= newest.payload, "an older value looks newer");
                    *newest = message;
                }
            }
            let datagrams = answers.iter().map(|answer| peer.seal(&answer.encode())).collect();
            for datagram in lose_and_reorder(&mut random, datagrams) {
                world.deliver(peer.route, &datagram);
            }
        }
        world.wait(Duration::from_secs(1));
    }
    assert!(subscribers.iter().all(|(_, newest)| *newest.payload == [255]));
}
