//! The stateless cookie exchange (RFC 6347 4.2.1), which proves that a client can receive at its address.

use std::{
    net::IpAddr,
    time::{Duration, Instant},
};

use ring::hmac;

use super::{
    fragment::{HELLO_VERIFY_REQUEST, HandshakeMessage},
    hello::ClientHello,
    outbound::Outbound,
    record::{DTLS_1_0, HANDSHAKE, Record},
};
use crate::{model::route::Route, util::random};

/// How long one key is used to make cookies. Its cookies are accepted for as long again.
const ROTATION: Duration = Duration::from_secs(120);
const COOKIE_LEN: usize = 16;

/// The keys for cookies. A cookie is an HMAC of the client's address, port and random, so nothing is stored for
/// each client. The acceptor calls [`Self::verify`] on each ClientHello, and [`Self::challenge`] if that fails.
pub struct Cookies {
    current: hmac::Key,
    previous: hmac::Key,
    since: Instant,
}

impl Cookies {
    pub fn new(now: Instant) -> Self {
        Self { current: fresh_key(), previous: fresh_key(), since: now }
    }

    pub fn verify(&mut self, route: Route, hello: &ClientHello<'_>, now: Instant) -> bool {
        self.rotate(now);
        hello.cookie.len() == COOKIE_LEN
            && [&self.current, &self.previous]
                .into_iter()
                .any(|key| openssl::memcmp::eq(&cookie(key, route, hello), hello.cookie))
    }

    /// Answers with a HelloVerifyRequest. That has 44 bytes, and the shortest hello that parses has 61, so it
    /// amplifies nothing. It repeats the hello's `sequence`, or a client whose first cookie has expired would drop
    /// it as a duplicate.
    pub fn challenge(
        &self,
        route: Route,
        record: &Record<'_>,
        sequence: u16,
        hello: &ClientHello<'_>,
        out: &mut Outbound,
    ) {
        let body = [&DTLS_1_0[..], &[COOKIE_LEN as u8], &cookie(&self.current, route, hello)].concat();
        let body = HandshakeMessage { kind: HELLO_VERIFY_REQUEST, sequence, body }.as_fragment().to_bytes();
        let answer =
            Record { kind: HANDSHAKE, version: DTLS_1_0, number: record.number, cid: &[], body: &body };
        out.push(route, |datagram| answer.write(datagram));
    }

    fn rotate(&mut self, now: Instant) {
        let age = now.saturating_duration_since(self.since);
        if age >= 2 * ROTATION {
            *self = Self::new(now);
        } else if age >= ROTATION {
            self.previous = std::mem::replace(&mut self.current, fresh_key());
            self.since += ROTATION;
        }
    }
}

fn fresh_key() -> hmac::Key {
    hmac::Key::new(hmac::HMAC_SHA256, &random::bytes::<32>())
}

fn cookie(key: &hmac::Key, route: Route, hello: &ClientHello<'_>) -> [u8; COOKIE_LEN] {
    let address = match route.peer.ip() {
        IpAddr::V4(ip) => ip.to_ipv6_mapped(),
        IpAddr::V6(ip) => ip,
    };
    let mut mac = hmac::Context::with_key(key);
    mac.update(&address.octets());
    mac.update(&route.peer.port().to_be_bytes());
    mac.update(&hello.random);
    let mut cookie = [0; COOKIE_LEN];
    for (to, from) in cookie.iter_mut().zip(mac.sign().as_ref()) {
        *to = *from;
    }
    cookie
}
