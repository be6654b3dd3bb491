//! Tests of record protection and replay detection, with each cipher and with and without a Connection ID.

use std::collections::BTreeSet;

use super::*;

const CIPHERS: [Cipher; 3] = [Cipher::Aes128Ccm8, Cipher::Aes128Gcm, Cipher::ChaCha20Poly1305];

/// A sender whose records carry `cid`, and their receiver.
fn pair(cipher: Cipher, cid: &[u8]) -> (RecordLayer, RecordLayer) {
    let [client, server] = cipher.key_block(&[1; 48], &[2; 32], &[3; 32]);
    let sender = RecordLayer::new(cipher, server.clone(), client.clone(), false, cid.into());
    (sender, RecordLayer::new(cipher, client, server, !cid.is_empty(), Box::default()))
}

fn every_pair() -> impl Iterator<Item = (RecordLayer, RecordLayer)> {
    CIPHERS.into_iter().flat_map(|cipher| [pair(cipher, b""), pair(cipher, b"abcdef")])
}

fn sealed(sender: &mut RecordLayer, plaintext: &[u8]) -> Vec<u8> {
    let mut datagram = vec![];
    sender.seal(APPLICATION_DATA, plaintext, &mut datagram);
    datagram
}

fn opened(receiver: &mut RecordLayer, datagram: &[u8]) -> Result<(Vec<u8>, OpenedRecord), Dropped> {
    let mut plaintext = vec![];
    let opened = receiver.open(&records(datagram, 6).next().unwrap()?, &mut plaintext)?;
    Ok((plaintext, opened))
}

#[test]
fn any_plaintext_arrives_whole_at_the_stated_overhead() {
    for (mut sender, mut receiver) in every_pair() {
        for plaintext in [vec![], vec![0], vec![7, 0, 0], vec![9; MAX_PLAINTEXT]] {
            let datagram = sealed(&mut sender, &plaintext);
            assert_eq!(datagram.len(), plaintext.len() + sender.overhead());
            assert_eq!(
                opened(&mut receiver, &datagram),
                Ok((plaintext, OpenedRecord { kind: APPLICATION_DATA, newest: true }))
            );
        }
    }
}

#[test]
fn every_flipped_bit_and_every_truncation_is_refused_and_changes_nothing() {
    for (mut sender, mut receiver) in every_pair() {
        for plaintext in [&b""[..], b"twenty bytes of text"] {
            let datagram = sealed(&mut sender, plaintext);
            for bit in 0..8 * datagram.len() {
                let mut flipped = datagram.clone();
                flipped[bit / 8] ^= 1 << (bit % 8);
                assert!(opened(&mut receiver, &flipped).is_err(), "{:?}, bit {bit}", sender.cipher);
            }
            let record = records(&datagram, 6).next().unwrap().unwrap();
            for length in 0..record.body.len() {
                assert!(
                    receiver.open(&Record { body: &record.body[..length], ..record }, &mut vec![]).is_err()
                );
            }
            assert_eq!(opened(&mut receiver, &datagram).unwrap().0, plaintext);
        }
    }
}

#[test]
fn a_record_does_not_open_for_its_sender_or_without_the_agreed_connection_id() {
    for cipher in CIPHERS {
        let (mut plain, mut expects_none) = pair(cipher, b"");
        let (mut with_id, mut expects_id) = pair(cipher, b"abcdef");
        let datagram = sealed(&mut plain, b"x");
        assert_eq!(opened(&mut plain, &datagram), Err(Dropped::NotAuthentic));
        assert_eq!(opened(&mut expects_id, &datagram), Err(Dropped::NotAuthentic));
        assert_eq!(opened(&mut expects_none, &sealed(&mut with_id, b"x")), Err(Dropped::NotAuthentic));
    }
}

#[test]
fn the_replay_window_agrees_with_a_set_of_every_number_seen() {
    for seed in 0..200 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut window = ReplayWindow::default();
        let mut seen = BTreeSet::<u64>::new();
        for _ in 0..500 {
            let highest = seen.last().copied();
            let step = if random.u8(..) < 4 { random.i64(0..1 << 34) } else { random.i64(-70..8) };
            let number = highest.unwrap_or(0).saturating_add_signed(step);
            let admitted = !seen.contains(&number) && highest.is_none_or(|highest| number + 64 > highest);
            assert_eq!(window.admits(number), admitted, "seed {seed}");
            if admitted {
                assert_eq!(window.mark(number), highest < Some(number));
                seen.insert(number);
            }
        }
    }
}

#[test]
fn a_replay_is_refused_and_a_late_record_is_not_the_newest() {
    let (mut sender, mut receiver) = pair(Cipher::Aes128Gcm, b"");
    let [first, second] = [b"1", b"2"].map(|text| sealed(&mut sender, text));
    assert!(
        opened(&mut receiver, &second).unwrap().1.newest && !opened(&mut receiver, &first).unwrap().1.newest
    );
    assert_eq!(
        [first, second].map(|again| opened(&mut receiver, &again).err()),
        [Some(Dropped::Replayed); 2]
    );
}

#[test]
fn nothing_is_sealed_once_the_sequence_numbers_are_used_up() {
    let (mut sender, mut receiver) = pair(Cipher::Aes128Gcm, b"");
    sender.skip(EPOCH_1 - 1);
    assert!(sender.is_near_sequence_limit() && opened(&mut receiver, &sealed(&mut sender, b"last")).is_ok());
    assert!(sealed(&mut sender, b"one more").is_empty());
    sender.skip(u64::MAX);
    assert!(sealed(&mut sender, b"one more").is_empty());
}

#[test]
fn keys_are_wiped_when_they_are_dropped_and_never_printed() {
    fn is_wiped<T: zeroize::ZeroizeOnDrop>() {}
    is_wiped::<TrafficKey>();
    is_wiped::<crate::model::identity::Secret>();
    assert_eq!(format!("{:?}", crate::model::identity::Secret::new(b"key".into())), "<secret>");
}
