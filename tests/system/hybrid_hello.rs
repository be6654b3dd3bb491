//! A ClientHello that offers DTLS 1.3 as well as 1.2. None of the tests' clients can send one, so this file
//! builds a PSK handshake byte by byte.

use std::{fs, net::UdpSocket};

use openssl::{
    sha::sha256,
    symm::{Cipher, decrypt_aead, encrypt_aead},
};
use ring::hmac;

use crate::support::*;

/// The pseudorandom function of TLS 1.2 (RFC 5246, section 5).
fn prf(secret: &[u8], label: &str, seed: &[u8], length: usize) -> Vec<u8> {
    let key = hmac::Key::new(hmac::HMAC_SHA256, secret);
    let seed = [label.as_bytes(), seed].concat();
    let chain = std::iter::successors(Some(hmac::sign(&key, &seed)), |a| Some(hmac::sign(&key, a.as_ref())));
    chain
        .flat_map(|a| hmac::sign(&key, &[a.as_ref(), &seed].concat()).as_ref().to_vec())
        .take(length)
        .collect()
}

/// Encodes `bytes` behind their length in two bytes.
fn vec16(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u16).to_be_bytes(), bytes].concat()
}

/// Encodes the range `part` of a handshake message.
fn fragment(kind: u8, sequence: u8, body: &[u8], part: std::ops::Range<usize>) -> Vec<u8> {
    let u24 = |number: usize| (number as u32).to_be_bytes()[1..].to_vec();
    [vec![kind], u24(body.len()), vec![0, sequence], u24(part.start), u24(part.len()), body[part].to_vec()]
        .concat()
}

/// Encodes a handshake message as one fragment.
fn whole(kind: u8, sequence: u8, body: &[u8]) -> Vec<u8> {
    fragment(kind, sequence, body, 0..body.len())
}

/// Encodes a DTLS 1.2 record. `number` has the epoch in its top 16 bits.
fn record(kind: u8, number: u64, body: &[u8]) -> Vec<u8> {
    [&[kind, 0xfe, 0xfd][..], &number.to_be_bytes(), &vec16(body)].concat()
}

fn additional_data(kind: u8, number: &[u8], length: usize) -> Vec<u8> {
    [number, &[kind, 0xfe, 0xfd], &(length as u16).to_be_bytes()].concat()
}

/// Returns the records of the next datagram.
fn receive(socket: &UdpSocket) -> Vec<Vec<u8>> {
    let mut buffer = [0; 2048];
    let mut records = vec![];
    let size = socket.recv(&mut buffer).unwrap();
    let mut rest = &buffer[..size];
    while !rest.is_empty() {
        records.push(
            rest.split_off(..13 + usize::from(u16::from_be_bytes([rest[11], rest[12]]))).unwrap().to_vec(),
        );
    }
    records
}

#[test]
fn a_hello_that_offers_dtls_1_3_as_well_completes_as_dtls_1_2() {
    let tenant = Tenant::open();
    let dial = tenant.enroll("a", "--psk");
    let [identity, psk] = ["psk-identity", "psk.key"].map(|name| fs::read(dial.identity.join(name)).unwrap());
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.connect(dial.to).and(socket.set_read_timeout(Some(TIMEOUT))).unwrap();
    let random = seeded_bytes(32, 1);
    // supported_versions with 1.3 first, and a post-quantum key share that pushes the hello past one datagram.
    let share = vec16(&[&[0x11, 0xec][..], &vec16(&seeded_bytes(1216, 2))].concat());
    let extensions = [&[0, 43, 0, 5, 4, 0xfe, 0xfc, 0xfe, 0xfd, 0, 51][..], &vec16(&share)].concat();
    let say_hello = |sequence: u8, cookie: &[u8]| {
        let suites = vec16(&[0x13, 0x01, 0x13, 0x03, 0x00, 0xa8]);
        let body = [
            &[0xfe, 0xfd][..],
            &random,
            &[0, cookie.len() as u8],
            cookie,
            &suites,
            &[1, 0],
            &vec16(&extensions),
        ]
        .concat();
        for (number, part) in [(0, 0..1000), (1, 1000..body.len())] {
            socket
                .send(&record(22, u64::from(2 * sequence + number), &fragment(1, sequence, &body, part)))
                .unwrap();
        }
        whole(1, sequence, &body)
    };
    say_hello(0, &[]);
    let mut transcript = say_hello(1, &receive(&socket)[0][28..]);
    let flight = receive(&socket);
    assert_eq!((flight[0][13], &flight[0][25..27]), (2, &[0xfe, 0xfd][..]));
    let server_random = &flight[0][27..59];
    let key_exchange = whole(16, 2, &vec16(&identity));
    transcript.extend(flight.iter().flat_map(|record| &record[13..]).chain(&key_exchange));

    let master = prf(
        &[vec16(&vec![0; psk.len()]), vec16(&psk)].concat(),
        "master secret",
        &[&random, server_random].concat(),
        48,
    );
    let keys = prf(&master, "key expansion", &[server_random, &random].concat(), 40);
    let seal = |kind: u8, number: u64, plaintext: &[u8]| {
        let explicit = (1 << 48 | number).to_be_bytes();
        let mut tag = [0; 16];
        let nonce = [&keys[32..36], &explicit].concat();
        let aad = additional_data(kind, &explicit, plaintext.len());
        let sealed =
            encrypt_aead(Cipher::aes_128_gcm(), &keys[..16], Some(&nonce), &aad, plaintext, &mut tag)
                .unwrap();
        record(kind, 1 << 48 | number, &[&explicit[..], &sealed, &tag].concat())
    };
    let open = |record: &[u8]| {
        let (sealed, tag) = record[21..].split_at(record.len() - 37);
        let nonce = [&keys[36..], &record[13..21]].concat();
        let aad = additional_data(record[0], &record[3..11], sealed.len());
        decrypt_aead(Cipher::aes_128_gcm(), &keys[16..32], Some(&nonce), &aad, sealed, tag).unwrap()
    };
    let finished = whole(20, 3, &prf(&master, "client finished", &sha256(&transcript), 12));
    socket
        .send(&[record(22, 4, &key_exchange), record(20, 5, &[1]), seal(22, 0, &finished)].concat())
        .unwrap();
    transcript.extend(finished);
    assert_eq!(open(&receive(&socket)[1])[12..], prf(&master, "server finished", &sha256(&transcript), 12));
    socket.send(&seal(23, 1, &get("/.well-known/core").bytes())).unwrap();
    assert!(open(&receive(&socket)[0]).ends_with(b"ct=40"));
}
