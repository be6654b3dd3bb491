//! Observers of streams and filters that lose messages, and fall asleep.

use super::{loss::lose_and_reorder, *};
use crate::{
    broker::StoreReport,
    coap::{Block, Options, Token, is_newer},
    model::record,
};

fn to(path: &str, options: Options, token: Token) -> Message {
    let options = Options { path: path.split('/').map(Vec::from).collect(), ..options };
    Message { options, token, ..request(Code::GET, "", b"") }
}

/// A plain client: a newer notification makes it give up the body that it is fetching.
struct Observer {
    peer: Peer,
    path: &'static str,
    newest: u32,
    /// The notification whose body is being fetched, that body so far, and the request for the next block.
    fetching: Option<(Message, Vec<u8>, Message)>,
    values: Vec<u8>,
}

impl Observer {
    fn new(world: &mut World, port: u16, path: &'static str) -> Self {
        let mut peer = world.connect(route(2, port));
        let options = Options { observe: Some(0), block2: Some(Block::from_value(3)), ..Options::default() };
        let datagram = peer.numbered(to(path, options, Token::fresh()));
        world.deliver(peer.route, &datagram);
        Self { peer, path, newest: 0, fetching: None, values: vec![] }
    }

    /// Handles the messages that have arrived, and returns the datagrams that the observer sends in answer.
    fn take(&mut self, heard: Vec<Message>, repeats: bool) -> Vec<Vec<u8>> {
        let mut sent = vec![];
        for message in heard {
            sent.extend(
                (message.kind == Kind::Confirmable)
                    .then(|| Message::empty(Kind::Acknowledgement, message.id)),
            );
            let (first, mut body) = match (message.options.observe, self.fetching.take()) {
                (Some(number), _) if is_newer(number, self.newest) => {
                    self.newest = number;
                    (message.clone(), vec![])
                }
                (None, Some((first, body, open))) if message.token == open.token => (first, body),
                (_, fetching) => {
                    self.fetching = fetching;
                    continue;
                }
            };
            if message.options.etags != first.options.etags {
                continue;
            }
            body.extend_from_slice(&message.payload);
            let Some(block) = message.options.block2.filter(|block| block.more) else {
                self.values.extend(record::decode(&body).unwrap().iter().map(|entry| entry.payload[0]));
                continue;
            };
            let block2 = Some(Block { number: block.number + 1, more: false, ..block });
            self.peer.next_id += 1;
            let next = Message {
                id: self.peer.next_id,
                ..to(self.path, Options { block2, ..Options::default() }, Token::fresh())
            };
            sent.push(next.clone());
            self.fetching = Some((first, body, next));
        }
        if repeats {
            sent.push(
                self.fetching
                    .as_ref()
                    .map_or(Message::empty(Kind::Confirmable, 0), |(.., open)| open.clone()),
            );
        }
        sent.iter().map(|message| self.peer.seal(&message.encode())).collect()
    }
}

#[test]
fn under_loss_and_long_silences_a_stream_skips_nothing_and_a_filter_never_goes_backwards() {
    fastrand::seed(1);
    let (mut world, mut random) = (World::new(), fastrand::Rng::with_seed(1));
    let mut publisher = world.connect(route(1, 1));
    let paths = ["streams/all", "streams/all", "streams/all", "ps/+", "ps/#"];
    let mut observers: Vec<_> =
        (1..).zip(paths).map(|(port, path)| Observer::new(&mut world, port, path)).collect();
    for second in 0..3000_u32 {
        if second % 8 == 0 && second < 8 * 200 {
            publisher.ask(&mut world, request(Code::PUT, "t", &[(second / 8) as u8; 40]));
        }
        for observer in &mut observers {
            let heard = lose_and_reorder(&mut random, observer.peer.heard(&mut world));
            if second % 500 < 350 {
                let sent = observer.take(heard, second % 3 == 0);
                for datagram in lose_and_reorder(&mut random, sent) {
                    world.deliver(observer.peer.route, &datagram);
                }
            }
        }
        world.wait(Duration::from_secs(1));
    }
    for Observer { path, values, .. } in observers {
        assert_eq!(values.last(), Some(&199), "{path}");
        match path {
            "streams/all" => {
                assert!(values[0] == 0 && values.windows(2).all(|pair| pair[1] <= pair[0] + 1), "{values:?}")
            }
            _ => assert!(values.is_sorted(), "{values:?}"),
        }
    }
}

#[test]
fn a_publish_overtakes_a_page_that_is_being_read_and_that_pages_older_value_is_left_out() {
    let values_of = |batch: &Message| -> Vec<u8> {
        record::decode(&batch.payload).unwrap().iter().map(|entry| entry.payload[0]).collect()
    };
    let only = |mut messages: Vec<Message>| {
        messages.retain(|message| message.kind == Kind::Confirmable);
        assert_eq!(messages.len(), 1);
        messages.remove(0)
    };
    for page_arrives_before_the_ack in [false, true] {
        let mut world = World::new();
        let mut publisher = world.connect(route(1, 1));
        for (topic, value) in [("a", 1), ("b", 2), ("c", 3)] {
            publisher.ask(&mut world, request(Code::PUT, topic, &[value]));
        }
        let mut observer = world.connect(route(2, 1));
        let options = Options { observe: Some(0), query: vec![b"limit=1".into()], ..Options::default() };
        let first = only(observer.ask(&mut world, to("ps/+", options, Token::fresh())));
        assert_eq!(values_of(&first), [1]);

        // The store reads the second page, which has the old value of `b`, but its answer is held back.
        world.set_store(2);
        observer.answer(&mut world, Kind::Acknowledgement, &first);
        let (id, query) = world.node.broker().take_queries().remove(0);
        let mut page = vec![StoreReport::QueryFinished(id, world.store.answer(&query, world.now.wall))];
        world.set_store(0);

        publisher.ask(&mut world, request(Code::PUT, "b", &[4]));
        let live = only(observer.heard(&mut world));
        assert_eq!(values_of(&live), [4]);

        if page_arrives_before_the_ack {
            world.node.broker().queue_reports(std::mem::take(&mut page));
            world.settle();
        }
        let mut heard = observer.answer(&mut world, Kind::Acknowledgement, &live);
        world.node.broker().queue_reports(page);
        world.settle();
        heard.extend(observer.heard(&mut world));
        let last = only(heard);
        assert_eq!(values_of(&last), [3]);
        assert!(observer.answer(&mut world, Kind::Acknowledgement, &last).is_empty());
    }
}
